"""The judge in virtual time, against a client that can be given one flaw."""

import json

import pytest

from rsu.conformance import RULES, Judge
from rsu.layout import FOUR_WAY
from rsu.protocol import Message
from rsu.settings import Settings
from tests.fixtures import unpack

EPOCH_MS = 1_800_000_000_000
STEP_MS = 20
TROUBLE = {"revoked", "clock", "late-status"}


class Car:
    """One trip. `status` is its exit status, once it has ended."""

    def __init__(self, now, habit=None, resend_ms=500):
        self.habit, self.resend_ms = habit, resend_ms
        self.seq = 0 if habit == "counts from one" else now
        self.status = self.grant = self.done_at = None
        self.desired, self.tries, self.offset = now + 8000, 0, 0
        self.hold = 1500 if habit == "uses its hold" else 0
        self.report(now)

    def report(self, now):
        desired = self.desired / 1000 if self.habit == "sends seconds" else self.desired
        self.begin(now, {"wanted" if self.habit == "misspells" else "desired": desired})
        self.fields["hold_ms"] = self.hold

    def begin(self, now, fields):
        if not (self.habit == "reuses its seq" and "type" in fields):
            self.seq += 1
        self.fields, self.send_at, self.grant, self.done_at = fields, now, None, None

    def step(self, now):
        if self.done_at is not None and now >= self.done_at:
            stalls = self.habit == "stalls" and "type" not in self.fields
            self.begin(now, {"type": "blocked" if stalls else "done"})
        if self.send_at is None or now < self.send_at:
            return []
        self.tries += 1
        if self.habit == "gives up" and self.tries > 3:
            self.begin(now, {"type": "cancel"})
        if self.habit == "moves its time" and "desired" in self.fields:
            self.fields["desired"] += 1
        self.seq += self.habit == "renumbers each resend"
        self.resend_ms *= 1.5 if self.habit == "backs off" else 1
        self.send_at = now + (STEP_MS if self.habit == "floods" else self.resend_ms)
        if self.habit == "sends once":
            self.send_at = None
        topic = f"v2i/{'y' if self.habit == 'is elsewhere' else 'x'}/report/car"
        probe = {} if self.habit in ("trusts its clock", "trusts the status") else {"probe": now}
        return [Message(topic, json.dumps({"seq": self.seq, **self.fields, **probe}).encode())]

    def hear(self, topic, body, now):
        if topic.endswith("/status"):
            if self.habit == "quits when offline" and not body["online"]:
                self.status = 1
            elif self.habit == "trusts the status":
                self.offset = body["now"] - now
        elif body.get("seq") != self.seq and self.habit != "takes any seq":
            pass
        elif self.grant is not None:
            self.hear_again(body, now)
        else:
            getattr(self, f"on_{body['status']}")(body, now)

    def hear_again(self, body, now):
        if body.get("reason") == "revoked":
            self.on_revoked(now)
        elif self.habit == "crashes on a copy":
            self.status = 1
        elif self.habit == "asks anew on a copy":
            self.report(now)
        elif self.habit == "asks again on a late pending" and body["status"] == "pending":
            self.send_at, self.grant, self.done_at = now + self.resend_ms, None, None

    def on_revoked(self, now):
        old_done_at = self.done_at
        if self.habit == "quits when revoked":
            self.status = 1
        elif self.habit in ("cancels when revoked", "cancels and goes"):
            self.begin(now, {"type": "cancel"})
        elif self.habit != "ignores revocations":
            self.report(now)
        if self.habit in ("asks again and goes", "cancels and goes"):
            self.done_at = old_done_at

    def on_blocked(self, body, now):
        self.send_at, self.done_at = None, now + 500

    def on_pending(self, body, now):
        if self.habit == "trusts pending":
            self.send_at = None

    def on_granted(self, body, now):
        if self.habit == "is never content":
            self.report(now)
        elif self.habit == "leaves once granted":
            self.status = 0
        elif self.habit == "widens its hold" and body.get("hold_ms", 0) < 300:
            self.hold += 100
            self.report(now)
        elif self.habit != "misses grants":
            if "probe" in body:
                self.offset = (body["now"] - now + body["probed_at"] - body["probe"]) // 2
            assert body["end"] - body["start"] == 2000 + self.hold or body["seq"] != self.seq
            self.grant, self.send_at = body, None
            self.done_at = self.done_at or body["end"] - self.offset
            self.done_at += {"says done late": 900, "says done on entry": -2000}.get(self.habit, 0)
            if self.habit == "is blocked at once":
                self.begin(now, {"type": "blocked"})
            if self.habit == "goes when it wants":
                self.done_at = self.desired + 2000

    def on_rejected(self, body, now):
        if self.habit == "tries again":
            self.report(now + 1000)
        elif self.habit == "goes though rejected":
            self.send_at, self.done_at = None, max(now, self.desired) + 2000
        elif self.habit != "misses rejections":
            self.status = 1

    def on_released(self, body, now):
        self.send_at, self.status = None, None if self.done_at else 0


def check(habit=None, *, restarts=True, settings=None, **options):
    """Verdicts by rule. Without `restarts`, a client is started only if none is running."""
    judge = Judge(settings or Settings(), "x", restarts=restarts)
    car, to_judge, to_car, invited = None, [], [], False
    for now in range(EPOCH_MS, EPOCH_MS + 600_000, STEP_MS):
        if judge.finished:
            return {verdict.rule: verdict for verdict in judge.verdicts}
        if judge.wants_trip:
            invited = True
            judge.client_started(now)
        if invited and (restarts or car is None):
            car, to_judge, to_car, invited = Car(now, habit, **options), [], [], False
        answers = [answer for message in to_judge for answer in judge.receive(message, now)]
        if now >= judge.wake_at_ms:
            answers += judge.advance(now)
        to_judge = []
        if car is not None:
            for message in to_car:
                if car.status is None:
                    car.hear(message.topic, unpack(message.payload), now)
            if car.status is None:
                to_judge = car.step(now)
            else:
                if restarts:
                    judge.client_exited(car.status, now)
                car = None
        to_car = answers
    raise AssertionError("the check never ends")


def having(result, verdicts):
    return {rule for rule, verdict in verdicts.items() if verdict.result == result}


FLAWS = {
    "sends seconds": {"valid"},
    "misspells": {"valid"},
    "reuses its seq": {"seq"},
    "counts from one": {"seq"},
    "moves its time": {"seq"},
    "floods": {"pace"},
    "sends once": {"resend", "pending"},
    "quits when offline": {"restart"},
    "gives up": {"restart"},
    "takes any seq": {"old-seq"},
    "trusts pending": {"pending"},
    "misses rejections": {"rejection"},
    "goes though rejected": {"rejection", "entry"},
    "misses grants": {"grant"},
    "is never content": {"grant"},
    "asks anew on a copy": {"repeat"},
    "crashes on a copy": {"repeat"},
    "goes when it wants": {"entry"},
    "is blocked at once": {"entry"},
    "asks again and goes": {"revoked", "entry"},
    "cancels and goes": {"revoked", "entry"},
    "trusts its clock": {"clock"},
    "trusts the status": {"late-status"},
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flaw_fails_its_rule_and_no_other(flaw):
    verdicts = check(flaw)
    assert having("fail", verdicts) == FLAWS[flaw]
    assert {rule for rule, verdict in verdicts.items() if verdict.mend} == FLAWS[flaw]


@pytest.mark.parametrize("flaw", [flaw for flaw in FLAWS if flaw != "crashes on a copy"])
def test_a_flaw_also_fails_when_the_user_starts_the_client(flaw):
    assert having("fail", check(flaw, restarts=False)) >= FLAWS[flaw]


def test_every_rule_has_a_client_that_breaks_it():
    assert set().union(*FLAWS.values()) == set(RULES)


@pytest.mark.parametrize("restarts", [True, False])
@pytest.mark.parametrize(
    "habit",
    [
        None,
        "tries again",
        "backs off",
        "renumbers each resend",
        "asks again on a late pending",
        "cancels when revoked",
        "uses its hold",
        "widens its hold",
        "says done late",
        "says done on entry",
    ],
)
def test_a_sound_client_passes_whatever_its_habits(habit, restarts):
    assert having("pass", check(habit, restarts=restarts)) == set(RULES)


@pytest.mark.parametrize("resend_ms", [60, 250, 2000, 9000])
def test_the_pace_of_resending_changes_no_verdict(resend_ms):
    assert having("pass", check(resend_ms=resend_ms)) == set(RULES)
    assert having("fail", check("misses rejections", resend_ms=resend_ms)) == {"rejection"}
    assert check("takes any seq", resend_ms=resend_ms)["old-seq"].result == "fail"


@pytest.mark.parametrize("habit", ["ignores revocations", "quits when revoked"])
def test_a_safe_client_is_told_what_it_lacks_and_not_failed(habit):
    verdicts = check(habit)
    assert having("pass", verdicts) == set(RULES) - {"revoked"}
    assert verdicts["revoked"].result == "lacks" and verdicts["revoked"].mend


def test_what_does_not_show_is_not_called_a_pass():
    assert having("unseen", check("leaves once granted")) == {"entry", *TROUBLE}
    assert having("pass", check("stalls")) == set(RULES) - TROUBLE
    assert having("untested", check("sends once")) == {"restart", "old-seq"}


def test_a_client_on_another_intersection_is_told_so():
    verdicts = check("is elsewhere")
    assert having("untested", verdicts) == set(RULES)
    assert "one came for the intersection 'y'" in verdicts["valid"].seen


def test_an_invalid_report_is_explained_in_the_units_words():
    assert "looks like seconds" in check("sends seconds")["valid"].seen
    assert "unknown_movement" in check(settings=Settings(layout=FOUR_WAY))["valid"].seen

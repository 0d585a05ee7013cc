"""Ground, holds, trouble in the junction, operators and emergency vehicles, in the pure unit."""

from decimal import Decimal

import msgpack
import pytest

from rsu import Layout, Message
from rsu.layout import FOUR_WAY, Movement, Zone
from rsu.logs import checker_for
from rsu.scheduling import POLICIES, Plan, Policy
from tests.core.support import T0, Bench, _read

NORTH, EAST = {"movement": "north-straight"}, {"movement": "east-straight"}
SOUTH = {"movement": "south-straight"}
LONG = Layout({"a": Movement(path=((0, 0), (20, 0)))}, zones=(Zone("a", "a", (0, 20), (0, 20)),))


class Judged(Bench):
    """A bench whose every step the checker has to pass."""

    def __init__(self, records=(), **settings):
        super().__init__(records, **{"window_ms": 0} | settings)
        self.settings, self.checker, self.commands = settings, checker_for(self.unit), 0

    def raw(self, vehicle, payload):
        return self.passed(super().raw(vehicle, payload))

    def wait(self, until):
        return self.passed(super().wait(until))

    def operate(self, action, seq=None, **fields):
        self.commands += 1
        payload = msgpack.packb({"seq": seq or self.commands, "action": action, **fields})
        answers = self.unit.receive(Message("v2i/x/command/ops", payload), T0 + self.now)
        assert answers[-1].held
        return self.passed(_read(answers))

    def restarted(self, **changes):
        other = Judged(self.unit.records(), **self.settings | changes)
        other.now, other.commands = self.now, self.commands
        return other

    def passed(self, answers):
        assert self.checker.violations == [] and not self.unit.take_faults()
        return answers


def told(answers):
    return {
        a["vehicle"]: a.get("reason", a.get("start", a["status"])) for a in answers if "seq" in a
    }


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(
    ("at", "message"),
    [
        (10_100, {"type": "cancel"}),
        (10_100, {"desired": 60_000}),
        (10_100, {"desired": 10**9}),
        (10_100, {"type": "done", "length_m": -1}),
        (10_100, {"type": "done"}),
        (9999, {"type": "done"}),
        (9750, {"type": "cancel"}),
    ],
)
def test_no_message_frees_ground_once_its_slot_may_have_begun(at, message, restart):
    bench = Judged()
    bench.send("a", desired=10_000)
    bench.wait(at)
    bench.send("a", 2, **message)
    bench = bench.restarted() if restart else bench
    assert told(bench.send("b", desired=at)) == {"b": 12_100}


def test_ground_is_freed_before_its_slot_may_have_begun():
    bench = Judged()
    bench.send("a", desired=10_000)
    bench.wait(9749)
    bench.send("a", 2, type="cancel")
    assert told(bench.send("b", desired=9749)) == {"b": 10_300}


def test_next_trip_keeps_the_whole_gap_from_the_last():
    bench = Judged(layout=Layout({"a": Movement()}, conflict_ms=4000))
    bench.send("a", desired=10_000)
    bench.wait(12_000)
    assert told(bench.send("a", 2, desired=12_000)) == {"a": 14_000}


def test_leader_that_missed_its_slot_stays_ahead_of_its_follower():
    bench = Judged(layout=FOUR_WAY)
    bench.send("leader", desired=5000, **NORTH)
    bench.send("follower", desired=22_000, **NORTH)
    bench.wait(10_000)
    assert told(bench.send("leader", 2, desired=14_000, **NORTH)) == {"leader": 14_000}


@pytest.mark.parametrize("said_done", [False, True])
def test_next_trip_joins_the_back_of_its_lane(said_done):
    bench = Judged(layout=FOUR_WAY)
    for name, desired in (("bus", 5000), ("next", 6000 + 30_000 * said_done), ("last", 40_000)):
        bench.send(name, desired=desired, **NORTH)
    bench.wait(10_000)
    if said_done:
        bench.send("bus", 2, type="done")
    assert told(bench.send("bus", 3, desired=14_000, **NORTH)) == {"bus": 41_000}


def test_followers_are_told_in_turn_that_they_could_go_sooner():
    bench = Judged(layout=FOUR_WAY)
    bench.send("leader", desired=119_000, **NORTH)
    for name in "ab":
        bench.send(name, desired=15_000, **NORTH)
    _, hint = bench.send("leader", 2, type="cancel")
    assert (hint["vehicle"], hint["start"], hint["sooner"] - T0) == ("a", 120_000, 15_000)
    grant, hint = bench.send("a", 2, desired=15_000, **NORTH)
    assert (grant["start"], hint["vehicle"], hint["sooner"] - T0) == (15_000, "b", 16_000)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(
    ("layout", "one", "other"), [({}, {}, {}), ({"layout": FOUR_WAY}, NORTH, EAST)]
)
def test_hold_widens_the_slot_under_every_policy(policy, layout, one, other):
    bench = Judged(policy=policy, window_ms=1000, **layout)
    bench.send("held", desired=10_000, hold_ms=3050, **one)
    bench.send("b", desired=11_000, **other)
    slots = {answer["vehicle"]: answer for answer in bench.wait(11_000)}
    held, b = slots["held"], slots["b"]
    assert (held["end"] - held["start"], held["hold_ms"], "hold_ms" in b) == (5050, 3050, False)
    assert b["start"] - held["start"] == 5200 or held["start"] - b["start"] == 2100


def test_hold_counts_in_zones_and_has_a_limit():
    bench = Judged(layout=LONG)
    assert told(bench.send("a", desired=10_000, hold_ms=60_001)) == {"a": "invalid"}
    assert bench.send("a", 2, desired=10_000, hold_ms=1000)[0]["end"] == 13_500
    assert told(bench.send("b", desired=10_000)) == {"b": 14_500}


def test_setting_caps_a_slot_and_an_operator_undoes_long_ones():
    slow = {"length_m": 100, "speed_mps": 1}
    assert told(Judged(layout=LONG, max_slot_ms=20_000).send("a", desired=5000, **slow)) == {
        "a": "too_long"
    }
    bench = Judged(layout=LONG)
    for name in "abc":
        bench.send(name, desired=5000, **slow)
    assert told(bench.send("car", desired=5000)) == {"car": 368_000}
    for name in "abc":
        assert bench.operate("open", vehicle=name)[-1]["status"] == "refused"
        assert told(bench.operate("revoke", vehicle=name)) == {name: "revoked"}
        hints = [a["sooner"] - T0 for a in bench.operate("open", vehicle=name) if "sooner" in a]
    assert hints == [5000]
    assert told(bench.send("car", 2, desired=5000)) == {"car": 5000}


def test_decimal_payments_are_accepted():
    policy = Policy("p", lambda round_: Plan([r.desired for r in round_.requests], [Decimal(50)]))
    assert Bench(policy_object=policy, window_ms=0).send("a", desired=9000)[0]["payment"] == 0.5


def stalled(**settings):
    """`a` is inside. `e1` and `e2` would cross its path, and `s` would not."""
    bench = Judged(layout=FOUR_WAY, **settings)
    bench.send("a", desired=10_000, **NORTH)
    bench.send("e1", desired=14_000, **EAST)
    bench.send("e2", desired=15_000, movement="east-right")
    bench.send("s", desired=20_000, **SOUTH)
    bench.wait(11_000)
    return bench


@pytest.mark.parametrize("restart", [False, True])
def test_blocked_revokes_what_conflicts_and_those_behind_until_done(restart):
    bench = stalled()
    answers = bench.send("a", 2, type="blocked")
    assert told(answers) == {"a": "blocked", "e1": "revoked", "e2": "revoked"}
    bench = bench.restarted() if restart else bench
    assert {answer["vehicle"] for answer in bench.wait(11_600)} == {"e1", "e2"}
    assert told(bench.send("s2", desired=30_000, **SOUTH)) == {"s2": 30_000}
    for seq, now in enumerate(range(12_000, 100_000, 4000), 2):
        bench.wait(now)
        assert told(bench.send("e2", seq, desired=now, movement="east-right")) == {"e2": "closed"}
        assert told(bench.send("e1", seq, desired=now, **EAST)) == {"e1": "closed"}
    assert bench.unit.closed("x")[1] == ("a",) and "east-straight" in bench.unit.closed("x")[0]
    for seq, message in enumerate([{"type": "cancel"}, {"desired": now, **SOUTH}], 3):
        bench.send("a", seq, **message)
    assert bench.unit.closed("x")[1] == ("a",)
    bench.send("a", 5, type="done")
    assert told(bench.send("e2", 90, desired=now, movement="east-right")) == {"e2": "closed"}
    assert told(bench.send("e1", 90, desired=now, **EAST)) == {"e1": now + 500}
    assert told(bench.send("e2", 91, desired=now, movement="east-right")) == {"e2": now + 1500}


def test_late_copy_of_an_old_done_does_not_clear_the_junction():
    bench = stalled()
    bench.send("a", 9, type="blocked")
    bench.wait(200_000)
    bench.send("a", 8, type="done")
    assert bench.unit.closed("x")[1] == ("a",)


def test_gap_is_kept_after_the_all_clear():
    bench = Judged(layout=Layout({"a": Movement()}, conflict_ms=6000))
    bench.send("a", desired=10_000)
    bench.wait(11_000)
    bench.send("a", 2, type="blocked")
    bench.wait(50_000)
    bench.send("a", 3, type="done")
    assert told(bench.send("b", desired=50_000)) == {"b": 54_000}


@pytest.mark.parametrize("vehicle", ["stranger", "e1"])
def test_only_the_holder_of_a_begun_slot_can_block(vehicle):
    bench = stalled()
    assert told(bench.send(vehicle, 2, type="blocked"))[vehicle] == "not_inside"
    assert bench.unit.closed("x") == ((), ())


def test_missing_done_blocks_where_the_setting_says_so():
    bench = stalled(done_within_ms=500)
    assert bench.wait(12_499) == []
    assert told(bench.wait(12_500)) == {"e1": "revoked", "e2": "revoked"}
    assert told(bench.restarted().send("n", desired=30_000, **EAST))["n"] == "closed"
    bench.send("a", 2, type="done")
    assert bench.unit.closed("x") == ((), ())
    assert stalled().wait(100_000) == []


def test_revoked_ground_goes_to_nobody_until_its_holder_answers():
    bench = Judged()
    bench.send("a", desired=10_000)
    assert told(bench.operate("revoke", vehicle="a")) == {"a": "revoked"}
    bench = bench.restarted()
    assert told(bench.send("a", desired=10_000)) == {"a": "revoked"}
    assert told(bench.send("b", desired=10_000)) == {"b": 12_100}
    bench.send("a", 2, type="cancel")
    assert told(bench.send("c", desired=10_000)) == {"c": 10_000}
    assert bench.wait(9000) == []


def test_closure_lasts_over_a_restart_and_a_late_copy_undoes_nothing():
    bench = stalled()
    bench.operate("open")
    result = bench.operate("close", **EAST)
    assert told(result) == {"e1": "revoked", "e2": "revoked"}
    assert (result[-1]["revoked"], result[-1]["closed"]) == (2, ["east-straight"])
    bench = bench.restarted()
    assert bench.operate("open", seq=1)[-1] == result[-1]
    assert told(bench.send("e1", 2, desired=30_000, **EAST)) == {"e1": "closed"}
    assert b'"closed":["east-straight"]' in bench.unit.announce(T0)[0].payload
    bench.operate("open", **EAST)
    assert told(bench.send("e1", 3, desired=30_000, **EAST)) == {"e1": 30_000}


def test_one_movement_of_a_closed_junction_opens_and_an_operator_clears_a_block():
    bench = stalled()
    bench.operate("close")
    assert len(bench.operate("open", **SOUTH)[-1]["closed"]) == 11
    bench.send("a", 2, type="blocked")
    assert bench.operate("open")[-1]["blocked"] == ["a"]
    assert "closed" not in bench.operate("open", vehicle="a")[-1]


@pytest.mark.parametrize(
    "command",
    [
        {"action": "close", "movement": "up"},
        {"action": "close", "movment": "east-left"},
        {"action": "close", "vehicle": "e1"},
        {"action": "revoke", "vehicle": "nobody"},
        {"action": "close", "v": 2},
    ],
)
def test_bad_command_is_refused_and_changes_nothing(command):
    bench = stalled()
    (result,) = bench.operate(**command)
    assert (result["status"], bench.unit.closed("x")) == ("refused", ((), ())) and result["detail"]


def crowded(**settings):
    bench = Judged(layout=FOUR_WAY, emergency=("amb-*",), **settings)
    for name, desired in (("near", 2500), ("e1", 10_000), ("e2", 11_000)):
        bench.send(name, desired=desired, **EAST)
    return bench


def test_emergency_vehicle_takes_ground_once_its_holders_have_answered():
    bench = crowded()
    answers = bench.send("amb-1", desired=10_000, emergency=True, **NORTH)
    assert told(answers) == {"e1": "revoked", "e2": "revoked", "amb-1": "pending"}
    assert told(bench.send("e1", 2, desired=10_000, **EAST)) == {"e1": "pending"}
    answers = bench.send("e2", 2, desired=11_000, **EAST)
    assert told(answers) == {"amb-1": 10_000, "e1": 12_100, "e2": 13_100}
    assert answers[0]["emergency"]


def test_emergency_vehicle_goes_round_those_that_do_not_answer_or_cannot_stop():
    bench = crowded()
    assert told(bench.send("amb-1", desired=2500, emergency=True, **NORTH)) == {"amb-1": 4600}
    bench.send("amb-2", desired=10_000, emergency=True, **NORTH)
    assert told(bench.wait(2500))["amb-2"] == 13_100


def test_those_ahead_of_an_emergency_vehicle_go_first_with_it():
    bench = crowded()
    ahead = {"desired": 10_000, "earliest": 9000, **NORTH}
    assert told(bench.send("ahead", **ahead)) == {"ahead": 13_100}
    assert told(bench.send("amb-1", desired=10_000, emergency=True, **NORTH))["ahead"] == "revoked"
    bench.send("ahead", 2, **ahead)
    bench.send("e1", 2, type="cancel")
    assert told(bench.send("e2", 2, type="cancel")) == {
        "e2": "released",
        "ahead": 9000,
        "amb-1": 10_000,
    }


def test_emergency_counts_only_for_names_that_are_allowed():
    (answer,) = crowded().send("cheat", desired=10_000, emergency=True, **NORTH)
    assert (answer["start"], "emergency" in answer) == (13_100, False)

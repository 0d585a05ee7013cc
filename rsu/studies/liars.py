"""What each liar of a log gained, and who paid: the run again, with that one telling the truth.

Each such run branches off the recorded one at the liar's first report, and is followed until the
two are alike again. All others say what they really said, since recorded vehicles cannot react.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

from msgspec import Struct
from msgspec.structs import replace

from rsu.billing.absence import matters_until
from rsu.logs.entries import Noted, Step
from rsu.logs.log import Log
from rsu.logs.truths import Truths
from rsu.progress import OnProgress, unwatched
from rsu.protocol import Message, PayloadError, Report, decode_report, encode, parse_topic
from rsu.scheduling import POLICIES
from rsu.trips import Outcome, claims_falsely
from rsu.unit import Record, Unit

MAX_LIARS = 200
MAX_STEPS = 20_000
HORIZON_MS = 120_000
LIMITS = (
    f"At most the first {MAX_LIARS} liars are followed, each until {HORIZON_MS // 1000} s after "
    f"its desired time, and for {MAX_STEPS:,} steps of the unit in all."
)

# A report that comes this much further ahead than any honest vehicle's is a trick.
_SOONER_MS = 1000
# A live unit's timer may fire this late, and then does so in both runs.
_LATE_MS = 250
_ROUNDING_S2 = 1e-6

_Who = tuple[str, Outcome | None]


class Liar(Struct, frozen=True):
    """In s² of true cost plus payment, against the run without its lie.

    `losses_s2` are the other vehicles that fared otherwise, the worst first. `billed_gain_s2` is
    its gain if bills had been the payments. It is `cut` if the runs were not alike in the end.
    """

    intersection: str
    vehicle: str
    strategy: str
    lies: list[str]
    gain_s2: float
    billed_gain_s2: float
    losses_s2: list[tuple[str, float]]
    cut: bool

    @property
    def others_lost_s2(self) -> float:
        return sum(loss for _, loss in self.losses_s2)


class Liars(Struct, frozen=True):
    """Of the `strategic` vehicles, `lied` said something untrue or played a trick. Those that are
    not among the `judged` were past the limits, had no slot, or met a closure or a revocation."""

    strategic: int
    lied: int
    judged: list[Liar]


class _Case(Struct):
    """One strategic trip. `truth` is what an honest vehicle would have sent in its place."""

    outcome: Outcome
    first_ms: int
    truth: Message
    due_ms: int
    lies: dict[str, None] = {}


def can_judge(log: Log) -> bool:
    return log.exact and log.settings.policy in POLICIES


def judge_liars(log: Log, on_progress: OnProgress = unwatched) -> Liars:
    """For a log that `can_judge`. It follows `MAX_LIARS`, and `MAX_STEPS` steps in all, at most."""
    truths, third = Truths(), log.size_bytes / 3
    for entry in log.entries(lambda at: on_progress(at / 3)):
        if isinstance(entry, Noted):
            truths.note(*entry)
    cases = _cases(log, truths, lambda at: on_progress(third + at / 3))
    lying = [case for case in cases if case.lies]
    judged = _follow(log, truths, lying[:MAX_LIARS], lambda at: on_progress(2 * third + at / 3))
    return Liars(len(cases), len(lying), sorted(judged, key=lambda liar: -liar.gain_s2))


def _said(step: Step) -> tuple[str, str, Report] | None:
    message = step.message
    topic = None if message is None or message.retain else parse_topic(message.topic)
    if message is not None and topic is not None and topic.kind == "report":
        with suppress(PayloadError):
            return topic.intersection, topic.vehicle, decode_report(message.payload)
    return None


def _cases(log: Log, truths: Truths, on_progress: OnProgress) -> list[_Case]:
    cases: dict[Outcome, _Case] = {}
    usual_ahead_ms = 0
    for step in log.entries(on_progress) if truths else ():
        if not isinstance(step, Step) or step.message is None or (said := _said(step)) is None:
            continue
        if (outcome := truths.of(*said[:2], step.time_ms)) is None:
            continue
        trip, report = outcome.trip, said[2]
        if outcome.strategy == "honest":
            usual_ahead_ms = max(usual_ahead_ms, trip.desired_ms - step.time_ms)
            continue
        if report.type == "report" and outcome not in cases:
            true = replace(report, earliest=trip.earliest_ms, desired=trip.desired_ms)
            payload = encode(replace(true, decide_by=None, weight=1.0))
            truth = Message(step.message.topic, payload)
            cases[outcome] = _Case(outcome, step.time_ms, truth, step.time_ms)
        told = {
            "times": outcome.revisions or claims_falsely(outcome),
            "early close": report.decide_by is not None,
            "weight": report.weight != 1,
            "cancel": report.type == "cancel",
        }
        if outcome in cases:
            cases[outcome].lies |= dict.fromkeys(lie for lie, holds in told.items() if holds)
    for case in cases.values() if usual_ahead_ms else ():
        if (usual_ms := case.outcome.trip.desired_ms - usual_ahead_ms) > case.first_ms + _SOONER_MS:
            case.due_ms, case.lies["sooner"] = usual_ms, None
    return list(cases.values())


def _follow(
    log: Log, truths: Truths, cases: list[_Case], on_progress: OnProgress
) -> Iterator[Liar]:
    real = Unit(log.settings, log.intersections, records=log.records, journal=True)
    coming = {case.outcome: case for case in cases if case.outcome.start_ms is not None}
    branches, steps = list[_Branch](), 0
    for step in log.entries(on_progress):
        if not (coming or branches) or steps > MAX_STEPS:
            return
        if not isinstance(step, Step) or (
            step.message is None and all(answer.retain for answer in step.answers)
        ):
            continue
        now_ms, said = step.time_ms, _said(step)
        outcome = None if said is None else truths.of(*said[:2], now_ms)
        if outcome is not None and outcome in coming and coming[outcome].first_ms == now_ms:
            branches.append(_Branch(coming.pop(outcome), real, truths))
        for branch in branches:
            branch.hear(step, said, outcome)
        real.advance(now_ms) if step.message is None else real.receive(step.message, now_ms)
        changed, steps = list(real.take_changes()), steps + len(branches)
        for branch in list(branches):
            if (alike := branch.compare(changed, now_ms)) or now_ms > branch.horizon_ms:
                branches.remove(branch)
                yield from branch.verdict(cut=not alike)
    for branch in branches:
        branch.run_until(math.inf)
        branch.compare([], 0)
        yield from branch.verdict(cut=False)


class _Branch:
    """The run without one vehicle's lie. `_grants` has each trip's grant as it was, and here."""

    def __init__(self, case: _Case, real: Unit, truths: Truths) -> None:
        self._case, self._real, self._unit, self._truths = case, real, real.fork(), truths
        self._place, self._name = case.outcome.intersection, case.outcome.trip.vehicle
        self.horizon_ms = max(case.due_ms, case.outcome.trip.desired_ms) + HORIZON_MS
        self._truth: Message | None = case.truth
        self._grants: dict[_Who, list[Record | None]] = {}
        self._unlike: dict[str, int] = {}
        self._disturbed = False

    def run_until(self, now_ms: float) -> None:
        if self._truth is not None and (due_ms := self._case.due_ms) <= now_ms:
            truth, self._truth = self._truth, None
            self.run_until(due_ms)
            self._unit.receive(truth, due_ms)
        while (wake_ms := self._unit.wake_at_ms) is not None and wake_ms < now_ms:
            if wake_ms == self._real.wake_at_ms and now_ms - wake_ms < _LATE_MS:
                return
            self._unit.advance(wake_ms)

    def hear(
        self, step: Step, said: tuple[str, str, Report] | None, outcome: Outcome | None
    ) -> None:
        self.run_until(now_ms := step.time_ms)
        message = step.message
        if said is not None and said[0] != self._place:
            message = None
        elif said is not None and said[2].type == "done":
            # It was said of the slot that the vehicle really had.
            here = self._unit.book(self._place).records.get(said[1])
            if here is None or here.status != "granted" or here.start_ms > now_ms:
                message = None
        elif said is not None and said[1] == self._name and outcome in (self._case.outcome, None):
            message = None
        self._unit.advance(now_ms) if message is None else self._unit.receive(message, now_ms)

    def compare(self, changed: list[tuple[str, str]], now_ms: int) -> bool:
        """After a step of both runs, in which the real one changed these. True if they are
        alike."""
        books = [unit.book(self._place).records for unit in (self._real, self._unit)]
        for name in {n for p, n in [*changed, *self._unit.take_changes()] if p == self._place}:
            records = [book.get(name) for book in books]
            for side, record in enumerate(records):
                if record is not None:
                    self._take(side, record)
            same = len({_effect(record) for record in records}) == 1
            self._unlike[name] = 0 if same else max(matters_until(it, 0) for it in records)
        self._unlike = {name: ms for name, ms in self._unlike.items() if ms > now_ms}
        # The liar may cancel or revise until it has crossed.
        crossed = now_ms >= (self._case.outcome.start_ms or 0)
        return self._disturbed or (crossed and self._truth is None and not self._unlike)

    def verdict(self, *, cut: bool) -> Iterator[Liar]:
        outcome = self._case.outcome
        lying, honest = self._grants.pop((self._name, outcome), (None, None))
        if self._disturbed or lying is None or honest is None:
            return
        losses, bill = [], 0.0
        for (name, other), (there, here) in self._grants.items():
            if there is None or here is None:
                cut |= there is not here
                continue
            true_ms = there.desired_ms if other is None else other.trip.desired_ms
            losses.append((name, round(_burden(there, true_ms) - _burden(here, true_ms), 6)))
            # Both bills are measured from the same run without the liar, so that run cancels.
            bill += there.weight * _cost(there, there.desired_ms)
            bill -= here.weight * _cost(here, here.desired_ms)
        true_ms = outcome.trip.desired_ms
        yield Liar(
            self._place,
            self._name,
            outcome.strategy,
            list(self._case.lies),
            round(_burden(honest, true_ms) - _burden(lying, true_ms), 6) + 0.0,
            round(_cost(honest, true_ms) - _cost(lying, true_ms) - bill, 6) + 0.0,
            sorted((it for it in losses if abs(it[1]) > _ROUNDING_S2), key=lambda it: -it[1]),
            cut,
        )

    def _take(self, side: int, record: Record) -> None:
        self._disturbed |= record.status == "blocked" or record.reason in ("revoked", "closed")
        if record.status == "released":
            return
        outcome = self._truths.of(self._place, record.vehicle, record.arrived_ms)
        if record.vehicle == self._name and record.arrived_ms <= self._case.due_ms:
            outcome = self._case.outcome
        grants = self._grants.setdefault((record.vehicle, outcome), [None, None])
        grants[side] = record if record.status == "granted" else None


def _effect(record: Record | None) -> object:
    """All of a record that bears on others."""
    if record is None or record.status not in ("pending", "granted"):
        return None
    if record.status == "granted":
        return record.start_ms
    times = record.earliest_ms, record.desired_ms, record.decide_at_ms, record.expected_ms
    return (*times, record.weight)


def _cost(grant: Record, desired_ms: int) -> float:
    return ((grant.start_ms - desired_ms) / 1000) ** 2


def _burden(grant: Record, desired_ms: int) -> float:
    return _cost(grant, desired_ms) + (grant.payment or 0.0)

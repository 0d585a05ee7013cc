"""Units that are fed from a log: one that repeats the run, and those of what-ifs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

import msgspec

from rsu.errors import InputError
from rsu.logs.announced import UNKNOWN_LAYOUT
from rsu.logs.entries import Step
from rsu.logs.export import describe
from rsu.logs.log import Log
from rsu.protocol import Message, PayloadError, Report, check_name, decode_allocation
from rsu.protocol.lights import Holding
from rsu.protocol.topics import hold_topic
from rsu.results import Verdict
from rsu.safety import SafetyChecker
from rsu.scheduling import Policy
from rsu.settings import Settings
from rsu.timers import Timers
from rsu.unit import Kept, Record, Tap, Unit
from rsu.unit.ground import Closure, Ground, HeldSlot, Lights
from rsu.unit.kept import Order
from rsu.unit.lights import as_if_heard
from rsu.unit.operations import REMEMBERED_MS

MAX_INTERSECTIONS = 10_000


def checker_for(unit: Unit) -> SafetyChecker:
    """A checker that taps `unit`, and knows the grants that the unit kept over a restart."""
    checker = checker_from(unit.settings, unit.records())
    unit.taps.append(checker.tap)
    return checker


def checker_from(settings: Settings, records: list[Kept]) -> SafetyChecker:
    checker = SafetyChecker(settings)
    basis = f"{settings.layout.digest()}/{settings.tick_ms}/{settings.crossing_ms}"
    for record in (kept for kept in records if isinstance(kept, Record)):
        try:
            answer = decode_allocation(record.answer().payload)
        except (PayloadError, OverflowError):
            raise InputError(f"the kept record of {record.vehicle[:128]!r} is damaged") from None
        report = _report_of(record, record.desired_ms, record.earliest_ms)
        checker.assume(
            report, answer, record.arrival if record.basis == basis else None, record.forget_ms
        )
    for kept in records:
        if isinstance(kept, Ground):
            body = _report_of(kept) if kept.basis == basis else None
            span_ms = kept.start_ms, kept.end_ms
            checker.assume_ground(kept.intersection, kept.vehicle, body, span_ms, kept.status)
        elif isinstance(kept, Closure):
            checker.assume_closed(kept.intersection, kept.movement)
        elif isinstance(kept, HeldSlot) and kept.basis == basis:
            hold = Holding(kept.head, kept.start_ms, kept.until_ms, kept.end_ms)
            checker.assume_lights(kept.intersection, [hold], ())
        elif isinstance(kept, Lights) and kept.basis == basis:
            checker.assume_lights(kept.intersection, (), kept.occupied)
        elif isinstance(kept, Order):
            given_ms = kept.forget_ms - REMEMBERED_MS
            checker.assume_command(kept.intersection, kept.operator, kept.seq, given_ms)
    return checker


def _report_of(
    kept: Record | Ground, desired_ms: int | None = None, earliest_ms: int | None = None
) -> Report:
    return Report(
        kept.seq,
        desired_ms,
        earliest_ms,
        kept.movement,
        length_m=kept.length_m or None,
        speed_mps=kept.speed_mps or None,
        hold_ms=kept.hold_ms,
    )


class Difference(msgspec.Struct, frozen=True):
    """The first answer in which a replay parts from its log, in the step that begins at `line`."""

    line: int
    time_ms: int
    cause: str
    recorded: str
    replayed: str


class Repetition:
    """Gives a unit the very steps of its log, and compares what it sends, byte for byte."""

    def __init__(self, log: Log, policy: Policy | None) -> None:
        self.difference: Difference | None = None
        self.compared = 0
        self._has_hints = log.version != 1
        self._unit = _unit(log, log.settings, log.intersections, policy)

    def step(self, step: Step) -> None:
        if self.difference is not None:
            return
        recorded = step.answers
        if step.message is not None:
            replayed = self._unit.receive(step.message, step.time_ms)
        elif recorded and all(message.retain for message in recorded):
            return  # A status changes nothing, and tells the driver's time and not the unit's.
        else:
            replayed = self._unit.advance(step.time_ms)
        if not self._has_hints:
            # Version 1 told nobody that it could go sooner. Telling changes nothing else.
            replayed = [message for message in replayed if not _is_hint(message)]
        for was, now in zip_longest(recorded, replayed):
            if was is None and not step.whole:
                return
            if was is None or now is None or was[:3] != now[:3]:
                self.difference = Difference(
                    step.line,
                    step.time_ms,
                    describe(step.message) if step.message else "a round's deadline",
                    describe(was) if was else "nothing",
                    describe(now) if now else "nothing",
                )
                return
            self.compared += 1


@dataclass(frozen=True)
class WhatIf:
    """Fields of `Settings` to lay over the recorded ones. A policy that is not built in comes
    from the caller, and never from the log."""

    changes: Mapping[str, Any] = field(default_factory=dict)
    policy: Policy | None = None


class Rerun:
    """A what-if's units, with timers that fire on time. A capture has one for each intersection."""

    def __init__(
        self, log: Log, what_if: WhatIf, settings_at: Callable[[str], Settings], tap: Tap
    ) -> None:
        self._log, self._what_if, self._settings_at, self._tap = log, what_if, settings_at, tap
        self._units: dict[str, Unit] = {}
        self._checkers: list[SafetyChecker] = []
        # By a unit's first intersection: its next timer on the log's clock, and its clock's lead.
        self._timers = Timers[str]()
        self._offsets_ms: dict[str, int] = {}
        self.faults: list[str] = []
        if log.exact:
            self._add(log.intersections, log.settings)

    @property
    def violations(self) -> int:
        return sum(checker.count for checker in self._checkers)

    @property
    def verdict(self) -> Verdict:
        verdicts = {checker.verdict for checker in self._checkers}
        return (
            "unsafe" if "unsafe" in verdicts else "safe" if verdicts == {"safe"} else "incomplete"
        )

    def receive(self, intersection: str, message: Message, now_ms: int, offset_ms: int) -> None:
        """`offset_ms` is how far the recorded unit's clock is ahead of the log's."""
        if intersection not in self._units and not self._open(intersection):
            return
        unit = self._units[intersection]
        if message.topic == hold_topic(intersection):
            message = as_if_heard(unit.book(intersection), message)
        unit.receive(message, now_ms + offset_ms)
        self._set_timer(self._log.intersections[0] if self._log.exact else intersection, offset_ms)

    def advance(self, now_ms: float) -> None:
        for log_ms, name in self._timers.take(now_ms):
            unit, offset_ms = self._units[name], self._offsets_ms[name]
            # Rounds that fell due while a unit was down close when it is back.
            unit.advance(max(log_ms, self._log.start_ms or log_ms) + offset_ms)
            self.faults = self.faults or unit.take_faults()
            self._set_timer(name, offset_ms)

    def _open(self, intersection: str) -> bool:
        if self._log.exact:
            return False
        try:
            check_name(intersection)
        except InputError:
            return False
        if len(self._units) >= MAX_INTERSECTIONS:
            raise InputError(f"a what-if takes at most {MAX_INTERSECTIONS:,} intersections")
        self._add([intersection], self._settings_at(intersection))
        return True

    def _add(self, intersections: list[str], recorded: Settings) -> None:
        settings = Settings(**msgspec.structs.asdict(recorded) | dict(self._what_if.changes))
        if settings.layout == UNKNOWN_LAYOUT:
            raise InputError(
                f"the layout of {intersections[0]!r} is not in the capture: give it with --layout"
            )
        unit = _unit(self._log, settings, intersections, self._what_if.policy)
        self._checkers.append(checker_for(unit))
        unit.taps.append(self._tap)
        self._units |= dict.fromkeys(intersections, unit)
        for name in intersections[:1]:
            self._set_timer(name, 0)

    def _set_timer(self, name: str, offset_ms: int) -> None:
        due_ms, self._offsets_ms[name] = self._units[name].wake_at_ms, offset_ms
        self._timers.set(name, None if due_ms is None else due_ms - offset_ms)


def _is_hint(message: Message) -> bool:
    return b"sooner" in message.payload and decode_allocation(message.payload).sooner is not None


def _unit(log: Log, settings: Settings, intersections: list[str], policy: Policy | None) -> Unit:
    try:
        return Unit(settings, intersections, policy=policy, records=log.records)
    except (KeyError, ArithmeticError) as error:
        raise InputError(
            f"{log.path}: its starting state does not fit its layout: {error}"
        ) from None

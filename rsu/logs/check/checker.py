"""Follows each vehicle's messages, and judges each grant when it is first seen.

From inside (`tap`), order and times are the unit's own, and every rule is judged exactly. From
outside (`see`), messages may be late, repeated, out of order or from before the watch began, so
the checker keeps bounds and not facts, and reports only what no such accident explains.
"""

import heapq
import math
from collections import Counter
from collections.abc import Callable, Sequence

from rsu.logs.check.findings import Findings, Rule, Violation
from rsu.logs.check.junction import Junction, Watched
from rsu.logs.check.spacing import Spacing
from rsu.protocol import (
    Allocation,
    Message,
    PayloadError,
    Report,
    decode_allocation,
    decode_report,
    decode_status,
)
from rsu.settings import Settings

# Longer than a unit remembers a vehicle, so that a repeated grant is never taken for a new one.
_KEEP_MS = 70_000
# After this much quiet, a lower `seq` is another vehicle under the same name.
_SETTLED_MS = 30_000
# A status may overtake a grant that waits for the disk.
_DISK_MS = 1000
_LONGEST_TOPIC_BYTES = 65_535


class SafetyChecker:
    """Judges traffic by the safety rules, in memory that follows the vehicles present.

    Append `tap` to a unit's `taps`, or call `see` with each message seen from outside. There,
    messages may be out of order by `slack_ms`, and `from_start` says that no vehicle reported
    before the first of them.

    `grants` counts the grants seen, and `unjudged` those whose report was missed or names no
    movement of the layout. `unanswered` counts reports seen from outside that got no answer: the
    unit may never have received them, so they are not violations.
    """

    def __init__(
        self, settings: Settings, *, slack_ms: int = 250, from_start: bool = False
    ) -> None:
        self.grants = self.unjudged = self.unanswered = 0
        self._rules = (settings, Spacing(settings))
        self._slack_ms = slack_ms
        self._from_start = from_start
        self._inside = False
        self._now_ms = -(2**63)
        self._since_ms: float | None = None
        self._steps = 0
        self._findings = Findings()
        self._junctions: dict[str, Junction] = {}
        self._expiries: list[tuple[float, int, Junction, Watched]] = []
        self._watched = 0

    @property
    def count(self) -> int:
        """How many violations there have been."""
        return self._findings.by_rule.total()

    @property
    def by_rule(self) -> Counter[str]:
        return self._findings.by_rule

    @property
    def violations(self) -> list[Violation]:
        """The first 20."""
        return self._findings.first

    def count_only(self, wanted: Callable[[Violation], bool]) -> None:
        self._findings.wanted = wanted

    def clock_offset_ms(self, intersection: str) -> int:
        """How far the unit's clock was ahead of the observer's, at its last status."""
        junction = self._junctions.get(intersection)
        return 0 if junction is None else junction.offset_ms

    def tap(
        self, now_ms: int, message: Message | None, answers: Sequence[Message], whole: bool = True
    ) -> None:
        """One step of a unit: the message that came in, if any, and all that it sent.

        A step that is not `whole` may lack its last answers.
        """
        self._inside, self._since_ms = True, -math.inf
        self._steps += 1
        if answers and answers[0].retain:
            # The status carries the driver's clock, which the unit's own may lag.
            for answer in answers:
                self._route(answer)
            return
        self._pass_time(now_ms)
        levels = [] if message is None or message.retain else message.topic.split("/")
        if message is None or len(levels) != 4 or levels[2] != "report" or levels[0] != "v2i":
            for answer in answers:
                self._route(answer)
            return
        junction = self._junction(levels[1])
        seq = self._report(junction, levels[3], message.payload)
        reply_to, reply = f"v2i/{levels[1]}/allocation/{levels[3]}", None
        for answer in answers:
            if answer.topic == reply_to:
                reply = self._allocation(junction, levels[3], answer.payload)
            else:
                self._route(answer)
        if whole:
            self._judge_reply(junction, levels[3], seq, reply, reply_to)

    def see(self, now_ms: int, message: Message) -> None:
        """One message on any topic, at the observer's time."""
        if self._since_ms is None:
            self._since_ms = -math.inf if self._from_start else now_ms
        self._pass_time(now_ms)
        # A retained message is of unknown age, and a unit ignores a retained report.
        if not message.retain:
            self._route(message)

    def assume(
        self, intersection: str, report: Report, answer: Allocation, *, place: int | None
    ) -> None:
        """Take as given what a unit held before a restart. `place` orders a lane's vehicles; with
        None, the slot was granted under another layout and is not compared with others."""
        self._since_ms = -math.inf
        junction = self._junction(intersection)
        vehicle = self._vehicle(junction, answer.vehicle)
        vehicle.seq, vehicle.report, vehicle.answer = report.seq, report, answer
        vehicle.keep_ms = max(report.desired or 0, answer.end or 0) + junction.settings.horizon_ms
        shape = None if place is None else junction.spacing.shape(report)
        if place is None or shape is None or answer.status not in ("pending", "granted"):
            return
        vehicle.lane, vehicle.holds_place_ms = shape.lane, answer.start or report.earliest or 0
        vehicle.joined_from = vehicle.joined_by = place - 2**62
        if answer.start is not None:
            vehicle.keep_ms += shape.reach_ms + _KEEP_MS
            junction.add(vehicle, answer.start, shape)

    def configure(self, intersection: str, settings: Settings) -> None:
        """Judge this intersection by other settings from here on."""
        old = self._junctions.get(intersection)
        if old is None or old.settings != settings:
            spacing = self._rules[1] if settings == self._rules[0] else Spacing(settings)
            since_ms = self._now_ms if old is not None else self._since_ms
            self._junctions[intersection] = Junction(intersection, settings, spacing, since_ms)

    def interrupt(self) -> None:
        """Messages were missed, so any grant may have been given up: begin afresh."""
        self._since_ms, self._from_start = None, False
        self._expiries.clear()
        for name, old in self._junctions.items():
            self._junctions[name] = Junction(name, old.settings, old.spacing, None)

    def _route(self, message: Message) -> None:
        levels = message.topic.split("/")
        if levels[0] != "v2i":
            return
        if len(levels) == 4 and levels[2] == "allocation":
            self._allocation(self._junction(levels[1]), levels[3], message.payload)
        elif len(levels) == 4 and levels[2] == "report":
            self._report(self._junction(levels[1]), levels[3], message.payload)
        elif len(levels) == 3 and levels[2] == "status":
            self._status(self._junction(levels[1]), message.payload)

    def _status(self, junction: Junction, payload: bytes) -> None:
        junction.served = True
        if self._inside:
            return
        try:
            status = decode_status(payload)
        except PayloadError:
            return
        if status.online and status.now is not None and abs(status.now) < 2**62:
            junction.clock_ms, junction.offset_ms = status.now, status.now - self._now_ms

    def _report(self, junction: Junction, name: str, payload: bytes) -> int | None:
        vehicle = junction.vehicles.get(name)
        if vehicle is not None and payload and payload == vehicle.payload:
            vehicle.repeated, vehicle.other = True, vehicle.report
            return vehicle.seq
        report: Report | None
        try:
            report = decode_report(payload)
            seq = report.seq
        except PayloadError as error:
            if error.seq is None:
                return None
            report, seq = None, error.seq
        vehicle = vehicle or self._vehicle(junction, name)
        if seq > vehicle.seq:
            self._begin(junction, vehicle, seq, report, asked=True)
            vehicle.payload = payload
            return seq
        vehicle.repeated, vehicle.other = True, report
        if seq == vehicle.seq and not self._inside:
            # Either the answer overtook its report, or two reports share a `seq` and there is
            # no telling which of them the unit took.
            overtaken = not vehicle.asked
            if overtaken:
                vehicle.asked, vehicle.report, vehicle.payload = True, report, payload
            elif report != vehicle.report:
                vehicle.report = None
            answer = vehicle.answer
            if overtaken and answer is not None and answer.status == "granted":
                self.unjudged -= vehicle.slot is None
                self._judge_grant(junction, vehicle, answer)
        return seq

    def _allocation(self, junction: Junction, name: str, payload: bytes) -> Allocation | None:
        junction.served = True
        try:
            answer = decode_allocation(payload)
        except PayloadError:
            return None
        if answer.seq is None:
            return answer
        vehicle = junction.vehicles.get(name) or self._vehicle(junction, name)
        old = vehicle.answer
        if answer.seq > vehicle.seq:
            self._begin(junction, vehicle, answer.seq, None, asked=False)
        elif answer.seq < vehicle.seq or (old is not None and old.status != "pending"):
            if not self._starts_over(junction, vehicle, answer):
                return answer
            other = vehicle.other
            report = other if other is not None and other.seq == answer.seq else None
            vehicle.holds_place_ms, vehicle.left = -math.inf, False
            self._begin(junction, vehicle, answer.seq, report, asked=report is not None)
        if vehicle.answer is None:
            self._place(junction, vehicle, answer)
        vehicle.answer = answer
        if answer.status == "granted":
            self.grants += 1
            self._judge_grant(junction, vehicle, answer)
        elif answer.status == "pending":
            vehicle.granted_after_ms, vehicle.repeated = self._clock_ms(junction), False
        else:
            vehicle.holds_place_ms, vehicle.left = -math.inf, True
        return answer

    def _starts_over(self, junction: Junction, vehicle: Watched, answer: Allocation) -> bool:
        """Whether an answer at odds with a final one means that the unit has forgotten it."""
        old = vehicle.answer
        if old is None or old.status == "pending":
            return not self._inside and self._now_ms > vehicle.changed_ms + 2 * _SETTLED_MS
        if (answer.seq, answer.status, answer.start) == (old.seq, old.status, old.start):
            return False
        same_seq = answer.seq == vehicle.seq
        settled = self._now_ms > vehicle.changed_ms + _SETTLED_MS
        if old.status != "granted" or old.start is None:
            return self._inside or settled or (same_seq and answer.status == "granted")
        if self._now_ms + junction.offset_ms > max(old.start, old.end or old.start):
            return settled or (same_seq and (self._inside or answer.status != "pending"))
        # From outside, a pending answer or a refusal for want of room may just be late.
        if not same_seq or not (self._inside or _is_final(answer)):
            return False
        now = (
            f"moved to {answer.start}" if answer.status == "granted" else f"became {answer.status}"
        )
        self._flag("moved", junction, vehicle.name, f"had its grant at {old.start} {now}")
        return True

    def _begin(
        self, junction: Junction, vehicle: Watched, seq: int, report: Report | None, *, asked: bool
    ) -> None:
        """The vehicle has sent a newer message, so whatever it held is void."""
        now_ms = self._now_ms
        for doubt in vehicle.doubts:
            if (
                doubt
                and seq > vehicle.seq
                and (not asked or now_ms <= doubt[0].time_ms + self._slack_ms)
            ):
                self._findings.withdraw(doubt.pop())
        vehicle.doubts = ()
        if vehicle.slot is not None:
            junction.remove(vehicle)
        if vehicle.seq >= 0 and (
            vehicle.answer is None or not self._inside and seq > vehicle.seq + 1
        ):
            vehicle.holds_place_ms = -math.inf
        if asked and (vehicle.left or vehicle.seq < 0):
            vehicle.joined_from = self._steps if self._inside else now_ms - self._slack_ms
        vehicle.fresh = vehicle.seq < 0
        vehicle.left = vehicle.repeated = False
        vehicle.seq, vehicle.report, vehicle.payload, vehicle.answer = seq, report, b"", None
        vehicle.asked, vehicle.changed_ms = asked, now_ms
        vehicle.granted_after_ms = self._clock_ms(junction) if asked else -math.inf
        keep_ms: float = now_ms
        if report is not None and report.desired is not None:
            wanted_ms = max(report.desired, report.earliest or report.desired) - junction.offset_ms
            keep_ms = max(keep_ms, min(wanted_ms, now_ms + junction.settings.horizon_ms))
        vehicle.keep_ms = max(vehicle.keep_ms, keep_ms + 2 * junction.settings.tick_ms + _KEEP_MS)

    def _place(self, junction: Junction, vehicle: Watched, answer: Allocation) -> None:
        """The first answer to a message shows that the unit has it: bound its place in the lane."""
        report, now_ms = vehicle.report, self._now_ms
        shape = junction.spacing.shape(report)
        lane = None if shape is None else shape.lane
        if vehicle.fresh and not self._is_newcomer(junction, vehicle, answer, lane):
            vehicle.joined_from = vehicle.granted_after_ms = -math.inf
        if lane is None:
            vehicle.lane = None
            return
        unit_ms = now_ms if self._inside else now_ms + junction.offset_ms + self._slack_ms
        if lane != vehicle.lane or unit_ms >= vehicle.holds_place_ms:
            vehicle.joined_by = self._steps if self._inside else now_ms
        vehicle.lane, vehicle.holds_place_ms = lane, _earliest_ms(report)

    def _is_newcomer(
        self, junction: Junction, vehicle: Watched, answer: Allocation, lane: str | None
    ) -> bool:
        """Whether a vehicle seen for the first time cannot have reported before the watch began."""
        if junction.since_ms is None:
            junction.since_ms = self._since_ms
        assert junction.since_ms is not None
        watched_ms = vehicle.changed_ms - self._slack_ms - junction.since_ms
        if watched_ms == math.inf:
            return True
        if answer.status == "pending":
            return watched_ms > junction.settings.window_ms
        # Under overload a grant can be held for longer than the horizon.
        backlog_ms = junction.first_start_ms.get(lane or "", -math.inf) - junction.offset_ms
        return watched_ms > junction.settings.horizon_ms + _KEEP_MS and self._now_ms > backlog_ms

    def _judge_grant(self, junction: Junction, vehicle: Watched, answer: Allocation) -> None:
        start_ms, name = answer.start, vehicle.name
        if start_ms is None or abs(start_ms) > 2**62:
            self._flag("answer", junction, name, "was granted no usable `start`")
            return
        vehicle.holds_place_ms = start_ms
        if start_ms < (earliest_ms := _earliest_ms(vehicle.report)):
            what = f"starts at {start_ms}, {earliest_ms - start_ms:.0f} ms before its earliest"
            self._flag("earliest", junction, name, what)
        if vehicle.slot is not None:
            return
        granted_ms = self._now_ms if self._inside else vehicle.granted_after_ms
        if not (self._inside or vehicle.repeated or granted_ms == -math.inf):
            granted_ms = max(granted_ms, (junction.clock_ms or -math.inf) - _DISK_MS)
        if start_ms < granted_ms + junction.settings.lead_ms:
            what = (
                f"starts at {start_ms}, {'' if self._inside else 'at most '}"
                f"{start_ms - granted_ms:.0f} ms after its grant; "
                f"the lead is {junction.settings.lead_ms} ms"
            )
            self._flag("lead", junction, name, what)
        vehicle.granted_after_ms = -math.inf
        shape = junction.spacing.shape(vehicle.report)
        clear_ms = max(start_ms + (shape.reach_ms if shape else 0), min(answer.end or 0, 2**62))
        clear_ms += junction.settings.tick_ms - junction.offset_ms
        vehicle.keep_ms = max(vehicle.keep_ms, clear_ms + _KEEP_MS)
        if shape is None:
            self.unjudged += 1
            return
        if (close := junction.too_close(start_ms, shape)) is not None:
            (other_ms, other_name, _, other), needed_ms = close
            what = (
                f"starts at {start_ms}, {abs(start_ms - other_ms)} ms from {_quote(other_name)}; "
                f"the layout needs {math.ceil(needed_ms)} ms"
            )
            self._flag("separation", junction, name, what, other)
        elif (slot := junction.swapped(vehicle, start_ms, shape)) is not None:
            side, place = ("before", "ahead of") if start_ms < slot[0] else ("after", "behind")
            what = (
                f"starts at {start_ms}, {side} {_quote(slot[1])}, which is {place} it in its lane"
            )
            self._flag("lane_order", junction, name, what, slot[3])
        junction.add(vehicle, start_ms, shape)

    def _judge_reply(
        self, junction: Junction, name: str, seq: int | None, reply: Allocation | None, topic: str
    ) -> None:
        if reply is None:
            if junction.served and len(topic.encode(errors="replace")) <= _LONGEST_TOPIC_BYTES:
                self._flag("answer", junction, name, "got no answer to a report")
        elif reply.seq is None:
            if reply.status != "rejected":
                self._flag("answer", junction, name, f"was told {reply.status} with no `seq`")
        elif seq is not None and reply.seq != (newest := junction.vehicles[name].seq):
            what = f"got an answer to seq {reply.seq} when its newest was {newest}"
            self._flag("answer", junction, name, what)

    def _flag(
        self, rule: Rule, junction: Junction, name: str, what: str, other: Watched | None = None
    ) -> None:
        sentence = f"At {_quote(junction.name)}, {_quote(name)} {what}."
        violation = Violation(
            rule, self._now_ms, junction.name, name, sentence, other.name if other else None
        )
        self._findings.add(violation)
        if other is not None and not self._inside:
            # The message by which either gave up its slot may yet turn up.
            doubt = [violation]
            for vehicle in (other, junction.vehicles[name]):
                vehicle.doubts = (*vehicle.doubts[-7:], doubt)

    def _clock_ms(self, junction: Junction) -> float:
        """A time that the unit's clock has surely reached."""
        return self._now_ms - self._slack_ms if junction.clock_ms is None else junction.clock_ms

    def _junction(self, name: str) -> Junction:
        if (junction := self._junctions.get(name)) is None:
            junction = self._junctions[name] = Junction(name, *self._rules, self._since_ms)
        return junction

    def _vehicle(self, junction: Junction, name: str) -> Watched:
        vehicle = junction.vehicles[name] = Watched(name)
        vehicle.keep_ms = self._now_ms + _KEEP_MS
        self._watched += 1
        heapq.heappush(self._expiries, (vehicle.keep_ms, self._watched, junction, vehicle))
        return vehicle

    def _pass_time(self, now_ms: int) -> None:
        if now_ms <= self._now_ms:
            return
        self._now_ms, expiries = now_ms, self._expiries
        while expiries and expiries[0][0] < now_ms:
            _, number, junction, vehicle = expiries[0]
            if vehicle.keep_ms >= now_ms:
                heapq.heapreplace(expiries, (vehicle.keep_ms, number, junction, vehicle))
                continue
            heapq.heappop(expiries)
            junction.remove(vehicle)
            del junction.vehicles[vehicle.name]
            self.unanswered += vehicle.answer is None and not self._inside


def _earliest_ms(report: Report | None) -> float:
    if report is None or report.desired is None:
        return -math.inf
    return report.desired if report.earliest is None else report.earliest


def _is_final(answer: Allocation) -> bool:
    return answer.status != "pending" and answer.reason != "full"


def _quote(name: str) -> str:
    return repr(name if len(name) <= 128 else f"{name[:128]}...")

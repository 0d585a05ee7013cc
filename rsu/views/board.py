"""What a listener knows at one moment: each intersection's unit, vehicles and latest rounds.

It is built from the wire alone, so a broker and a log give the same picture. It is plain data, so
that a player can store it and come back to it.
"""

from typing import Literal

from msgspec import Struct

from rsu.protocol import (
    MAX_NAME_BYTES,
    Allocation,
    Message,
    PayloadError,
    Report,
    Status,
    decode_allocation,
    decode_report,
    decode_status,
    parse_topic,
)

MAX_INTERSECTIONS = 2000
MAX_VEHICLES = 200_000

# The wire names no round. A round's grants are sent together, so those this close count as one.
_SAME_ROUND_MS = 30
_KEPT_ROUNDS = 12
_KEPT_MEMBERS = 12
_KEPT_REFUSALS = 4
# As long as a unit remembers a vehicle, so that a repeated answer is not counted twice.
_LINGER_MS = 60_000
_LONGEST_WAIT_MS = 3_600_000
_SWEEP_EVERY_MS = 5000
# Less than this between the unit's clock and ours is the network's delay.
_SKEW_MS = 250
_HEARTBEAT_MS = 2000
_SANE_MS = 2**50


class Visit(Struct, gc=False):
    """One vehicle's newest report and answer. `asked` is the desired time of its first report."""

    arrival: int
    seq: int = -1
    state: Literal["waiting", "granted", "rejected", "gone"] = "gone"
    forget_ms: int = 0
    movement: str | None = None
    desired: int | None = None
    asked: int | None = None
    revisions: int = 0
    decide_at: int | None = None
    start: int | None = None
    end: int | None = None
    reason: str | None = None


class Member(Struct, frozen=True):
    name: str
    revisions: int
    deviation_ms: int | None


class Round(Struct):
    number: int
    at_ms: int
    size: int = 0
    members: list[Member] = []


class Refusal(Struct, frozen=True):
    at_ms: int
    name: str
    reason: str
    detail: str


class Place(Struct):
    """One intersection. Its times are the unit's, which are the listener's plus `skew_ms`.

    `beats` says that the unit has been heard to send its status every second or so.
    """

    status: Status | None = None
    online: bool = False
    beats: bool = False
    heard_ms: int | None = None
    skew_ms: int = 0
    same_round_ms: int = _SAME_ROUND_MS
    visits: dict[str, Visit] = {}
    rounds: list[Round] = []
    refusals: list[Refusal] = []
    arrivals: int = 0
    grants: int = 0
    revisions: int = 0
    rejections: int = 0

    def hear_status(self, now_ms: int, status: Status, *, retained: bool) -> None:
        self.online = status.online
        # A last will says no more than that the unit is gone.
        if status.online or self.status is None:
            self.status = status
        unit_ms = _sane(status.now)
        if not status.online:
            return
        if retained:
            self.heard_ms = unit_ms if unit_ms is None else min(unit_ms, now_ms + self.skew_ms)
            return
        if unit_ms is not None and abs(unit_ms - now_ms - self.skew_ms) > _SKEW_MS:
            self.skew_ms = unit_ms - now_ms
        before_ms, self.heard_ms = self.heard_ms, now_ms + self.skew_ms
        self.beats |= before_ms is not None and 500 < self.heard_ms - before_ms < _HEARTBEAT_MS

    def hear_report(self, now_ms: int, visit: Visit, report: Report) -> None:
        desired = _sane(report.desired)
        if report.seq <= visit.seq:
            if report.seq == visit.seq and visit.desired is None:  # Its answer came first.
                visit.movement, visit.desired = report.movement, desired
            return
        visit.seq = report.seq
        crossed = visit.start is not None and visit.start <= now_ms
        if report.type != "report":
            if not (crossed and report.type == "done"):
                visit.state, visit.start, visit.end = "gone", None, None
            return
        if visit.state == "waiting" or (visit.end is not None and now_ms < visit.end):
            visit.revisions += 1
            self.revisions += 1
        else:
            self.arrivals += 1
            visit.arrival, visit.asked, visit.revisions = self.arrivals, desired, 0
            visit.decide_at = None
        visit.state, visit.movement, visit.desired = "waiting", report.movement, desired
        visit.start = visit.end = visit.reason = None
        visit.forget_ms = min(max(now_ms, desired or now_ms), now_ms + _LONGEST_WAIT_MS)

    def hear_answer(self, now_ms: int, name: str, visit: Visit, answer: Allocation) -> None:
        assert answer.seq is not None
        if answer.seq < visit.seq or (answer.seq == visit.seq and visit.state != "waiting"):
            return
        visit.seq, visit.forget_ms = answer.seq, max(visit.forget_ms, now_ms)
        start = _sane(answer.start)
        if answer.status == "granted" and start is not None:
            visit.state, visit.start = "granted", start
            visit.end = visit.forget_ms = max(start, _sane(answer.end) or start)
            off_ms = None if visit.desired is None else start - visit.desired
            self._add_to_round(now_ms, Member(name, visit.revisions, off_ms))
            return
        visit.start = visit.end = None
        if answer.status == "pending":
            visit.state, visit.decide_at = "waiting", _sane(answer.decide_at)
        elif answer.status == "rejected":
            visit.state, visit.reason = "rejected", self.refuse(now_ms, name, answer)
        else:
            visit.state = "gone"

    def refuse(self, now_ms: int, name: str, answer: Allocation) -> str:
        """Note a rejection, and return its reason."""
        self.rejections += 1
        reason = (answer.reason or "unstated")[:40]
        self.refusals.append(Refusal(now_ms, name, reason, (answer.detail or "")[:200]))
        del self.refusals[:-_KEPT_REFUSALS]
        return reason

    def _add_to_round(self, now_ms: int, member: Member) -> None:
        self.grants += 1
        if not self.rounds or abs(now_ms - self.rounds[-1].at_ms) > self.same_round_ms:
            self.rounds.append(Round(self.rounds[-1].number + 1 if self.rounds else 1, now_ms))
            del self.rounds[:-_KEPT_ROUNDS]
        latest = self.rounds[-1]
        latest.size += 1
        if len(latest.members) < _KEPT_MEMBERS:
            latest.members.append(member)


class Board(Struct):
    """`skipped` counts the messages for which the limits left no room."""

    places: dict[str, Place] = {}
    vehicles: int = 0
    skipped: int = 0
    swept_ms: int = 0

    def see(self, now_ms: int, message: Message) -> None:
        """Take a message on any topic. Nothing in it can raise."""
        topic = parse_topic(message.topic)
        if topic is None or (message.retain and topic.vehicle):
            return
        self._sweep(now_ms)
        place = self.places.get(topic.intersection)
        if place is None:
            if not message.payload:  # It clears a retained message.
                return
            if len(self.places) >= MAX_INTERSECTIONS or len(topic.intersection) > MAX_NAME_BYTES:
                self.skipped += 1
                return
            place = self.places[topic.intersection] = Place()
        name, unit_ms = topic.vehicle[:MAX_NAME_BYTES], now_ms + place.skew_ms
        try:
            if topic.kind == "status":
                place.hear_status(now_ms, decode_status(message.payload), retained=message.retain)
            elif topic.kind == "report":
                report = decode_report(message.payload)
                if visit := self._visit(place, name, unit_ms):
                    place.hear_report(unit_ms, visit, report)
            elif topic.kind == "allocation":
                answer = decode_allocation(message.payload)
                if answer.seq is None:
                    if answer.status == "rejected":
                        place.refuse(unit_ms, name, answer)
                elif visit := self._visit(place, name, unit_ms):
                    place.hear_answer(unit_ms, name, visit, answer)
        except PayloadError:
            return  # A unit rejects an unreadable report, and that answer is what is shown.

    def _visit(self, place: Place, name: str, unit_ms: int) -> Visit | None:
        visit = place.visits.get(name)
        if visit is None and self.vehicles < MAX_VEHICLES:
            visit = place.visits[name] = Visit(place.arrivals, forget_ms=unit_ms)
            self.vehicles += 1
        self.skipped += visit is None
        return visit

    def _sweep(self, now_ms: int) -> None:
        if abs(now_ms - self.swept_ms) < _SWEEP_EVERY_MS:
            return
        self.swept_ms = now_ms
        for place in self.places.values():
            oldest_ms = now_ms + place.skew_ms - _LINGER_MS
            place.visits = {n: v for n, v in place.visits.items() if v.forget_ms > oldest_ms}
        self.vehicles = sum(len(place.visits) for place in self.places.values())


def _sane(time_ms: float | None) -> int | None:
    """A time that JavaScript can count with, or None."""
    return round(time_ms) if time_ms is not None and abs(time_ms) < _SANE_MS else None

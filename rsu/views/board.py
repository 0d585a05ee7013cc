"""What a listener knows at one moment: each intersection's unit, vehicles and latest rounds.

It is built from the wire alone, so a broker and a log give the same picture. It is plain data, so
that a player can store it and come back to it.
"""

from msgspec import Struct, field
from msgspec.structs import replace

from rsu.protocol import (
    MAX_NAME_BYTES,
    Allocation,
    Bill,
    Message,
    PayloadError,
    Report,
    Status,
    decode_allocation,
    decode_bill,
    decode_report,
    decode_status,
    parse_topic,
)
from rsu.protocol.topics import LIGHTS_KINDS
from rsu.protocol.visit import Visit
from rsu.views.lights import Lights

MAX_INTERSECTIONS = 2000
MAX_VEHICLES = 200_000

# The wire names no round. A round's grants are sent together, so those this close count as one.
_SAME_ROUND_MS = 30
_KEPT_ROUNDS = 12
_KEPT_MEMBERS = 12
_KEPT_REFUSALS = 4
_KEPT_BILLS = 24
# As long as a unit remembers a vehicle, so that a repeated answer is not counted twice.
_LINGER_MS = 60_000
_LONGEST_WAIT_MS = 3_600_000
_SWEEP_EVERY_MS = 5000
# Less than this between the unit's clock and ours is the network's delay.
_SKEW_MS = 250
_HEARTBEAT_MS = range(800, 1201)
_SANE_MS = 2**50


class Shown(Visit, gc=False):
    """A visit as it is drawn. `asked` is the desired time of its first report, which came at
    `since_ms`, and `revoked` the slot that was last taken from it."""

    arrival: int = 0
    forget_ms: int = 0
    since_ms: int = 0
    asked: int | None = None
    revisions: int = 0
    revoked: tuple[int, int] | None = None

    @property
    def movement(self) -> str | None:
        return None if self.report is None else self.report.movement

    @property
    def desired(self) -> int | None:
        return None if self.report is None else _sane(self.report.desired)

    @property
    def held_back(self) -> bool:
        """Whether it keeps its place at a closed movement, and will ask again."""
        return (
            self.state == "rejected" and self.answer is not None and self.answer.reason == "closed"
        )

    @property
    def slot(self) -> tuple[int, int] | tuple[None, None]:
        if (
            self.state != "granted"
            or not self.answer
            or (start := _sane(self.answer.start)) is None
        ):
            return None, None
        return start, max(start, _sane(self.answer.end) or start)


class Member(Struct, frozen=True):
    name: str
    revisions: int
    deviation_ms: int | None
    since_ms: int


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

    `beats` says that the unit has been heard to send its status every second or so. `closed`
    and `blocked` have the movements and the vehicles that its status lists, each with since when.
    """

    status: Status | None = None
    online: bool = False
    beats: bool = False
    heard_ms: int | None = None
    skew_ms: int = 0
    same_round_ms: int = _SAME_ROUND_MS
    closed: dict[str, int] = {}
    blocked: dict[str, int] = {}
    visits: dict[str, Shown] = {}
    rounds: list[Round] = []
    refusals: list[Refusal] = []
    bills: list[Bill] = []
    lights: Lights = field(default_factory=Lights)
    arrivals: int = 0
    grants: int = 0
    revisions: int = 0
    rejections: int = 0

    def hear_status(self, now_ms: int, status: Status, *, retained: bool) -> None:
        self.online, before = status.online, self.status
        # A last will says no more than that the unit is gone.
        if status.online or self.status is None:
            self.status = status
        unit_ms = _sane(status.now)
        if not status.online:
            return
        since_ms = now_ms + self.skew_ms if unit_ms is None else unit_ms
        self.closed = {name: self.closed.get(name, since_ms) for name in status.closed}
        self.blocked = {name: self.blocked.get(name, since_ms) for name in status.blocked}
        if retained:
            self.heard_ms = unit_ms if unit_ms is None else min(unit_ms, now_ms + self.skew_ms)
            return
        if unit_ms is not None and abs(unit_ms - now_ms - self.skew_ms) > _SKEW_MS:
            self.skew_ms = unit_ms - now_ms
        before_ms, self.heard_ms = self.heard_ms, now_ms + self.skew_ms
        # A simulated unit, too, sends a status when what is closed changes.
        if before and (before.closed, before.blocked) == (status.closed, status.blocked):
            self.beats |= before_ms is not None and self.heard_ms - before_ms in _HEARTBEAT_MS

    def hear_report(self, now_ms: int, visit: Shown, report: Report) -> None:
        revises = visit.state == "waiting" or now_ms < (visit.slot[1] or now_ms)
        told_to_wait = visit.answer is not None and visit.answer.reason in ("closed", "revoked")
        if not visit.take_report(report, now_ms) or report.type != "report":
            return
        if revises:
            visit.revisions += 1
            self.revisions += 1
        elif not told_to_wait:
            self.arrivals += 1
            visit.arrival, visit.asked, visit.revisions = self.arrivals, visit.desired, 0
            visit.since_ms = now_ms
        visit.forget_ms = min(max(now_ms, visit.desired or now_ms), now_ms + _LONGEST_WAIT_MS)

    def hear_answer(self, now_ms: int, name: str, visit: Shown, answer: Allocation) -> None:
        had = visit.slot
        if not visit.take_answer(answer, now_ms):
            return
        if answer.reason == "revoked" and had[0] is not None:
            visit.revoked = had
        start, end = visit.slot
        visit.forget_ms = max(visit.forget_ms, now_ms) if end is None else end
        if answer.status == "granted" and start is not None:
            off_ms = None if visit.desired is None else start - visit.desired
            self._add_to_round(now_ms, Member(name, visit.revisions, off_ms, visit.since_ms))
        elif answer.status == "rejected" and not self.waits_for_lights(visit):
            self.refuse(now_ms, name, answer)

    def waits_for_lights(self, visit: Shown) -> bool:
        """The status lists every other cause for the answer `closed`."""
        return visit.held_back and bool(self.lights.spans) and visit.movement not in self.closed

    def hear_bill(self, bill: Bill) -> None:
        if bill not in self.bills:
            self.bills = [*self.bills[1 - _KEPT_BILLS :], bill]

    def refuse(self, now_ms: int, name: str, answer: Allocation) -> None:
        self.rejections += 1
        reason = (answer.reason or "unstated")[:40]
        # A vehicle that is told `closed` asks twice a second, and would fill the list.
        if reason == "closed" and (name, reason) in ((it.name, it.reason) for it in self.refusals):
            return
        self.refusals.append(Refusal(now_ms, name, reason, (answer.detail or "")[:200]))
        del self.refusals[:-_KEPT_REFUSALS]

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
        if (
            topic is None
            or topic.kind in ("command", "result")
            or (message.retain and topic.vehicle)
        ):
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
            elif topic.kind in LIGHTS_KINDS:
                place.lights.hear(unit_ms, topic, message.payload)
            elif topic.kind == "bill":
                bill = decode_bill(message.payload)
                place.hear_bill(replace(bill, intersection=topic.intersection, vehicle=name))
            elif topic.kind == "allocation":
                answer = decode_allocation(message.payload)
                if answer.seq is None:
                    if answer.status == "rejected":
                        place.refuse(unit_ms, name, answer)
                elif visit := self._visit(place, name, unit_ms):
                    place.hear_answer(unit_ms, name, visit, answer)
        except PayloadError:
            return  # A unit rejects an unreadable report, and that answer is what is shown.

    def _visit(self, place: Place, name: str, unit_ms: int) -> Shown | None:
        visit = place.visits.get(name)
        if visit is None and self.vehicles < MAX_VEHICLES:
            visit = place.visits[name] = Shown(
                arrival=place.arrivals, forget_ms=unit_ms, since_ms=unit_ms
            )
            self.vehicles += 1
        self.skipped += visit is None
        return visit

    def _sweep(self, now_ms: int) -> None:
        if abs(now_ms - self.swept_ms) < _SWEEP_EVERY_MS:
            return
        self.swept_ms = now_ms
        for place in self.places.values():
            oldest_ms = now_ms + place.skew_ms - _LINGER_MS
            place.lights.forget(oldest_ms)
            place.visits = {
                name: visit
                for name, visit in place.visits.items()
                if visit.forget_ms > oldest_ms or name in place.blocked
            }
        self.vehicles = sum(len(place.visits) for place in self.places.values())


def _sane(time_ms: float | None) -> int | None:
    """A time that JavaScript can count with, or None."""
    return round(time_ms) if time_ms is not None and abs(time_ms) < _SANE_MS else None

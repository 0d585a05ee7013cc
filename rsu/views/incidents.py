"""What a log tells of closures, blocked ground, revoked grants and held slots, for the report."""

from collections import defaultdict
from typing import Literal, NamedTuple

from msgspec import Struct

from rsu.logs.entries import MAX_TIME_MS
from rsu.logs.selection import moment
from rsu.protocol import Message, Topic, decode_allocation, decode_result, decode_status

MAX_LISTED = 256

_MAX_KEPT = 100_000

Kind = Literal["closed", "blocked", "revoked"]


class Mark(Struct):
    """A movement that is closed, or a vehicle's block or lost slot. With no `to_ms` it lasts."""

    kind: Kind
    whom: str
    from_ms: int
    to_ms: int | None = None


class Event(NamedTuple):
    time: str
    intersection: str
    what: str


class Incidents:
    """`events` has the first few of `count`. `marks` are by intersection, on the unit's clock, and
    `holds_ms` by intersection, vehicle and start."""

    def __init__(self) -> None:
        self.events: list[Event] = []
        self.count = self.revoked = 0
        self.marks: defaultdict[str, list[Mark]] = defaultdict(list)
        self.holds_ms: dict[tuple[str, str, int | None], int] = {}
        self._marked = 0
        self._lasting: dict[str, dict[tuple[Kind, str], Mark]] = {}
        # By topic, the latest grant or result. Few grants are revoked, so none is decoded before.
        self._latest: dict[Topic, bytes] = {}

    def see(self, now_ms: int, topic: Topic, message: Message) -> None:
        """Raises PayloadError if the message is unreadable."""
        if topic.kind == "status":
            self._see_status(topic.intersection, message.payload)
        elif topic.kind == "result" and not message.retain:
            self._see_result(now_ms, topic, message.payload)
        elif topic.kind == "allocation" and not message.retain:
            self._see_answer(topic, message.payload)

    def _see_status(self, place: str, payload: bytes) -> None:
        status = decode_status(payload)
        if not status.online or status.now is None or abs(status.now) > MAX_TIME_MS:
            return
        before, after = self._lasting.pop(place, {}), {}
        kinds: tuple[tuple[Kind, tuple[str, ...], str, str], ...] = (
            ("blocked", status.blocked, "Blocked by", "No longer blocked by"),
            ("closed", status.closed, "Closed:", "Open again:"),
        )
        for kind, names, begun, ended in kinds:
            if new := [name for name in names if (kind, name) not in before]:
                self._list(status.now, place, f"{begun} {', '.join(new)}")
            if over := [name for was, name in before if was == kind and name not in names]:
                self._list(status.now, place, f"{ended} {', '.join(over)}")
            for name in over:
                before[kind, name].to_ms = status.now
            for name in names:
                mark = before.get((kind, name)) or self._mark(place, Mark(kind, name, status.now))
                after[kind, name] = mark
        if after:
            self._lasting[place] = after

    def _see_result(self, now_ms: int, topic: Topic, payload: bytes) -> None:
        result = decode_result(payload)
        if (command := result.command) is None or self._latest.get(topic) == payload:
            return
        self._keep(topic, payload)
        target = command.vehicle or command.movement or "every movement"
        outcome = f"grants revoked: {result.revoked:,}"
        if result.status == "refused":
            outcome = f"refused: {result.detail}"
        what = f"Command of {topic.vehicle[:128]}: {command.action} {target} ({outcome})"
        self._list(now_ms, topic.intersection, what)

    def _see_answer(self, topic: Topic, payload: bytes) -> None:
        place, _, vehicle = topic
        if b"revoked" in payload and (answer := decode_allocation(payload)).reason == "revoked":
            if (granted := self._latest.pop(topic, None)) is None:
                return
            grant = decode_allocation(granted)
            if grant.seq == answer.seq and grant.start is not None:
                self.revoked += 1
                self._mark(place, Mark("revoked", vehicle, grant.start, grant.end or grant.start))
        elif b"granted" in payload:
            self._keep(topic, payload)
            if b"hold_ms" in payload and len(self.holds_ms) < _MAX_KEPT:
                grant = decode_allocation(payload)
                self.holds_ms[place, vehicle, grant.start] = grant.hold_ms

    def _keep(self, topic: Topic, payload: bytes) -> None:
        self._latest.pop(topic, None)
        self._latest[topic] = payload
        if len(self._latest) > _MAX_KEPT:
            self._latest = dict(list(self._latest.items())[_MAX_KEPT // 2 :])

    def _mark(self, place: str, mark: Mark) -> Mark:
        self._marked += 1
        if self._marked <= _MAX_KEPT:
            self.marks[place].append(mark)
        return mark

    def _list(self, time_ms: int, place: str, what: str) -> None:
        self.count += 1
        if self.count <= MAX_LISTED:
            self.events.append(Event(moment(time_ms), place[:128], what))

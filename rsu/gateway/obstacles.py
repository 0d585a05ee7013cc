"""Vehicles that stand in the junction on no slot.

Only the holder of a slot that has begun can block ground. So the gateway books one for each, under
a name of its own, and says `blocked` as soon as it begins.
"""

from collections.abc import Iterable

from rsu.gateway.lanes import LaneMap
from rsu.gateway.tracks import Track
from rsu.protocol import Message
from rsu.protocol.booking import RESEND_MS, Booking
from rsu.protocol.clock import UnitClock

STANDS_MS = 3000

_MAX_OBSTACLES = 64


class _Obstacle:
    def __init__(self, booking: Booking, track: Track, movement: str) -> None:
        self.booking, self.track, self.movement = booking, track, movement
        self.asked_ms: int | None = None
        self.blocked = self.released = False


class Obstacles:
    def __init__(self, intersection: str, lanes: LaneMap, clock: UnitClock, tag: int) -> None:
        self._intersection, self._lanes, self._clock, self._tag = intersection, lanes, clock, tag
        self._by_name: dict[str, _Obstacle] = {}

    def _add(self, tracks: Iterable[Track], now_ms: int) -> None:
        for track in tracks:
            stuck = track.state(now_ms) == "stuck" and track.made_ms - track.moved_ms >= STANDS_MS
            if not stuck or track.place is None:
                continue
            name, lane = f"{track.sender}-inside", self._lanes.lanes[track.place.lane]
            movement = lane.movement or next(iter(lane.to.values()), None)
            known = name in self._by_name or any(o.track is track for o in self._by_name.values())
            if movement and not known and len(self._by_name) < _MAX_OBSTACLES:
                booking = Booking(
                    self._intersection, name, seq=now_ms, clock=self._clock, tag=self._tag
                )
                self._by_name[name] = _Obstacle(booking, track, movement)

    def follow(self, track: Track) -> None:
        """A vehicle that was silent for long has a new track."""
        if self._by_name and (known := self._by_name.get(f"{track.sender}-inside")) is not None:
            known.track = track

    def receive(self, name: str, payload: bytes, now_ms: int) -> bool:
        """True if the unit has just blocked ground for it."""
        if (obstacle := self._by_name.get(name)) is None:
            return False
        news, answer = obstacle.booking.receive(payload, now_ms), obstacle.booking.answer
        return news and answer is not None and answer.status == "blocked"

    def advance(self, inside: Iterable[Track], now_ms: int) -> list[Message]:
        """`inside` are the vehicles in the junction for which the unit keeps no ground."""
        self._add(inside, now_ms)
        messages = []
        for name, obstacle in list(self._by_name.items()):
            if obstacle.released and obstacle.booking.settled:
                del self._by_name[name]
            elif not obstacle.released:
                messages += self._next(obstacle, now_ms)
            messages += obstacle.booking.advance(now_ms)
        return messages

    def _next(self, obstacle: _Obstacle, now_ms: int) -> list[Message]:
        booking, state = obstacle.booking, obstacle.track.state(now_ms)
        if state in ("outside", "at_line") or (state == "unknown" and not obstacle.blocked):
            obstacle.released = True
            return [booking.done(now_ms) if obstacle.blocked else booking.cancel(now_ms)]
        refused = booking.answer is not None and booking.answer.status == "rejected"
        if obstacle.asked_ms is None or (refused and now_ms >= obstacle.asked_ms + RESEND_MS):
            obstacle.asked_ms, obstacle.blocked = now_ms, False
            return [booking.report(now_ms, now_ms, movement=obstacle.movement)]
        if booking.grant is None or now_ms < (booking.grant.start or 0):
            return []
        obstacle.blocked = True
        return [booking.blocked(now_ms)]

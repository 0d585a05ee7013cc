"""The lanes and kerbs of a junction with lights: who waits where, and who goes by a lamp. No I/O.

A lane is first in, first out. Its users come at a steady speed, give way at the line, and never
stop inside. A driver trusts its lamp: it looks only at those who may be lit together with it, and
at those who were in the junction before its green began.
"""

import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from rsu.heads import Heads
from rsu.protocol.lights import Detection, Green, Seen
from rsu.scheduling import Body, Separation
from rsu.timers import soonest
from rsu.trips import Trip
from vehicle_agents.sight import Sight

RANGE_M = 100.0
APPROACH_MPS = 10.0
HEADWAY_MS = 2000
# A driver sets off this long after green, and a queue flows on for this long after amber.
REACTION_MS = 1000
# One that comes at full speed cannot stop this near to the line, at 3 m/s².
COMMITTED_MS = 1700

_LOOK_AGAIN_MS = 300
# A longer platoon is a queue, and closes up.
_MOST_BEHIND_MS = 10_000
_BUMPER_M = 2.0
_MOVE_UP_MPS = 3.5
_LONG_AGO_MS = -(2**62)


@dataclass(eq=False, slots=True)
class User:
    """Somebody before the line. While it has a slot, at `slot_ms`, it heeds no lamp."""

    trip: Trip
    body: Body
    lane: str
    # When it would reach the line under a green, at its distance behind the one ahead.
    due_ms: int
    slot_ms: int | None = None
    # Where it was last seen, once it has had to stop.
    stood_m: float | None = None


class _Inside(NamedTuple):
    """`head` is the one that it went by, if it had no slot."""

    body: Body
    lane: str
    head: str | None
    entered_ms: int
    stall_ms: int
    clear_ms: int


class Street:
    """`lanes` holds each lane's users, from the line back. `entered_ms` is when it was last left.

    Detectors see vehicles only if `sees_vehicles`, and without that no lane gets a green.
    Call `move` when something has changed, and at `wake_at_ms`.
    """

    def __init__(self, separation: Separation) -> None:
        self.sight, self.heads = Sight(separation), Heads(separation.layout)
        self.lanes = {lane: deque[User]() for lane in self.heads.of_lane}
        self.entered_ms = dict.fromkeys(self.lanes, _LONG_AGO_MS)
        self.wake_at_ms: int | None = None
        self.sees_vehicles = True
        self._separation, self._clash = separation, cache(self.heads.clash)
        self._kerbs = {way.lane for way in separation.layout.movements.values() if way.crossing}
        self._greens: dict[str, Sequence[Green]] = {}
        self._inside: list[_Inside] = []
        self._seen_ms = _LONG_AGO_MS

    @property
    def empty(self) -> bool:
        return not self._inside and not any(self.lanes.values())

    def light(self, greens: Mapping[str, Sequence[Green]]) -> None:
        """What each head shows from now on."""
        lanes = self.heads.lanes
        self._greens = {lane: its for head, its in greens.items() for lane in lanes.get(head, ())}

    def join(self, trip: Trip, body: Body, lane: str) -> User:
        queue, due_ms = self.lanes[lane], trip.desired_ms
        if queue:
            due_ms = max(due_ms, min(queue[-1].due_ms + HEADWAY_MS, due_ms + _MOST_BEHIND_MS))
        queue.append(user := User(trip, body, lane, due_ms))
        return user

    def is_green(self, lane: str, now_ms: int) -> bool:
        return any(it.start <= now_ms < it.green_until for it in self._greens.get(lane, ()))

    def enter_on_slot(self, user: User, now_ms: int, stall_ms: int) -> None:
        trip = user.trip
        body = self._separation.body(trip.movement, trip.length_m, trip.speed_mps)
        self._enter(user, body, None, now_ms, stall_ms)

    def move(self, now_ms: int) -> Iterator[User]:
        """Those who cross the line now, by their lamp."""
        while True:
            ready = [
                (queue[0], ready_ms)
                for lane in self._greens
                if (queue := self.lanes[lane])
                and (ready_ms := self._ready_ms(queue[0], now_ms)) is not None
            ]
            due = [user for user, ms in ready if ms == now_ms]
            free = (user for user in due if not self._gives_way(user, ready, now_ms))
            if (user := min(free, key=lambda user: user.trip.desired_ms, default=None)) is None:
                looks_ms = now_ms + _LOOK_AGAIN_MS if due else None
                self.wake_at_ms = soonest(looks_ms, *(ms for _, ms in ready if ms > now_ms))
                return
            self._enter(user, user.body, self.heads.of_lane[user.lane], now_ms, 0)
            yield user

    def detect(self, now_ms: int) -> Detection:
        """What perfect detectors see. They cannot tell who is connected."""
        elapsed_s, self._seen_ms = (now_ms - self._seen_ms) / 1000, now_ms
        seen, pressed = list[Seen](), list[str]()
        for lane, queue in self.lanes.items():
            if queue and lane in self._kerbs:
                pressed += [lane] * (queue[0].trip.desired_ms <= now_ms)
            elif queue and self.sees_vehicles:
                seen += self._approaching(queue, now_ms, elapsed_s)
        self._inside = [each for each in self._inside if each.clear_ms > now_ms]
        # Of the people on a crossing, only the last to be across matters.
        walkers: dict[str, tuple[int, Seen]] = {}
        for body, lane, _, entered_ms, stall_ms, _ in self._inside:
            across_ms, gone_ms = self.sight.across_ms(body), now_ms - entered_ms
            if (left_ms := across_ms + stall_ms - gone_ms) <= 0:
                continue
            speed_mps = body.speed_mps or APPROACH_MPS
            if across_ms // 2 < gone_ms < across_ms // 2 + stall_ms:
                past_m, speed_mps = speed_mps * across_ms / 2000, 0.0
            else:
                past_m = speed_mps * min(gone_ms, max(across_ms // 2, gone_ms - stall_ms)) / 1000
            one = Seen(lane, -min(max(round(past_m, 1), 0.1), 1000.0), speed_mps)
            if lane not in self._kerbs:
                seen += [one] * self.sees_vehicles
            elif left_ms > walkers.get(lane, (0,))[0]:
                walkers[lane] = left_ms, one
        return Detection((*seen, *(one for _, one in walkers.values())), tuple(pressed))

    def _approaching(self, queue: deque[User], now_ms: int, elapsed_s: float) -> Iterator[Seen]:
        place_m = 0.0
        for user in queue:
            due_ms = user.due_ms
            free_m = (min(due_ms, user.slot_ms or due_ms) - now_ms) * APPROACH_MPS / 1000
            if user.stood_m is None and free_m > place_m:
                at_m, speed_mps = free_m, APPROACH_MPS
            else:
                room_m = 0.0 if user.stood_m is None else max(user.stood_m - place_m, 0.0)
                speed_mps = room_m and min(max(_MOVE_UP_MPS, room_m / 2), APPROACH_MPS)
                at_m = user.stood_m = place_m + max(room_m - speed_mps * elapsed_s, 0.0)
            if at_m > RANGE_M:
                user.stood_m = None
                return
            yield Seen(user.lane, round(at_m, 1), round(speed_mps, 1))
            place_m = at_m + (user.trip.length_m or self._separation.layout.length_m) + _BUMPER_M

    def _enter(self, user: User, body: Body, head: str | None, now_ms: int, stall_ms: int) -> None:
        self.lanes[user.lane].remove(user)
        self.entered_ms[user.lane], separation = now_ms, self._separation
        reach_ms = 0 if self.sight.on_foot(body) else separation.reach(body) * separation.tick_ms
        clear_ms = now_ms + stall_ms + max(reach_ms, self.sight.across_ms(body))
        self._inside.append(_Inside(body, user.lane, head, now_ms, stall_ms, clear_ms))

    def _ready_ms(self, user: User, now_ms: int) -> int | None:
        """When it can go by what its lamp shows, unless it then has to give way."""
        if user.slot_ms is not None:
            return None
        head, on_foot = self.heads.of_lane[user.lane], user.lane in self._kerbs
        follows_ms = self.entered_ms[user.lane] + HEADWAY_MS * (not on_foot)
        at_line_ms = max(user.trip.desired_ms, follows_ms)
        for green in self._greens[user.lane]:
            last_ms = math.inf  # Nobody knows when a green will end.
            if now_ms >= green.green_until:
                too_near_ms = COMMITTED_MS if user.due_ms >= at_line_ms else REACTION_MS
                if on_foot or at_line_ms > green.green_until + too_near_ms:
                    continue
                # One that stands at the line to give way may use the amber, if it is quick enough.
                last_ms = green.amber_until - 1 - self.sight.slower_ms(user.body)
            ready_ms = max(now_ms, at_line_ms, green.start + REACTION_MS * (not on_foot))
            if ready_ms > last_ms:
                continue
            for body, lane, by_head, entered_ms, stall_ms, _ in self._inside:
                heeded = by_head is not None and (
                    entered_ms < green.start or not self._clash(head, by_head)
                )
                if (heeded or stall_ms or lane == user.lane) and (
                    gap_ms := self.sight.gap_ms(body, user.body)
                ):
                    ready_ms = max(ready_ms, entered_ms + stall_ms + gap_ms)
            if ready_ms <= last_ms:
                return ready_ms
        return None

    def _gives_way(self, user: User, ready: list[tuple[User, int]], now_ms: int) -> bool:
        sight, of_lane = self.sight, self.heads.of_lane
        return any(
            sight.rank[other.body.movement] < sight.rank[user.body.movement]
            and not self._clash(of_lane[user.lane], of_lane[other.lane])
            and ready_ms < now_ms + sight.gap_ms(user.body, other.body)
            for other, ready_ms in ready
        )

"""Those who cross with no slot, for the live page: by their true times where a log has them, and
else as detectors see them."""

import math
from collections import defaultdict
from itertools import pairwise
from typing import Literal

from msgspec import Struct

from rsu.layout import Layout
from rsu.logs.truths import Truths
from rsu.text import printable
from rsu.trips import Kind, kind_of
from rsu.views.board import Place
from rsu.views.lights import MAX_SEEN, without_slots

# One who crossed this long ago is gone, and one who crosses later than this is far down a queue.
_BEHIND_MS, _AHEAD_MS = 90_000, 600_000
_COMING_MS = 15_000
_GONE_MS = 8000


class User(Struct, frozen=True):
    """It reached the line, or would have, at `desired`, crossed it at `start` and left at `end`."""

    name: str
    kind: Kind
    marked: bool
    movement: str
    desired: int
    start: int
    end: int


class Detected(Struct, frozen=True):
    """Somebody with no slot, `metres` past the line at the time `at`. Nobody knows its turn."""

    lane: str
    metres: float
    speed: float
    at: int
    kind: Literal["detected", "pressed"] = "detected"


def true_users(truths: Truths, name: str, place: Place, now_ms: int) -> list[User]:
    """One that asks for a slot, and gives it up later, is shown by its report until then."""
    users = []
    for it in truths.by_lamp(name, now_ms - _BEHIND_MS, now_ms + _AHEAD_MS):
        trip, start_ms = it.trip, it.start_ms or 0
        visit, end_ms = place.visits.get(trip.vehicle), it.end_ms or start_ms
        asks = visit is not None and (visit.state in ("waiting", "granted") or visit.held_back)
        if not asks and trip.desired_ms - _COMING_MS <= now_ms <= end_ms + _GONE_MS:
            kind, movement = kind_of(it), printable(trip.movement or "")
            marked = kind == "rider" and it.strategy != "honest"
            times_ms = trip.desired_ms, start_ms, end_ms
            users.append(User(printable(trip.vehicle[:128]), kind, marked, movement, *times_ms))
    return users[:MAX_SEEN]


def detected(place: Place, layout: Layout, users: list[User], now_ms: int) -> list[Detected]:
    """Those whom detectors see, but for the `users` and those who are known by their reports."""
    lanes = place.lights.by_lane(now_ms)
    shown: list[tuple[str | None, int | None, int | None]] = [
        (visit.movement, visit.slot[0], visit.slot[1])
        for visit in (place.visits.values() if lanes else ())
        if visit.state in ("waiting", "granted") or visit.held_back
    ]
    known: defaultdict[str, list[float | None]] = defaultdict(list)
    for movement, start, end in shown + [(it.movement, it.start, it.end) for it in users]:
        way = layout.movements.get(movement or "")
        if way is None or way.lane is None or way.lane not in lanes:
            continue
        seen_ms = lanes[way.lane][0]
        if start is None or end is None or seen_ms < start:
            known[way.lane].append(None)
        elif seen_ms < end:
            length_m = sum(math.dist(*leg) for leg in pairwise(way.path))
            length_m += 0 if way.crossing else layout.length_m
            known[way.lane].append(length_m * (seen_ms - start) / (end - start))
    found = [
        Detected(printable(lane), -it.distance_m, it.speed_mps, seen_ms)
        for lane, (seen_ms, queue) in lanes.items()
        for it in without_slots(queue, known[lane])
    ]
    found.sort(key=lambda it: -it.metres)
    pressed = sorted(place.lights.pressed(now_ms))
    return found[:MAX_SEEN] + [Detected(printable(it), 0, 0, now_ms, "pressed") for it in pressed]

"""A layout from the paths across a junction.

A signal request does not say how fast its vehicle will cross. So every zone here begins at the
stop line: a vehicle starts only once the one before has left the ground that they share, and it
may then go as fast as it likes. The margin allows for the one before having started from rest.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate, combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np
import shapely

from rsu.gateway.ground import Point
from rsu.layout import WALKING_MPS, Head, Layout, Movement, Zone

# How far outside the junction a crosswalk may lie across a lane.
APRON_M = 10.0

# Centre lines this close share ground: a bus is 2.55 m wide, and a lane about 3.5 m.
_SHARED_M = 2.8
_STEP_M = 0.5
_PATH_POINTS = 13
_MARGIN_MS = 1000
_ACCELERATION_MPS2 = 1.0
# A U-turn swings out into the junction, however close together its two lanes are.
_U_TURN_REACH_M = 8.0
# What is taken for the length of a path that the map does not draw.
_UNDRAWN_M = 60.0


class End(NamedTuple):
    """Where a lane meets the junction, and the unit vector of travel there."""

    point: Point
    direction: Point


class Way(NamedTuple):
    """A movement, and every path that its vehicles might take. An empty path might lie anywhere.

    `waiting` is ground within the junction on which they stand before they start. `aprons` are
    their lanes just outside it, where a crosswalk may lie.
    """

    lane: str | None
    paths: Sequence[tuple[Point, ...]]
    waiting: tuple[Point, ...] = ()
    aprons: Sequence[tuple[Point, ...]] = ()
    crossing: bool = False


def end_of(nodes: Sequence[Point], *, inbound: bool) -> End | None:
    """A lane's nodes run away from the junction, whichever way its traffic goes."""
    second = next((node for node in nodes if math.dist(nodes[0], node) > 0.1), None)
    if second is None:
        return None
    first, scale = nodes[0], (-1 if inbound else 1) / math.dist(nodes[0], second)
    return End(first, (scale * (second[0] - first[0]), scale * (second[1] - first[1])))


def curve(entry: End, leave: End) -> tuple[Point, ...]:
    """A cubic Bézier curve that joins two lanes smoothly. A MAP gives no path between them."""
    reach_m = 0.4 * math.dist(entry.point, leave.point)
    if math.dist(entry.direction, leave.direction) > 1.8:
        reach_m = max(reach_m, _U_TURN_REACH_M)

    def along(t: float, axis: int) -> float:
        a, d = entry.point[axis], leave.point[axis]
        b, c = a + reach_m * entry.direction[axis], d - reach_m * leave.direction[axis]
        s = 1 - t
        return round(s**3 * a + 3 * s * s * t * b + 3 * s * t * t * c + t**3 * d, 2)

    shares = [k / (_PATH_POINTS - 1) for k in range(_PATH_POINTS)]
    return tuple((along(t, 0), along(t, 1)) for t in shares)


def layout_of(
    name: str, ways: Mapping[str, Way], heads: dict[str, Head], speed_mps: float, length_m: float
) -> Layout:
    """`speed_mps` is the least speed that a vehicle gathers, and `length_m` the default length."""
    grounds = {key: _Ground(way) for key, way in ways.items()}
    zones = []
    for a, b in combinations_with_replacement(ways, 2):
        if ways[a].crossing and ways[b].crossing:
            continue
        first_m, second_m = grounds[a].leaves_m(grounds[b]), grounds[b].leaves_m(grounds[a])
        if first_m or second_m:
            zones.append(Zone(a, b, (0.0, first_m), (0.0, second_m)))
    return Layout(
        name=name,
        movements={
            key: Movement(
                way.lane,
                path=max(way.paths, key=length_of),
                speed_mps=WALKING_MPS if way.crossing else speed_mps,
                crossing=way.crossing,
            )
            for key, way in ways.items()
        },
        heads=heads,
        follow_ms=math.ceil(1000 * length_m / speed_mps) + _MARGIN_MS,
        zones=tuple(zones),
        margin_ms=_MARGIN_MS + math.ceil(1000 * speed_mps / (2 * _ACCELERATION_MPS2)),
        length_m=length_m,
    )


def length_of(path: Sequence[Point]) -> float:
    return sum(math.dist(a, b) for a, b in pairwise(path))


class _Ground:
    """Points on a movement's ground, each with how far a vehicle must go to be past it."""

    def __init__(self, way: Way) -> None:
        self._crossing, self._drawn = way.crossing, all(way.paths)
        self._whole_m = max(length_of(path) if path else _UNDRAWN_M for path in way.paths)
        marks = [mark for path in way.paths if path for mark in _marks(path)]
        marks += [(0.0, point) for _, point in _marks(way.waiting)]
        self._metres = np.array([metres for metres, _ in marks])
        self._points = shapely.points(np.reshape([point for _, point in marks], (-1, 2)))
        self._lines = shapely.MultiLineString([p for p in (*way.paths, way.waiting) if p])
        self._aprons = shapely.MultiLineString(list(way.aprons))
        shapely.prepare(self._lines)

    def leaves_m(self, other: "_Ground") -> float:
        """Where it is past all ground that it shares with `other`, or 0 if they share none."""
        ends = [0.0]
        if not (self._drawn and other._drawn):
            ends.append(self._whole_m + _STEP_M)
        elif shapely.dwithin(other._lines, self._lines, _SHARED_M):
            near = shapely.dwithin(other._lines, self._points, _SHARED_M + _STEP_M / 10)
            ends.append(self._metres.max(initial=0, where=near) + _STEP_M)
        if self._crossing and other._aprons.intersects(self._lines):
            ends.append(self._whole_m + _STEP_M)
        if other._crossing and self._aprons.intersects(other._lines):
            ends.append(self._whole_m + APRON_M)
        return round(float(max(ends)), 1)


def _marks(path: Sequence[Point]) -> list[tuple[float, Point]]:
    """Points along a path, at most a step apart, each with its distance from the start."""
    if not path:
        return []
    points = [path[0]]
    for a, b in pairwise(path):
        steps = max(1, math.ceil(math.dist(a, b) / _STEP_M))
        points += [
            (a[0] + (b[0] - a[0]) * k / steps, a[1] + (b[1] - a[1]) * k / steps)
            for k in range(1, steps + 1)
        ]
    distances = accumulate((math.dist(a, b) for a, b in pairwise(points)), initial=0.0)
    return list(zip(distances, points, strict=True))

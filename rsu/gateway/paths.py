"""A layout from the paths across a junction.

A signal request does not say how fast its vehicle will cross. So every zone here begins at the
stop line: a vehicle starts only once the one before has left the ground that they share, and it
may then go as fast as it likes. The margin allows for the one before having started from rest.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate, combinations, pairwise
from typing import NamedTuple

from scipy.spatial import KDTree

from rsu.gateway.ground import Point
from rsu.layout import Layout, Movement, Zone

# Centre lines this close share ground: a bus is 2.55 m wide, and a lane about 3.5 m.
_SHARED_M = 2.8
_STEP_M = 0.5
_PATH_POINTS = 13
_MARGIN_MS = 1000
_ACCELERATION_MPS2 = 1.0
# A U-turn swings out into the junction, however close together its two lanes are.
_U_TURN_REACH_M = 8.0


class End(NamedTuple):
    """Where a lane meets the junction, and the unit vector of travel there."""

    point: Point
    direction: Point


class Way(NamedTuple):
    """A movement, and every path that its vehicles might take."""

    lane: str
    paths: Sequence[tuple[Point, ...]]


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


def layout_of(name: str, ways: Mapping[str, Way], speed_mps: float, length_m: float) -> Layout:
    """`speed_mps` is the least speed that a vehicle gathers, and `length_m` the default length."""
    marks = {key: [m for path in way.paths for m in _marks(path)] for key, way in ways.items()}
    trees = {key: KDTree([point for _, point in found]) for key, found in marks.items()}

    def leaves_m(first: str, second: str) -> float | None:
        near = trees[first].query_ball_tree(trees[second], _SHARED_M)
        shared = [metres for (metres, _), others in zip(marks[first], near, strict=True) if others]
        return round(max(shared) + _STEP_M, 1) if shared else None

    zones = []
    for a, b in combinations(ways, 2):
        if ways[a].lane != ways[b].lane and (first_m := leaves_m(a, b)) is not None:
            zones.append(Zone(a, b, (0.0, first_m), (0.0, leaves_m(b, a) or 0.0)))
    return Layout(
        name=name,
        movements={
            key: Movement(way.lane, path=max(way.paths, key=_length_m), speed_mps=speed_mps)
            for key, way in ways.items()
        },
        follow_ms=math.ceil(1000 * length_m / speed_mps) + _MARGIN_MS,
        zones=tuple(zones),
        margin_ms=_MARGIN_MS + math.ceil(1000 * speed_mps / (2 * _ACCELERATION_MPS2)),
        length_m=length_m,
    )


def _length_m(path: Sequence[Point]) -> float:
    return sum(math.dist(a, b) for a, b in pairwise(path))


def _marks(path: Sequence[Point]) -> list[tuple[float, Point]]:
    """Points along a path, at most a step apart, each with its distance from the start."""
    points = [path[0]]
    for a, b in pairwise(path):
        steps = max(1, math.ceil(math.dist(a, b) / _STEP_M))
        points += [
            (a[0] + (b[0] - a[0]) * k / steps, a[1] + (b[1] - a[1]) * k / steps)
            for k in range(1, steps + 1)
        ]
    distances = accumulate((math.dist(a, b) for a, b in pairwise(points)), initial=0.0)
    return list(zip(distances, points, strict=True))

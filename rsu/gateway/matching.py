"""Where on the lane file's shapes a vehicle is, from its position and heading."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import shapely

from rsu.gateway.ground import Point, to_metres
from rsu.gateway.lanes import LaneMap
from rsu.gateway.paths import curve, end_of

# A vehicle that seems this far past its line may still be waiting there.
AT_LINE_M = 5.0

# How far outside its lane a satellite fix may put a vehicle.
_ERROR_M = 2.5
_ALIGNED = math.cos(math.radians(50))
_EXIT_WIDTH_M = 3.5


class Place(NamedTuple):
    """`distance_m` before the lane's stop line, and `aside_m` from its centre line."""

    aside_m: float
    lane: int
    distance_m: float


class Nearest(NamedTuple):
    """A point of a lane, the direction of travel there, and how far it is from the stop line."""

    point: Point
    direction: Point
    distance_m: float
    is_far_end: bool


class _Leg(NamedTuple):
    """A straight piece of a lane, in the direction of travel. It starts `from_m` past the line."""

    lane: int
    start: Point
    direction: Point
    length_m: float
    from_m: float

    def place(self, point: Point) -> Place:
        east, north = point[0] - self.start[0], point[1] - self.start[1]
        along_m = east * self.direction[0] + north * self.direction[1]
        within_m = min(max(along_m, 0.0), self.length_m)
        aside_m = math.hypot(
            east - within_m * self.direction[0], north - within_m * self.direction[1]
        )
        return Place(aside_m, self.lane, -self.from_m - along_m)

    def fits(self, heading: Point | None) -> bool:
        if heading is None:
            return True
        return heading[0] * self.direction[0] + heading[1] * self.direction[1] >= _ALIGNED


class _Index:
    """Legs, each with how far to its side a vehicle on it can be."""

    def __init__(self, legs: list[tuple[_Leg, float]]) -> None:
        self._legs = legs
        self._tree = shapely.STRtree([_line(leg).buffer(reach_m, 1) for leg, reach_m in legs])

    def places(self, spot: shapely.Point, point: Point, heading: Point | None) -> list[Place]:
        """One for each lane that fits, the nearest first."""
        found = []
        for index in self._tree.query(spot).tolist():
            leg, reach_m = self._legs[index]
            if leg.fits(heading) and (place := leg.place(point)).aside_m <= reach_m:
                found.append(place)
        nearest = {place.lane: place for place in sorted(found, reverse=True)}
        return sorted(nearest.values())


class Matcher:
    """Points are metres east and north of `origin`, and headings are unit vectors."""

    def __init__(self, lanes: LaneMap) -> None:
        shapes = {number: lane.shape for number, lane in lanes.lanes.items() if lane.shape}
        stop_lines = (lane.stop_line for lane in lanes.lanes.values() if lane.stop_line)
        self.origin = next((s[0] for s in shapes.values()), None) or next(stop_lines, (0.0, 0.0))
        self._legs: dict[int, list[_Leg]] = {}
        exits = {n: self._metres(leave.shape) for n, leave in lanes.outbound.items()}
        leaves = {n: end for n, nodes in exits.items() if (end := end_of(nodes, inbound=False))}
        inbound, paths, corners = [], [], [end.point for end in leaves.values()]
        for number, shape in shapes.items():
            lane, nodes = lanes.lanes[number], self._metres(shape)
            if (entry := end_of(nodes, inbound=True)) is None:
                continue
            legs = list(_legs(number, nodes[::-1]))
            whole_m = legs[-1].from_m + legs[-1].length_m
            legs = self._legs[number] = [leg._replace(from_m=leg.from_m - whole_m) for leg in legs]
            legs.append(_Leg(number, entry.point, entry.direction, AT_LINE_M, 0.0))
            corners.append(entry.point)
            if not lane.inside:
                inbound += [(leg, lane.width_m / 2 + _ERROR_M) for leg in legs]
                for leave in leaves.keys() & lane.to.keys():
                    paths += [(leg, _ERROR_M) for leg in _legs(number, curve(entry, leaves[leave]))]
        reach_m = _EXIT_WIDTH_M / 2 + _ERROR_M
        self._inbound, self._paths = _Index(inbound), _Index(paths)
        self._exits = _Index([(leg, reach_m) for n in leaves for leg in _legs(n, exits[n])])
        corners += [leg.start for leg, _ in paths]
        self._area = shapely.MultiPoint(corners).convex_hull.buffer(_ERROR_M)
        shapely.prepare(self._area)

    @property
    def has_shapes(self) -> bool:
        return bool(self._legs)

    def match(self, point: Point, heading: Point | None) -> tuple[list[Place], Place | None]:
        """The inbound lanes that it may be on, the likeliest first; or else its exit."""
        spot = shapely.points(*point)
        places = self._inbound.places(spot, point, heading)
        places = [place for place in places if place.distance_m >= -AT_LINE_M]
        if places and heading is not None and places[0].aside_m < 1:
            return places, None
        exits = [p for p in self._exits.places(spot, point, heading) if p.distance_m <= 0]
        if exits and not (places and places[0].aside_m <= exits[0].aside_m):
            return [], exits[0]
        return places, None

    def is_inside(self, point: Point) -> bool:
        return bool(shapely.contains_xy(self._area, *point))

    def came_from(self, point: Point, heading: Point | None) -> int | None:
        """The lane whose path across the junction it is on."""
        places = self._paths.places(shapely.points(*point), point, heading)
        return places[0].lane if places else None

    def past_m(self, lane: int, point: Point) -> float:
        return math.dist(self._legs[lane][-1].start, point)

    def nearest(self, lane: int, point: Point) -> Nearest | None:
        """On this lane, however far away that is. None if it has no shape."""
        if (legs := self._legs.get(lane)) is None:
            return None
        place, leg = min((leg.place(point), leg) for leg in legs)
        along_m = min(max(-place.distance_m - leg.from_m, 0.0), leg.length_m)
        (x, y), (east, north) = leg.start, leg.direction
        on_lane, is_far_end = (
            (x + east * along_m, y + north * along_m),
            leg == legs[0] and not along_m,
        )
        return Nearest(on_lane, leg.direction, -leg.from_m - along_m, is_far_end)

    def _metres(self, shape: Sequence[Point]) -> list[Point]:
        return [to_metres(self.origin, position) for position in shape]


def _legs(lane: int, points: Sequence[Point]) -> Iterator[_Leg]:
    from_m = 0.0
    for a, b in pairwise(points):
        if length_m := math.dist(a, b):
            direction = (b[0] - a[0]) / length_m, (b[1] - a[1]) / length_m
            yield _Leg(lane, a, direction, length_m, from_m)
            from_m += length_m


def _line(leg: _Leg) -> shapely.LineString:
    (x, y), (east, north) = leg.start, leg.direction
    return shapely.LineString([(x, y), (x + east * leg.length_m, y + north * leg.length_m)])

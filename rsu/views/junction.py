"""A layout as lines to draw: its own paths where every movement has one, and else a schematic."""

import cmath
import math
from collections import Counter
from itertools import pairwise, product
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from rsu.flows import approach_of
from rsu.layout import Layout
from rsu.text import printable

Point = tuple[float, float]
_Queue = tuple[str, list[str]]

_LANE_WIDTH_M = 3.6
_CROSSING_WIDTH_M = 3.5
_FAN_DEGREES = (0, -32, 32, -64, 64)
# Lanes of one road: closer than this, and more nearly parallel than this.
_SAME_ROAD_M = 12.0
_SAME_ROAD_RADIANS = math.radians(20)


class Row(NamedTuple):
    """A movement as a timeline shows it."""

    movement: str
    lane: str | None = None
    head: str | None = None
    crossing: bool = False


class Way(Struct, frozen=True):
    """One way across, in metres from the junction's centre with y up.

    `inward` and `outward` are unit vectors along the roads before and after `path`. Ways with the
    same `queue` share a lane, which is named by `label`. A `crossing` is for people, and has no
    road before or after it.
    """

    movement: str
    queue: int
    label: str
    path: list[Point]
    inward: Point
    outward: Point
    approach: str = ""
    head: str | None = None
    crossing: bool = False


class Drawing(Struct, frozen=True):
    """`lanes` is in the order of a timeline's rows."""

    schematic: bool
    radius_m: float
    lanes: list[Row]
    ways: list[Way]
    keeps_left: bool


def junction_of(layout: Layout) -> Drawing:
    queues = _queues(layout)
    paths = {name: _distinct(movement.path) for name, movement in layout.movements.items()}
    crossings = {name for name, movement in layout.movements.items() if movement.crossing}
    schematic = any(len(path) < 2 for path in paths.values())
    if not schematic:
        ways = _surveyed(queues, paths, crossings)
    elif len(layout.movements) == 1 and next(iter(layout.movements.values())).lane is None:
        ways = _fan(next(iter(layout.movements)))
    else:
        ways = _crossroads(layout, queues, crossings)
    rows = rows_of(layout)
    ways = [
        replace(
            way,
            movement=printable(way.movement),
            approach=printable(approach_of(layout, way.movement)),
            head=rows[way.movement].head,
            crossing=way.movement in crossings,
        )
        for way in ways
    ]
    radius_m = max(math.hypot(*point) for way in ways for point in way.path)
    return Drawing(schematic, radius_m, list(rows.values()), ways, _keeps_left(ways))


def rows_of(layout: Layout) -> dict[str, Row]:
    """By movement. Those of a lane are together."""
    heads = layout.head_of_lanes()
    rows = {}
    for name in (name for _, names in _queues(layout) for name in names):
        lane, crossing = layout.movements[name].lane, layout.movements[name].crossing
        head = lane and printable(heads[lane])
        rows[name] = Row(printable(name), lane and printable(lane), head, crossing)
    return rows


def _keeps_left(ways: list[Way]) -> bool:
    """Whether oncoming traffic mostly passes on the driver's right."""
    driven = [way for way in ways if not way.crossing]
    entries = {(complex(*way.path[0]), complex(*way.inward)) for way in driven}
    exits = {(complex(*way.path[-1]), complex(*way.outward)) for way in driven}
    votes = 0
    for (entry, inward), (leave, outward) in product(entries, exits):
        aside_m = ((leave - entry) / inward).imag
        if abs(cmath.phase(-outward / inward)) < _SAME_ROAD_RADIANS and abs(aside_m) > 1:
            votes += 1 if aside_m < 0 else -1
    return votes > 0


def _queues(layout: Layout) -> list[_Queue]:
    """Each lane with its movements. A movement with no lane queues by itself."""
    queues: dict[tuple[bool, str], list[str]] = {}
    for name, movement in layout.movements.items():
        queues.setdefault((movement.lane is None, movement.lane or name), []).append(name)
    return [(label, names) for (_, label), names in queues.items()]


def _distinct(path: tuple[Point, ...]) -> list[complex]:
    points: list[complex] = []
    for x, y in path:
        if not points or abs(complex(x, y) - points[-1]) > 0.05:
            points.append(complex(x, y))
    return points


def _surveyed(
    queues: list[_Queue], paths: dict[str, list[complex]], crossings: set[str]
) -> list[Way]:
    xs = [point.real for path in paths.values() for point in path]
    ys = [point.imag for path in paths.values() for point in path]
    centre = complex(min(xs) + max(xs), min(ys) + max(ys)) / 2
    before, after = dict[str, complex](), dict[str, complex]()
    # A crossing runs beside a road, and must not turn it.
    for part in (paths.keys() - crossings, crossings):
        alike = {name: path for name, path in paths.items() if name in part}
        before |= _headings(alike)
        after |= _headings({name: path[::-1] for name, path in alike.items()})
    ways = []
    for queue, (label, names) in enumerate(queues):
        for name in names:
            path = [point - centre for point in paths[name]]
            ways.append(_way(name, queue, label, path, before[name], -after[name]))
    return ways


def _headings(paths: dict[str, list[complex]]) -> dict[str, complex]:
    """The direction of the road at each path's first point.

    A turn's first chord already leans into the turn, so the straightest path that starts on the
    same road speaks for all of them.
    """
    own = {name: _tangent(path) for name, path in paths.items()}
    straightest = sorted(paths, key=lambda name: _bend(paths[name]))

    def same_road(one: str, other: str) -> bool:
        apart_m = abs(paths[one][0] - paths[other][0])
        parallel = abs(cmath.phase(own[one] / own[other])) < _SAME_ROAD_RADIANS
        return apart_m < 0.5 or (apart_m < _SAME_ROAD_M and parallel)

    headings: dict[str, complex] = {}
    for name in straightest:
        beside = (other for other in headings if same_road(name, other))
        nearest = min(beside, key=lambda other: abs(paths[other][0] - paths[name][0]), default=None)
        headings[name] = own[name] if nearest is None else headings[nearest]
    return headings


def _tangent(path: list[complex]) -> complex:
    first = path[1] - path[0]
    turn = cmath.phase((path[2] - path[1]) / first) if len(path) > 3 else 0.0
    return cmath.rect(1, cmath.phase(first) - turn / 2)


def _bend(path: list[complex]) -> float:
    chords = [b - a for a, b in pairwise(path)]
    return sum(abs(cmath.phase(b / a)) for a, b in pairwise(chords))


def _fan(movement: str) -> list[Way]:
    """One resource with no lanes: several approaches, so that rivals can be seen side by side."""
    ways = []
    for queue, degrees in enumerate(_FAN_DEGREES):
        inward = cmath.rect(1, math.radians(degrees))
        curve = [(1 - k / 8) ** 2 * -8 * inward + (k / 8) ** 2 * 8 for k in range(9)]
        ways.append(_way(movement, queue, "", curve, inward, 1))
    return ways


def _crossroads(layout: Layout, queues: list[_Queue], crossings: set[str]) -> list[Way]:
    """Lanes that never conflict lie side by side as one two-way road, and the roads cross. A
    crossing lies just past the stop line of the first lane that it conflicts with."""
    pairs = {(name, other) for name, it in layout.movements.items() for other in it.conflicts}
    pairs |= {(gap.first, gap.second) for gap in layout.gaps}
    pairs |= {(zone.first, zone.second) for zone in layout.zones if zone.over_m is None}
    pairs |= {(second, first) for first, second in pairs}
    roads: list[list[int]] = []
    for queue, (_, names) in enumerate(queues):
        if crossings.issuperset(names):
            continue
        for road in roads:
            beside = [name for other in road for name in queues[other][1]]
            if pairs.isdisjoint(product(names, beside)):
                road.append(queue)
                break
        else:
            roads.append([queue])
    breadth_m = max(map(len, roads), default=1) * _LANE_WIDTH_M
    half_m = max(6.0, breadth_m / 2 / math.tan(math.pi / 2 / max(len(roads), 2)) + 1.5)
    half_m += _CROSSING_WIDTH_M * bool(crossings)
    ways, inwards = [], dict[str, tuple[complex, float]]()
    for number, road in enumerate(roads):
        # Every other road is turned round, so that one-way roads do not all come from one side.
        along = cmath.rect(-1 if number % 2 else 1, number * math.pi / len(roads))
        for place, queue in enumerate(road):
            inward = along if place < len(road) / 2 else -along
            aside_m = (place - (len(road) - 1) / 2) * _LANE_WIDTH_M
            path = [1j * along * aside_m + inward * metres for metres in (-half_m, half_m)]
            label, names = queues[queue]
            ways += [_way(name, queue, label, path, inward, inward) for name in names]
            inwards |= dict.fromkeys(names, (inward, len(road) * _LANE_WIDTH_M / 2 + 1))
    taken: Counter[complex] = Counter()
    for queue, (label, names) in enumerate(queues):
        for name in filter(crossings.__contains__, names):
            foes = [it for other, it in inwards.items() if (name, other) in pairs] or [(1, 4.0)]
            inward, reach_m = min(foes, key=lambda foe: taken[foe[0]])
            middle = inward * (_CROSSING_WIDTH_M * (taken[inward] + 0.7) - half_m)
            taken[inward] += 1
            path = [middle + 1j * inward * metres for metres in (-reach_m, reach_m)]
            ways.append(_way(name, queue, label, path, 1j * inward, 1j * inward))
    return ways


def _way(
    movement: str, queue: int, label: str, path: list[complex], inward: complex, outward: complex
) -> Way:
    points = [(round(z.real, 4), round(z.imag, 4)) for z in (inward, outward, *path)]
    return Way(movement, queue, printable(label), points[2:], points[0], points[1])

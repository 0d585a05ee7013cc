"""A layout from a junction's geometry.

Vehicles' rectangles are swept along each way over a grid. Each cell remembers the first and the
last place along the way at which a part of a vehicle covers it, and two movements have a zone where
they share cells. More zones, between vehicles of one entry or exit, keep a following distance.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsu.layout import MAX_MOVEMENTS, WALKING_MPS, Layout, Movement, Zone
from rsu.sumo.engine import Kind
from rsu.sumo.footways import Points, on_kerbs, paved
from rsu.sumo.junctions import (
    RAIL_CLASSES,
    Junction,
    Point,
    Stretch,
    UndrivableError,
    Way,
    topic_name,
)
from rsu.sumo.scenario import DEFAULT_MARGIN_MS

# Larger vehicles cut corners, so they get movements of their own and cars do not pay for them.
CAR_LENGTH_M, CAR_WIDTH_M = 5.5, 2.0
LARGE = " large"

_CELL_M = 0.2
_CLEARANCE_M = 0.3
# A turning vehicle can brush another this far, or its own length, outside the junction.
_APRON_M = 8.0
_ZONE_M = 5.0
_BRAKING_MPS2 = 4.0
_FOLLOW_SLACK_S = 0.03
# A lane this narrow is a cycle track, and people stray this far onto one.
_TRACK_M, _STRAY_M = 2.0, 1.5

Floats = NDArray[np.float64]
Sizes = Sequence[tuple[float, float]]


class Shared(NamedTuple):
    """Where a movement enters and leaves a zone, and where the other movement does."""

    enters_m: float
    leaves_m: float
    other_enters_m: float
    other_leaves_m: float


class Brushed(NamedTuple):
    """Points of the kerbs that a movement sweeps over, each from `first_m` to `last_m`."""

    points: Points
    first_m: Floats
    last_m: Floats


@dataclass(frozen=True)
class Passage:
    """A movement as its vehicles know it. Distances count from the stop line.

    A vehicle is in nobody's way while its front is before `gate_m`, which is at most 0, and once
    its tail is past `clear_m`. With its front past `paced_m`, it can do no harm by being early.
    `shared` has the ground that it shares with other lanes' movements. A slot for it holds for
    each of its `twins` too, at up to `limit_mps`. `walks` has where it enters and leaves each
    pedestrian crossing, by SUMO's lane.
    """

    name: str
    way: Way
    gate_m: float
    paced_m: float
    clear_m: float
    shared: dict[str, list[Shared]]
    twins: Sequence[str]
    limit_mps: float
    walks: dict[str, tuple[float, float]]
    brushed: Brushed | None


@dataclass(frozen=True)
class Site:
    """A junction, its layout, and its passages by name."""

    junction: Junction
    layout: Layout
    passages: dict[str, Passage]

    @property
    def file_stem(self) -> str:
        return topic_name(re.sub(r"[^\w.~-]", "#", self.junction.name))

    @property
    def crowds_kerbs(self) -> bool:
        """Whether everyday traffic, and not only a large vehicle, sweeps where people wait."""
        return any(p.brushed for name, p in self.passages.items() if not name.endswith(LARGE))

    def passage(self, way: Way, length_m: float, width_m: float) -> Passage | None:
        """None for a large vehicle that the scenario's types did not foretell."""
        return self.passages.get(way.name + LARGE * _is_large(length_m, width_m))


class _Sweep(NamedTuple):
    cells: NDArray[np.int64]
    first_m: Floats
    last_m: Floats


def movements(junction: Junction, kinds: Sequence[Kind]) -> dict[str, tuple[Way, Sizes]]:
    """Each movement's way, and its vehicles' lengths and widths. Raises UndrivableError."""
    found: dict[str, tuple[Way, Sizes]] = {}
    for way in junction.ways:
        allowed = [
            kind for kind in _on_roads(kinds) if kind.vehicle_class in {"ignoring", *way.classes}
        ]
        for large in (False, True):
            sizes = [kind[1:3] for kind in allowed if _is_large(*kind[1:3]) == large]
            if sizes or not large:
                found[way.name + LARGE * large] = way, sizes or [(2.0, 0.8)]
    if (count := len(found) + len(junction.crosswalks)) > MAX_MOVEMENTS:
        raise UndrivableError(f"has {count} movements, and the limit is {MAX_MOVEMENTS}")
    return found


def _on_roads(kinds: Sequence[Kind]) -> list[Kind]:
    return [kind for kind in kinds if kind.vehicle_class not in {"pedestrian", *RAIL_CLASSES}]


def survey(junction: Junction, kinds: Sequence[Kind], margin_ms: int = DEFAULT_MARGIN_MS) -> Site:
    """The site of a junction, for vehicles of these kinds."""
    kinds, sized = _on_roads(kinds), movements(junction, kinds)
    apron_m = max(_APRON_M, *(kind.length_m for kind in kinds))
    ways = {name: way for name, (way, _) in sized.items()}
    sweeps = {name: _sweep(way, sizes, junction, apron_m) for name, (way, sizes) in sized.items()}
    gap_m, headway_s = max(k.min_gap_m for k in kinds), max(k.headway_s for k in kinds)
    extra_s = max(0.0, headway_s + _FOLLOW_SLACK_S - margin_ms / 1000)
    spans: dict[tuple[str, str], list[Shared]] = {}
    shared: dict[str, dict[str, list[Shared]]] = {name: {} for name in ways}
    for a, b in combinations_with_replacement(ways, 2):
        ground = _common_ground(sweeps[a], sweeps[b]) if ways[a] is not ways[b] else []
        if ground and ways[a].entry != ways[b].entry:
            shared[a][b] = ground
            shared[b][a] = _reversed(ground)
        spans[a, b] = [*ground, *_following(ways[a], ways[b], gap_m, extra_s)]
        spans.setdefault((b, a), _reversed(spans[a, b]))
    twins = {name: _twins(name, ways) for name in ways}
    zones = [
        Zone(a, b, _outwards(*span[:2]), _outwards(*span[2:]))
        for a, b in combinations_with_replacement(ways, 2)
        for span in _binding([s for pair in product(twins[a], twins[b]) for s in spans[pair]])
    ]
    walks: dict[str, dict[str, tuple[float, float]]] = {name: {} for name in ways}
    crossings = {}
    for walk in junction.crosswalks:
        path, band = _path([walk], junction), _paved(walk, junction)
        crossings[walk.name] = Movement(walk.name, (), path, WALKING_MPS, crossing=True)
        for name in ways:
            if met := [s for twin in twins[name] for s in _common_ground(sweeps[twin], band)]:
                span = _outwards(min(s.enters_m for s in met), max(s.leaves_m for s in met))
                walks[name][walk.lane] = span
                zones.append(Zone(name, walk.name, span, _outwards(0, walk.length_m)))
    layout = Layout(
        name=junction.name,
        movements={
            name: Movement(
                lane=way.entry.name,
                path=_path(way.inside, junction),
                speed_mps=round(min(max(way.limit_mps, 1.0), 100.0), 2),
            )
            for name, way in ways.items()
        }
        | crossings,
        follow_ms=max(1, round(1000 * headway_s)),
        zones=tuple(zones),
        margin_ms=margin_ms,
    )
    brushed = {name: _brushed([sized[twin] for twin in twins[name]], junction) for name in ways}
    passages = {n: _passage(n, twins[n], ways, shared, walks[n], brushed[n]) for n in ways}
    return Site(junction, layout, passages)


def _is_large(length_m: float, width_m: float) -> bool:
    return length_m > CAR_LENGTH_M or width_m > CAR_WIDTH_M


def commit_m(limit_mps: float) -> float:
    """How far before the line a vehicle can be past stopping, under this speed limit."""
    return 10 + (1.2 * limit_mps) ** 2 / (2 * _BRAKING_MPS2)


def _twins(name: str, ways: dict[str, Way]) -> list[str]:
    """The movements that SUMO may put a vehicle on, once it is too late to ask again.

    Where a lane has several links to one edge, SUMO settles on one as the vehicle enters that lane.
    """
    way = ways[name]
    if way.entry.length_m > commit_m(way.entry.limit_mps) and len(way.edges) == 2:
        return [name]
    return [
        other
        for other, twin in ways.items()
        if (twin.entry, twin.edges) == (way.entry, way.edges)
        if other.endswith(LARGE) == name.endswith(LARGE)
    ]


def _reversed(zones: list[Shared]) -> list[Shared]:
    return [Shared(*zone[2:], *zone[:2]) for zone in zones]


def _passage(
    name: str,
    twins: list[str],
    ways: dict[str, Way],
    all_shared: dict[str, dict[str, list[Shared]]],
    walks: dict[str, tuple[float, float]],
    brushed: Brushed | None,
) -> Passage:
    way, shared = ways[name], all_shared[name]
    met = (zone for twin in twins for zones in all_shared[twin].values() for zone in zones)
    first_m = min((zone.enters_m for zone in met), default=0.0)
    # Behind a vehicle bound for the same exit, following it is enough.
    across = [zone for b, zones in shared.items() if ways[b].exit != way.exit for zone in zones]
    return Passage(
        name,
        way,
        gate_m=min(0.0, max(first_m, 1 - way.entry.length_m)),
        paced_m=max((zone.enters_m for zone in across), default=0.0),
        clear_m=max([way.length_m, *(z.leaves_m for z in across), *(m for _, m in walks.values())]),
        shared=shared,
        twins=twins,
        limit_mps=min(ways[twin].limit_mps for twin in twins),
        walks=walks,
        brushed=brushed,
    )


def centre_line(way: Way, origin: Point) -> tuple[Floats, Floats]:
    """Metres from the stop line, and the points there. The line runs straight on at both ends."""
    marks, points, start_m = [], [], -way.entry.length_m
    for stretch in (way.entry, *way.inside, way.exit):
        shape = np.array(stretch.shape) - origin
        along = np.append(0, np.cumsum(np.hypot(*np.diff(shape, axis=0).T)))
        marks.append(start_m + along * stretch.length_m / max(along[-1], 1e-6))
        points.append(shape)
        start_m += stretch.length_m
    for end, (tip, inner) in ((0, points[0][:2]), (len(points) + 1, points[-1][:-3:-1])):
        points.insert(end, [tip + (tip - inner) * 200 / max(math.dist(tip, inner), 1e-6)])
    marks = [[marks[0][0] - 200], *marks, [marks[-1][-1] + 200]]
    return np.concatenate(marks), np.concatenate(points)


@lru_cache(maxsize=1024)
def folds(way: Way, length_m: float) -> bool:
    """Whether a vehicle doubles back on itself here. Its body then reaches back past its tail's
    place on the way, which is all that SUMO's followers keep their distance from."""
    if length_m <= CAR_LENGTH_M:
        return False
    marks, points = centre_line(way, (0.0, 0.0))
    fronts = np.linspace(0, way.length_m + length_m, 50)
    ends = [np.interp(fronts - m, marks, points @ (1, 1j)) for m in (0, length_m)]
    return bool(np.abs(ends[0] - ends[1]).min() < 0.7 * length_m)


def _sweep(
    way: Way, sizes: Sizes, junction: Junction, apron_m: float, clearance_m: float = _CLEARANCE_M
) -> _Sweep:
    """As in SUMO, a vehicle's front is on the line, and it points away from its tail's place."""
    marks, points = centre_line(way, junction.centre)

    def at(metres: Floats) -> Floats:
        return np.stack([np.interp(metres, marks, axis) for axis in points.T], axis=-1)

    lengths = sorted({length for length, _ in sizes})
    # Lengths close together sweep much the same ground.
    lengths = sorted({lengths[0], *{length // 2: length for length in lengths}.values()})
    cells, places = [], []
    for length_m in lengths:
        half_m = max(width for length, width in sizes if length <= length_m) / 2
        half_m = min(half_m + clearance_m, max(half_m, way.entry.width_m / 2 - _CELL_M))
        fronts = np.arange(-apron_m, way.length_m + length_m + apron_m, 0.9 * _CELL_M)
        heading = at(fronts) - at(fronts - length_m)
        heading /= np.maximum(np.hypot(*heading.T), 1e-6)[:, None]
        backs = np.linspace(0, length_m, math.ceil(length_m / 0.7) + 1)
        sides = np.linspace(-half_m, half_m, math.ceil(2 * half_m / (0.9 * _CELL_M)) + 1)
        place = fronts[:, None] - backs
        front, back = np.nonzero((place >= -apron_m) & (place <= way.length_m + apron_m))
        spine = at(fronts)[front] - backs[back, None] * heading[front]
        x = np.floor((spine[:, :1] + sides * heading[front, 1:]) / _CELL_M)
        y = np.floor((spine[:, 1:] - sides * heading[front, :1]) / _CELL_M)
        cells.append(np.stack([x.ravel(), y.ravel()]).astype(np.int64))
        places.append(np.repeat(place[front, back], len(sides)))
    (x, y), metres = np.concatenate(cells, axis=1), np.concatenate(places)
    left, bottom, height = x.min(), y.min(), np.ptp(y) + 1
    index = (x - left) * height + y - bottom
    first_m, last_m = np.full(index.max() + 1, np.inf), np.full(index.max() + 1, -np.inf)
    np.minimum.at(first_m, index, metres)
    np.maximum.at(last_m, index, metres)
    (used,) = np.nonzero(first_m < np.inf)
    names = (used // height + left) * 2**20 + used % height + bottom
    return _Sweep(names, first_m[used], last_m[used])


def _paved(walk: Stretch, junction: Junction) -> _Sweep:
    """A crossing's ground, with the kerb at each end, where people stand."""
    points = (paved(walk, _CLEARANCE_M, _CELL_M / 2) - complex(*junction.centre)) / _CELL_M
    names = np.unique((np.floor(points.real) * 2**20 + np.floor(points.imag)).astype(np.int64))
    return _Sweep(names, np.zeros(len(names)), np.full(len(names), walk.length_m))


def _brushed(sized: Sequence[tuple[Way, Sizes]], junction: Junction) -> Brushed | None:
    if not junction.crosswalks:
        return None
    sweeps = (_sweep(way, sizes, junction, _APRON_M, clearance_m=0.0) for way, sizes in sized)
    cells, first_m, last_m = map(np.concatenate, zip(*sweeps, strict=True))
    x = np.round(cells / 2**20)
    points = (x + 0.5 + 1j * (cells - x * 2**20 + 0.5)) * _CELL_M + complex(*junction.centre)
    on = on_kerbs(points, junction)
    for side in (1, 1j, -1, -1j) if sized[0][0].entry.width_m < _TRACK_M else ():
        on |= on_kerbs(points + side * _STRAY_M, junction)
    return Brushed(points[on], first_m[on], last_m[on]) if on.any() else None


def _common_ground(a: _Sweep, b: _Sweep) -> list[Shared]:
    """Ground that runs a long way is cut up, so that vehicles can follow each other along it."""
    in_b = np.minimum(np.searchsorted(b.cells, a.cells), len(b.cells) - 1)
    (in_a,) = np.nonzero(b.cells[in_b] == a.cells)
    if not len(in_a):
        return []
    in_b = in_b[in_a]
    spans = np.stack([a.first_m[in_a], a.last_m[in_a], b.first_m[in_b], b.last_m[in_b]])
    parts = (spans[0] - spans[0].min()) // _ZONE_M
    return [
        Shared(*map(float, (part[0].min(), part[1].max(), part[2].min(), part[3].max())))
        for part in (spans[:, parts == index] for index in np.unique(parts))
    ]


def _following(a: Way, b: Way, gap_m: float, extra_s: float) -> Iterator[Shared]:
    """Zones whose length is the part of a following distance that the margin does not give.

    One lies before the line, where a follower that will turn is still fast. One lies beyond the
    last common point, by the room that a faster follower would need to brake.
    """
    slow, fast = sorted((a.limit_mps, b.limit_mps))
    room_m = gap_m + extra_s * fast
    braking_m = slow * (slow + fast) / (2 * _BRAKING_MPS2)
    marks = []
    if a.entry == b.entry:
        before_m = a.entry.limit_mps**2 / (8 * _BRAKING_MPS2)
        marks += [(-before_m, -before_m), (braking_m, braking_m)]
    if a.exit == b.exit:
        # Half will do here, since the leader gathers speed once it is out of its turn.
        marks += [(a.length_m + m, b.length_m + m) for m in (0, braking_m / 2)]
    for a_m, b_m in marks:
        a_room_m, b_room_m = (min(room_m, gap_m + extra_s * way.limit_mps) for way in (a, b))
        yield Shared(a_m - a_room_m, a_m, b_m - b_room_m, b_m)


def _binding(spans: list[Shared]) -> list[Shared]:
    """Without those that cannot decide a separation, in either order and at any two speeds."""

    def covers(wide: Shared, narrow: Shared) -> bool:
        return all(wide[i] <= narrow[i] and wide[i + 1] >= narrow[i + 1] for i in (0, 2))

    spans = sorted(set(spans))
    return [span for span in spans if not any(covers(o, span) for o in spans if o != span)]


def _outwards(first_m: float, last_m: float) -> tuple[float, float]:
    return math.floor(first_m * 10) / 10, math.ceil(last_m * 10) / 10


def _path(stretches: Sequence[Stretch], junction: Junction) -> tuple[tuple[float, float], ...]:
    x0, y0 = junction.centre
    points = [(round(x - x0, 2), round(y - y0, 2)) for s in stretches for x, y in s.shape]
    return tuple(dict.fromkeys(points))

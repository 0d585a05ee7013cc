"""A junction's layout: paths from its lanes, zones from the paths, and heads from the zones.

Points are complex numbers, in metres east and north of the centre.
"""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise

from rsu.four_arm.arms import FourArm, Link, goal
from rsu.four_arm.spec import FOUR_ARM, write_spec
from rsu.layout import Head, Layout, Movement, Zone

OUTWARD = {"north": 1j, "east": 1 + 0j, "south": -1j, "west": -1 + 0j}
# The sideways acceleration from which SUMO, too, works out turning speeds.
TURN_MPS2 = 5.5
WALKING_MPS = 1.2

_LANE_M = 3.5
_KERB_RADIUS_M = 5.0
# From where the kerb's curve ends: to the middle of a crossing 4 m wide, and to its stop line.
_CROSSING_M, _STOP_LINE_M = 2.0, 5.0
_STRAIGHT_MPS = 10.0
# Paths this close share ground: a bus is 2.55 m wide.
_SHARED_M = 2.8
_STEP_M = 0.25
_ARC_LEGS = 8


def build_layout(junction: FourArm) -> Layout:
    movements = {link.name: _drive(junction, link) for link in junction.links}
    movements |= {name: _walk(junction, arm) for name, arm in junction.crossings.items()}
    zones = tuple(_zones(movements))
    return Layout(
        name=FOUR_ARM,
        spec=write_spec(junction),
        movements=movements,
        follow_ms=1000,
        zones=zones,
        heads=_heads(junction, zones),
    )


def entry_side(junction: FourArm, arm: str) -> complex:
    """The direction from the arm's axis to the kerb of its way in."""
    return OUTWARD[arm] * (-1j if junction.left_hand else 1j)


def _mouth_m(junction: FourArm, arm: str) -> float:
    """How far out the arm's kerbs become straight."""
    near, far = goal(arm, junction.near), goal(arm, junction.far)
    widths = [junction.kerbs(near)[1]] if near in junction.arms else []
    widths += [junction.kerbs(far)[0]] if far in junction.arms else []
    return max(widths, default=0) * _LANE_M + _KERB_RADIUS_M


def _drive(junction: FourArm, link: Link) -> Movement:
    def end(arm: str, lanes_aside: float) -> tuple[complex, complex]:
        """Where a lane meets the arm's mouth, and where it meets its stop line."""
        mouth = OUTWARD[arm] * _mouth_m(junction, arm)
        mouth += entry_side(junction, arm) * lanes_aside * _LANE_M
        return mouth, mouth + OUTWARD[arm] * _STOP_LINE_M * junction.arms[arm].crossing

    enters, first = end(link.arm, junction.kerbs(link.arm)[0] - link.lane - 0.5)
    leaves, last = end(link.goal, link.goal_lane + 0.5 - junction.kerbs(link.goal)[1])
    arc, speed_mps = [], _STRAIGHT_MPS
    if link.turn != "straight":
        ahead, onward = -OUTWARD[link.arm], OUTWARD[link.goal]
        before_m, after_m = ((leaves - enters) / ahead).real, ((leaves - enters) / onward).real
        radius_m = min(before_m, after_m)
        centre = enters + ahead * (before_m - radius_m) + onward * radius_m
        leg = cmath.phase(onward / ahead) / _ARC_LEGS
        arc = [centre - onward * cmath.rect(radius_m, k * leg) for k in range(_ARC_LEGS + 1)]
        speed_mps = min(speed_mps, round(math.sqrt(TURN_MPS2 * radius_m), 1))
    lane = junction.lane_name(link.arm, link.lane)
    return Movement(lane, path=_path([first, *arc, last]), speed_mps=speed_mps)


def _walk(junction: FourArm, arm: str) -> Movement:
    middle = OUTWARD[arm] * (_mouth_m(junction, arm) + _CROSSING_M)
    aside, (way_in, way_out) = entry_side(junction, arm) * _LANE_M, junction.kerbs(arm)
    path = _path([middle + aside * way_in, middle - aside * way_out])
    return Movement(f"{arm}-crossing", path=path, speed_mps=WALKING_MPS, crossing=True)


def _path(points: Sequence[complex]) -> tuple[tuple[float, float], ...]:
    # Adding 0 turns -0.0 into 0.0, so that the digest does not hang on a rounding error's sign.
    return tuple(dict.fromkeys((round(p.real, 2) + 0, round(p.imag, 2) + 0) for p in points))


class _Trace:
    """Points along a path, each with its distance from the start, filed by where they are."""

    def __init__(self, movement: Movement) -> None:
        self.squares: dict[complex, list[tuple[float, complex]]] = defaultdict(list)
        self.length_m = 0.0
        for a, b in pairwise(complex(*point) for point in movement.path):
            steps = math.ceil(abs(b - a) / _STEP_M)
            for point in (a + (b - a) * step / steps for step in range(steps + 1)):
                square = complex(point.real // _SHARED_M, point.imag // _SHARED_M)
                self.squares[square].append((self.length_m + abs(point - a), point))
            self.length_m += abs(b - a)
        self.length_m = math.ceil(10 * round(self.length_m, 6)) / 10
        self._whole = movement.crossing

    def near(self, other: "_Trace") -> tuple[float, float] | None:
        """The stretch of this path that shares ground with the other."""
        found = []
        for square, marks in self.squares.items():
            around = (square + x + y for x in (-1, 0, 1) for y in (-1j, 0, 1j))
            if points := [point for key in around for _, point in other.squares.get(key, ())]:
                found += [m for m, p in marks if any(abs(p - q) < _SHARED_M for q in points)]
        if not found:
            return None
        if self._whole:  # People walk both ways.
            return 0.0, self.length_m
        begins_m, ends_m = round(min(found) - _STEP_M, 1), round(max(found) + _STEP_M, 1)
        return max(0.0, begins_m), min(self.length_m, ends_m)


def _zones(movements: dict[str, Movement]) -> Iterator[Zone]:
    def following(a: str, b: str, parting_m: float) -> Iterator[Zone]:
        """At steady speeds, a gap that holds at both ends of a stretch holds all along it."""
        return (Zone(a, b, (metres, metres), (metres, metres)) for metres in (0.0, parting_m))

    traces = {name: _Trace(movement) for name, movement in movements.items()}
    for name, movement in movements.items():
        if not movement.crossing:
            yield from following(name, name, traces[name].length_m)
    for a, b in combinations(movements, 2):
        if (first := traces[a].near(traces[b])) and (second := traces[b].near(traces[a])):
            if movements[a].lane == movements[b].lane:
                yield from following(a, b, max(first[1], second[1]))
            else:
                yield Zone(a, b, first, second)


def _heads(junction: FourArm, zones: Sequence[Zone]) -> dict[str, Head]:
    """One for an arm's general lanes, and one for each kind of turn lane."""
    links = {link.name: link for link in junction.links}
    widths = Counter((link.arm, link.turn) for link in links.values())
    lanes: dict[str, dict[str, None]] = defaultdict(dict)
    head_of = {}
    for name, link in links.items():
        from_edge = link.lane
        if link.turn == junction.far:
            from_edge = junction.arms[link.arm].entries - 1 - link.lane
        own = link.turn != "straight" and from_edge < junction.turn_lanes(link.arm, link.turn)
        head_of[name] = f"{link.arm}-{link.turn}" if own else link.arm
        lanes[head_of[name]][junction.lane_name(link.arm, link.lane)] = None

    def yields(name: str, other: str) -> bool:
        """A turn from two lanes at once is protected, since each driver hides the other's view."""
        link = links.get(name)
        if link is None or link.turn == "straight" or widths[link.arm, link.turn] > 1:
            return False
        oncoming = other in links and links[other].arm == goal(link.arm, "straight")
        return other == f"{link.goal}-crossing" or (oncoming and link.turn == junction.far)

    by_sight: dict[tuple[str, str], bool] = defaultdict(lambda: True)
    for zone in zones:
        a, b = (head_of.get(name, name) for name in (zone.first, zone.second))
        either = yields(zone.first, zone.second) or yields(zone.second, zone.first)
        by_sight[a, b] &= either
    return {
        head: Head(
            tuple(sorted(its)),
            tuple(other for (one, other), shares in by_sight.items() if one == head and shares),
        )
        for head, its in lanes.items()
    }

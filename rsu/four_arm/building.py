"""A junction's layout: paths from its lanes, zones from the paths, and heads from the zones.

Points are complex numbers, in metres east and north of the centre.
"""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Sequence

from rsu.four_arm.arms import FourArm, Link, goal
from rsu.four_arm.ground import MAX_LENGTH_M, shared_ground
from rsu.four_arm.spec import FOUR_ARM, write_spec
from rsu.layout import WALKING_MPS, Head, Layout, Movement, Zone

OUTWARD = {"north": 1j, "east": 1 + 0j, "south": -1j, "west": -1 + 0j}
# The sideways acceleration from which SUMO, too, works out turning speeds.
TURN_MPS2 = 5.5

_LANE_M = 3.5
_KERB_RADIUS_M = 5.0
# From where the kerb's curve ends: to the middle of a crossing 4 m wide, and to its stop line.
_CROSSING_M, _STOP_LINE_M = 2.0, 5.0
_STRAIGHT_MPS = 10.0
_ARC_LEGS = 8


def build_layout(junction: FourArm) -> Layout:
    movements = {link.name: _drive(junction, link) for link in junction.links}
    movements |= {name: _walk(junction, arm) for name, arm in junction.crossings.items()}
    zones = tuple(shared_ground(movements))
    return Layout(
        name=FOUR_ARM,
        spec=write_spec(junction),
        movements=movements,
        follow_ms=1000,
        zones=zones,
        heads=_heads(junction, [zone for zone in zones if zone.over_m is None]),
        max_length_m=MAX_LENGTH_M,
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

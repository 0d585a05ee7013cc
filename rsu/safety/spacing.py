"""The checker's own reading of a layout: in milliseconds, pair by pair, with no grid."""

from typing import NamedTuple

from rsu.layout import MIN_SPEED_MPS
from rsu.protocol import Report
from rsu.settings import Settings


class Shape(NamedTuple):
    """A vehicle as the layout sees it. Nobody need start more than `reach_ms` after it.

    With no `movement` it is of another layout, and may be anywhere in this one.
    """

    movement: str
    lane: str | None
    length_m: float
    speed_mps: float
    reach_ms: float
    hold_ms: int = 0


def anywhere(duration_ms: float) -> Shape:
    return Shape("", None, 0.0, 0.0, max(duration_ms, 1))


class Spacing:
    def __init__(self, settings: Settings) -> None:
        layout = self._layout = settings.layout
        self._default_ms = settings.crossing_ms + settings.tick_ms
        self._gaps = {(gap.first, gap.second): gap.ms for gap in layout.gaps}
        self._fixed: dict[tuple[str, str], int] = {}
        # By movement, then rival: a zone's far edge for the one, and its near edge for the other;
        # then the length up to which each of the two stays out of it.
        self._edges: dict[str, dict[str, list[tuple[float, float, float, float]]]] = {}
        for zone in layout.zones:
            sides = [
                (zone.first, zone.first_m, zone.over_m or -1),
                (zone.second, zone.second_m, -1),
            ]
            for (own, own_m, own_up_to_m), (rival, rival_m, rival_up_to_m) in (sides, sides[::-1]):
                edges = self._edges.setdefault(own, {}).setdefault(rival, [])
                edges.append((own_m[1], rival_m[0], own_up_to_m, rival_up_to_m))
        self._plain: dict[str, Shape] = {}

    def shape(self, report: Report | None) -> Shape | None:
        """None if the report, or the lack of one, leaves open where the vehicle goes."""
        shape = self._prompt_shape(report)
        if shape is None or report is None or not report.hold_ms:
            return shape
        return shape._replace(reach_ms=shape.reach_ms + report.hold_ms, hold_ms=report.hold_ms)

    def _prompt_shape(self, report: Report | None) -> Shape | None:
        layout = self._layout
        if report is None and layout.zones:
            return None
        name = None if report is None else report.movement
        if len(layout.movements) == 1:
            (name,) = layout.movements
        if name is None or (movement := layout.movements.get(name)) is None:
            return None
        if (plain := self._plain.get(name)) is None:
            longest_ms = max(self._fixed_ms(name, other) for other in layout.movements)
            plain = self._plain[name] = Shape(name, movement.lane, 0.0, 0.0, longest_ms)
        if report is None or name not in self._edges:
            return plain
        length_m = layout.length_m if report.length_m is None else report.length_m
        speed_mps = movement.speed_mps if report.speed_mps is None else report.speed_mps
        speed_mps = max(speed_mps, MIN_SPEED_MPS)
        reaches_s = (
            (far_m + length_m) / speed_mps - min(near_m, 0) / MIN_SPEED_MPS
            for edges in self._edges[name].values()
            for far_m, near_m, up_to_m, _ in edges
            if length_m > up_to_m
        )
        reach_ms = max(plain.reach_ms, 1000 * max(reaches_s, default=0) + layout.margin_ms)
        return Shape(name, movement.lane, length_m, speed_mps, reach_ms)

    def needed_ms(self, first: Shape, second: Shape) -> float:
        """How long after `first` starts `second` may. It is 0 if they never meet."""
        if not (first.movement and second.movement):
            return first.reach_ms
        needed: float = self._fixed_ms(first.movement, second.movement)
        if rivals := self._edges.get(first.movement):
            for far_m, near_m, first_up_to_m, second_up_to_m in rivals.get(second.movement, ()):
                if first.length_m <= first_up_to_m or second.length_m <= second_up_to_m:
                    continue
                tail_out_ms = 1000 * (far_m + first.length_m) / first.speed_mps
                nose_in_ms = 1000 * near_m / second.speed_mps
                needed = max(needed, tail_out_ms + self._layout.margin_ms - nose_in_ms, 1e-3)
        return needed and needed + first.hold_ms

    def _fixed_ms(self, first: str, second: str) -> int:
        if (known := self._fixed.get((first, second))) is None:
            known = self._fixed[first, second] = self._read_gap_ms(first, second)
        return known

    def _read_gap_ms(self, first: str, second: str) -> int:
        if (first, second) in self._gaps:
            return self._gaps[first, second]
        layout = self._layout
        a, b = layout.movements[first], layout.movements[second]
        conflict_ms = layout.conflict_ms or self._default_ms
        conflict = second in a.conflicts or first in b.conflicts
        if a.lane is not None and a.lane == b.lane:
            return max(layout.follow_ms or self._default_ms, conflict_ms if conflict else 0)
        return conflict_ms if conflict or first == second or (second, first) in self._gaps else 0

"""How many ticks after one vehicle's start another may start."""

import math
from collections import defaultdict
from functools import lru_cache
from itertools import pairwise, product
from typing import NamedTuple

from rsu.errors import InputError
from rsu.layout import MIN_SPEED_MPS, Layout


class Body(NamedTuple):
    """All that separation depends on. Length and speed are 0 where the layout ignores them."""

    movement: str
    length_m: float = 0.0
    speed_mps: float = 0.0

    @property
    def hold_ms(self) -> int:
        """For how long after its start it may cross the line."""
        return 0

    def held(self, hold_ms: int) -> "Body":
        if not hold_ms:
            return Body(*self) if self.hold_ms else self
        body = _Held(*self)
        body.hold = hold_ms
        return body


class _Held(Body):
    """Still a tuple of three, since policies unpack it."""

    hold = 0

    @property
    def hold_ms(self) -> int:
        return self.hold

    def __eq__(self, other: object) -> bool:
        return tuple.__eq__(self, other) is True and self.hold == getattr(other, "hold_ms", 0)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((*self, self.hold))

    def __repr__(self) -> str:
        return f"{Body(*self)}.held({self.hold})"


class Separation:
    """A layout on a grid of ticks.

    `ticks(first, second)` is 0 in both orders if the two never meet, and else at least 1 in both.
    """

    def __init__(self, layout: Layout, tick_ms: int, crossing_ms: int) -> None:
        self.layout = layout
        self.tick_ms = tick_ms
        self.crossing = crossing_ms // tick_ms
        self.lanes = {name: movement.lane for name, movement in layout.movements.items()}
        self._fixed_ms = _fixed_gaps(layout, crossing_ms + tick_ms)
        # For an ordered pair: where the first leaves each zone, where the second enters it, and the
        # length that each must exceed for it to hold.
        self._zones: dict[tuple[str, str], list[tuple[float, ...]]] = defaultdict(list)
        for zone in layout.zones:
            a, b, over_m = zone.first, zone.second, zone.over_m or -1
            self._zones[a, b].append((zone.first_m[1], zone.second_m[0], over_m, -1))
            self._zones[b, a].append((zone.second_m[1], zone.first_m[0], -1, over_m))
        self.ticks = lru_cache(maxsize=1 << 16)(self._ticks)
        self.reach = lru_cache(maxsize=1 << 12)(self._reach)

    @property
    def is_one_resource(self) -> bool:
        """Whether this is the paper's junction: no lanes, and the same gap between any two
        that hold nothing."""
        if len(self.lanes) > 1 or self._zones:
            return False
        body = self.body(None)
        return self.lanes[body.movement] is None and self.ticks(body, body) == self.crossing + 1

    def body(
        self,
        movement: str | None,
        length_m: float | None = None,
        speed_mps: float | None = None,
        hold_ms: int = 0,
    ) -> Body:
        """Fill in a vehicle's defaults. Raises InputError if the layout has no place for it."""
        if hold_ms:
            return self.body(movement, length_m, speed_mps).held(hold_ms)
        movements = self.layout.movements
        if len(movements) == 1:
            movement = next(iter(movements))
        if movement not in movements:
            known = ", ".join(movements)
            known = known if len(known) <= 300 else f"{known[:300]}..."
            wrong = "is missing" if movement is None else f"{movement[:40]!r} is unknown"
            raise InputError(f"`movement` {wrong}; the layout has {known}")
        if not self._zones:
            return Body(movement)
        if speed_mps is None:
            speed_mps = movements[movement].speed_mps
        if speed_mps < MIN_SPEED_MPS:
            raise InputError(
                f"`speed_mps` is the speed across the junction, and must be {MIN_SPEED_MPS} or more"
            )
        if length_m and length_m > (most_m := self.layout.max_length_m or math.inf):
            raise InputError(f"`length_m` is {length_m:g}, and the layout's limit is {most_m:g}")
        return Body(movement, length_m or self.layout.length_m, speed_mps)

    def duration_ms(self, body: Body) -> int:
        """From a slot's start to its end."""
        path = self.layout.movements[body.movement].path
        if not (self._zones and path):
            return self.crossing * self.tick_ms + body.hold_ms
        metres = sum(math.dist(a, b) for a, b in pairwise(path)) + body.length_m
        return math.ceil(1000 * metres / body.speed_mps) + body.hold_ms

    def _ticks(self, first: Body, second: Body) -> int:
        pair = (first.movement, second.movement)
        needed_ms = float(self._fixed_ms.get(pair, 0))
        for leaves_m, enters_m, first_over_m, second_over_m in self._zones.get(pair, ()):
            if first.length_m > first_over_m and second.length_m > second_over_m:
                out_s = (leaves_m + first.length_m) / first.speed_mps
                seconds = out_s - enters_m / second.speed_mps
                needed_ms = max(needed_ms, 1000 * seconds + self.layout.margin_ms, 1)
        return math.ceil((needed_ms + first.hold_ms) / self.tick_ms) if needed_ms else 0

    def _reach(self, first: Body) -> int:
        """The most ticks that any vehicle can have to start after `first`."""
        # The fastest follower reaches a zone soonest; the slowest, a zone before the line.
        speeds = (MIN_SPEED_MPS, math.inf) if self._zones else (0.0,)
        followers = (Body(name, math.inf, v) for name in self.lanes for v in speeds)
        return max(self._ticks(first, follower) for follower in followers)


def _fixed_gaps(layout: Layout, default_ms: int) -> dict[tuple[str, str], int]:
    conflict_ms = layout.conflict_ms or default_ms
    gaps = {}
    for name, movement in layout.movements.items():
        for other in movement.conflicts:
            gaps[name, other] = gaps[other, name] = conflict_ms
    for (a, first), (b, second) in product(layout.movements.items(), repeat=2):
        if first.lane is not None and first.lane == second.lane:
            gaps[a, b] = max(gaps.get((a, b), 0), layout.follow_ms or default_ms)
        elif a == b:
            gaps[a, b] = conflict_ms
    for gap in layout.gaps:
        gaps.setdefault((gap.second, gap.first), conflict_ms)
        gaps[gap.first, gap.second] = gap.ms
    return gaps

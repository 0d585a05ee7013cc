"""A layout's signal heads: whose lanes each one shows to, and which may not be green together."""

import math
from collections import defaultdict
from itertools import pairwise

from rsu.layout import FOUR_WAY, Head, Layout

# Not in the layout itself, since stored state and logs know that by its digest.
_FOUR_WAY_HEADS = {"north": Head(shares=("south",)), "east": Head(shares=("west",))}


class Heads:
    """Each lane has one head. `shuts` has the movements that get no slot while a head holds."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        declared = _FOUR_WAY_HEADS if layout == FOUR_WAY else layout.heads
        self.of_lane = layout.head_of_lanes()
        self.names = tuple(dict.fromkeys(self.of_lane.values()))
        self.lanes = {
            head: tuple(lane for lane, its in self.of_lane.items() if its == head)
            for head in self.names
        }
        self.movements = {
            head: tuple(name for name, way in layout.movements.items() if way.lane in lanes)
            for head, lanes in self.lanes.items()
        }
        self.further = {head: declared.get(head, Head()).conflicts for head in self.names}
        self._sharing = {frozenset((a, b)) for a, head in declared.items() for b in head.shares}
        # Under two greens, the driver of a long vehicle waits for room by sight. A slot does not.
        self._meets = self._met(layout.length_m)
        self.shuts = {h: met.union(self.further[h]) for h, met in self._met(math.inf).items()}

    def _met(self, length_m: float) -> dict[str, frozenset[str]]:
        foes = _foes(self.layout, length_m)
        return {
            head: frozenset(own).union(*(foes[name] for name in own))
            for head, own in self.movements.items()
        }

    def is_walk(self, head: str) -> bool:
        return self.layout.movements[self.movements[head][0]].crossing

    def share(self, a: str, b: str) -> bool:
        """Whether their users yield to each other by sight."""
        return a == b or frozenset((a, b)) in self._sharing

    def clash(self, a: str, b: str) -> bool:
        """Whether they may not hold at once."""
        return not (self.share(a, b) or self._meets[a].isdisjoint(self.movements[b]))

    def amber_ms(self, head: str) -> int:
        return 0 if self.is_walk(head) else self.layout.amber_ms

    def clear_ms(self, head: str) -> int:
        """From the last moment to cross the line until a head that clashes may start."""
        if not self.is_walk(head):
            return self.layout.all_red_ms
        ways = (self.layout.movements[name] for name in self.movements[head])
        return math.ceil(
            1000 * max(sum(math.dist(*leg) for leg in pairwise(w.path)) / w.speed_mps for w in ways)
        )


def _foes(layout: Layout, length_m: float) -> dict[str, set[str]]:
    pairs = [(name, other) for name, way in layout.movements.items() for other in way.conflicts]
    pairs += [(gap.first, gap.second) for gap in layout.gaps]
    pairs += [(z.first, z.second) for z in layout.zones if length_m > (z.over_m or 0)]
    foes = defaultdict(set)
    for a, b in pairs:
        foes[a].add(b)
        foes[b].add(a)
    return foes

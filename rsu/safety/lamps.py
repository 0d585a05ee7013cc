"""What the checker remembers of one intersection's lights, by its own reading of the layout."""

import math
from functools import cache
from itertools import pairwise

from rsu.heads import Heads
from rsu.layout import Layout
from rsu.protocol import Report
from rsu.protocol.lights import Green, Holding
from rsu.protocol.messages import HOLD_MARGIN_MS
from rsu.safety.findings import Violation
from rsu.safety.spacing import Shape, Spacing

Key = tuple[str, int]
"""A head, and the start of a hold or a green."""

_ROUNDING_MS = 1e-6


class Lamps:
    def __init__(self, layout: Layout, spacing: Spacing) -> None:
        self.heads = Heads(layout)
        self.holds: dict[Key, Holding] = {}
        # The controller's `seq` and `until`, for each cut that no answer has dealt with.
        self.cuts: dict[Key, tuple[int, int]] = {}
        # The longest lease that a lamp may have heard, and when it was first seen.
        self.shown: dict[Key, tuple[Green, int]] = {}
        self.misled: dict[Key, int] = {}
        self.occupied: dict[str, int] = {}
        # The unit's time in its first answer, and in its latest.
        self.since_ms: int | None = None
        self.told_ms, self.told_seq = -math.inf, -1
        # From outside, a slot in a hold may be explained by a cut that is yet to be seen.
        self.doubts: list[tuple[list[Violation], Key, tuple[int, int, Shape]]] = []
        self._layout, self._spacing = layout, spacing
        self.users = cache(self._users)

    def shuts(self, head: str, shape: Shape) -> bool:
        if not shape.movement or shape.movement in self.heads.further[head]:
            return True
        return any(self._spacing.needed_ms(user, shape) for user in self.users(head))

    def clash(self, a: str, b: str) -> bool:
        pairs = ((one, other) for one in self.users(a) for other in self.users(b))
        return not self.heads.share(a, b) and any(self._spacing.needed_ms(*p) for p in pairs)

    def clear_ms(self, head: str) -> float:
        ways = [self._layout.movements[user.movement] for user in self.users(head)]
        if not ways[0].crossing:
            return self._layout.all_red_ms
        walks_s = (sum(math.dist(*leg) for leg in pairwise(w.path)) / w.speed_mps for w in ways)
        return 1000 * max(walks_s) - _ROUNDING_MS

    def until_ms(self, hold: Holding) -> int:
        """A cut may have been obeyed before its answer is seen."""
        cut = self.cuts.get((hold.head, hold.start))
        return hold.until if cut is None else min(hold.until, cut[1])

    def meets(self, hold: Holding, start_ms: int, end_ms: int, shape: Shape) -> bool:
        """Whether a slot is neither clear before this hold, nor late enough behind it."""
        head, needed_ms, until_ms = hold.head, self._spacing.needed_ms, self.until_ms(hold)
        if until_ms <= hold.start and (head, hold.start) in self.cuts:
            return False
        if not self.shuts(head, shape):
            return False
        users = self.users(head)
        before_ms = max(shape.hold_ms + HOLD_MARGIN_MS, *(needed_ms(shape, u) for u in users))
        if shape.movement in self.heads.further[head]:
            before_ms = max(before_ms, end_ms - start_ms)
        after_ms = self.clear_ms(head) + HOLD_MARGIN_MS
        if not self.heads.is_walk(head):
            gaps_ms = (needed_ms(user, shape) for user in users)
            after_ms = max(self.clear_ms(head), HOLD_MARGIN_MS, *gaps_ms)
        return hold.start - before_ms + _ROUNDING_MS < start_ms < until_ms + after_ms - _ROUNDING_MS

    def covers(self, head: str, green: Green) -> bool:
        """Whether all of a lamp's green and amber lies in holds. A walk's amber is its clearing."""
        assert self.since_ms is not None
        walk, reached_ms = self.heads.is_walk(head), max(green.start, self.since_ms)
        last_ms = green.green_until if walk else green.amber_until
        if last_ms <= reached_ms:
            return True
        for (name, _), hold in sorted(self.holds.items()):
            if name == head and hold.start <= reached_ms < hold.until:
                reached_ms = hold.until
                if last_ms <= hold.until and green.amber_until <= hold.end:
                    return True
        return False

    def _users(self, head: str) -> list[Shape]:
        reports = (Report(0, movement=name) for name in self.heads.movements[head])
        return [shape for shape in map(self._spacing.shape, reports) if shape is not None]

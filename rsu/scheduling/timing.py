"""The best starts once it is settled who goes before whom.

This minimises Σ weight × (start − desired)² under rules of the form `start[b] − start[a] >= gap`,
by the dual active-set method. The rules that bind form a forest, and each tree moves as one block.
Enforcing a broken rule pushes two blocks apart; a binding rule lets go when its force falls to
zero. A bound on one start is a rule against the ground, a node fixed at 0.

Gaps are whole and costs are squares, so rounding the real optimum gives the optimum in ticks:
both are decided by the same cuts at each half tick.
"""

import math
from collections.abc import Collection, Iterable, Sequence

Rule = tuple[int, int, int]
"""(a, b, gap)"""

_EPSILON = 1e-7
# Just under a half, so that a block exactly between two ticks rounds down as one.
_HALF = 0.5 - 1e-4


class Timing:
    """The optimum under the rules so far. Node `len(desired)` is the ground."""

    __slots__ = ("_binding", "_forces", "_ground", "_rules", "_times", "_weights")

    def __init__(self, desired: Sequence[float], weights: Sequence[float] | None = None) -> None:
        self._weights = weights
        self._ground = len(desired)
        self._times = [*desired, 0.0]
        self._rules: tuple[Rule, ...] = ()
        self._binding: list[tuple[Rule, ...]] = [()] * len(self._times)
        self._forces: dict[Rule, float] = {}

    def starts(self) -> list[int]:
        return [math.floor(time + _HALF) for time in self._times[:-1]]

    def under(self, rules: Iterable[Rule]) -> "Timing | None":
        """The optimum with these rules too, or None if they cannot all hold."""
        new = Timing(self._times[:-1], self._weights)
        new._rules = (*rules, *self._rules)
        new._binding = self._binding.copy()
        new._forces = self._forces.copy()
        times = new._times
        settled = False
        while not settled:
            settled = True
            for rule in new._rules:
                if times[rule[1]] - times[rule[0]] < rule[2] - _EPSILON:
                    if not new._enforce(rule):
                        return None
                    settled = False
        return new

    def _enforce(self, rule: Rule) -> bool:
        a, b, gap = rule
        times, forces, binding = self._times, self._forces, self._binding
        force = 0.0
        while True:
            rates: list[tuple[Rule, float]] = []
            block_a = self._tree(a)
            if b in block_a:
                block_b, speed_a, speed_b = {}, 0.0, 0.0
                self._pass_on(block_a, 0.0, b, -1.0, rates)
            else:
                block_b = self._tree(b)
                speed_a = 0.0 if self._ground in block_a else -1 / self._mass(block_a)
                speed_b = 0.0 if self._ground in block_b else 1 / self._mass(block_b)
                self._pass_on(block_a, speed_a, self._ground, -1.0, rates)
                self._pass_on(block_b, speed_b, self._ground, 1.0, rates)
            closing = speed_b - speed_a
            step = (gap - times[b] + times[a]) / closing if closing else math.inf
            slack = None
            for link, rate in rates:
                if rate < -_EPSILON and forces[link] < -rate * step:
                    step, slack = forces[link] / -rate, link
            if step == math.inf:
                return False
            for block, speed in ((block_a, speed_a), (block_b, speed_b)):
                if speed:
                    for node in block:
                        times[node] += speed * step
            for link, rate in rates:
                forces[link] += rate * step
            force += step
            if slack is None:
                forces[rule] = force
                binding[a] += (rule,)
                binding[b] += (rule,)
                return True
            del forces[slack]
            for node in slack[:2]:
                binding[node] = tuple(link for link in binding[node] if link != slack)

    def _mass(self, block: Collection[int]) -> float:
        weights = self._weights
        return len(block) if weights is None else sum(weights[node] for node in block)

    def _tree(self, root: int) -> dict[int, Rule | None]:
        """The block of `root`, parents first, with the rule that ties each node to its parent."""
        tree: dict[int, Rule | None] = {root: None}
        queue = [root]
        for node in queue:
            for link in self._binding[node]:
                other = link[0] + link[1] - node
                if other not in tree:
                    tree[other] = link
                    queue.append(other)
        return tree

    def _pass_on(
        self,
        tree: dict[int, Rule | None],
        speed: float,
        anchor: int,
        reaction: float,
        rates: list[tuple[Rule, float]],
    ) -> None:
        """Add to `rates` how fast each rule's force changes as the root is pushed."""
        if len(tree) == 1:
            return
        load = dict.fromkeys(tree, speed)
        if speed and self._weights is not None:
            load = {node: speed * self._weights[node] for node in tree}
        if anchor in load:
            load[anchor] = reaction
        for node, link in reversed(tree.items()):
            if link is not None and (carried := load[node]):
                load[link[0] + link[1] - node] += carried
                rates.append((link, carried if link[1] == node else -carried))

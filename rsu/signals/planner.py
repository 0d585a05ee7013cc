"""Which heads to serve in which order, and for how long: the least delay of all who are seen.

A plan is a row of stages, each a set of heads that may be green together, with a cut-off. The
search is branch and bound, with a budget that counts work and not time. All times are seconds from
now. A vehicle's time at the line includes what it will lose in getting up to speed.
"""

import math
from itertools import pairwise
from typing import NamedTuple

# A vehicle loses nothing if its green starts this long before it comes,
START_S = 2.5
# and goes on if the amber starts no longer than this before it comes.
COMMIT_S = 1.2

_BUDGET = 8
_CUT_OFFS = (4, 2)
_COST_A_LATE_S = 1000.0


class Call(NamedTuple):
    """One head's demand. `rivals` has a bit for each call that it clashes with.

    `times` are its users' at the line if nothing held them, in order. It may start at `free_s`,
    and should by `due_s`. If it is `green` it may go on, with its next user at `free_s`.
    """

    times: list[float]
    weight: float
    headway_s: float
    least_s: float
    between_s: float
    rivals: int
    free_s: float
    due_s: float
    green: bool


class Serve(NamedTuple):
    call: int
    start_s: float
    end_s: float


class _Head(NamedTuple):
    """A call within a plan: how many are served, and `free_s` and `green` as they are by then."""

    served: int
    free_s: float
    green: bool


class _Run(NamedTuple):
    """If a head went next: when each of its users would leave, and the cost up to each."""

    leaves: list[float]
    costs: list[float]


def plan(calls: list[Call], restarts_s: list[float]) -> list[Serve]:
    """`restarts_s` has, for each call, the soonest that it could start anew."""
    search = _Search(calls, restarts_s)
    heads = [_Head(0, call.free_s, call.green) for call in calls]
    runs = {i: search.run(i, head) for i, head in enumerate(heads)}
    search.descend(heads, runs, 0.0, [], 0)
    return search.best


class _Search:
    def __init__(self, calls: list[Call], restarts_s: list[float]) -> None:
        self.best: list[Serve] = []
        self._calls, self._restarts_s = calls, restarts_s
        self._least, self._budget = math.inf, _BUDGET

    def run(self, i: int, head: _Head) -> _Run:
        call, (served, free_s, green) = self._calls[i], head
        next_s = free_s if green else free_s + START_S
        cost = 0.0
        if not (served or green) and free_s > call.due_s:
            cost = _COST_A_LATE_S * (free_s - call.due_s)
        leaves, costs, weight, headway_s = [], [], call.weight, call.headway_s
        for time_s in call.times[served:]:
            if time_s < next_s:
                cost += weight * (next_s - time_s)
                time_s = next_s
            leaves.append(time_s)
            costs.append(cost)
            next_s = time_s + headway_s
        return _Run(leaves, costs)

    def descend(
        self, heads: list[_Head], runs: dict[int, _Run], cost: float, done: list[Serve], depth: int
    ) -> None:
        if not runs:
            self._least, self.best = cost, done
            return
        most = _CUT_OFFS[depth] if depth < len(_CUT_OFFS) else 1
        steps = [
            self._step(heads, runs, cost, stage, cut_s)
            for stage in self._stages(heads, runs)
            for cut_s in self._cut_offs(heads, runs, stage, most)
        ]
        self._budget -= 1
        steps.sort(key=lambda step: step[0])
        for rank, (bound, after, left, spent, served) in enumerate(steps):
            if bound >= self._least - 1e-6 or (rank and self._budget <= 0):
                return
            self.descend(after, left, spent, done + served, depth + 1)
            if depth > len(_CUT_OFFS):
                return

    def _stages(self, heads: list[_Head], runs: dict[int, _Run]) -> list[list[int]]:
        """One for each head, filled up with those that are green or have most users."""
        calls = self._calls
        order = sorted(runs, key=lambda i: (not heads[i].green, -len(runs[i].leaves)))
        stages: dict[int, list[int]] = {}
        for first in order:
            stage, bits, barred = [first], 1 << first, calls[first].rivals | 1 << first
            for i in order:
                if not barred >> i & 1:
                    stage.append(i)
                    bits |= 1 << i
                    barred |= calls[i].rivals
            stages.setdefault(bits, stage)
        return list(stages.values())

    def _cut_offs(
        self, heads: list[_Head], runs: dict[int, _Run], stage: list[int], most: int
    ) -> list[float]:
        """After everybody, after the first platoons, and in time for a rival that is due."""
        calls, rivals, ends = self._calls, 0, set[float]()
        for i in stage:
            rivals |= calls[i].rivals
        waiting = [i for i in runs if rivals >> i & 1]
        if not waiting or most == 1:
            return [math.inf]
        for i in stage:
            leaves, gap_s = runs[i].leaves, calls[i].headway_s + 0.3
            ends.update(a for a, b in pairwise(leaves) if b - a > gap_s)
            ends.add(leaves[-1])
        cuts = sorted(ends)
        due_s = min(math.inf if heads[i].served else calls[i].due_s for i in waiting)
        due_s -= max(calls[i].between_s for i in stage)
        timely = [due_s] if min(runs[i].leaves[0] for i in stage) <= due_s < cuts[-1] else []
        return [math.inf, *cuts[:-1][: most - 1], *timely]

    def _step(
        self, heads: list[_Head], runs: dict[int, _Run], cost: float, stage: list[int], cut_s: float
    ) -> tuple[float, list[_Head], dict[int, _Run], float, list[Serve]]:
        """Returns a bound on the whole cost, and the state after this stage."""
        calls, after, left, served, moved = self._calls, heads[:], dict(runs), [], set()
        for i in stage:
            call, head, (leaves, costs) = calls[i], heads[i], runs[i]
            if leaves[0] > cut_s:
                continue
            count, start_s = len(leaves), head.free_s
            last_s = cut_s if head.green else max(cut_s, start_s + call.least_s + COMMIT_S)
            while leaves[count - 1] > last_s:
                count -= 1
            end_s = leaves[count - 1] - COMMIT_S
            if not head.green:
                start_s = max(start_s, min(leaves[0] - START_S, end_s - call.least_s))
                end_s = max(end_s, start_s + call.least_s)
            cost += costs[count - 1]
            served.append(Serve(i, start_s, end_s))
            after[i] = _Head(head.served + count, leaves[count - 1] + call.headway_s, True)
            if count == len(leaves):
                del left[i]
            else:
                moved.add(i)
            clear_s = end_s + call.between_s
            for j in runs:
                if call.rivals >> j & 1:
                    count, free_s, green = after[j]
                    if green or free_s < clear_s:
                        free_s = max(clear_s, self._restarts_s[j])
                        after[j] = _Head(count, free_s, False)
                        moved.add(j)
        for i in moved:
            left[i] = self.run(i, after[i])
        return cost + sum(run.costs[-1] for run in left.values()), after, left, cost, served

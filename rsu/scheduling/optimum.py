"""The schedule of least total squared deviation, by branch and bound.

Everybody starts where they wish. While two clash, or one stands on a granted slot, the search
tries both ways out. Each step adds a rule, so the cost so far bounds all that lies below it.
"""

import math

from rsu.scheduling.problem import Problem
from rsu.scheduling.rounds import Round
from rsu.scheduling.sequence import good_schedule
from rsu.scheduling.timing import Rule, Timing

EXACT_SIZE = 6

# Above EXACT_SIZE the search takes this many steps, divided by the square of the round's size.
# The bound is on work and not on time, so that a run repeats exactly.
_WORK = 8000


def least_cost(round_: Round) -> list[int]:
    """A start for each request: optimal for up to EXACT_SIZE, else the best of a bounded search."""
    if len(round_.requests) <= 1:
        return [round_.granted.nearest_free(r.body, r.earliest, r.desired) for r in round_.requests]
    problem = Problem(round_)
    root = Timing(problem.desired, problem.weights).under(problem.fixed_rules())
    assert root is not None  # The fixed rules have no cycle and no upper bound.
    steps = math.inf if problem.size <= EXACT_SIZE else _WORK // problem.size**2
    best, finished = _branch_and_bound(problem, root, steps)
    if best is None or not finished:
        rival = _retime(problem, root, good_schedule(problem))
        best = rival if best is None else min(best, rival, key=problem.cost)
    return problem.restore(best)


def _branch_and_bound(
    problem: Problem, root: Timing, steps: float
) -> tuple[list[int] | None, bool]:
    best, best_cost = None, math.inf
    stack = [(0.0, root.starts(), root)]
    while stack:
        cost, starts, timing = stack.pop()
        if cost >= best_cost:
            continue
        ways_out = _off_granted(problem, starts) or _worst_clash(problem, starts)
        if not ways_out:
            best, best_cost = starts, cost
            continue
        if steps <= 0:
            return best, False
        steps -= 1
        branches = []
        for rule in ways_out:
            if (branch := timing.under([rule])) is not None:
                moved = branch.starts()
                branches.append((problem.cost(moved), moved, branch))
        stack += sorted(branches, key=lambda branch: branch[0])[::-1]
    return best, True


def _off_granted(problem: Problem, starts: list[int]) -> list[Rule]:
    for vehicle, start in enumerate(starts):
        if problem.first_free(vehicle, start) != start:
            return problem.ways_round(vehicle, start)
    return []


def _worst_clash(problem: Problem, starts: list[int]) -> list[Rule]:
    worst, ways_out = 0, []
    for a, b, after, before in problem.open_pairs:
        apart = starts[b] - starts[a]
        if after - apart > worst and before + apart > worst:
            worst = min(after - apart, before + apart)
            ways_out = [(a, b, after), (b, a, before)]
    return ways_out


def _retime(problem: Problem, root: Timing, guide: list[int]) -> list[int]:
    """The best starts in the order that a safe schedule has, among its own and granted slots."""
    rules = [
        (a, b, after) if guide[a] < guide[b] else (b, a, before)
        for a, b, after, before in problem.open_pairs
    ]
    rules.sort(key=lambda rule: (guide[rule[1]] - guide[rule[0]] - rule[2], guide[rule[1]]))
    timing = root.under(rules)
    while timing is not None:
        starts = timing.starts()
        rules = [
            problem.ways_round(vehicle, start)[start > guide[vehicle]]
            for vehicle, start in enumerate(starts)
            if problem.first_free(vehicle, start) != start
        ]
        if not rules:
            return starts
        timing = timing.under(rules)
    return guide

"""A good order for a round that is too large to solve exactly.

Dispatch rules propose orders, from "whoever can go soonest", which sends a lane's vehicles as a
group, to "in order of desire". Moving one vehicle at a time then improves the best of them until
the work runs out. An order is priced by sending each vehicle as soon as it can, from a little
before its desired time, and charging for lateness alone.
"""

import math
from collections.abc import Iterator

from rsu.scheduling.problem import Problem

_DESIRE_WEIGHTS = (0.02, 0.15, 0.4, 1.0)
_MAX_PLACEMENTS = 6000
_MAX_HOP = 10


def good_schedule(problem: Problem) -> list[int]:
    """Safe starts, in a good order."""
    pricer = _Pricer(problem)
    pricer.adopt(min(pricer.dispatch(weight) for weight in _DESIRE_WEIGHTS)[1])
    improved = True
    while improved:
        improved = False
        for position in range(problem.size):
            for changed_from, order in _moves(problem, pricer.order, position):
                if pricer.placements > _MAX_PLACEMENTS:
                    return pricer.starts
                if pricer.is_better(order, changed_from):
                    pricer.adopt(order)
                    improved = True
                    break
    return pricer.starts


def _moves(problem: Problem, order: list[int], position: int) -> Iterator[tuple[int, list[int]]]:
    """Orders with one vehicle moved past some of its rivals, and where each first differs."""
    vehicle = order[position]
    rest = order[:position] + order[position + 1 :]
    for step in (-1, 1):
        for target in range(position + step, position + step * _MAX_HOP, step):
            if not 0 <= target < len(order):
                break
            passed = order[target]
            if passed in problem.leaders[vehicle] or vehicle in problem.leaders[passed]:
                break
            if problem.gaps[vehicle][passed]:
                yield min(position, target), [*rest[:target], vehicle, *rest[target:]]


class _Pricer:
    """Prices orders, and keeps the state after each prefix of the best one."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        # Like vehicles are held up alike, so one ready time serves all of a body.
        sample = {body: vehicle for vehicle, body in enumerate(problem.bodies)}
        kinds = {body: kind for kind, body in enumerate(sample)}
        self._kinds = [kinds[body] for body in problem.bodies]
        self._delays = [
            [(kind, row[other]) for kind, other in enumerate(sample.values()) if row[other]]
            for row in problem.gaps
        ]
        self._aims = [
            max(floor, desired - max(row) // 2)
            for floor, desired, row in zip(
                problem.floors, problem.desired, problem.gaps, strict=True
            )
        ]
        self._weights = problem.weights or [1] * problem.size
        self._blank = [min(self._aims)] * len(kinds)
        self._prefixes: list[tuple[float, list[int]]] = []
        self._cost = math.inf
        self.order: list[int] = []
        self.starts = [0] * problem.size
        self.placements = 0

    def dispatch(self, desire_weight: float) -> tuple[float, list[int]]:
        problem, ready, cost, order = self._problem, self._blank.copy(), 0.0, []
        waits_for = [set(leaders) for leaders in problem.leaders]
        heads = [vehicle for vehicle, leaders in enumerate(waits_for) if not leaders]
        while heads:
            _, vehicle = min(
                (
                    (1 - desire_weight) * self._soonest(v, ready)
                    + desire_weight * problem.desired[v],
                    v,
                )
                for v in heads
            )
            cost += self._place(vehicle, ready)
            order.append(vehicle)
            heads.remove(vehicle)
            for follower, leaders in enumerate(waits_for):
                if vehicle in leaders:
                    leaders.remove(vehicle)
                    if not leaders:
                        heads.append(follower)
        return cost, order

    def adopt(self, order: list[int]) -> None:
        ready, cost = self._blank.copy(), 0.0
        self._prefixes = []
        for vehicle in order:
            self._prefixes.append((cost, ready.copy()))
            self.starts[vehicle] = self._soonest(vehicle, ready)
            cost += self._place(vehicle, ready)
        self.order, self._cost = order, cost

    def is_better(self, order: list[int], changed_from: int) -> bool:
        cost, ready = self._prefixes[changed_from]
        ready = ready.copy()
        for position in range(changed_from, len(order)):
            # Past the move both orders have sent the same vehicles, so they can be compared.
            if position > changed_from + 1 and order[position:] == self.order[position:]:
                old_cost, old_ready = self._prefixes[position]
                if cost >= old_cost and all(map(int.__ge__, ready, old_ready)):
                    return False
            cost += self._place(order[position], ready)
            if cost >= self._cost:
                return False
        return True

    def _soonest(self, vehicle: int, ready: list[int]) -> int:
        return self._problem.first_free(
            vehicle, max(self._aims[vehicle], ready[self._kinds[vehicle]])
        )

    def _place(self, vehicle: int, ready: list[int]) -> float:
        self.placements += 1
        start = self._soonest(vehicle, ready)
        for kind, gap in self._delays[vehicle]:
            if ready[kind] < start + gap:
                ready[kind] = start + gap
        late = start - self._problem.desired[vehicle]
        return late * late * self._weights[vehicle] if late > 0 else 0

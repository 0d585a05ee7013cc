"""The game solved from its definitions, with no use of the lemmas.

`cost` is the paper's c: any strictly increasing, strictly convex function of the deviation.
"""

import math
from collections.abc import Callable, Sequence

from rsu.game.cases import Case, case_of, check_pair
from rsu.game.rules import Slots, Times, fcfs

Cost = Callable[[int], float]

Reports = tuple[int, int]
"""The one time that each of the two vehicles reports to FCFS."""


def square(deviation: int) -> float:
    return deviation * deviation


def expected_cost(vehicle: Times, starts: Sequence[int], cost: Cost = square) -> float:
    """The mean cost of equally likely starts. It is infinite if any is out of reach."""
    earliest, desired = vehicle
    if min(starts) < earliest:
        return math.inf
    return sum(cost(abs(start - desired)) for start in starts) / len(starts)


def total_cost(a: Times, b: Times, outcomes: Sequence[Slots], cost: Cost = square) -> float:
    starts_a, starts_b = zip(*outcomes, strict=True)
    return expected_cost(a, starts_a, cost) + expected_cost(b, starts_b, cost)


def equilibria(a: Times, b: Times, crossing: int, cost: Cost = square) -> list[Reports]:
    """Every pair of reports to FCFS that neither vehicle would change on its own."""
    check_pair(a, b, crossing)

    def is_content(vehicle: Times, own: int, rival: int) -> bool:
        def price(report: int) -> float:
            return expected_cost(vehicle, [s for s, _ in fcfs(report, rival, crossing)], cost)

        # Its best report goes first, ties or goes second, each as near its wish as can be.
        best = min(map(price, (min(vehicle[1], rival - 1), rival, max(vehicle[1], rival + 1))))
        return _is_least(price(own), best)

    candidates = _candidates(a, b, crossing) | {(x, y) for y, x in _candidates(b, a, crossing)}
    return sorted((x, y) for x, y in candidates if is_content(a, x, y) and is_content(b, y, x))


def best_equilibria(a: Times, b: Times, crossing: int, cost: Cost = square) -> list[Reports]:
    """The equilibria of least total cost: the paper's definition of its mechanism."""
    totals = {
        reports: total_cost(a, b, fcfs(*reports, crossing), cost)
        for reports in equilibria(a, b, crossing, cost)
    }
    return _least(totals)


def social_optimum(a: Times, b: Times, crossing: int, cost: Cost = square) -> list[Slots]:
    """All safe and reachable slots of least total cost, whether an equilibrium or not."""
    if case_of(a, b, crossing) is Case.NO_CONFLICT:
        return [(a[1], b[1])]
    gap = crossing + 1
    options = [(start, start + gap) for start in range(max(a[0], b[1] - gap), a[1] + 1)]
    options += [(start + gap, start) for start in range(max(b[0], a[1] - gap), b[1] + 1)]
    return _least({slots: total_cost(a, b, [slots], cost) for slots in options})


def _candidates(first: Times, second: Times, crossing: int) -> set[Reports]:
    """Reports that could be an equilibrium in which `first` is not the later one.

    The first reports its wish, or the tick before its rival. A rival more than a gap before that
    wish would be let go ahead, and one more than a gap after it reports its own wish.
    """
    gap = crossing + 1
    later = [*range(first[1] - gap, first[1] + gap + 1), second[1]]
    return {(own, rival) for rival in later for own in (rival, min(first[1], rival - 1))}


def _least(totals: dict[tuple[int, int], float]) -> list[tuple[int, int]]:
    least = min(totals.values())
    return sorted(key for key, total in totals.items() if _is_least(total, least))


def _is_least(value: float, least: float) -> bool:
    return value <= least or math.isclose(value, least, rel_tol=1e-12)

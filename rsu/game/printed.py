"""The paper's results as they are printed, faults included. They never drive a roadside unit.

The names follow the paper, so that each line can be held against it: vehicle i has the smaller
(desired, earliest), `e_i` and `d_i` are its θ_e and θ_d, and `half` is δt/2.
"""

import functools
from collections.abc import Callable

from rsu.game.cases import Case, case_of, check_pair, is_swapped
from rsu.game.exact import Reports
from rsu.game.rules import Slots, Times, fcfs

_Result = Callable[[Times, Times, int], list[tuple[int, int]]]


def _in_either_order(result: _Result) -> _Result:
    """Let a result that is written for (i, j) take and answer the vehicles in any order."""

    @functools.wraps(result)
    def ordered(a: Times, b: Times, crossing: int, /) -> list[tuple[int, int]]:
        check_pair(a, b, crossing)
        if is_swapped(a, b):
            return sorted((second, first) for first, second in result(b, a, crossing))
        return sorted(result(a, b, crossing))

    return ordered


@_in_either_order
def printed_equilibria(i: Times, j: Times, crossing: int, /) -> list[Reports]:
    """The reports that Lemmas 1 to 5 list as equilibria."""
    (e_i, d_i), (e_j, d_j), half = i, j, crossing // 2
    match case_of(i, j, crossing):
        case Case.NO_CONFLICT:
            return [(d_i, d_j)]
        case Case.LEMMA_1 | Case.LEMMA_3:
            return _undercuts_or_tie(max(e_i, d_i - half), max(e_j, d_j - half))
        case Case.LEMMA_2:
            undercuts = [(time, time + 1) for time in range(max(d_j - crossing, e_i), d_i)]
            return undercuts + [(d_i, time) for time in range(d_i + 1, d_i + crossing + 2)]
        case Case.LEMMA_4_FORMER:
            return _undercuts_or_tie(max(e_i, d_i - half), d_j - half)
        case Case.LEMMA_4_LATTER:
            return [(y, x) for x, y in _undercuts_or_tie(max(d_j - half, e_j), e_i)]
        case Case.LEMMA_5:
            return _undercuts_or_tie(max(d_j - crossing, d_i - half, e_i), min(d_j - half, d_i))


@_in_either_order
def printed_optimum(i: Times, j: Times, crossing: int, /) -> list[Slots]:
    """The equally likely "socially optimal" slots of Section IV, which ignore `earliest`."""
    d_i, d_j = i[1], j[1]
    overlap = crossing - (d_j - d_i)
    if overlap < 0:
        return [(d_i, d_j)]
    if d_i == d_j:
        return fcfs(d_i - crossing // 2, d_j - crossing // 2, crossing)
    coin = (-1, 1) if overlap % 2 else (0,)
    return [(d_i - (overlap + side) // 2, d_j + (overlap + side) // 2 + 1) for side in coin]


@_in_either_order
def printed_theorem(i: Times, j: Times, crossing: int, /) -> list[Slots]:
    """The slots of Theorem 1's formula, or none if the pair has no conflict.

    The theorem claims them only where there are several equilibria and none is the optimum.
    """
    (e_i, d_i), (e_j, d_j), gap = i, j, crossing + 1
    if d_i + crossing < d_j:
        return []
    if d_i == d_j:
        return [(e_j, e_j + gap)]
    if e_j < e_i and d_j - crossing // 2 < e_i:
        start = max(d_j - crossing // 2, e_j)
        return [(start + gap, start)]
    return [(e_i, e_i + gap)]


@_in_either_order
def printed_table(i: Times, j: Times, crossing: int, /) -> list[Slots]:
    """The equally likely slots that FCFS gives to the reports of Table I (Corollary 1)."""
    return [slots for reports in _table(i, j, crossing) for slots in fcfs(*reports, crossing)]


def _table(i: Times, j: Times, crossing: int) -> list[Reports]:
    (e_i, d_i), (e_j, d_j), half = i, j, crossing // 2
    # θ* is `star`, or half a tick after it where it is off the grid.
    star, off_grid = divmod(d_i + d_j - crossing, 2)
    match case_of(i, j, crossing):
        case Case.NO_CONFLICT:
            return [(d_i, d_j)]
        case Case.LEMMA_1:
            # With equal desired times θ* is on the grid, so the row's last two lines never apply.
            if max(e_i, d_i - half) == (time := max(e_j, d_j - half)):
                return [(time, time)]
            return [(min(star, e_j), min(star, e_j) + 1)]
        case Case.LEMMA_2 if max(d_j - crossing, e_i) == d_i:
            return [(d_i, d_j)]
        case Case.LEMMA_3 if max(e_i, d_i - half) == (time := max(d_j - half, e_j)):
            return [(time, time)]
        case Case.LEMMA_4_FORMER if max(e_i, d_i - half) == (time := d_j - half):
            return [(time, time)]
        case Case.LEMMA_4_LATTER:
            # The row's first line asks for max(e_j, d_j − half) = e_i, which its case rules out.
            return [(min(d_j - half, e_j) + 1, min(d_j - half, e_j))]
        case Case.LEMMA_5 if max(d_j - crossing, d_i - half, e_i) == (time := min(d_j - half, d_i)):
            return [(time, time)]
    times = (star, star + 1) if off_grid and e_i <= star else (max(star, e_i),)
    return [(time, time + 1) for time in times]


def _undercuts_or_tie(low: int, high: int) -> list[Reports]:
    """The lemmas' pattern: (θ, θ + Δ) for each θ in [low, high), or else a tie at `high`."""
    return [(time, time + 1) for time in range(low, high)] or [(high, high)]

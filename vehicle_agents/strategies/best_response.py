"""The best report against the rivals that a vehicle has overheard.

It never claims an `earliest` before its true one, so no slot that it can get is out of its reach.
It tries two kinds of claim: "I can only come at x", and "I can come early, and want x". Against one
rival it tries every x near its wish; against more, a coarse grid and then around the best of that.
"""

from collections.abc import Iterable

from rsu.protocol.times import on_grid
from vehicle_agents.strategies.interface import Claim, Strategy, View

_GRID_STEPS = 4
_FULL_SCAN_TICKS = 32
_WORTH_S2 = 1e-9


def choose(view: View) -> Claim:
    tick_ms = view.settings.tick_ms
    earliest, desired = on_grid(*view.truth, tick_ms)
    # The standing claim wins ties, and then the truth, so that a round can settle.
    best = view.claim or view.truth
    best_cost = view.cost_of(best)
    ideal_cost = ((desired * tick_ms - view.trip.desired_ms) / 1000) ** 2

    def consider(claims: Iterable[Claim]) -> None:
        nonlocal best, best_cost
        for claim in claims:
            if best_cost <= ideal_cost + _WORTH_S2:
                return
            if (cost := view.cost_of(claim)) < best_cost - _WORTH_S2:
                best, best_cost = claim, cost

    def claims_at(ticks: Iterable[int]) -> Iterable[Claim]:
        for tick in sorted({max(t, earliest) for t in ticks}, key=lambda t: (abs(t - desired), t)):
            yield Claim(earliest * tick_ms, tick * tick_ms)
            yield Claim(tick * tick_ms, tick * tick_ms)

    consider([view.truth])
    reach = view.settings.crossing_ms // tick_ms + 2
    full_scan = len(view.rivals) <= 1 and reach <= _FULL_SCAN_TICKS
    step = 1 if full_scan else max(1, reach // _GRID_STEPS)
    grid = [desired + k * step for k in range(-(reach // step), reach // step + 1)]
    undercuts = [rival.desired - k for rival in view.rivals for k in (0, 1)]
    consider(claims_at(grid + [tick for tick in undercuts if abs(tick - desired) <= reach]))
    while step > 1:
        step = (step + 1) // 2
        around = on_grid(*best, tick_ms)[1]
        consider(claims_at([around - step, around + step]))
    return best


BEST_RESPONDER = Strategy("best-responder", choose, listens=True)

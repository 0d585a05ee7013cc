"""The least cost of a whole stream on `single`, known in advance. It uses nothing of the scheduler.

Dynamic programming over who has gone, and when the last of them went. If a vehicle wishes to go
later than another and can go no sooner, the two can trade slots for no loss. So only one that can
go sooner ever passes, and few sets of vehicles can be the first to have gone.
"""

import numpy as np


def least_cost_s2(trips, gap=21, tick_ms=100, lookback=40):
    """Exact, for trips on the grid whose slack is under `lookback` ticks."""
    wishes = sorted((t.desired_ms // tick_ms, t.earliest_ms // tick_ms) for t in trips)
    assert all(desired - earliest < lookback for desired, earliest in wishes)
    # Nobody need wait longer than in the plain queue, plus a gap for each that can pass it.
    last, longest = -(10**9), 0
    for desired, _ in wishes:
        last = max(desired, last + gap)
        longest = max(longest, last - desired)
    width = lookback + longest + 8 * gap
    # By (first that has not gone, those after it that have): from which tick the costs count, and
    # the least cost with the last start at or before each tick.
    states = {(0, frozenset()): (wishes[0][0] - lookback - gap, np.zeros(1))}
    for _ in wishes:
        following = {}
        for (first, gone), (origin, costs) in states.items():
            soonest = 10**18
            for index in range(first, len(wishes)):
                desired, earliest = wishes[index]
                if desired - lookback > wishes[first][1]:
                    break
                if index in gone or earliest >= soonest:
                    continue
                soonest = earliest
                after, rest = first, gone | {index}
                while after in rest:
                    after, rest = after + 1, rest - {after}
                base = wishes[max([after - 1, *rest])][0] - 2 * lookback
                ticks = np.arange(base, base + lookback + width)
                before = ticks - gap - origin
                new = costs[np.clip(before, 0, len(costs) - 1)] + (ticks - desired) ** 2.0
                new[(ticks < earliest) | (before < 0)] = np.inf
                new = np.minimum.accumulate(new)
                if (known := following.get((after, rest))) is not None:
                    new = np.minimum(new, known[1])
                following[after, rest] = (base, new)
        states = following
    ((_, costs),) = states.values()
    return costs[-1] * (tick_ms / 1000) ** 2

"""The paper's game and a round's optimum by brute force. It uses no code of the project."""

import math
from functools import cache
from itertools import product


def square(deviation):
    return deviation**2


def first_come(x, y, crossing):
    if x < y:
        return [(x, max(y, x + crossing + 1))]
    if y < x:
        return [(max(x, y + crossing + 1), y)]
    return [(x, x + crossing + 1), (x + crossing + 1, x)]


def costs(vehicles, outcomes, cost=square):
    return [
        sum(math.inf if slots[k] < e else cost(abs(slots[k] - d)) for slots in outcomes)
        / len(outcomes)
        for k, (e, d) in enumerate(vehicles)
    ]


def played(best, crossing):
    """The slots of the best equilibrium. Where two cost the same, the later one is played."""
    return sorted(first_come(*max(best, key=min), crossing))


@cache
def payoffs(vehicle, crossing, cost):
    """A vehicle's cost for each (its report, its rival's), and its best replies."""
    times = range(-crossing - 4, 2 * crossing + 7)
    table = {
        (own, rival): costs([vehicle], first_come(own, rival, crossing), cost)[0]
        for own, rival in product(times, times)
    }
    least = {rival: min(table[own, rival] for own in times) for rival in times}
    return table, [(own, rival) for (own, rival), value in table.items() if value == least[rival]]


def solve(a, b, crossing, cost=square):
    """(all pure equilibria, those of least total cost) of one of `pairs`."""
    (cost_a, replies_a), (cost_b, replies_b) = (payoffs(each, crossing, cost) for each in (a, b))
    stable = sorted(set(replies_a) & {(x, y) for y, x in replies_b})
    totals = {(x, y): cost_a[x, y] + cost_b[y, x] for x, y in stable}
    return stable, [reports for reports in stable if totals[reports] == min(totals.values())]


def pairs(crossing):
    """Pairs that conflict and a few that do not."""
    earlies = range(-crossing // 2 - 2, 1)
    for later, early in product(range(crossing + 3), earlies):
        for other in range(earlies[0], later + 1):
            yield (early, 0), (other, later)


def least_total(vehicles, granted, gap, lane):
    """The least sum of squares for (earliest, desired, movement)s, over every safe schedule.

    `granted` holds (movement, start), and `gap(first, second)` is 0 for movements that never meet.
    """

    def fits(movement, start, placed):
        for other, at in placed:
            behind = start - at >= gap(other, movement)
            same_lane = lane[movement] is not None and lane[movement] == lane[other]
            ahead = not same_lane and at - start >= gap(movement, other)
            if gap(other, movement) and not behind and not ahead:
                return False
        return True

    def search(index, placed, spent, best):
        if index == len(vehicles):
            return spent
        earliest, desired, movement = vehicles[index]
        for start in sorted(range(earliest, desired + 60), key=lambda t: abs(t - desired)):
            if spent + (start - desired) ** 2 >= best:
                break
            if fits(movement, start, placed):
                cost = spent + (start - desired) ** 2
                best = search(index + 1, [*placed, (movement, start)], cost, best)
        return best

    return search(0, list(granted), 0, math.inf)

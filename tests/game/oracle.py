"""The paper's game and a round's optimum by brute force. It uses no code of the project."""

import math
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


def solve(a, b, crossing, cost=square):
    """(all pure equilibria, those of least total cost), from the whole table of payoffs."""
    times = range(min(a[1], b[1]) - crossing - 4, max(a[1], b[1]) + crossing + 5)
    table = {
        (x, y): costs((a, b), first_come(x, y, crossing), cost) for x, y in product(times, times)
    }
    best_a = {y: min(table[x, y][0] for x in times) for y in times}
    best_b = {x: min(table[x, y][1] for y in times) for x in times}
    stable = [(x, y) for (x, y), own in table.items() if own == [best_a[y], best_b[x]]]
    least = min(sum(table[reports]) for reports in stable)
    return stable, [reports for reports in stable if sum(table[reports]) == least]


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

import math


def fcfs_cost(truth, own, rival, crossing):
    """The expected cost of reporting `own` against `rival` in the paper's game."""
    earliest, desired = truth
    waits = max(own, rival + crossing + 1)
    slots = [own] if own < rival else [waits] if own > rival else [own, waits]
    return sum(math.inf if slot < earliest else (slot - desired) ** 2 for slot in slots) / len(
        slots
    )


def is_fcfs_equilibrium(truths, reports, crossing):
    return all(
        fcfs_cost(truth, own, rival, crossing) <= fcfs_cost(truth, other, rival, crossing)
        for truth, own, rival in zip(truths, reports, reports[::-1], strict=True)
        for other in range(truth[1] - 3 * crossing, truth[1] + 3 * crossing)
    )

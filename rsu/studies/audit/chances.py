"""What a policy makes of a round, over all the ways that its coins can fall."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import permutations
from typing import Any, NamedTuple, NoReturn

from rsu.errors import RunError
from rsu.game.rules import Times
from rsu.scheduling import Policy, Request, Table
from rsu.scheduling.rounds import tried

# Costs are whole numbers weighed by simple fractions, so a smaller gain is only rounding.
LEAST_GAIN = 1e-6


class Chance(NamedTuple):
    """One vehicle's start and payment, in ticks and ticks squared, and how likely they are."""

    probability: float
    start: int
    payment: float = 0.0


Prospect = tuple[Chance, ...]
"""All that may become of one vehicle, in order of start."""


def deviation_cost(vehicle: Times, prospect: Prospect) -> float:
    """The expected squared deviation on true times. It is infinite if a start is out of reach."""
    earliest, desired = vehicle
    if prospect[0].start < earliest:
        return math.inf
    return sum([probability * (start - desired) ** 2 for probability, start, _ in prospect])


def payment_of(prospect: Prospect) -> float:
    return sum([probability * payment for probability, _, payment in prospect])


def burden(vehicle: Times, prospect: Prospect) -> float:
    """What a vehicle wants least of: its cost plus its payment."""
    return deviation_cost(vehicle, prospect) + payment_of(prospect)


def prospects(policy: Policy, requests: Sequence[Request], granted: Table) -> list[Prospect]:
    """Each request's prospect over all orders of the lots. Raises RunError on an unsafe plan."""
    plans = likely_plans(policy, requests, granted)
    if len(plans) == 1:
        return [(Chance(1.0, start, payment),) for start, payment in plans[0]]
    return [
        tuple(Chance(count / len(plans), *end) for end, count in sorted(Counter(ends).items()))
        for ends in zip(*plans, strict=True)
    ]


_Ends = list[tuple[int, float]]
_Seen = list[tuple[int, int]]


class _Lot:
    """A lot that notes each comparison as (smaller, larger), and fails on any other use."""

    __slots__ = ("_index", "_rank", "_seen")

    def __init__(self, index: int, rank: int, seen: _Seen) -> None:
        self._index, self._rank, self._seen = index, rank, seen

    def __lt__(self, other: "_Lot") -> bool:
        less = self._rank < other._rank
        if self is not other:
            self._seen.append((self._index, other._index) if less else (other._index, self._index))
        return less

    def __le__(self, other: "_Lot") -> bool:
        return not other < self

    def _refuse(self) -> NoReturn:
        raise TypeError

    __bool__ = __hash__ = __repr__ = _refuse


def likely_plans(policy: Policy, requests: Sequence[Request], granted: Table) -> list[_Ends]:
    """Equally likely plans, each as a (start, payment) for each request.

    Five lots have 120 orders, but most rounds have no tie. So the policy is run again only for an
    order that would turn one of the comparisons that it made.
    """
    runs: list[tuple[_Seen, _Ends]] = []
    plans = []
    for ranks in permutations(range(len(requests))):
        for seen, known in runs:
            if all(ranks[smaller] < ranks[larger] for smaller, larger in seen):
                plans.append(known)
                break
        else:
            seen = []
            lots = [_Lot(index, rank, seen) for index, rank in enumerate(ranks)]
            try:
                ends = _run(policy, requests, lots, granted)
            except RunError:
                # Either it needs real numbers, or it is at fault and will say so again.
                orders = permutations(range(len(requests)))
                return [_run(policy, requests, order, granted) for order in orders]
            if not seen:
                return [ends]
            runs.append((seen, ends))
            plans.append(ends)
    return plans


def _run(policy: Policy, requests: Sequence[Request], lots: Sequence[Any], granted: Table) -> _Ends:
    drawn = tuple([Request(r[0], r[1], r[2], lot) for r, lot in zip(requests, lots, strict=True)])
    if isinstance(plan := tried(policy, drawn, granted), str):
        times = ", ".join(f"({request.earliest}, {request.desired})" for request in requests)
        raise RunError(f"{plan}. The round's (earliest, desired) were {times}, in ticks")
    payments = [0.0] * len(drawn) if plan.payments is None else map(float, plan.payments)
    return list(zip(plan.starts, payments, strict=True))

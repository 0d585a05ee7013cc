"""Least total cost, and each pays the cost that it puts on the others.

The payments make the truth best only while the optimum is exact. So a large round is cut into
parts by order of arrival, which no reported time can change, and each part is solved exactly
around the slots of those before it.
"""

from collections.abc import Sequence

from rsu.scheduling.optimum import least_cost
from rsu.scheduling.rounds import Plan, Request, Round

PART_SIZE = 5


def plan(round_: Round) -> Plan:
    requests, table = round_
    starts: list[int] = []
    payments = []
    for first in range(0, len(requests), PART_SIZE):
        part = requests[first : first + PART_SIZE]
        best = least_cost(Round(part, table))
        for index in range(len(part)):
            others = [*part[:index], *part[index + 1 :]]
            with_it = _cost(others, best[:index] + best[index + 1 :])
            without_it = with_it and _cost(others, least_cost(Round(others, table)))
            payments.append(with_it - without_it)
        for request, start in zip(part, best, strict=True):
            table.add(request.body, start)
        starts += best
    return Plan(starts, payments)


def _cost(requests: Sequence[Request], starts: Sequence[int]) -> int:
    return sum((start - r.desired) ** 2 for r, start in zip(requests, starts, strict=True))

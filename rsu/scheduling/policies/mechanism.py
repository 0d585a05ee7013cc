"""The paper's mechanism for an isolated pair, and the least total cost for everybody else."""

from rsu.game.rules import pair_rule
from rsu.scheduling.optimum import least_cost
from rsu.scheduling.rounds import Plan, Round, bound_up_with
from rsu.scheduling.table import Table


def plan(round_: Round) -> Plan:
    requests, table = round_
    if len(requests) < 2 or not table.separation.is_one_resource:
        return Plan(least_cost(round_))
    if len(requests) == 2:
        return Plan(_as_pair(round_, 0, 1, table) or least_cost(round_))
    starts = least_cost(round_)
    unseen = set(range(len(requests)))
    while unseen:
        group = bound_up_with(round_, starts, [min(unseen)])
        unseen -= set(group)
        if len(group) == 2:
            around = table.draft()
            for index, request in enumerate(requests):
                if index not in group:
                    around.add(request.body, starts[index])
            if slots := _as_pair(round_, group[0], group[1], around):
                starts[group[0]], starts[group[1]] = slots
    return Plan(starts)


def _as_pair(round_: Round, first: int, second: int, taken: Table) -> tuple[int, int] | None:
    """The pair rule's slots, unless one has a hold or a taken slot is in their way."""
    a, b = round_.requests[first], round_.requests[second]
    if a.body.hold_ms or b.body.hold_ms:
        return None
    outcomes = pair_rule(
        (a.earliest, a.desired), (b.earliest, b.desired), taken.separation.crossing
    )
    if any(taken.first_free(a.body, start) != start for start in outcomes[0]):
        return None
    return outcomes[0] if a.lot < b.lot else outcomes[-1]

"""The least total weighted cost for all that wait. The unit asks again at each report.

So that a long queue cannot stall it, only the most pressing vehicles are planned together. The
others then each take the free slot nearest their wish, and move up as those ahead are granted.
"""

from rsu.scheduling.optimum import least_cost
from rsu.scheduling.rounds import Plan, Round

TOGETHER = 16


def plan(round_: Round) -> Plan:
    requests, table = round_
    if len(requests) <= TOGETHER:
        return Plan(least_cost(round_))
    turns, lane_turns = [], dict[str | None, int]()
    for index, request in enumerate(requests):
        lane, turn = table.separation.lanes[request.body.movement], request.desired
        if lane is not None:
            # A follower's turn cannot come before its leader's.
            turn = lane_turns[lane] = max(turn, lane_turns.get(lane, turn))
        turns.append((turn, index))
    order = [index for _, index in sorted(turns)]
    first = sorted(order[:TOGETHER])
    starts = dict(zip(first, least_cost(Round([requests[i] for i in first], table)), strict=True))
    for index in first:
        table.add(requests[index].body, starts[index])
    for index in order[TOGETHER:]:
        earliest, desired, body, _ = requests[index]
        starts[index] = table.nearest_free(body, earliest, desired)
        table.add(body, starts[index])
    return Plan([starts[index] for index in range(len(requests))])

"""The least total weighted cost for all that wait. The unit asks again at each report.

So that a long queue cannot stall it, only the most pressing vehicles are planned together. The
others then each take the free slot nearest their wish, and move up as those ahead are granted.
That alternates between lanes. So on a layout with zones, whose vehicles queue with real bodies, a
second plan sends the queues as groups, and the cheaper wins.
"""

from collections import defaultdict, deque

from rsu.scheduling.optimum import least_cost
from rsu.scheduling.rounds import Plan, Round

TOGETHER = 16


def plan(round_: Round) -> Plan:
    requests, table = round_
    if len(requests) <= TOGETHER:
        return Plan(least_cost(round_))
    laned = all(table.separation.lanes[request.body.movement] is not None for request in requests)
    grouped = (
        [_in_groups(Round(requests, table.copy()))]
        if laned and table.separation.layout.zones
        else []
    )

    def cost(starts: list[int]) -> float:
        return sum(r.weight * (s - r.desired) ** 2 for r, s in zip(requests, starts, strict=True))

    return Plan(min([_pressing_first(round_), *grouped], key=cost))


def _in_groups(round_: Round) -> list[int]:
    """Always the first of a lane that can go soonest, which is mostly the last one's follower."""
    requests, table = round_
    queues, starts = defaultdict[str | None, deque[int]](deque), [0] * len(requests)
    for index, request in enumerate(requests):
        queues[table.separation.lanes[request.body.movement]].append(index)

    def offer(queue: deque[int]) -> tuple[int, int, deque[int]]:
        earliest, desired, body, _ = requests[queue[0]]
        return table.nearest_free(body, earliest, desired), queue[0], queue

    for _ in requests:
        start, index, queue = min(offer(queue) for queue in queues.values() if queue)
        starts[queue.popleft()] = start
        table.add(requests[index].body, start)
    return starts


def _pressing_first(round_: Round) -> list[int]:
    requests, table = round_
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
    return [starts[index] for index in range(len(requests))]

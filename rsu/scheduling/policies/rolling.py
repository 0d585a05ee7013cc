"""The least total weighted cost for all that wait. The unit asks again at each report.

So that a long queue cannot stall it, only the most pressing vehicles are planned together. The
others then each take the free slot nearest their wish, and move up as those ahead are granted.
That alternates between lanes. So on a layout with zones, whose vehicles queue with real bodies, a
second plan sends the queues as groups, and the cheaper wins.
"""

from functools import cache

from rsu.scheduling.optimum import least_cost
from rsu.scheduling.rounds import Plan, Round, in_turn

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
    """The first of a lane that can go soonest, or a rival of it: whoever holds up the queues least.

    So a long queue keeps the ground while it has a vehicle ready, and a short one fills a gap.
    """
    requests, table = round_
    granted, ticks, starts = table.copy(), table.separation.ticks, [0] * len(requests)
    lanes = [table.separation.lanes[request.body.movement] for request in requests]
    followers, firsts = dict[int, int | None](), dict[str | None, int]()
    for index in reversed(range(len(requests))):
        followers[index], firsts[lanes[index]] = firsts.get(lanes[index]), index

    def offer(index: int) -> int:
        earliest, desired, body, _ = requests[index]
        return table.nearest_free(body, earliest, desired)

    def gap(first: int, second: int) -> int:
        return ticks(requests[first].body, requests[second].body)

    @cache
    def queue_cost(index: int, tick: int) -> float:
        """For this vehicle and those behind it, if no other lane held them up after `tick`."""
        request, follower = requests[index], followers[index]
        start = granted.first_free(request.body, max(tick, request.desired))
        cost = request.weight * (start - request.desired) ** 2
        if follower is None:
            return cost
        return cost + queue_cost(follower, start + gap(index, follower))

    def wait_for(first: int, index: int) -> int:
        held_up = index != first and gap(first, index)
        return max(offers[index], offers[first] + held_up) if held_up else offers[index]

    offers = {index: offer(index) for index in sorted(firsts.values())}
    while offers:
        soonest = min(offers, key=offers.__getitem__)
        rivals = [index for index in offers if wait_for(soonest, index) > offers[index]]
        first = min(
            (soonest, *rivals),
            key=lambda first: sum(queue_cost(index, wait_for(first, index)) for index in offers),
        )
        starts[first] = offers.pop(first)
        table.add(requests[first].body, starts[first])
        offers |= {index: offer(index) for index in offers if gap(first, index)}
        if (follower := followers[first]) is not None:
            offers[follower] = offer(follower)
    return starts


def _pressing_first(round_: Round) -> list[int]:
    requests, table = round_
    order = in_turn(round_, ((request.desired,) for request in requests))
    first = sorted(order[:TOGETHER])
    starts = dict(zip(first, least_cost(Round([requests[i] for i in first], table)), strict=True))
    for index in first:
        table.add(requests[index].body, starts[index])
    for index in order[TOGETHER:]:
        earliest, desired, body, _ = requests[index]
        starts[index] = table.nearest_free(body, earliest, desired)
        table.add(body, starts[index])
    return [starts[index] for index in range(len(requests))]

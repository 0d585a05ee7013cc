"""In order of desired time, each takes the first free slot from that time on."""

from rsu.scheduling.rounds import Plan, Round, in_turn


def plan(round_: Round) -> Plan:
    requests, table = round_
    starts = [0] * len(requests)
    for index in in_turn(round_, ((request.desired, request.lot) for request in requests)):
        _, desired, body, _ = requests[index]
        starts[index] = table.nearest_free(body, desired, desired)
        table.add(body, starts[index])
    return Plan(starts)

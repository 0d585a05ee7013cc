"""A policy of your own: whoever has the least room to come early chooses first.

    rsu simulate --policy examples/policy.py:policy
    rsu audit --policy examples/policy.py:policy --crossing-ms 800

It sounds fair, but a vehicle can claim to have no room, and the audit finds that.
"""

from rsu.scheduling import Plan, Policy, Round


def plan(round_: Round) -> Plan:
    requests, table = round_
    lanes = [table.separation.lanes[request.body.movement] for request in requests]
    waiting = list(range(len(requests)))
    starts = [0] * len(requests)
    while waiting:
        # Requests are in order of arrival, and nobody may pass the vehicle ahead in its lane.
        heads = [
            index
            for place, index in enumerate(waiting)
            if lanes[index] is None or all(lanes[i] != lanes[index] for i in waiting[:place])
        ]
        turn = min(
            heads, key=lambda i: (requests[i].desired - requests[i].earliest, requests[i].lot)
        )
        earliest, desired, body, _ = requests[turn]
        starts[turn] = table.nearest_free(body, earliest, desired)
        table.add(body, starts[turn])
        waiting.remove(turn)
    return Plan(starts)


policy = Policy("least-slack", plan)

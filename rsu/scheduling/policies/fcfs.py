"""In order of desired time, each takes the first free slot from that time on."""

from rsu.scheduling.rounds import Plan, Round


def plan(round_: Round) -> Plan:
    requests, table = round_
    turns = []
    lane_turns: dict[str, tuple[int, int]] = {}
    for index, request in enumerate(requests):
        turn = (request.desired, request.lot)
        if (lane := table.separation.lanes[request.body.movement]) is not None:
            # A follower's turn cannot come before its leader's.
            turn = lane_turns[lane] = max(turn, lane_turns.get(lane, turn))
        turns.append((turn, index))
    starts = [0] * len(requests)
    for _, index in sorted(turns):
        _, desired, body, _ = requests[index]
        starts[index] = table.nearest_free(body, desired, desired)
        table.add(body, starts[index])
    return Plan(starts)

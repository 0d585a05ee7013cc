"""In order of first arrival, each takes the free slot nearest its desired time.

What is left for a vehicle does not depend on its report, so no lie in a round can pay.
"""

from rsu.scheduling.rounds import Plan, Round


def plan(round_: Round) -> Plan:
    requests, table = round_
    starts = []
    for earliest, desired, body, _ in requests:
        starts.append(table.nearest_free(body, earliest, desired))
        table.add(body, starts[-1])
    return Plan(starts)

"""The yardstick for the price of anarchy: a planner that knows all true times in advance."""

from collections.abc import Sequence

from rsu.protocol.times import on_grid
from rsu.scheduling import Request, Round, Separation, Table, least_cost
from rsu.settings import Settings
from rsu.trips import Trip

_LOOK_AHEAD = 16
_STEP = 4


def foresight_starts(settings: Settings, trips: Sequence[Trip]) -> list[int]:
    """Safe starts in ms for `trips`, which are in order of desired time.

    It plans the next few vehicles together, keeps the first of those slots, and moves on. So its
    cost bounds the optimum from above, and is near it unless queues are long.
    """
    separation = Separation(settings.layout, settings.tick_ms, settings.crossing_ms)
    requests = [
        Request(
            *on_grid(trip.earliest_ms, trip.desired_ms, settings.tick_ms),
            separation.body(trip.movement, trip.length_m, trip.speed_mps),
        )
        for trip in trips
    ]
    table, starts, waiting, seen = Table(separation), [0] * len(trips), list[int](), 0
    while waiting or seen < len(trips):
        joining = range(seen, min(seen + _LOOK_AHEAD - len(waiting), len(trips)))
        waiting, seen = [*waiting, *joining], joining.stop
        plan = least_cost(Round([requests[index] for index in waiting], table.draft()))
        for start, index in sorted(zip(plan, waiting, strict=True))[:_STEP]:
            table.add(requests[index].body, start)
            starts[index] = start * settings.tick_ms
            waiting.remove(index)
    return starts

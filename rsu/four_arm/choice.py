"""Which lane a trip takes, where its movement can be made from several."""

import math
import re
from collections.abc import Iterable, Iterator

from rsu.layout import Layout
from rsu.trips import Trip

_NUMBERED = re.compile(r"(.+)-[0-9]")
_HEADWAY_MS = 2000


def lane_choices(layout: Layout) -> dict[str, list[str]]:
    """Such as `north-straight`, if the layout has `north-straight-1` and `north-straight-2`."""
    choices: dict[str, list[str]] = {}
    for name in layout.movements if layout.spec else ():
        if (match := _NUMBERED.fullmatch(name)) and match[1] not in layout.movements:
            choices.setdefault(match[1], []).append(name)
    return choices


def in_lanes(trips: Iterable[Trip], layout: Layout) -> Iterator[Trip]:
    """Each of these trips, in order of time, takes the lane whose queue would clear soonest."""
    choices = lane_choices(layout)
    lanes = {name: movement.lane for name, movement in layout.movements.items()}
    free_ms = dict.fromkeys(lanes.values(), -math.inf)
    for trip in trips:
        name = trip.movement or ""
        if name in choices:
            name = min(choices[name], key=lambda choice: free_ms[lanes[choice]])
        if name in lanes:
            free_ms[lanes[name]] = max(free_ms[lanes[name]], trip.desired_ms) + _HEADWAY_MS
        yield trip._replace(movement=name) if trip.movement in choices else trip

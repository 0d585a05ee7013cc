"""What a driver knows by looking: who has the right of way, and how long others take to pass."""

import math
from functools import lru_cache
from itertools import pairwise

from rsu.layout import Movement
from rsu.scheduling import Body, Separation
from rsu.trips import Trip

_TURN_RAD = math.radians(30)


class Sight:
    """`rank` is by movement, and the lower goes first: people on foot, then those who go straight,
    then the shorter turn. Where a layout has no paths, all drivers are equal."""

    def __init__(self, separation: Separation) -> None:
        self._separation, self._ways = separation, separation.layout.movements
        self.path_m = {
            name: sum(math.dist(*leg) for leg in pairwise(way.path))
            for name, way in self._ways.items()
        }
        self.rank = {
            name: -1.0 if way.crossing else round(self.path_m[name], 1) * _turns(way)
            for name, way in self._ways.items()
        }
        self.gap_ms = lru_cache(maxsize=1 << 16)(self._gap_ms)
        self.across_ms = lru_cache(maxsize=1 << 12)(self._across_ms)

    def on_foot(self, body: Body) -> bool:
        return self._ways[body.movement].crossing

    def body(self, trip: Trip) -> Body:
        """As it goes by a lamp: a driver is no faster than its movement's usual vehicle."""
        body = self._separation.body(trip.movement, trip.length_m, trip.speed_mps)
        way = self._ways[body.movement]
        if way.crossing:
            return Body(body.movement, 0.0, trip.speed_mps or way.speed_mps)
        return body._replace(speed_mps=min(body.speed_mps, way.speed_mps))

    def slower_ms(self, body: Body) -> int:
        """How much longer it takes than the usual vehicle, for which the lights hold ground."""
        return max(0, self.across_ms(body) - self.across_ms(self._separation.body(body.movement)))

    def _across_ms(self, body: Body) -> int:
        if self.on_foot(body):
            return math.ceil(1000 * self.path_m[body.movement] / body.speed_mps)
        return self._separation.duration_ms(body)

    def _gap_ms(self, first: Body, second: Body) -> int:
        """How long after the first the second may cross its line. It is 0 if they never meet."""
        gap_ms = self._separation.ticks(first, second) * self._separation.tick_ms
        if gap_ms and self.on_foot(first):
            return 0 if self.on_foot(second) else self.across_ms(first)
        return gap_ms


def _turns(way: Movement) -> bool:
    legs = [complex(*b) - complex(*a) for a, b in pairwise(way.path) if a != b]
    if not legs:
        return False
    bend = legs[-1] / legs[0]
    return abs(math.atan2(bend.imag, bend.real)) > _TURN_RAD

"""What a vehicle on a slot sees of people, and of vehicles that go by the lamps.

The unit keeps their ground clear for as long as the detectors see them. This is for the vehicle
that is past stopping when one of them turns out to be slow.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

from rsu.sumo.passers import Passer, Passers
from rsu.sumo.zones import Passage, Shared, Site
from vehicle_agents.sumo.crossing import Crossing, Promise, Wait
from vehicle_agents.sumo.motion import stopping_m, time_over

_GUARD_S = 0.3
_STANDING_MPS = 0.5
# SUMO's drivers stop this far before a red lamp.
_STOP_GAP_M = 1.0


class Bystanders:
    """`by_lamp` says whether a vehicle that is yet to enter goes by the lamps."""

    def __init__(
        self, api: Any, site: Site, passers: Passers, by_lamp: Callable[[str], bool]
    ) -> None:
        self._api, self._site, self._passers, self._by_lamp = api, site, passers, by_lamp
        self._swept: dict[str, list[tuple[str, float, Shared]]] = {}
        self._zones: dict[tuple[str, str], list[Shared]] = {}

    def danger_m(self, crossing: Crossing, promise: Promise, ahead_s: float) -> float:
        """Where it would first meet one, if anywhere. Its slot starts `ahead_s` from now."""
        car = crossing.car

        def arrives_s(past_m: float) -> float:
            gap_m = crossing.line_m + past_m - car.odometer_m
            soonest_s = time_over(gap_m, car.speed, car.accel, car.max_speed)
            return max(ahead_s + past_m / promise.speed_mps, soonest_s)

        met = list(self._at_lines(crossing.passage, arrives_s))
        if crossing.start_s is not None:
            met += self._inside(crossing, arrives_s)
        past_m, name = min((m for m in met if m[0] > crossing.past_line_m), default=(math.inf, ""))
        if name:
            crossing.waits_for = Wait(name, "would hit")
        return crossing.line_m + past_m

    def _inside(
        self, crossing: Crossing, arrives_s: Callable[[float], float]
    ) -> Iterator[tuple[float, str]]:
        for walker in self._passers.walkers.values():
            if span := crossing.passage.walks.get(walker.crosswalk.lane):
                left_m = walker.crosswalk.length_m - walker.walked_m
                if left_m > walker.speed * (arrives_s(span[0]) - _GUARD_S):
                    yield span[0], walker.name
        for other in self._passers.vehicles.values():
            if not other.by_lamp or other.entry == crossing.course.way.entry:
                continue
            braking = min(0.0, self._api.vehicle.getAcceleration(other.name))
            for zone in self._zones_with(crossing.passage, other):
                waits = other.speed < _STANDING_MPS and other.past_m < zone.other_enters_m
                if waits and not crossing.can_stop:
                    continue  # It yields to a vehicle in the junction, so both would wait for ever.
                left_m = zone.other_leaves_m + other.length_m - other.past_m
                leaves_s = time_over(left_m, other.speed, braking, 0.0)
                if left_m > 0 and leaves_s + _GUARD_S > arrives_s(zone.enters_m):
                    yield zone.enters_m, other.name

    def _zones_with(self, passage: Passage, other: Passer) -> list[Shared]:
        """With its way, and with those beside it, since it may change lane at any time."""
        if (key := (passage.name, other.way.name)) not in self._zones:
            edges = {stretch.edge for stretch in other.way.inside}
            self._zones[key] = [
                zone
                for name, zones in passage.shared.items()
                if any(stretch.edge in edges for stretch in self._site.passages[name].way.inside)
                for zone in zones
            ]
        return self._zones[key]

    def _at_lines(
        self, passage: Passage, arrives_s: Callable[[float], float]
    ) -> Iterator[tuple[float, str]]:
        """Those that stand at a red lamp where a turning vehicle sweeps, or soon will."""
        if passage.name not in self._swept:
            self._swept[passage.name] = [
                (entry.lane, entry.length_m, zone)
                for name, zones in passage.shared.items()
                for entry in [self._site.passages[name].way.entry]
                for zone in zones
                if zone.other_enters_m < -_STOP_GAP_M
            ]
        vehicles = self._api.vehicle
        for lane, length_m, zone in self._swept[passage.name]:
            for name in filter(self._by_lamp, self._api.lane.getLastStepVehicleIDs(lane)[-1:]):
                speed, gone_s = vehicles.getSpeed(name), arrives_s(zone.leaves_m) + 2
                reach_m = speed * gone_s + stopping_m(speed, vehicles.getDecel(name))
                if vehicles.getLanePosition(name) - length_m + reach_m > zone.other_enters_m:
                    yield zone.enters_m, name

"""What a vehicle on a slot sees of people, and of vehicles that go by the lamps.

The unit keeps their ground clear for as long as the detectors see them. This is for the vehicle
that is past stopping when one of them turns out to be slow.
"""

import cmath
import math
from collections.abc import Callable, Iterator
from typing import Any

from rsu.sumo.passers import Passer, Passers
from rsu.sumo.zones import Brushed, Passage, Shared, Site
from vehicle_agents.sumo.crossing import Crossing, Promise, Wait
from vehicle_agents.sumo.motion import stopping_m, time_over

_GUARD_S = 0.3
_STANDING_MPS = 0.5
# SUMO's drivers stop this far before a red lamp.
_STOP_GAP_M = 1.0
# How far a person reaches from its place, how far it may veer in a metre, and for how long its way
# is foreseen.
_BODY_M, _VEER, _FORESIGHT_S = 0.4, 0.4, 6.0


class Bystanders:
    """`by_lamp` says whether a vehicle that is yet to enter goes by the lamps."""

    def __init__(
        self, api: Any, site: Site, passers: Passers, by_lamp: Callable[[str], bool]
    ) -> None:
        self._api, self._site, self._passers, self._by_lamp = api, site, passers, by_lamp
        self._swept: dict[str, list[tuple[Passage, Shared]]] = {}
        junction = site.junction
        ends = (end for way in junction.ways for end in (way.entry, way.exit))
        self._footways = sorted({each.edge for each in (*junction.kerbs, *ends)})
        self._centre = complex(*junction.centre)
        corners = (point for kerb in junction.kerbs for point in kerb.shape)
        self._radius_m = 10 + max((math.dist(p, junction.centre) for p in corners), default=0)
        self._seen: tuple[float, list[tuple[str, complex, complex, float]]] = (math.nan, [])
        self._zones: dict[tuple[str, str], list[Shared]] = {}

    def danger_m(self, crossing: Crossing, promise: Promise, ahead_s: float) -> float:
        """Where it would first meet one, if anywhere. Its slot starts `ahead_s` from now."""
        car = crossing.car

        def arrives_s(past_m: float) -> float:
            gap_m = crossing.line_m + past_m - car.odometer_m
            soonest_s = time_over(gap_m, car.speed, car.accel, car.max_speed)
            return max(ahead_s + past_m / promise.speed_mps, soonest_s)

        met = list(self._at_lines(crossing.passage, arrives_s))
        if crossing.passage.brushed is not None:
            met += self._on_kerbs(crossing, crossing.passage.brushed, arrives_s)
        if crossing.start_s is not None:
            met += self._inside(crossing, arrives_s)
        past_m, name = min((m for m in met if m[0] > crossing.past_line_m), default=(math.inf, ""))
        if name:
            crossing.waits_for = Wait(name, "would hit")
        return crossing.line_m + past_m

    def _on_kerbs(
        self, crossing: Crossing, brushed: Brushed, arrives_s: Callable[[float], float]
    ) -> Iterator[tuple[float, str]]:
        """Those who stand where its flank cuts a corner, or are walking there."""
        gone_s = arrives_s(brushed.last_m.max() + crossing.car.length_m) + _GUARD_S
        gone_s = min(gone_s, _FORESIGHT_S)
        for name, place, heading, speed in self._people():
            if crossing.past_line_m > 0 and max(speed, crossing.car.speed / 4) < _STANDING_MPS:
                continue  # It creeps past, since the person may be waiting for it to be gone.
            seen = (brushed.points - place) / heading
            along_m = seen.real.clip(0, speed * gone_s)
            if (near := abs(seen - along_m) < _BODY_M + _VEER * along_m).any():
                yield brushed.first_m[near].min(), name

    def _people(self) -> list[tuple[str, complex, complex, float]]:
        """Each who is at a kerb or near one: a place, a heading and a speed."""
        if (now_s := self._api.simulation.getTime()) != self._seen[0]:
            people, on_edge, found = self._api.person, self._api.edge.getLastStepPersonIDs, []
            for name in (name for edge in self._footways for name in on_edge(edge)):
                place = complex(*people.getPosition(name))
                if abs(place - self._centre) < self._radius_m and not people.getVehicle(name):
                    heading = cmath.rect(1, math.radians(90 - people.getAngle(name)))
                    found.append((name, place, heading, people.getSpeed(name)))
            self._seen = now_s, found
        return self._seen[1]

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
            # SUMO's drivers yield to one that entered before them, so both would wait for ever.
            stands = other.speed < _STANDING_MPS and not crossing.can_stop
            yields = stands or other.start_ms / 1000 > (crossing.start_s or math.inf)
            for zone in self._zones_with(crossing.passage, other, beside=not yields):
                if yields and other.past_m < zone.other_enters_m:
                    continue
                left_m = zone.other_leaves_m + other.length_m - other.past_m
                leaves_s = time_over(left_m, other.speed, braking, 0.0)
                if left_m > 0 and leaves_s + _GUARD_S > arrives_s(zone.enters_m):
                    yield zone.enters_m, other.name

    def _zones_with(self, passage: Passage, other: Passer, *, beside: bool) -> list[Shared]:
        """With its way, and perhaps with those `beside` it, into which it may change lane."""
        if not beside and (own := self._site.passage(other.way, other.length_m, other.width_m)):
            return passage.shared.get(own.name, [])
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
                (self._site.passages[name], zone)
                for name, zones in passage.shared.items()
                for zone in zones
                if zone.other_enters_m < -_STOP_GAP_M
            ]
        vehicles = self._api.vehicle
        for other, zone in self._swept[passage.name]:
            lane, length_m = other.way.entry.lane, other.way.entry.length_m
            for name in filter(self._by_lamp, self._api.lane.getLastStepVehicleIDs(lane)[-1:]):
                size = vehicles.getLength(name), vehicles.getWidth(name)
                if self._site.passage(other.way, *size) is not other:
                    continue
                speed, gone_s = vehicles.getSpeed(name), arrives_s(zone.leaves_m) + 2
                reach_m = speed * gone_s + stopping_m(speed, vehicles.getDecel(name))
                if vehicles.getLanePosition(name) - length_m + reach_m > zone.other_enters_m:
                    yield zone.enters_m, name

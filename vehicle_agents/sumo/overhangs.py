"""Lanes that are drawn shorter than SUMO counts them.

A long vehicle's body there reaches back past its tail's place on the lane, which is all that SUMO's
followers keep their distance from. At the lane's start it juts into the lanes that fan out there.
"""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from rsu.sumo.zones import CAR_LENGTH_M
from vehicle_agents.sumo.car import Car
from vehicle_agents.sumo.driver import Approaches
from vehicle_agents.sumo.motion import stopping_m

_DRAWN_SHARE = 0.93
_GAP_M = 1.0


class Overhangs:
    def __init__(self, api: Any, place: Approaches, cars: Mapping[str, Car]) -> None:
        self._api, self._place, self._cars = api, place, cars
        entries = dict.fromkeys(way.entry for way in place.radio.site.junction.ways)
        drawn_m = {lane: sum(math.dist(*leg) for leg in pairwise(lane.shape)) for lane in entries}
        self.lanes = [
            (lane, lane.length_m / drawn_m[lane])
            for lane in entries
            if CAR_LENGTH_M < drawn_m[lane] < _DRAWN_SHARE * lane.length_m
        ]

    def mark(self) -> None:
        """Tell each steered vehicle where it must be able to stop."""
        vehicles, bodies = self._api.vehicle, []
        for lane, stretch in self.lanes:
            for name in self._api.lane.getLastStepVehicleIDs(lane.lane):
                if (car := self._cars[name]).length_m > CAR_LENGTH_M:
                    tail_m = vehicles.getLanePosition(name) - stretch * car.length_m
                    bodies.append((lane, tail_m, stopping_m(vehicles.getSpeed(name), car.decel)))
        for driver in self._place.drivers.values():
            driver.keep_off_m = math.inf
            if not bodies or driver.applicant is None:
                continue
            own = driver.applicant.crossing.course.way.entry
            start_m = driver.line_m - own.length_m
            for lane, tail_m, rolls_m in bodies:
                in_way = lane == own or (lane.edge == own.edge and tail_m + rolls_m < 0)
                if in_way and driver.car.odometer_m < start_m + tail_m:
                    driver.keep_off_m = min(driver.keep_off_m, start_m + tail_m + rolls_m - _GAP_M)

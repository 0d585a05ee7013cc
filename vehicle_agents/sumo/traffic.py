"""All the vehicles of a run, a step at a time."""

import math
import random
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from rsu.trips import Trip
from vehicle_agents.mix import Mix
from vehicle_agents.sumo.applicant import BACKLOG_S, Applicant
from vehicle_agents.sumo.car import Car
from vehicle_agents.sumo.course import Roads
from vehicle_agents.sumo.crossing import Crossing
from vehicle_agents.sumo.driver import Driver
from vehicle_agents.sumo.lookout import Lookout
from vehicle_agents.sumo.station import Station

# The share of the layout's margin by which a vehicle may be late and still use its slot.
_LATE_SHARE = 0.4
_SLOW_MPS = 3.0


class Approaches:
    """The vehicles around one junction. Without `slots` they cross as if it were empty."""

    def __init__(self, api: Any, station: Station, cars: Mapping[str, Car], *, slots: bool) -> None:
        self.station, self.slots = station, slots
        self.drivers: dict[str, Driver] = {}
        self.leaving: list[Applicant] = []
        self._api = api
        self._tolerance_s = max(0.1, _LATE_SHARE * station.site.layout.margin_ms / 1000)
        self.lookout = Lookout(api, station.site, cars, self._tolerance_s)
        # By lane, and by edge: how far before the line turning vehicles sweep over it.
        self.keep_back_m: dict[str, float] = defaultdict(float)
        for passage in station.site.passages.values():
            for key in (passage.way.entry.lane, passage.way.entry.edge):
                self.keep_back_m[key] = max(self.keep_back_m[key], -passage.gate_m)

    def negotiate(self, now_s: float) -> None:
        """Let each vehicle, from the front of its lane backwards, report or give up its slot."""
        queues: dict[str, list[tuple[Driver, Applicant]]] = defaultdict(list)
        merging, granted = [], [applicant.crossing for applicant in self.leaving]
        intruders = {}
        for driver in self.drivers.values():
            if (applicant := driver.applicant) is not None:
                queues[applicant.crossing.course.way.entry.lane].append((driver, applicant))
                granted.append(applicant.crossing)
            elif driver.wanted_lane is not None and driver.car.speed < _SLOW_MPS:
                merging.append(driver)
            if (intrusion := driver.intrusion) is not None:
                intruders[driver.car.name] = intrusion
        granted = [crossing for crossing in granted if crossing.start_s is not None]
        self.lookout.scan(now_s, granted, intruders)
        backed_up = any((crossing.start_s or 0) > now_s + BACKLOG_S for crossing in granted)
        for lane, queue in queues.items():
            queue.sort(key=lambda pair: -pair[1].crossing.past_line_m)
            leader = None
            for _, applicant in queue:
                applicant.review(now_s, leader, self._tolerance_s)
                leader = applicant
            leader = None
            folded_m = max((_folded_m(gone.crossing, lane) for gone in self.leaving), default=0.0)
            for index, (driver, applicant) in enumerate(queue):
                driver.yield_at_m = _behind_merging(driver, merging) if merging else math.inf
                if folded_m:
                    behind_m = driver.line_m - folded_m - driver.car.min_gap_m
                    driver.yield_at_m = min(driver.yield_at_m, behind_m)
                folded_m = max(folded_m, _folded_m(applicant.crossing, lane))
                if (
                    (leader is None or leader.answered or leader.crossing.past_line_m > 0)
                    and applicant.may_apply(now_s)
                    and driver.yield_at_m == math.inf
                    and all(follower.absent for _, follower in queue[index + 1 :])
                    and not self._is_blocked(driver, lane)
                ):
                    applicant.apply(now_s, leader, backed_up)
                leader = applicant

    def _is_blocked(self, driver: Driver, lane: str) -> bool:
        """Whether a vehicle that is not in the queue for `lane` holds it up before the line."""
        car = driver.car
        ahead_m = driver.line_m - car.odometer_m
        name, gap_m = self._api.vehicle.getLeader(car.name, ahead_m) or ("", 0.0)
        if not name or gap_m + car.min_gap_m >= ahead_m:
            return False
        if (other := self.drivers.get(name)) is not None:
            if other.applicant is None:
                return True
            ahead = other.applicant.crossing
            if ahead.past_line_m > 0 or ahead.course.way.entry.lane == lane:
                return False
        return bool(self._api.vehicle.getSpeed(name) < _SLOW_MPS)


def _folded_m(crossing: Crossing, lane: str) -> float:
    """How much of `lane` a vehicle needs to itself until it has turned."""
    return crossing.car.length_m * (crossing.folds and crossing.course.way.entry.lane == lane)


def _behind_merging(driver: Driver, merging: Sequence[Driver]) -> float:
    """Where to stop so as to let in a vehicle that waits for this lane. Infinite if none does."""
    car, nearest_m = driver.car, math.inf
    for other in merging:
        if other.wanted_lane == car.lane:
            tail_m = driver.line_m - (other.line_m - other.car.odometer_m) - other.car.length_m
            stop_m = tail_m - car.min_gap_m - 1
            if stop_m - car.odometer_m >= car.speed**2 / (2 * car.decel) - 0.5:
                nearest_m = min(nearest_m, stop_m)
    return nearest_m


class Traffic:
    """Call `step` after each step of SUMO's, with the unit's time."""

    def __init__(
        self, api: Any, stations: Sequence[Station], mix: Mix, seed: int, *, slots: bool = True
    ) -> None:
        self._api, self._mix = api, mix
        self._rng = random.Random(f"mix/{seed}")
        self._cars: dict[str, Car] = {}
        self._drivers: dict[str, Driver] = {}
        self._places = [Approaches(api, station, self._cars, slots=slots) for station in stations]
        lookouts = [place.lookout for place in self._places]
        for lookout in lookouts:
            lookout.neighbours = lookouts
        self._by_edge = {
            way.entry.edge: place
            for place in self._places
            for way in place.station.site.junction.ways
        }
        self._roads = Roads(api, [way for s in stations for way in s.site.junction.ways])
        junctions = (station.site.junction for station in stations)
        self._signals = {junction.signal for junction in junctions if junction.signal}
        self._steps = 0
        self._show_green()

    def step(self, now_ms: int) -> None:
        simulation, now_s = self._api.simulation, now_ms / 1000
        for place in self._places:
            place.station.advance(now_ms)
        arrived = simulation.getArrivedIDList()
        for name in (*simulation.getStartingTeleportIDList(), *arrived):
            if (driver := self._drivers.pop(name, None)) is not None:
                driver.vanish()
                if name not in arrived:
                    driver.drive(now_s)
        for name in arrived:
            self._cars.pop(name, None)
        for name in (*simulation.getDepartedIDList(), *simulation.getEndingTeleportIDList()):
            if name not in arrived:
                car = self._cars[name] = self._cars.get(name) or Car(self._api, name)
                strategy = self._mix.pick(Trip(name, 0, 0), self._rng)
                self._drivers[name] = Driver(self._api, car, self._roads, self._by_edge, strategy)
        awake = [driver for driver in self._drivers.values() if driver.wake_s <= now_s]
        for driver in awake:
            driver.observe(now_s)
        for place in self._places:
            if place.slots:
                place.negotiate(now_s)
        for driver in awake:
            driver.drive(now_s)
        self._show_green()

    def _show_green(self) -> None:
        """SUMO checks for collisions only at a regulated junction, so the signal stays, all green.
        A scenario's timetable can switch its programme back at any time."""
        lights = self._api.trafficlight
        for signal in self._signals:
            state = lights.getRedYellowGreenState(signal)
            if state.strip("G") or lights.getProgram(signal) != "online":
                lights.setRedYellowGreenState(signal, "G" * len(state))

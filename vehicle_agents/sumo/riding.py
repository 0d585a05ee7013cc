"""When a connected vehicle goes by the lamps like anybody else, and what comes of all who do.

It cannot keep a slot behind a vehicle that will stop at red, and it needs none at green. Then it
rides: it takes back its report, and SUMO's own driver has it. Once nobody is in its way and its
lamp has turned, it may report again.
"""

from typing import Any

from rsu.sumo.junctions import topic_name
from rsu.sumo.passers import Passer, Walker
from rsu.sumo.wayside import Wayside
from rsu.trips import BY_LAMP, PEDESTRIAN, UNCONNECTED, Outcome, Trip
from vehicle_agents.sumo.bystanders import Bystanders
from vehicle_agents.sumo.driver import Approaches, Driver
from vehicle_agents.sumo.motion import stopping_m

_RIDER = "honest"
_SPARE_M = 0.5


class Riding:
    """For one junction with lamps. `drivers` has every connected vehicle of the run."""

    def __init__(
        self, api: Any, place: Approaches, wayside: Wayside, drivers: dict[str, Driver]
    ) -> None:
        self._api, self._place, self._drivers = api, place, drivers
        self._signals = set(place.radio.site.junction.signals.values())
        bystanders = Bystanders(api, place.radio.site, wayside.passers, self._by_lamp)
        place.lamps, place.lookout.others = wayside.passers.watches_vehicles, bystanders.danger_m
        wayside.passers.by_lamp = self._by_lamp
        wayside.passers.on_out.append(self._score)

    def choose(self, now_s: float) -> None:
        """Call it once the vehicles have looked around, and before they report."""
        if not (self._place.lamps and self._place.slots):
            return
        drivers = (d for d in self._place.drivers.values() if d.wake_s <= now_s)
        for driver in sorted(drivers, key=lambda d: d.line_m - d.car.odometer_m):
            car, applicant = driver.car, driver.applicant
            ahead_m = driver.line_m - car.odometer_m
            if applicant is None:
                can_stop = stopping_m(car.speed, 0.9 * car.decel) + _SPARE_M < ahead_m
                driver.riding = not can_stop or self._follows(driver) or self._has_green(driver)
            elif applicant.crossing.start_s is not None:
                if applicant.crossing.can_stop and self._follows(driver):
                    driver.ride()
            elif self._follows(driver) or self._has_green(driver):
                driver.ride()
            elif applicant.told_to_wait:
                # The wait will probably end with a green, which a run-up would waste.
                applicant.crossing.choose_hold(driver.line_m, 0.0)

    def _by_lamp(self, name: str) -> bool:
        return name not in self._drivers or self._drivers[name].applicant is None

    def _follows(self, driver: Driver) -> bool:
        """Whether one that goes by the lamps is between it and the line."""
        car = driver.car
        ahead_m = driver.line_m - car.odometer_m
        name, gap_m = self._api.vehicle.getLeader(car.name, ahead_m) or ("", 0.0)
        if not name or gap_m + car.min_gap_m + self._api.vehicle.getLength(name) >= ahead_m:
            return False
        return name not in self._drivers or self._drivers[name].riding

    def _has_green(self, driver: Driver) -> bool:
        lamps = self._api.vehicle.getNextTLS(driver.car.name)
        return next(
            (state in "Gg" for signal, _, _, state in lamps if signal in self._signals), False
        )

    def _score(self, now_ms: int, who: Passer | Walker) -> None:
        radio = self._place.radio
        if isinstance(who, Walker):
            strategy, movement = PEDESTRIAN, who.crosswalk.name
        elif who.by_lamp:
            strategy = _RIDER if who.name in self._drivers else UNCONNECTED
            passage = radio.site.passage(who.way, who.length_m, who.width_m)
            movement = who.way.name if passage is None else passage.name
        else:
            return
        due_ms = who.start_ms - who.waited_ms
        trip = Trip(topic_name(who.name), due_ms, due_ms, movement)
        outcome = Outcome(trip, strategy, due_ms, due_ms, 0, who.start_ms, now_ms, reason=BY_LAMP)
        for tell in radio.on_outcome:
            tell(now_ms, outcome._replace(intersection=radio.channel.intersection))

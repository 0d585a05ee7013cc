"""When a connected vehicle goes by the lamps like anybody else, and what comes of all who do.

It cannot keep a slot behind a vehicle that will stop at red, it needs none at green, and it gets
none while another lane's green holds its ground. Then it rides: it takes back its report, and
SUMO's own driver has it. Once all that is over, it may report again.
"""

from typing import Any

from rsu.heads import Heads
from rsu.sumo.junctions import topic_name
from rsu.sumo.passers import Passer, Walker
from rsu.sumo.wayside import Wayside
from rsu.trips import BY_LAMP, PEDESTRIAN, UNCONNECTED, Outcome, Trip
from vehicle_agents.sumo.bystanders import Bystanders
from vehicle_agents.sumo.driver import Approaches, Driver
from vehicle_agents.sumo.motion import stopping_m

_RIDER = "honest"
# It asks for a slot only with this much road to spare, beyond what it needs to stop. A grant from
# further off would stand in the way of a driver whom the detectors have yet to see.
_LEAST_SPARE_M, _MOST_SPARE_M = 0.5, 50.0


class Riding:
    """For one junction with lamps. `drivers` has every connected vehicle of the run."""

    def __init__(
        self, api: Any, place: Approaches, wayside: Wayside, drivers: dict[str, Driver]
    ) -> None:
        self._api, self._place, self._drivers = api, place, drivers
        self._wayside = wayside
        heads = Heads(place.radio.site.layout)
        lanes = {name: movement.lane for name, movement in heads.layout.movements.items()}
        self._shuts = {
            head: set() if heads.is_walk(head) else {lanes[name] for name in heads.shuts[head]}
            for head in heads.names
        }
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
            spare_m = driver.line_m - car.odometer_m - stopping_m(car.speed, 0.9 * car.decel)
            if applicant is not None and applicant.crossing.start_s is not None:
                if applicant.crossing.can_stop and self._follows(driver):
                    driver.ride()
            elif driver.riding and not _LEAST_SPARE_M < spare_m < _MOST_SPARE_M:
                continue
            elif self._is_shut_out(driver) or self._follows(driver) or self._has_green(driver):
                driver.ride()
            else:
                driver.riding = False

    def _is_shut_out(self, driver: Driver) -> bool:
        """Whether a green whose end is not yet known leaves its lane no slot."""
        entry, shuts = driver.entry, self._shuts
        return entry is not None and any(entry.name in shuts[h] for h in self._wayside.open_heads)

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

"""All the vehicles of a run, a step at a time."""

import random
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from rsu.sumo.wayside import Wayside
from rsu.trips import Trip
from vehicle_agents.mix import Mix
from vehicle_agents.sumo.car import Car
from vehicle_agents.sumo.course import Roads
from vehicle_agents.sumo.driver import Approaches, Driver, Stall
from vehicle_agents.sumo.jams import Jam, find_jams
from vehicle_agents.sumo.overhangs import Overhangs
from vehicle_agents.sumo.queues import negotiate
from vehicle_agents.sumo.radio import Radio
from vehicle_agents.sumo.riding import Riding
from vehicle_agents.sumo.senses import EXACT, Senses
from vehicle_agents.trouble import Trouble


class Drivers:
    """Call `step` after each step of SUMO's, with the unit's time.

    `waysides` are by the junctions that have lamps. One that is not connected is never steered.
    """

    def __init__(
        self,
        api: Any,
        radios: Sequence[Radio],
        mix: Mix,
        seed: int,
        trouble: Trouble,
        *,
        waysides: Mapping[str, Wayside],
        is_connected: Callable[[str], bool],
        slots: bool = True,
        senses: Senses = EXACT,
    ) -> None:
        self._api, self._mix, self._trouble = api, mix, trouble
        self._senses, self._seed = senses, seed
        self._stall_rng = random.Random(f"stalls/{seed}")
        self._rng = random.Random(f"mix/{seed}")
        self._cars: dict[str, Car] = {}
        self._drivers: dict[str, Driver] = {}
        self._places = [Approaches(api, radio, self._cars, slots=slots) for radio in radios]
        lookouts = [place.lookout for place in self._places]
        for lookout in lookouts:
            lookout.neighbours = lookouts
        self._by_edge = {
            way.entry.edge: place
            for place in self._places
            for way in place.radio.site.junction.ways
        }
        ways = [way for radio in radios for way in radio.site.junction.ways]
        keep_back_m = {key: m for place in self._places for key, m in place.keep_back_m.items()}
        self._roads = Roads(api, ways, keep_back_m)
        self._is_connected = is_connected
        overhangs = (Overhangs(api, place, self._cars) for place in self._places if slots)
        self._overhangs = [each for each in overhangs if each.lanes]
        self._ridings = [
            Riding(api, place, wayside, self._drivers)
            for place in self._places
            if (wayside := waysides.get(place.radio.site.junction.id))
        ]

    def step(self, now_ms: int) -> None:
        simulation, now_s = self._api.simulation, now_ms / 1000
        for place in self._places:
            place.radio.advance(now_ms)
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
                if name not in self._cars:
                    senses = self._senses if self._is_connected(name) else EXACT
                    self._cars[name] = Car(self._api, name, senses, self._seed)
                car = self._cars[name]
                if not self._is_connected(name):
                    continue
                strategy = self._mix.pick(Trip(name, 0, 0), self._rng)
                self._drivers[name] = Driver(
                    self._api, car, self._roads, self._by_edge, strategy, self._stall()
                )
        awake = [driver for driver in self._drivers.values() if driver.is_due(now_s)]
        for driver in awake:
            driver.observe(now_s)
        for overhangs in self._overhangs:
            overhangs.mark()
        for riding in self._ridings:
            riding.choose(now_s)
        for place in self._places:
            if place.slots:
                negotiate(place, now_s)
        for driver in awake:
            driver.drive(now_s)

    def _stall(self) -> Stall | None:
        lot, share, length = (self._stall_rng.random() for _ in range(3))
        return (
            Stall(share, length * self._trouble.stall_ms / 1000)
            if lot < self._trouble.stalls
            else None
        )

    def jams(self) -> list[Jam]:
        return find_jams(self._api, self._drivers)

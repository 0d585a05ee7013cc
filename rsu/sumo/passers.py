"""Who is on a junction's ground, and by which lane each came."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rsu.sumo.junctions import Junction, Stretch, Way


@dataclass
class Passer:
    """A vehicle that crossed the stop line of `entry` at `start_ms`. It is on `way`, which is
    another lane's if it has changed lane since. `waited_ms` is the time that it lost
    near the line. `line_m` and `out_m` are on its odometer."""

    name: str
    entry: Stretch
    way: Way
    length_m: float
    width_m: float
    by_lamp: bool
    start_ms: int
    waited_ms: int
    line_m: float
    out_m: float = math.inf
    past_m: float = 0.0
    speed: float = 0.0


@dataclass
class Walker:
    """Somebody who stepped on a crossing at `start_ms`, after a wait, from its end at `kerb_m`."""

    name: str
    crosswalk: Stretch
    start_ms: int
    waited_ms: int
    kerb_m: float
    walked_m: float = 0.0
    speed: float = 0.0


class Passers:
    """Call `watch` after each step. `on_out` hears of each who is off the ground, and when.

    `waiting` has those who stand at a kerb, with their crossing and since when. `by_lamp` is
    asked, as a vehicle enters, whether it goes by the lamps.
    """

    def __init__(self, api: Any, junction: Junction, *, vehicles: bool) -> None:
        self.vehicles: dict[str, Passer] = {}
        self.walkers: dict[str, Walker] = {}
        self.waiting: dict[str, tuple[Stretch, int]] = {}
        self.on_out: list[Callable[[int, Passer | Walker], None]] = []
        self.by_lamp: Callable[[str], bool] = lambda name: True
        self.watches_vehicles = vehicles
        self._api, self._kerbs = api, [kerb.edge for kerb in junction.kerbs]
        self._crosswalks = {walk.edge: walk for walk in junction.crosswalks}
        ways = junction.ways if vehicles else ()
        self._entries = {way.entry.lane: way.entry for way in ways}
        # For each lane inside or after the junction: its ways, and its start from their lines.
        self._ways: dict[str, list[tuple[Way, float]]] = {}
        for way in ways:
            past_m = 0.0
            for stretch in (*way.inside, way.exit):
                self._ways.setdefault(stretch.lane, []).append((way, past_m))
                past_m += stretch.length_m
        self._inside = {stretch.lane for way in ways for stretch in way.inside}
        # A vehicle can pass over an entry this short between two steps.
        self._unwatched = sorted({way.inside[0].lane for way in ways if way.entry.length_m < 5})
        self._coming: dict[str, str] = {}
        # The time that each vehicle had lost when it came near.
        self._lost_s: dict[str, float] = {}

    def watch(self, now_ms: int) -> None:
        if self._entries:
            self._watch_vehicles(now_ms)
        if self._crosswalks:
            self._watch_people(now_ms)

    def note_near(self, name: str) -> None:
        """A vehicle's wait counts from the first call."""
        if name not in self._lost_s:
            self._lost_s[name] = self._api.vehicle.getTimeLoss(name)

    def _watch_vehicles(self, now_ms: int) -> None:
        api, on_lane = self._api.vehicle, self._api.lane.getLastStepVehicleIDs
        came, simulation = self._coming, self._api.simulation
        for name in (*simulation.getArrivedIDList(), *simulation.getStartingTeleportIDList()):
            came.pop(name, None)
            self._lost_s.pop(name, None)
            if name in self.vehicles:
                self._out(now_ms, self.vehicles.pop(name))
        self._coming = {name: lane for lane in self._entries for name in on_lane(lane)}
        came |= {name: "" for lane in self._unwatched for name in on_lane(lane) if name not in came}
        for name, entry in came.items():
            if name in self._coming or name in self.vehicles:
                continue
            if (lane := api.getLaneID(name)) in self._ways:
                way, past_m = self._way(name, lane, entry)
                line_m = api.getDistance(name) - api.getLanePosition(name) - past_m
                by = self._entries.get(entry, way.entry)
                size = api.getLength(name), api.getWidth(name)
                lost_ms = max(0, round(1000 * (api.getTimeLoss(name) - self._lost_s.pop(name, 0))))
                self.vehicles[name] = Passer(
                    name, by, way, *size, self.by_lamp(name), now_ms, lost_ms, line_m
                )
        for name, passer in list(self.vehicles.items()):
            odometer_m, lane = api.getDistance(name), api.getLaneID(name)
            passer.past_m, passer.speed = odometer_m - passer.line_m, api.getSpeed(name)
            if lane in self._inside:
                if all(way is not passer.way for way, _ in self._ways[lane]):
                    passer.way = self._way(name, lane, passer.entry.lane)[0]
            elif passer.out_m == math.inf:
                passer.out_m = odometer_m - api.getLanePosition(name) + passer.length_m
            if odometer_m >= passer.out_m or not lane:
                self._out(now_ms, self.vehicles.pop(name))

    def _way(self, name: str, lane: str, entry: str) -> tuple[Way, float]:
        route = self._api.vehicle.getRoute(name)
        return max(
            self._ways[lane], key=lambda on: (on[0].exit.edge in route, on[0].entry.lane == entry)
        )

    def _watch_people(self, now_ms: int) -> None:
        api, on_edge = self._api.person, self._api.edge.getLastStepPersonIDs
        before, self.walkers = self.walkers, {}
        for edge, walk in self._crosswalks.items():
            for name in on_edge(edge):
                place_m = api.getLanePosition(name)
                if name in before and before[name].crosswalk is walk:
                    walker = before.pop(name)
                else:
                    waited_ms = now_ms - self.waiting.get(name, (walk, now_ms))[1]
                    kerb_m = walk.length_m * (place_m > walk.length_m / 2)
                    walker = Walker(name, walk, now_ms, waited_ms, kerb_m)
                walker.walked_m, walker.speed = abs(place_m - walker.kerb_m), api.getSpeed(name)
                self.walkers[name] = walker
        for walker in before.values():
            self._out(now_ms, walker)
        waited, self.waiting = self.waiting, {}
        for name in (name for kerb in self._kerbs for name in on_edge(kerb)):
            stands = name in waited or api.getWaitingTime(name) > 0
            if stands and (wanted := self._crosswalks.get(api.getNextEdge(name))):
                self.waiting[name] = waited.get(name, (wanted, now_ms))

    def _out(self, now_ms: int, who: Passer | Walker) -> None:
        for tell in self.on_out:
            tell(now_ms, who)

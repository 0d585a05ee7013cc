"""A vehicle's way to the next controlled junction, and on beyond it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from rsu.sumo.junctions import Way
from vehicle_agents.sumo.car import Car
from vehicle_agents.sumo.motion import Leg

LOOK_BEYOND_M = 120.0


class Span(NamedTuple):
    """A lane, from `start_m` to `end_m` on the odometer. A vehicle enters one that is not `free`
    only after it has yielded, or at a signal."""

    lane: str
    start_m: float
    end_m: float
    limit_mps: float
    free: bool


@dataclass(frozen=True)
class Course:
    """The lanes `before` the stop line and `beyond` the junction, with no change of lane.

    `halt_m` is the first place beyond the junction at which the vehicle may have to stop, and
    `next_way` is the way on from there if that is another controlled junction.
    """

    way: Way
    before: Sequence[Span]
    beyond: Sequence[Span]
    halt_m: float
    next_way: Way | None

    @property
    def line_m(self) -> float:
        return self.before[-1].end_m

    @property
    def free(self) -> bool:
        """Whether there is nobody to yield to before the line."""
        return all(span.free for span in self.before[1:])

    def legs(self, car: Car, from_m: float, to_m: float, factor: float) -> list[Leg]:
        legs: list[Leg] = []
        for _, start_m, end_m, limit_mps, _ in self.before:
            if (length_m := min(end_m, to_m) - max(start_m, from_m)) > 0:
                top = car.top_speed(limit_mps, factor)
                if legs and legs[-1][1] == top:
                    length_m += legs.pop()[0]
                legs.append((length_m, top))
        return legs


class Roads:
    """The network, as far as vehicles ask about it."""

    def __init__(self, api: Any, ways: Sequence[Way]) -> None:
        self._api = api
        self._ways = {way.inside[0].lane: way for way in ways}
        self._onward: dict[str, tuple[str, bool]] = {}

    def course(self, car: Car, edges_to_go: int) -> Course | None:
        """None if the car must first change lane. The line is `edges_to_go` edges on."""
        before: list[Span] = []
        spans = self._ahead(car)
        for span in spans:
            if before and span.lane in self._ways:
                way = self._ways[span.lane]
                break
            before.append(span)
            if sum(not s.lane.startswith(":") for s in before[1:]) > edges_to_go:
                return None
        else:
            return None
        exit_m, beyond, halt_m = before[-1].end_m + way.length_m, list[Span](), math.inf
        next_way = None
        for span in spans:
            if span.start_m > exit_m + LOOK_BEYOND_M:
                break
            if beyond and halt_m == math.inf and (not span.free or span.lane in self._ways):
                halt_m, next_way = span.start_m, self._ways.get(span.lane)
            if beyond or span.lane == way.exit.lane:
                beyond.append(span)
        else:
            if (
                self._api.lane.getEdgeID(beyond[-1].lane)
                != self._api.vehicle.getRoute(car.name)[-1]
            ):
                halt_m = min(halt_m, beyond[-1].end_m)
        return Course(way, before, beyond, halt_m, next_way)

    def next_stop_m(self, car: Car) -> float:
        vehicles = self._api.vehicle
        for stop in vehicles.getStops(car.name, 1):
            if vehicles.isStopped(car.name):
                return car.odometer_m
            edge = self._api.lane.getEdgeID(stop.lane)
            if (ahead_m := vehicles.getDrivingDistance(car.name, edge, stop.endPos)) >= 0:
                return float(car.odometer_m + ahead_m)
        return math.inf

    def _ahead(self, car: Car) -> Iterator[Span]:
        lanes = self._api.lane
        links = iter(self._api.vehicle.getNextLinks(car.name))
        lane, free = car.lane, True
        start_m = car.odometer_m - self._api.vehicle.getLanePosition(car.name)
        while True:
            end_m = start_m + lanes.getLength(lane)
            yield Span(lane, start_m, end_m, lanes.getMaxSpeed(lane), free)
            start_m = end_m
            if lane.startswith(":"):
                if lane not in self._onward:
                    self._onward[lane] = _follow(lanes.getLinks(lane)[0])
                lane, free = self._onward[lane]
                continue
            # One lane can have two links to one edge, so only the vehicle knows which it takes.
            own = {link[0] for link in lanes.getLinks(lane)}
            if (link := next((link for link in links if link[0] in own), None)) is None:
                return
            lane, free = _follow(link)


def _follow(link: Sequence[Any]) -> tuple[str, bool]:
    to_lane, _, _, _, via, state, *_ = link
    return via or to_lane, state == "M"

"""A vehicle's way to the next controlled junction, and on beyond it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from rsu.sumo.junctions import Way
from rsu.sumo.zones import commit_m
from vehicle_agents.sumo.car import Car

LOOK_BEYOND_M = 120.0


class Span(NamedTuple):
    """A lane, from `start_m` to `end_m` on the odometer. A vehicle enters one that is not `free`
    only after it has yielded, or at a signal. One that `forks` has several links to the next
    edge. One that is `crossed` lies in a junction, across others' paths."""

    lane: str
    start_m: float
    end_m: float
    limit_mps: float
    free: bool
    forks: bool
    crossed: bool


@dataclass(frozen=True)
class Course:
    """The lanes `before` the stop line and `beyond` the junction, with no change of lane.

    `halt_m` is the first place beyond the junction at which the vehicle may have to stop, and
    `next_way` is a way on from there if that is another controlled junction.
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
        """Whether there is nobody to yield to before the line, and no late choice of lane.

        SUMO settles on a link only as a vehicle enters the lane that it leaves from.
        """
        late = (s for s in self.before[1:-1] if self.line_m - s.start_m < commit_m(s.limit_mps))
        return all(span.free for span in self.before[1:]) and not any(span.forks for span in late)

    def legs(self, car: Car) -> list[tuple[float, float, float]]:
        """The start, end and top speed of each part of the way to the line."""
        legs: list[tuple[float, float, float]] = []
        for span in self.before:
            start_m, top = span.start_m, car.top_speed(span.limit_mps)
            if legs and legs[-1][2] == top:
                start_m = legs.pop()[0]
            legs.append((start_m, span.end_m, top))
        return legs


class Roads:
    """The network, as far as vehicles ask about it. `keep_back_m` is as in `Approaches`."""

    def __init__(self, api: Any, ways: Sequence[Way], keep_back_m: Mapping[str, float]) -> None:
        self._api, self._keep_back_m = api, keep_back_m
        self._ways = {tuple(s.lane for s in (*way.inside, way.exit)): way for way in ways}
        self._first = {way.inside[0].lane: way for way in ways}
        self._inside = {stretch.lane for way in ways for stretch in way.inside}
        self._crossed: set[str] = set()
        self._links: dict[str, dict[str, tuple[str, bool]]] = {}

    def course(self, car: Car, edges_to_go: int) -> Course | None:
        """None if the car must first change lane. The line is `edges_to_go` edges on."""
        before: list[Span] = []
        spans = self._ahead(car)
        for span in spans:
            if before and span.lane in self._first:
                break
            before.append(span)
            if sum(not s.lane.startswith(":") for s in before[1:]) > edges_to_go:
                return None
        else:
            return None
        lanes = [span.lane]
        for span in spans:
            lanes.append(span.lane)
            if span.lane not in self._inside:
                break
        if (way := self._ways.get(tuple(lanes))) is None:
            return None
        exit_m, beyond, halt_m = span.start_m, [span], math.inf
        next_way = None
        for span in spans:
            if span.start_m > exit_m + LOOK_BEYOND_M:
                break
            if halt_m == math.inf and (not span.free or span.lane in self._first):
                halt_m, next_way = span.start_m, self._first.get(span.lane)
                if next_way is not None:
                    halt_m -= self._keep_back_m[next_way.entry.lane]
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
        onward: tuple[str, bool] | None
        while True:
            end_m = start_m + lanes.getLength(lane)
            if lane not in self._links:
                self._links[lane] = {link[0]: _follow(link) for link in lanes.getLinks(lane)}
                if lane.startswith(":") and lanes.getInternalFoes(lane):
                    self._crossed.add(lane)
            own = self._links[lane]
            if lane.startswith(":"):
                to_lane, onward = next(iter(own.items()))
            else:
                # One lane can have two links to one edge, so only the vehicle knows which it takes.
                to_lane, onward = next(
                    ((k[0], _follow(k)) for k in links if k[0] in own), ("", None)
                )
            edges = [name.rpartition("_")[0] for name in own]
            forks = edges.count(to_lane.rpartition("_")[0]) > 1
            yield Span(
                lane, start_m, end_m, lanes.getMaxSpeed(lane), free, forks, lane in self._crossed
            )
            if onward is None:
                return
            (lane, free), start_m = onward, end_m


def _follow(link: Sequence[Any]) -> tuple[str, bool]:
    to_lane, _, _, _, via, state, *_ = link
    return via or to_lane, state == "M"

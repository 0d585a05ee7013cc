"""What SUMO's own lamps showed as a vehicle entered. It reads no message, head or zone."""

from typing import Any

import numpy as np

from rsu.sumo.footways import Points, paved
from rsu.sumo.junctions import Junction, Stretch, Way

_GRAIN_M = 0.25


class LampJudge:
    """Without `vehicles`, only crossings have lamps."""

    def __init__(self, api: Any, junction: Junction, *, vehicles: bool) -> None:
        self._api, self._ways, self._vehicles = api.trafficlight, junction.ways, vehicles
        self._crosswalks, self._route = junction.crosswalks, api.vehicle.getRoute
        # By the lane that a link leads onto: its signal, and its place in that signal's state.
        self._links = {
            via or onto: (signal, index)
            for signal in set(junction.signals.values()) - {None}
            for index, links in enumerate(self._api.getControlledLinks(signal))
            for _, onto, via in links
        }
        self._foes: dict[str, list[str]] = {}

    def way(self, name: str, entry: str, lane: str) -> Way:
        """That of a vehicle that has just come from `entry` onto `lane`. It may have changed lane
        in the same step, and it was the lamp of `entry` that it saw."""
        route = self._route(name)

        def fit(way: Way) -> tuple[bool, ...]:
            own = [each for each in (*way.inside, way.exit) if each.edge == lane.rpartition("_")[0]]
            on_it = any(each.lane == lane for each in own)
            return bool(own), way.entry.lane == entry, way.exit.edge in route, on_it

        return max(self._ways, key=fit)

    def lets_in(self, way: Way) -> bool:
        """Whether its lamp is green or amber."""
        return self._vehicles and self._is_lit(way.inside[0].lane)

    def lit_against(self, way: Way) -> str | None:
        """A lane across this way, or into the same lane, whose lamp is green or amber."""
        if not (self._vehicles or self._crosswalks):
            return None
        if way.name not in self._foes:
            self._foes[way.name] = self._find_foes(way)
        return next(filter(self._is_lit, self._foes[way.name]), None)

    def _is_lit(self, lane: str) -> bool:
        signal, index = self._links[lane]
        return self._api.getRedYellowGreenState(signal)[index] in "Ggy"

    def _find_foes(self, way: Way) -> list[str]:
        own = _points(way.inside)
        others = (other for other in self._ways if self._vehicles and other.entry != way.entry)
        foes = [
            other.inside[0].lane
            for other in others
            if abs(own[:, None] - _points(other.inside)).min() < _half_m(way) + _half_m(other)
        ]
        for walk in self._crosswalks:
            if abs(own[:, None] - paved(walk, 0.0, _GRAIN_M)).min() < _half_m(way):
                foes.append(walk.lane)
        return foes


def _half_m(way: Way) -> float:
    """Half the width of a car, or on a narrow lane of a bicycle."""
    return min(0.9, 0.3 * way.entry.width_m)


def _points(stretches: tuple[Stretch, ...]) -> Points:
    corners = np.array([complex(*point) for stretch in stretches for point in stretch.shape])
    marks_m = np.concatenate(([0], np.abs(np.diff(corners)).cumsum()))
    return np.asarray(np.interp(np.arange(0, marks_m[-1] + _GRAIN_M, _GRAIN_M), marks_m, corners))

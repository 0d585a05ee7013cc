"""Hard braking and post-encroachment times, measured alike whatever controls the junctions."""

from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from rsu.sumo.engine import STEP_MS
from rsu.sumo.junctions import Junction
from rsu.sumo.zones import centre_line

HARD_MPS2 = 3.4
CLOSE_S = 1.0

_SAMPLE_MS = 500
# Two paths conflict where their centre lines are nearer than a car's width.
_WIDTH_M = 1.8
_GRAIN_M = 0.25


@dataclass
class _Track:
    """`lines_m` has the stop line of each way taken, on the odometer. `speeds` are the last two."""

    length_m: float
    times_s: "array[float]" = field(default_factory=lambda: array("d"))
    places_m: "array[float]" = field(default_factory=lambda: array("d"))
    lines_m: dict[str, float] = field(default_factory=dict)
    speeds: tuple[float, float] = (0.0, 0.0)
    braking: bool = False


class Observer:
    """Call `watch` after each step. `junctions` are SUMO's own, each with its own inner lanes.

    `hard_brakings` counts the spells in which a vehicle lost over `HARD_MPS2` in a second.
    """

    def __init__(self, api: Any, junctions: Sequence[Junction]) -> None:
        self.hard_brakings = 0
        self._vehicles, self._simulation = api.vehicle, api.simulation
        self._tracks: list[_Track] = []
        # Kept here, since SUMO makes its own list by going through all that are yet to depart.
        self._driving: dict[str, _Track] = {}
        self._inside: dict[str, tuple[str, float]] = {}
        self._conflicts: dict[str, list[tuple[str, float, float]]] = defaultdict(list)
        for junction in junctions:
            for way in junction.ways:
                for index, stretch in enumerate(way.inside):
                    past_m = sum(before.length_m for before in way.inside[:index])
                    self._inside[stretch.lane] = way.name, past_m
            for own, other, enters_m, leaves_m in _conflicts(junction):
                self._conflicts[own].append((other, enters_m, leaves_m))

    def watch(self, now_ms: int) -> None:
        vehicles, arrived = self._vehicles, self._simulation.getArrivedIDList()
        for name in self._simulation.getDepartedIDList():
            if name not in arrived:
                self._driving[name] = _Track(vehicles.getLength(name))
                self._tracks.append(self._driving[name])
        for name in arrived:
            self._driving.pop(name, None)
        if now_ms % _SAMPLE_MS >= STEP_MS:
            return
        for name, track in self._driving.items():
            if not (lane := vehicles.getLaneID(name)):
                continue  # Parked off the road, or being teleported.
            speed, place_m = vehicles.getSpeed(name), vehicles.getDistance(name)
            braking = track.speeds[0] - speed > HARD_MPS2
            self.hard_brakings += braking and not track.braking
            track.speeds, track.braking = (track.speeds[1], speed), braking
            track.times_s.append(now_ms / 1000)
            track.places_m.append(place_m)
            if lane in self._inside:
                way, past_m = self._inside[lane]
                track.lines_m[way] = place_m - vehicles.getLanePosition(name) - past_m

    def encroachments_s(self) -> list[float]:
        """For each two vehicles that used a conflict's ground in turn, from different ways: the
        time from the first's tail leaving it to the second's front reaching it."""
        uses = defaultdict(list)
        for track in self._tracks:
            for way, line_m in track.lines_m.items():
                for other, enters_m, leaves_m in self._conflicts[way]:
                    marks_m = (line_m + enters_m, line_m + leaves_m + track.length_m)
                    from_s, to_s = np.interp(marks_m, track.places_m, track.times_s)
                    uses[frozenset((way, other))].append((float(from_s), float(to_s), way))
        return [
            second[0] - first[1]
            for each in uses.values()
            for first, second in pairwise(sorted(each))
            if first[2] != second[2]
        ]


def _conflicts(junction: Junction) -> Iterator[tuple[str, str, float, float]]:
    """A way, another, and where the first is on their common ground. A merge is a point."""
    paths = {}
    for way in junction.ways:
        marks, points = centre_line(way, junction.centre)
        paths[way.name] = np.interp(
            np.arange(0, way.length_m + _GRAIN_M, _GRAIN_M), marks, points @ (1, 1j)
        )
    for a, b in combinations(junction.ways, 2):
        near = np.abs(paths[a.name][:, None] - paths[b.name]) < _WIDTH_M
        if a.entry != b.entry and near.any():
            for own, other, axis in ((a, b, 1), (b, a, 0)):
                metres = np.nonzero(near.any(axis))[0] * _GRAIN_M
                yield own.name, other.name, metres[0], metres[0 if a.exit == b.exit else -1]

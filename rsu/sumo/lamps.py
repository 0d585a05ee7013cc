"""SUMO's signals, made to show what the heads do."""

from collections.abc import Mapping, Sequence
from typing import Any

from rsu.protocol.lights import Colour
from rsu.sumo.junctions import Junction, Signal


class Display:
    """Every link is green until `show` says otherwise: SUMO checks for collisions only at a
    regulated junction, so a signal stays even where nobody heeds it.

    `wired` are the signals that have lamps. A green yields wherever SUMO's right of way says so.
    """

    def __init__(self, api: Any, junctions: Sequence[Junction], wired: Sequence[Signal]) -> None:
        self._api = api.trafficlight
        names = {name for each in junctions for name in each.signals.values() if name}
        self._states = {name: "G" * len(self._api.getRedYellowGreenState(name)) for name in names}
        self._wired = wired
        self._walks = {walk.lane for junction in junctions for walk in junction.crosswalks}
        self._colours: dict[str, Colour] = {}
        self.keep()

    def show(self, colours: Mapping[str, Colour]) -> None:
        """By the lane that begins at the lamp."""
        self._colours.update(colours)
        for signal in self._wired:
            if not colours.keys().isdisjoint(signal.lanes.values()):
                self._states[signal.id] = self._state(signal)

    def keep(self) -> None:
        """Call it at each step: a scenario's timetable can switch a programme back at any time."""
        api = self._api
        for name, state in self._states.items():
            if api.getRedYellowGreenState(name) != state or api.getProgram(name) != "online":
                api.setRedYellowGreenState(name, state)

    def _state(self, signal: Signal) -> str:
        letters = ["G"] * len(self._states[signal.id])
        for index, lane in signal.lanes.items():
            colour = self._colours.get(lane, "green")
            if colour != "green":
                letters[index] = "y" if colour == "amber" and lane not in self._walks else "r"
        if self._colours.keys() - self._walks:
            for index, foes in signal.yields.items():
                if letters[index] == "G" and any(letters[foe] != "r" for foe in foes):
                    letters[index] = "g"
        return "".join(letters)

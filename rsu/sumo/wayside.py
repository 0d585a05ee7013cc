"""A junction's detectors, push buttons and lamps. They tell who is connected, and no route."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

from rsu.protocol.lights import Aspects, Colour, Detection, Holding, Seen
from rsu.sumo.junctions import Junction, Stretch
from rsu.sumo.lamps import Display
from rsu.sumo.passers import Passers

# As far as SUMO's delay-based signal looks.
RANGE_M = 100.0
DETECTOR = "sumo"

_EVERY_MS = 300


class Wire(Protocol):
    """The way to a controller. `holds` are those of the unit's latest answer to it."""

    holds: Sequence[Holding]

    def exchange(self, detection: Detection | None, now_ms: int) -> Aspects:
        """Send this, if there is one. Returns the controller's latest word."""


class Wayside:
    """`approaches` are as `Streets.approaches` gives them. Without any, only people have lamps."""

    def __init__(
        self,
        api: Any,
        junction: Junction,
        approaches: Mapping[str, tuple[Stretch, float]],
        display: Display,
        wire: Wire,
        is_connected: Callable[[str], bool],
    ) -> None:
        self.passers = Passers(api, junction, vehicles=bool(approaches))
        self._is_connected = is_connected
        self._api, self._display, self._wire = api, display, wire
        self._lanes = [(lane, entry.name, start_m) for lane, (entry, start_m) in approaches.items()]
        # By the lane that begins at a lamp.
        self._heads = {way.inside[0].lane: way.entry.name for way in junction.ways if approaches}
        self._heads |= {walk.lane: walk.name for walk in junction.crosswalks}
        self.colours: dict[str, Colour] = dict.fromkeys(self._heads.values(), "red")
        self._due_ms = -(2**63)
        display.show(dict.fromkeys(self._heads, "red"))

    def step(self, now_ms: int) -> None:
        """Call it after each step of SUMO's."""
        self.passers.watch(now_ms)
        detection = None
        if now_ms >= self._due_ms:
            self._due_ms, detection = now_ms + _EVERY_MS, self._detection()
        aspects = self._wire.exchange(detection, now_ms)
        colours: dict[str, Colour] = dict.fromkeys(self.colours, "red")
        colours |= {head: aspects.colour(head, now_ms) for head in aspects.heads if head in colours}
        if colours != self.colours:
            self.colours = colours
            self._display.show({lane: colours[head] for lane, head in self._heads.items()})

    @property
    def open_heads(self) -> list[str]:
        """Those that are green, or booked to be, until further notice."""
        return [hold.head for hold in self._wire.holds if hold.open]

    def _detection(self) -> Detection:
        vehicles, passers, seen = self._api.vehicle, self.passers, []
        for lane, entry, start_m in self._lanes:
            for name in reversed(self._api.lane.getLastStepVehicleIDs(lane)):
                if (ahead_m := start_m - vehicles.getLanePosition(name)) > RANGE_M:
                    break
                passers.note_near(name)
                speed = vehicles.getSpeed(name)
                seen.append(_seen(entry, max(0.0, ahead_m), speed, self._is_connected(name)))
        for car in passers.vehicles.values():
            seen.append(_seen(car.entry.name, -max(0.1, car.past_m), car.speed))
        for walker in passers.walkers.values():
            seen.append(_seen(walker.crosswalk.name, -max(0.1, walker.walked_m), walker.speed))
        pressed = sorted({walk.name for walk, _ in passers.waiting.values()})
        return Detection(seen=tuple(seen), pressed=tuple(pressed))


def _seen(lane: str, distance_m: float, speed_mps: float, connected: bool = False) -> Seen:
    return Seen(lane, round(distance_m, 1), round(min(speed_mps, 100.0), 1), connected)

"""The observer: where it stands, what time it is, and whom it still remembers."""

import heapq
import math

from rsu.safety.findings import Findings, Rule, Violation
from rsu.safety.scene import Scene, Slot, Watched

# Longer than a unit remembers a vehicle, so that a repeated grant is never taken for a new one.
KEEP_MS = 70_000
# Seen from outside, a grant may come this much later than it was made, from the disk.
DISK_MS = 1000


class Watch:
    """`inside` a unit, order and times are exact. Outside, order may be off by `slack_ms`."""

    def __init__(self, slack_ms: int) -> None:
        self.inside = False
        self.slack_ms = slack_ms
        self.now_ms = -(2**63)
        self.steps = 0
        # Nothing is known of the traffic before this time. None: the next message sets it.
        self.since_ms: float | None = None
        self.findings = Findings()
        self.newly_shut: set[Scene] = set()
        # A heap of (when it is overdue, number, intersection, vehicle, slot).
        self.awaited: list[tuple[int, int, Scene, Watched, Slot]] = []
        self._expiries: list[tuple[float, int, Scene, Watched]] = []
        self._vehicles = 0

    def vehicle(self, scene: Scene, name: str, *, trace: bool = False) -> Watched:
        """Begin to follow one, or only a `trace` of it."""
        vehicle = Watched(name, self.now_ms)
        self._vehicles += 1
        vehicle.key = f"{name}/{self._vehicles}" if trace else name
        vehicle.keep_ms, scene.vehicles[vehicle.key] = self.now_ms + KEEP_MS, vehicle
        heapq.heappush(self._expiries, (vehicle.keep_ms, self._vehicles, scene, vehicle))
        return vehicle

    def pass_time(self, now_ms: int) -> None:
        if now_ms <= self.now_ms:
            return
        self.now_ms, expiries = now_ms, self._expiries
        while expiries and expiries[0][0] < now_ms:
            _, number, scene, vehicle = expiries[0]
            if vehicle.keep_ms >= now_ms:
                heapq.heapreplace(expiries, (vehicle.keep_ms, number, scene, vehicle))
                continue
            heapq.heappop(expiries)
            scene.remove(vehicle)
            del scene.vehicles[vehicle.key]
            asked = vehicle.key == vehicle.name
            self.findings.unanswered += asked and vehicle.answer is None and not self.inside

    def await_done(self, scene: Scene, vehicle: Watched) -> None:
        if (within_ms := scene.settings.done_within_ms) and vehicle.slot is not None:
            self._vehicles += 1
            entry = (vehicle.end_ms + within_ms, self._vehicles, scene, vehicle, vehicle.slot)
            heapq.heappush(self.awaited, entry)

    def forget_all(self) -> None:
        self.since_ms, self.now_ms = None, -(2**63)
        self._expiries.clear()
        self.awaited.clear()

    def unit_reached_ms(self, scene: Scene) -> float:
        """A time that the unit's clock has surely reached. With no status, ours stands in."""
        if self.inside:
            return -math.inf
        return (self.now_ms if scene.clock_ms is None else scene.clock_ms) - self.slack_ms

    def unit_now_ms(self, scene: Scene) -> float:
        """The unit's time; from outside, the least that it can have been at the last message."""
        return self.now_ms if self.inside else self.now_ms + scene.offset_ms - self.slack_ms

    def unit_latest_ms(self, scene: Scene) -> float:
        """Likewise, the most."""
        return self.now_ms if self.inside else self.now_ms + scene.offset_ms + self.slack_ms

    def flag(
        self,
        rule: Rule,
        scene: Scene,
        name: str,
        what: str,
        other: Watched | None = None,
        *,
        doubted: Watched | None = None,
    ) -> list[Violation]:
        """It is withdrawn if `other`, or else `doubted`, turns out to have given up its slot.

        Returns it in a list, from which whoever withdraws it takes it.
        """
        sentence = f"At {quoted(scene.name)}, {quoted(name)} {what}."
        violation = Violation(
            rule, self.now_ms, scene.name, name, sentence, other.name if other else None
        )
        self.findings.add(violation)
        doubt = [violation]
        if not self.inside:
            for vehicle in filter(None, (other, scene.vehicles[name]) if other else [doubted]):
                vehicle.doubts = (*vehicle.doubts[-7:], doubt)
        return doubt


def quoted(name: str) -> str:
    return repr(name if len(name) <= 128 else f"{name[:128]}...")

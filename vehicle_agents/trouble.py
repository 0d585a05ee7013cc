"""What goes wrong on the road, in virtual time. Each vehicle's lot is drawn from the seed."""

import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields

from rsu.errors import InputError
from rsu.protocol.clock import OwnClock, UnitClock
from rsu.protocol.messages import MAX_HOLD_MS
from rsu.settings import Settings, is_named
from rsu.trips import Trip
from vehicle_agents.driver import STOP_MS, Conduct
from vehicle_agents.traffic import is_on_foot

EMERGENCY_PREFIX = "ambulance-"

_DAY_MS = 86_400_000
_LIMITS = {
    "clock_error_ms": _DAY_MS,
    "clock_step_ms": _DAY_MS,
    "drift_ppm": 1000,
    "stall_ms": 600_000,
    "late_ms": 600_000,
    "hold_ms": MAX_HOLD_MS,
    "braking_ms": 600_000,
    "restart_every_s": 1_000_000,
}
# A clock steps within this long of a vehicle's first report: while it asks, or holds its slot.
_STEPS_WITHIN_MS = 20_000


@dataclass(frozen=True)
class Trouble:
    """Each `_ms` or `_ppm` of a fault is the most that a vehicle draws, evenly, and either way.

    `no_shows`, `stalls`, `late` and `emergencies` are shares of the vehicles. All ask for
    `hold_ms`, and need `braking_ms` to stop. The unit restarts every `restart_every_s` on average,
    and the share `reboots` of its restarts gives it another clock.
    """

    clock_error_ms: int = 0
    clock_step_ms: int = 0
    drift_ppm: float = 0.0
    no_shows: float = 0.0
    stalls: float = 0.0
    stall_ms: int = 60_000
    late: float = 0.0
    late_ms: int = 1000
    emergencies: float = 0.0
    hold_ms: int = 0
    braking_ms: int = STOP_MS
    restart_every_s: float = 0.0
    reboots: float = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value, most = getattr(self, field.name), _LIMITS.get(field.name, 1)
            if not 0 <= value <= most:
                raise InputError(f"{field.name} must be from 0 to {most:,}, not {value:g}")
        if 0 < self.restart_every_s < 10:
            raise InputError("restart_every_s must be 10 or more, so that the unit gets to serve")

    def named(self, trips: Iterable[Trip], settings: Settings) -> Iterator[Trip]:
        """These trips, with the emergency vehicles among them renamed."""
        rng = random.Random(f"emergencies/{settings.seed}")
        for trip in trips:
            urgent = not is_on_foot(trip, settings.layout) and rng.random() < self.emergencies
            yield trip._replace(vehicle=EMERGENCY_PREFIX + trip.vehicle) if urgent else trip

    def urgent(self, settings: Settings) -> list[str]:
        """The globs of the names that say `emergency`."""
        return [*settings.emergency, *([f"{EMERGENCY_PREFIX}*"] if self.emergencies else [])]

    def conduct(
        self, trip: Trip, settings: Settings, rng: random.Random, now_ms: int, status_ms: int
    ) -> Conduct:
        """For a vehicle that sets out now, and has just heard a status that says `status_ms`."""
        watch = _Watch(self, rng, now_ms)
        clock = UnitClock(settings.tick_ms, settings.lead_ms, settings.clock_margin_ms)
        clock.hear_status(status_ms, watch.read(now_ms))
        # The same draws for every vehicle, so that one fault leaves the others' victims as they
        # were.
        absent, stalls, late, stall, lateness, stall_at = (rng.random() for _ in range(6))
        return Conduct(
            clock,
            watch.read,
            drives=True,
            emergency=is_named(trip.vehicle, self.urgent(settings)),
            hold_ms=self.hold_ms,
            stop_ms=self.braking_ms,
            no_show=absent < self.no_shows,
            late_ms=round(lateness * self.late_ms) if late < self.late else 0,
            stall_ms=round(stall * self.stall_ms) if stalls < self.stalls else 0,
            stall_at=stall_at,
        )


class _Watch:
    """A vehicle's two clocks, read through the same `OwnClock` as a live client's."""

    def __init__(self, trouble: Trouble, rng: random.Random, now_ms: int) -> None:
        self._error_ms = rng.uniform(-1, 1) * trouble.clock_error_ms
        self._step_ms = rng.uniform(-1, 1) * trouble.clock_step_ms
        self._drift = rng.uniform(-1, 1) * trouble.drift_ppm / 1e6
        self._step_at_ms = now_ms + 1 + rng.random() * _STEPS_WITHIN_MS
        self._began_ms = self._true_ms = now_ms
        self._own = OwnClock(self._wall_ms, self._steady_ms)

    def read(self, true_ms: int) -> int:
        self._true_ms = true_ms
        return self._own.now_ms()

    def _steady_ms(self) -> float:
        return self._true_ms + (self._true_ms - self._began_ms) * self._drift

    def _wall_ms(self) -> float:
        stepped = self._true_ms >= self._step_at_ms
        return self._steady_ms() + self._error_ms + self._step_ms * stepped

"""Made-up traffic."""

import itertools
import random
from collections.abc import Iterator
from dataclasses import dataclass

from rsu.errors import InputError
from rsu.layout import Layout
from rsu.protocol.messages import MAX_MS
from rsu.settings import Settings
from rsu.trips import Trip

DEFAULT_RATE_PER_HOUR = 800.0
MAX_RATE_PER_HOUR = 1e7
MAX_PEDESTRIANS_PER_HOUR = 1e5
# A vehicle reports this long before its desired time, and a made-up one can come this much early.
AHEAD_MS = 15_000
SLACK_MS = 3000


@dataclass(frozen=True)
class Poisson:
    """Arrivals on the ticks, evenly over the movements. With no `count` they never end.

    `count` and `rate_per_hour` are of vehicles. People on foot come too, evenly over the crossings,
    for as long as vehicles do. Each pass over it gives the same trips, drawn from the seed in
    `settings`.
    """

    settings: Settings
    rate_per_hour: float = DEFAULT_RATE_PER_HOUR
    count: int | None = None
    pedestrians_per_hour: float = 0.0

    def __post_init__(self) -> None:
        if not 0.01 <= self.rate_per_hour <= MAX_RATE_PER_HOUR:
            raise InputError(
                f"the rate must be from 0.01 to {MAX_RATE_PER_HOUR:,.0f} vehicles an hour, "
                f"not {self.rate_per_hour:g}"
            )
        if not 0 <= self.pedestrians_per_hour <= MAX_PEDESTRIANS_PER_HOUR:
            raise InputError(
                f"there can be from 0 to {MAX_PEDESTRIANS_PER_HOUR:,.0f} pedestrians an hour, "
                f"not {self.pedestrians_per_hour:g}"
            )
        name = self.settings.layout.name
        if not self._movements(crossing=False):
            raise InputError(f"the layout {name!r} has only crossings, and no way for a vehicle")
        if self.pedestrians_per_hour and not self._movements(crossing=True):
            raise InputError(
                f"pedestrians need a crossing, and the layout {name!r} has none: "
                "use one such as four-arm:crossings"
            )

    def __iter__(self) -> Iterator[Trip]:
        people = self.people()
        person = next(people, None)
        for vehicle in self._vehicles():
            while person is not None and person.desired_ms < vehicle.desired_ms:
                yield person
                person = next(people)
            yield vehicle

    def _movements(self, *, crossing: bool) -> list[str]:
        ways = self.settings.layout.movements
        return [name for name, way in ways.items() if way.crossing == crossing]

    def people(self) -> Iterator[Trip]:
        """Those on foot alone, without end."""
        rng, time_ms = random.Random(f"pedestrians/{self.settings.seed}"), float(AHEAD_MS)
        crossings = self._movements(crossing=True)
        for number in itertools.count(1) if self.pedestrians_per_hour else ():
            time_ms = min(time_ms + rng.expovariate(self.pedestrians_per_hour) * 3_600_000, MAX_MS)
            yield Trip(f"p{number}", round(time_ms), round(time_ms), rng.choice(crossings))

    def _vehicles(self) -> Iterator[Trip]:
        rng = random.Random(f"traffic/{self.settings.seed}")
        movements, tick_ms = self._movements(crossing=False), self.settings.tick_ms
        time_ms = float(AHEAD_MS)
        for number in itertools.islice(itertools.count(1), self.count):
            time_ms += rng.expovariate(self.rate_per_hour / 3_600_000)
            desired_ms = round(time_ms / tick_ms) * tick_ms
            slack_ms = rng.randint(0, SLACK_MS // tick_ms) * tick_ms
            movement = movements[int(rng.random() * len(movements))]
            yield Trip(f"v{number}", desired_ms - slack_ms, desired_ms, movement)


def is_on_foot(trip: Trip, layout: Layout) -> bool:
    way = layout.movements.get(trip.movement or "")
    return way is not None and way.crossing

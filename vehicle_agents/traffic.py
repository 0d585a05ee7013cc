"""Made-up traffic."""

import itertools
import random
from collections.abc import Iterator
from dataclasses import dataclass

from rsu.errors import InputError
from rsu.settings import Settings
from rsu.trips import Trip

DEFAULT_RATE_PER_HOUR = 800.0
MAX_RATE_PER_HOUR = 1e7
# A vehicle reports this long before its desired time, and a made-up one can come this much early.
AHEAD_MS = 15_000
SLACK_MS = 3000


@dataclass(frozen=True)
class Poisson:
    """Arrivals on the ticks, evenly over the movements. With no `count` they never end.

    Each pass over it gives the same trips, drawn from the seed in `settings`.
    """

    settings: Settings
    rate_per_hour: float = DEFAULT_RATE_PER_HOUR
    count: int | None = None

    def __post_init__(self) -> None:
        if not 0.01 <= self.rate_per_hour <= MAX_RATE_PER_HOUR:
            raise InputError(
                f"the rate must be from 0.01 to {MAX_RATE_PER_HOUR:,.0f} vehicles an hour, "
                f"not {self.rate_per_hour:g}"
            )

    def __iter__(self) -> Iterator[Trip]:
        rng = random.Random(f"traffic/{self.settings.seed}")
        movements, tick_ms = list(self.settings.layout.movements), self.settings.tick_ms
        time_ms = float(AHEAD_MS)
        for number in itertools.islice(itertools.count(1), self.count):
            time_ms += rng.expovariate(self.rate_per_hour / 3_600_000)
            desired_ms = round(time_ms / tick_ms) * tick_ms
            slack_ms = rng.randint(0, SLACK_MS // tick_ms) * tick_ms
            movement = movements[int(rng.random() * len(movements))]
            yield Trip(f"v{number}", desired_ms - slack_ms, desired_ms, movement)

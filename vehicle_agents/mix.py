"""Which vehicles of a fleet are strategic."""

import random
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

from rsu.errors import InputError
from rsu.trips import Trip
from vehicle_agents.strategies import (
    BEST_RESPONDER,
    BUILT_IN_NAMES,
    HONEST,
    Strategy,
    load_strategy,
)
from vehicle_agents.traffic import DEFAULT_RATE_PER_HOUR, Poisson


@dataclass(frozen=True)
class Mix:
    """A trip that names no strategy plays `strategy` with the chance `share`, and else is honest.

    A trip may name a built-in strategy, or `strategy` by its name or as "strategic". A trip that
    names "blind" or "trickster" expects `rate_per_hour`.
    """

    share: float = 0.0
    strategy: Strategy = BEST_RESPONDER
    rate_per_hour: float = DEFAULT_RATE_PER_HOUR

    def __post_init__(self) -> None:
        if not 0 <= self.share <= 1:
            raise InputError(f"the strategic share must be from 0 to 1, not {self.share:g}")

    def pick(self, trip: Trip, rng: random.Random) -> Strategy:
        # One draw for every trip, so that naming one's strategy leaves the others' as they were.
        drawn = rng.random() < self.share
        if trip.strategy is None:
            return self.strategy if drawn else HONEST
        return self.named(trip.strategy)

    def may_listen(self, trips: Iterable[Trip]) -> bool:
        """Whether the fleet needs to overhear. Made-up traffic names no strategy, but another
        stream, which cannot be read ahead, may."""
        if self.share and self.strategy.listens:
            return True
        if isinstance(trips, Collection):
            names = {trip.strategy for trip in trips if trip.strategy is not None}
            return any(self.named(name).listens for name in sorted(names))
        return not isinstance(trips, Poisson)

    def named(self, name: str) -> Strategy:
        if name not in self._by_name:
            raise InputError(
                f"the demand names the strategy {name[:40]!r}; these are known: "
                f"{', '.join(self._by_name)}"
            )
        return self._by_name[name]

    @cached_property
    def _by_name(self) -> dict[str, Strategy]:
        built_in = {name: load_strategy(name, self.rate_per_hour) for name in BUILT_IN_NAMES}
        return built_in | {self.strategy.name: self.strategy, "strategic": self.strategy}


ALL_HONEST = Mix()

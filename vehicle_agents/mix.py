"""Which vehicles of a fleet are strategic, and which are connected."""

import random
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

from rsu.errors import InputError
from rsu.layout import Layout
from rsu.trips import PEDESTRIAN, UNCONNECTED, Trip
from vehicle_agents.strategies import (
    BEST_RESPONDER,
    BUILT_IN_NAMES,
    HONEST,
    Strategy,
    load_strategy,
)
from vehicle_agents.traffic import DEFAULT_RATE_PER_HOUR, Poisson, is_on_foot


@dataclass(frozen=True)
class Mix:
    """A trip that names no strategy plays `strategy` with the chance `share`, and else is honest.

    A trip may name a built-in strategy, or `strategy` by its name or as "strategic". A trip that
    names "blind" or "trickster" expects `rate_per_hour`.

    A vehicle is connected with the chance `connected`, unless it names the strategy "unconnected".
    """

    share: float = 0.0
    strategy: Strategy = BEST_RESPONDER
    rate_per_hour: float = DEFAULT_RATE_PER_HOUR
    connected: float = 1.0

    def __post_init__(self) -> None:
        if not 0 <= self.share <= 1:
            raise InputError(f"the strategic share must be from 0 to 1, not {self.share:g}")
        if not 0 <= self.connected <= 1:
            raise InputError(f"the connected share must be from 0 to 1, not {self.connected:g}")

    def check(self, layout: Layout) -> None:
        """Raise InputError unless every vehicle that may be unconnected has a lamp."""
        bare = [name for name, way in layout.movements.items() if way.lane is None]
        if bare and self.connected < 1:
            raise InputError(
                f"unconnected cars need lamps, and a lamp needs a lane: {bare[0]!r} in the layout "
                f"{layout.name!r} has none. Give it one, or use the layout four-way"
            )

    def needs_lights(self, trips: Iterable[Trip], layout: Layout) -> bool:
        """Whether anybody cannot report. A stream that cannot be read ahead is taken to have people
        on foot if the layout has a crossing."""
        if self.connected < 1:
            return True
        if isinstance(trips, Collection):
            return any(trip.strategy == UNCONNECTED or is_on_foot(trip, layout) for trip in trips)
        if isinstance(trips, Poisson):
            return trips.pedestrians_per_hour > 0
        return any(way.crossing for way in layout.movements.values())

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
            names -= {UNCONNECTED, PEDESTRIAN}
            return any(self.named(name).listens for name in sorted(names))
        return not isinstance(trips, Poisson)

    def named(self, name: str) -> Strategy:
        if name == PEDESTRIAN:
            raise InputError("the demand names a pedestrian whose movement is not a crossing")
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

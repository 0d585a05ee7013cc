"""What a strategy is given, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from rsu.protocol.times import on_grid
from rsu.scheduling import Policy, Request, Separation
from rsu.settings import Settings
from rsu.trips import Trip
from vehicle_agents.channel import Channel
from vehicle_agents.strategies.forecast import Prospect

# A forecast plans a whole round for each claim that it prices, so it takes only the nearest rivals.
MAX_RIVALS = 4


class Claim(NamedTuple):
    """The times that a vehicle reports, true or not."""

    earliest_ms: int
    desired_ms: int


class View:
    """What a vehicle knows as it chooses. `claim` is its standing report, if it has one."""

    def __init__(self, trip: Trip, now_ms: int, claim: Claim | None, channel: Channel) -> None:
        self.trip = trip
        self.now_ms = now_ms
        self.claim = claim
        self._channel = channel

    @property
    def truth(self) -> Claim:
        return Claim(self.trip.earliest_ms, self.trip.desired_ms)

    @property
    def settings(self) -> Settings:
        """As the unit announces them. The seed is not among them."""
        return self._channel.settings

    @property
    def policy(self) -> Policy:
        return self._channel.policy

    @property
    def separation(self) -> Separation:
        return self._channel.separation

    @property
    def rivals(self) -> Sequence[Request]:
        """The nearest overheard reports that wait, in ticks and in order of arrival."""
        return self._forecast.rivals

    def cost_of(self, claim: Claim) -> float:
        """The true cost in s², payment included, to expect if the round closed on this claim."""
        tick_ms = self.settings.tick_ms
        return self._forecast.cost(*on_grid(*claim, tick_ms)) * (tick_ms / 1000) ** 2

    @cached_property
    def _forecast(self) -> Prospect:
        channel, trip, settings = self._channel, self.trip, self.settings
        separation = channel.separation
        body = separation.body(trip.movement, trip.length_m, trip.speed_mps)
        desired = trip.desired_ms / settings.tick_ms
        heard = [(name, waiting.request) for name, waiting in channel.waiting.items()]
        own = next((i for i, (name, _) in enumerate(heard) if name == trip.vehicle), len(heard))
        distances = sorted(
            (not separation.ticks(body, request.body), abs(request.desired - desired), index)
            for index, (_, request) in enumerate(heard)
            if index != own
        )
        nearest = sorted(index for *_, index in distances[:MAX_RIVALS])
        return Prospect(
            self.policy,
            channel.granted,
            [heard[index][1] for index in nearest],
            position=sum(index < own for index in nearest),
            body=body,
            desired=desired,
            floor=-(-(self.now_ms + settings.lead_ms) // settings.tick_ms),
        )


@dataclass(frozen=True)
class Strategy:
    """A named function from a view to a claim.

    One that `listens` is asked again whenever it overhears a change, until its round closes. One
    that does not is asked once, and sees no rivals.
    """

    name: str
    choose: Callable[[View], Claim]
    listens: bool = False

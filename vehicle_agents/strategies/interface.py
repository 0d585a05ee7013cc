"""What a strategy is given, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from rsu.errors import InputError
from rsu.protocol import Allocation
from rsu.protocol.times import on_grid
from rsu.scheduling import Policy, Request, Separation
from rsu.settings import Settings
from rsu.trips import Trip
from vehicle_agents.channel import Channel
from vehicle_agents.strategies.forecast import Prospect

# A forecast plans a whole round for each claim that it prices, so it takes only the nearest rivals.
MAX_RIVALS = 4
MAX_SOONER_MS = 10_000


class Claim(NamedTuple):
    """The times that a vehicle reports, true or not."""

    earliest_ms: int
    desired_ms: int


@dataclass(frozen=True)
class Tricks:
    """What a vehicle does besides choosing its times.

    It reports `sooner_ms` before the others would, and claims `weight`. With `closes_early` it asks
    to be decided at once. With `cancels` it gives up a grant that it `regrets`, once, and asks
    again to be decided at once.
    """

    sooner_ms: int = 0
    closes_early: bool = False
    cancels: bool = False
    weight: float = 1.0

    def __post_init__(self) -> None:
        if type(self.sooner_ms) is not int or not 0 <= self.sooner_ms <= MAX_SOONER_MS:
            raise InputError(f"sooner_ms must be a whole number from 0 to {MAX_SOONER_MS}")


def regrets(grant: Allocation, desired_ms: int, now_ms: int, settings: Settings) -> bool:
    """Whether a slot costs something, and there is time to ask for it again."""
    if grant.start is None or grant.start - now_ms < settings.lead_ms + 1000:
        return False
    return bool(grant.payment) or abs(grant.start - desired_ms) >= settings.tick_ms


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
    def billed(self) -> bool:
        """Whether the unit sends bills, which then take the place of the policy's payments."""
        return self._channel.billed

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
            billed=channel.billed,
        )


@dataclass(frozen=True)
class Strategy:
    """A named function from a view to a claim.

    One that `listens` is asked again whenever it overhears a change, until its round closes. One
    that does not is asked once, and sees no rivals. `tricks` is asked for each trip, before
    its first report, and sees none either.
    """

    name: str
    choose: Callable[[View], Claim]
    listens: bool = False
    tricks: Callable[[View], Tricks] | None = None

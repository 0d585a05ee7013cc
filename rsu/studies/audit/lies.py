"""The lies that an audit tries, and how one that pays is told."""

import random
from collections.abc import Iterable

from msgspec import Struct

from rsu.game.rules import Times
from rsu.studies.audit.chances import LEAST_GAIN, Prospect, burden, deviation_cost, payment_of

MAX_LIES = 2000


def reach_of(crossing: int) -> int:
    """How many ticks a lie may move `desired`, and put `earliest` before that."""
    return crossing + 2


def count_lies(crossing: int) -> int:
    reach = reach_of(crossing)
    return (2 * reach + 1) * (reach + 1)


def lie_offsets(crossing: int, most: int, rng: random.Random) -> list[Times]:
    """Reports as ticks from the true desired time, nearest first: all, or a sample of `most`."""
    reach, count = reach_of(crossing), count_lies(crossing)
    numbers = range(count) if count <= most else rng.sample(range(count), most)
    shifts = [(number // (reach + 1) - reach, number % (reach + 1)) for number in numbers]
    shifts.sort(key=lambda lie: (abs(lie[0]), lie))
    return [(shift - slack, shift) for shift, slack in shifts]


def best_lie(
    vehicle: Times, honest: Prospect, options: Iterable[tuple[Prospect, Times]]
) -> tuple[float, Times, Prospect] | None:
    """The gain, report and prospect of the first of the best options, if it beats the truth."""
    truthful = least = burden(vehicle, honest)
    best = None
    for prospect, report in options:
        if (value := burden(vehicle, prospect)) < least - LEAST_GAIN:
            least, best = value, (truthful - value, report, prospect)
    return best


class Fate(Struct, frozen=True):
    """A report, and what it brings: the possible starts, and the expected true cost and payment."""

    earliest_s: float
    desired_s: float
    starts_s: list[float]
    cost_s2: float
    payment: float


class Lie(Struct, frozen=True):
    """`vehicle` counts from 1. Its gain is the fall in its cost plus payment."""

    vehicle: int
    gain_s2: float
    honest: Fate
    lying: Fate


class Units:
    """From ticks to the seconds that results are given in."""

    def __init__(self, tick_ms: int) -> None:
        self._tick_ms = tick_ms

    def seconds(self, ticks: int) -> float:
        return ticks * self._tick_ms / 1000

    def ticks(self, seconds: float) -> int:
        return round(seconds * 1000 / self._tick_ms)

    def both(self, ticks: tuple[int, int]) -> tuple[float, float]:
        return self.seconds(ticks[0]), self.seconds(ticks[1])

    def squared(self, cost: float) -> float:
        return round(cost * self._tick_ms**2 / 1e6, 9)

    def fate(self, vehicle: Times, report: Times, prospect: Prospect) -> Fate:
        return Fate(
            *self.both(report),
            [self.seconds(start) for start in dict.fromkeys(chance.start for chance in prospect)],
            self.squared(deviation_cost(vehicle, prospect)),
            self.squared(payment_of(prospect)),
        )

    def lie(
        self, index: int, vehicle: Times, honest: Prospect, best: tuple[float, Times, Prospect]
    ) -> Lie:
        gain, report, prospect = best
        fates = self.fate(vehicle, vehicle, honest), self.fate(vehicle, report, prospect)
        return Lie(index + 1, self.squared(gain), *fates)

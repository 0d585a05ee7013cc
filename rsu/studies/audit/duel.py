"""Two vehicles alone on the paper's junction, and the best lie of each."""

import random
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache

from rsu.game.lottery import Lottery
from rsu.game.printed import printed_table
from rsu.game.rules import Slots, Times
from rsu.layout import SINGLE
from rsu.scheduling import Body, Policy, Request, Separation, Table
from rsu.settings import Settings
from rsu.studies.audit.chances import Chance, Prospect, likely_plans, prospects
from rsu.studies.audit.lies import MAX_LIES, Lie, Units, best_lie, lie_offsets, reach_of

Judge = Callable[[Times, Times], tuple[Prospect, Prospect]]
"""From two reports, in order of arrival, to their prospects."""

_PROBES = 200


def policy_judge(policy: Policy, settings: Settings) -> Judge:
    body, empty = _junction(settings)

    def judge(first: Times, second: Times) -> tuple[Prospect, Prospect]:
        one, other = prospects(policy, (Request(*first, body), Request(*second, body)), empty)
        return one, other

    return judge


def policy_slots(policy: Policy, settings: Settings, first: Times, second: Times) -> list[Slots]:
    """The equally likely starts of both."""
    body, empty = _junction(settings)
    plans = likely_plans(policy, (Request(*first, body), Request(*second, body)), empty)
    return sorted({(one[0], other[0]) for one, other in plans})


def table_judge(settings: Settings) -> Judge:
    """The printed Table I, which is no policy, as it can give a slot that is out of reach."""

    def judge(first: Times, second: Times) -> tuple[Prospect, Prospect]:
        outcomes = printed_table(first, second, settings.crossing_ms // settings.tick_ms)
        one, other = (
            tuple(Chance(1 / len(starts), start) for start in sorted(starts))
            for starts in zip(*outcomes, strict=True)
        )
        return one, other

    return judge


def lottery_judge(lottery: Lottery) -> Judge:
    def judge(first: Times, second: Times) -> tuple[Prospect, Prospect]:
        both = defaultdict[int, float](float), defaultdict[int, float](float)
        for slots, chance in lottery.chances(first, second).items():
            for own, start in zip(both, slots, strict=True):
                own[start] += chance
        one, other = (tuple(Chance(own[start], start) for start in sorted(own)) for own in both)
        return one, other

    return judge


class Duel:
    """A vehicle knows whether it arrived first, so a lie is tried in each order on its own."""

    def __init__(self, judge: Judge, settings: Settings) -> None:
        crossing = settings.crossing_ms // settings.tick_ms
        self.offsets = lie_offsets(crossing, MAX_LIES, random.Random(0))
        self._units = Units(settings.tick_ms)
        self.honest = judge
        self._known = lru_cache(maxsize=1 << 17)(judge)
        self._options = lru_cache(maxsize=1 << 11)(self._find_options)
        self._shares_work = _ignores_the_clock(judge, reach_of(crossing))

    def lie(self, first: Times, second: Times, liar: int, honest: Prospect) -> Lie | None:
        """The best lie of the first (0) or second (1) to arrive, if any beats `honest`."""
        vehicle, rival = (second, first) if liar else (first, second)
        best = best_lie(vehicle, honest, self._options(vehicle[1], rival, liar == 0))
        return None if best is None else self._units.lie(liar, vehicle, honest, best)

    def _find_options(
        self, desired: int, rival: Times, arrives_first: bool
    ) -> list[tuple[Prospect, Times]]:
        """Each prospect that a lie can bring, and the nearest lie that does."""
        # Pairs that differ only by a shift in time share one run of the policy.
        shift = rival[1] if self._shares_work else 0
        other, base = (rival[0] - shift, rival[1] - shift), desired - shift
        options: dict[Prospect, Times] = {}
        for early, wish in self.offsets:
            own = (base + early, base + wish)
            prospect = self._known(own, other)[0] if arrives_first else self._known(other, own)[1]
            if prospect not in options:
                options[prospect] = (desired + early, desired + wish)
        return [(_shifted(prospect, shift), report) for prospect, report in options.items()]


def _ignores_the_clock(judge: Judge, reach: int) -> bool:
    """Whether, in a sample, moving both reports moves both slots alike. A signal's won't."""
    rng = random.Random(0)
    for _ in range(_PROBES):
        wish, shift = rng.randint(-reach, reach), rng.randint(1, 10 ** rng.randint(1, 11))
        a, b = (-rng.randint(0, reach), 0), (wish - rng.randint(0, reach), wish)
        moved = judge((a[0] + shift, a[1] + shift), (b[0] + shift, b[1] + shift))
        if moved != tuple(_shifted(prospect, shift) for prospect in judge(a, b)):
            return False
    return True


def _shifted(prospect: Prospect, ticks: int) -> Prospect:
    return tuple([Chance(share, start + ticks, payment) for share, start, payment in prospect])


def _junction(settings: Settings) -> tuple[Body, Table]:
    separation = Separation(SINGLE, settings.tick_ms, settings.crossing_ms)
    return separation.body(None), Table(separation)

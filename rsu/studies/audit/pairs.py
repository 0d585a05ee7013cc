"""Every lie in every pair that conflicts, or in a sample of them."""

import math
import random
from collections.abc import Iterator, Sequence

from msgspec import Struct

from rsu.game.lottery import Lottery
from rsu.game.printed import printed_table
from rsu.game.rules import Times, pair_rule
from rsu.progress import OnProgress, unwatched
from rsu.scheduling import Policy
from rsu.settings import Settings
from rsu.studies.audit.chances import deviation_cost
from rsu.studies.audit.duel import Duel, Judge, lottery_judge, policy_judge, table_judge
from rsu.studies.audit.lies import Lie, Units, count_lies, reach_of

Pair = tuple[Times, Times]


class PairExample(Struct, frozen=True):
    """The true (earliest, desired) of both vehicles, in order of arrival, and the lie of one."""

    vehicles_s: tuple[tuple[float, float], tuple[float, float]]
    lie: Lie


class PairAudit(Struct, frozen=True):
    """`searched` of the `pairs` were tried, each with `lies_searched` of a vehicle's `lies`.

    `mean_cost_s2` is that of both vehicles together, honest, over both orders of arrival.
    """

    pairs: int
    searched: int
    lies: int
    lies_searched: int
    lie_pays: int
    largest_gain_s2: float
    mean_cost_s2: float
    example: PairExample | None


class TableAudit(Struct, frozen=True):
    """The printed Table I. Its mean cost leaves out the pairs where a slot is `unreachable`."""

    searched: int
    lie_pays: int
    unreachable: int
    misses_best_equilibrium: int
    mean_cost_s2: float | None


def count_pairs(crossing: int) -> int:
    earliests = reach_of(crossing) + 1
    apart = earliests * sum(earliests + later for later in range(1, crossing + 1))
    return apart + earliests * (earliests + 1) // 2


def conflicting_pairs(crossing: int, most: int | None = None, seed: int = 0) -> list[Pair]:
    """All pairs, or an even sample of `most`.

    The second vehicle wishes to go 0 to `crossing` ticks after the first. Each `earliest` is from
    a reach before the first's wish up to its own. Of two mirror images one is kept.
    """
    reach = reach_of(crossing)
    wish = 10 * math.ceil(2 * reach / 10)  # A round number that keeps every lie positive.
    if most is None or most >= count_pairs(crossing):
        return [
            ((earliest_i, wish), (earliest_j, desired_j))
            for desired_j in range(wish, wish + crossing + 1)
            for earliest_j in range(wish - reach, desired_j + 1)
            for earliest_i in range(wish - reach, (wish if desired_j > wish else earliest_j) + 1)
        ]
    rng, sample = random.Random(seed), set[Pair]()
    while len(sample) < most:
        earliest_i, desired_j = wish - rng.randint(0, reach), wish + rng.randint(0, crossing)
        earliest_j = rng.randint(wish - reach, wish + crossing)
        if earliest_j <= desired_j and (desired_j > wish or earliest_i <= earliest_j):
            sample.add(((earliest_i, wish), (earliest_j, desired_j)))
    return sorted(sample, key=lambda pair: (pair[1][::-1], pair[0]))


def audit_pairs(
    policy: Policy, settings: Settings, pairs: Sequence[Pair], on_progress: OnProgress = unwatched
) -> PairAudit:
    return _audit(policy_judge(policy, settings), settings, pairs, on_progress)


def audit_lottery(lottery: Lottery, settings: Settings, pairs: Sequence[Pair]) -> PairAudit:
    return _audit(lottery_judge(lottery), settings, pairs, unwatched)


def _audit(
    judge: Judge, settings: Settings, pairs: Sequence[Pair], on_progress: OnProgress
) -> PairAudit:
    crossing, units = settings.crossing_ms // settings.tick_ms, Units(settings.tick_ms)
    duel = Duel(judge, settings)
    found = list(_search(duel, units, pairs, on_progress))
    paying = [best for _, best in found if best is not None]
    example = max(paying, key=lambda best: best.lie.gain_s2, default=None)
    return PairAudit(
        pairs=count_pairs(crossing),
        searched=len(pairs),
        lies=count_lies(crossing),
        lies_searched=len(duel.offsets),
        lie_pays=len(paying),
        largest_gain_s2=0.0 if example is None else example.lie.gain_s2,
        mean_cost_s2=units.squared(sum(cost for cost, _ in found) / len(pairs)),
        example=example,
    )


def audit_table(
    settings: Settings, pairs: Sequence[Pair], on_progress: OnProgress = unwatched
) -> TableAudit:
    crossing, units = settings.crossing_ms // settings.tick_ms, Units(settings.tick_ms)
    found = list(_search(Duel(table_judge(settings), settings), units, pairs, on_progress))
    costs = [cost for cost, _ in found if cost < math.inf]
    return TableAudit(
        searched=len(pairs),
        lie_pays=sum(best is not None for _, best in found),
        unreachable=len(pairs) - len(costs),
        misses_best_equilibrium=sum(
            printed_table(a, b, crossing) != pair_rule(a, b, crossing) for a, b in pairs
        ),
        mean_cost_s2=units.squared(sum(costs) / len(costs)) if costs else None,
    )


def _search(
    duel: Duel, units: Units, pairs: Sequence[Pair], on_progress: OnProgress
) -> Iterator[tuple[float, PairExample | None]]:
    """For each pair, its honest cost and its best lie."""
    for done, pair in enumerate(pairs, 1):
        cost, best = 0.0, None
        for a, b in (pair, pair[::-1]):
            honest = duel.honest(a, b)
            cost += (deviation_cost(a, honest[0]) + deviation_cost(b, honest[1])) / 2
            for liar in (0, 1):
                lie = duel.lie(a, b, liar, honest[liar])
                if lie is not None and (best is None or lie.gain_s2 > best.lie.gain_s2):
                    best = PairExample((units.both(a), units.both(b)), lie)
        yield cost, best
        on_progress(done)

"""All that there is to say of one pair: what the paper prints, what is true, what policies do."""

from collections.abc import Callable, Sequence
from functools import partial

from msgspec import Struct
from msgspec.structs import asdict

from rsu.game.cases import Case, case_of
from rsu.game.exact import best_equilibria, equilibria, social_optimum, total_cost
from rsu.game.lottery import Lottery
from rsu.game.printed import printed_equilibria, printed_optimum, printed_table, printed_theorem
from rsu.game.rules import Slots, Times, fcfs, pair_rule
from rsu.progress import OnProgress, unwatched
from rsu.scheduling import Policy
from rsu.settings import Settings
from rsu.studies.audit.duel import Duel, Judge, lottery_judge, policy_judge, policy_slots
from rsu.studies.audit.lies import MAX_LIES, Fate, Lie, Units, count_lies

Seconds = tuple[float, float]
"""A time for each of the two vehicles."""


class Slotting(Struct, frozen=True):
    """Equally likely, or equally good, starts of both vehicles.

    `cost_s2` is the mean for both together, and None if one of the starts is out of reach.
    """

    slots_s: list[Seconds]
    cost_s2: float | None


class Printed(Struct, frozen=True):
    """The paper's text. `theorem` is its formula, which it claims only if `theorem_applies`."""

    equilibria_s: list[Seconds]
    equilibria_left_out_s: list[Seconds]
    not_equilibria_s: list[Seconds]
    table: Slotting
    table_differs: bool
    theorem: Slotting | None
    theorem_applies: bool
    optimum: Slotting
    optimum_too_close: bool


class Play(Struct, frozen=True):
    """One policy: each vehicle's fate if both are honest, and its best lie against the other.

    `lying_slots_s` are the starts of both under the `best_lie`.
    """

    slots_s: list[Seconds]
    honest: tuple[Fate, Fate]
    cost_s2: float
    best_lies: tuple[Lie | None, Lie | None]
    lying_slots_s: list[Seconds]

    @property
    def best_lie(self) -> Lie | None:
        return _better(self.best_lies)


class Draw(Play, frozen=True):
    """The best truthful lottery, with the chance of each of its `slots_s`."""

    chances: list[float]


class Explanation(Struct, frozen=True):
    """`vehicles_s` are (earliest, desired) on the grid, in order of arrival.

    `equilibria_s` are reports to FCFS, and `equilibrium_slots_s` the starts that they lead to.
    """

    vehicles_s: tuple[Seconds, Seconds]
    crossing_s: float
    tick_s: float
    case: Case
    equilibria_s: list[Seconds]
    equilibrium_slots_s: list[Seconds]
    best_equilibrium: Slotting
    optimum: Slotting
    printed: Printed
    lies: int
    lies_searched: int
    policies: dict[str, Play]
    lottery: Draw | None


def explain(
    a: Times,
    b: Times,
    settings: Settings,
    policies: Sequence[Policy],
    on_progress: OnProgress = unwatched,
    lottery: Lottery | None = None,
) -> Explanation:
    crossing, units = settings.crossing_ms // settings.tick_ms, Units(settings.tick_ms)

    def slotting(outcomes: list[Slots]) -> Slotting:
        reachable = all(first >= a[0] and second >= b[0] for first, second in outcomes)
        cost = units.squared(total_cost(a, b, outcomes)) if reachable else None
        return Slotting(seconds(outcomes), cost)

    def seconds(pairs: Sequence[tuple[int, int]]) -> list[Seconds]:
        return [units.both(pair) for pair in pairs]

    def slots_of(reports: Sequence[tuple[int, int]]) -> list[Slots]:
        return sorted({slots for pair in reports for slots in fcfs(*pair, crossing)})

    true, listed = equilibria(a, b, crossing), printed_equilibria(a, b, crossing)
    best, optimum = slots_of(best_equilibria(a, b, crossing)), social_optimum(a, b, crossing)
    table, ideal = printed_table(a, b, crossing), printed_optimum(a, b, crossing)
    # The theorem's premise. The paper's optimum ignores `earliest`.
    unhindered = social_optimum((a[1] - crossing, a[1]), (b[1] - crossing, b[1]), crossing)
    claims = len(true) > 1 and not set(unhindered) & set(slots_of(true))
    theorem = printed_theorem(a, b, crossing)

    def play(judge: Judge, slots: Callable[[Times, Times], list[Slots]]) -> Play:
        duel = Duel(judge, settings)
        one, other = duel.honest(a, b)
        fates = units.fate(a, a, one), units.fate(b, b, other)
        lies, lying = (duel.lie(a, b, 0, one), duel.lie(a, b, 1, other)), []
        if (lie := _better(lies)) is not None:
            claim = units.ticks(lie.lying.earliest_s), units.ticks(lie.lying.desired_s)
            lying = slots(claim, b) if lie.vehicle == 1 else slots(a, claim)
        cost = round(fates[0].cost_s2 + fates[1].cost_s2, 9)
        return Play(seconds(slots(a, b)), fates, cost, lies, seconds(lying))

    verdicts, draw = {}, None
    for policy in policies:
        slots = partial(policy_slots, policy, settings)
        verdicts[policy.name] = play(policy_judge(policy, settings), slots)
        on_progress(len(verdicts))
    if lottery is not None:
        drawn = play(lottery_judge(lottery), lambda *reports: list(lottery.chances(*reports)))
        draw = Draw(**asdict(drawn), chances=list(lottery.chances(a, b).values()))

    return Explanation(
        vehicles_s=(units.both(a), units.both(b)),
        crossing_s=units.seconds(crossing),
        tick_s=units.seconds(1),
        case=case_of(a, b, crossing),
        equilibria_s=seconds(true),
        equilibrium_slots_s=seconds(slots_of(true)),
        best_equilibrium=slotting(best),
        optimum=slotting(optimum),
        printed=Printed(
            equilibria_s=seconds(listed),
            equilibria_left_out_s=seconds(sorted(set(true) - set(listed))),
            not_equilibria_s=seconds(sorted(set(listed) - set(true))),
            table=slotting(table),
            table_differs=table != pair_rule(a, b, crossing),
            theorem=slotting(theorem) if theorem else None,
            theorem_applies=claims and bool(theorem),
            optimum=slotting(ideal),
            optimum_too_close=any(abs(first - second) <= crossing for first, second in ideal),
        ),
        lies=count_lies(crossing),
        lies_searched=min(count_lies(crossing), MAX_LIES),
        policies=verdicts,
        lottery=draw,
    )


def _better(lies: Sequence[Lie | None]) -> Lie | None:
    return max(filter(None, lies), key=lambda lie: lie.gain_s2, default=None)

"""Scores for a run, always on vehicles' true times."""

from collections import Counter, defaultdict
from typing import Literal

from msgspec import Struct
from msgspec.structs import asdict

from rsu.flows import Census, Flows
from rsu.layout import Layout
from rsu.trips import PEDESTRIAN, UNCONNECTED, UNKNOWN_STRATEGY, Outcome

Verdict = Literal["safe", "unsafe", "incomplete"]


class Encounters(Struct, frozen=True):
    """Pairs of road users that were truly on the same ground, with less than the layout's time
    between.

    In the `unpreventable` ones, the second could no longer stop when the first got into trouble. In
    the `unheeded` ones it had heard in time, and drove on. `first` tells of the first few.
    """

    count: int = 0
    unpreventable: int = 0
    unheeded: int = 0
    first: tuple[str, ...] = ()


class Totals(Struct, frozen=True):
    """Of some bills: how many there are and were cut, and their sum and that of the dividends."""

    trips: int = 0
    cut: int = 0
    billed: float = 0.0
    dividends: float = 0.0

    def plus(self, bill: float, dividend: float, *, cut: bool) -> "Totals":
        sums = round(self.billed + bill, 6), round(self.dividends + dividend, 6)
        return Totals(self.trips + 1, self.cut + cut, *sums)


class Score(Struct, frozen=True):
    """Deviation is |start − desired| of the served vehicles, and None if there are none."""

    served: int
    rejected: int
    mean_deviation_s: float | None
    p95_deviation_s: float | None
    mean_squared_deviation_s2: float | None
    mean_payment: float | None


class Results(Score, frozen=True):
    """The score of all vehicles, and of each group. `strategic` is all known not to be honest.

    `rejected` counts every vehicle that ended with no slot, and `rejections` gives the reasons.
    `encounters` is known only where the vehicles were driven in virtual time. `emergency` is
    the score of those that said so, whether or not the unit honoured it. Where the run was
    settled it has `bills`, and each payment is a bill. People on foot count only in `flows`.
    """

    vehicles: int
    violations: int
    rejections: dict[str, int]
    honest: Score
    strategic: Score
    by_strategy: dict[str, Score]
    verdict: Verdict = "safe"
    encounters: Encounters | None = None
    emergency: Score | None = None
    bills: Totals | None = None
    flows: Flows | None = None


class _Sum:
    def __init__(self) -> None:
        self.deviations_ms: Counter[int] = Counter()
        self.rejected = 0
        self.paid: float | None = None

    def add(self, outcome: Outcome) -> None:
        if outcome.start_ms is None:
            self.rejected += 1
            return
        self.deviations_ms[abs(outcome.start_ms - outcome.trip.desired_ms)] += 1
        if outcome.payment is not None:
            self.paid = (self.paid or 0.0) + outcome.payment

    def score(self) -> Score:
        served = self.deviations_ms.total()
        if not served:
            return Score(0, self.rejected, None, None, None, None)
        seen = 0
        for p95_ms, count in sorted(self.deviations_ms.items()):  # noqa: B007
            seen += count
            if 100 * seen >= 95 * served:
                break
        return Score(
            served,
            self.rejected,
            sum(ms * n for ms, n in self.deviations_ms.items()) / served / 1e3,
            p95_ms / 1e3,
            sum(ms * ms * n for ms, n in self.deviations_ms.items()) / served / 1e6,
            None if self.paid is None else self.paid / served,
        )


class Tally:
    """Sums outcomes as they come. It keeps a count for each deviation, and no outcome.

    Only with a `layout` do its results have `flows`.
    """

    def __init__(self, layout: Layout | None = None) -> None:
        self._census = None if layout is None else Census(layout)
        self._all, self._strategic = _Sum(), _Sum()
        self._by_strategy: defaultdict[str, _Sum] = defaultdict(_Sum)
        self._rejections: Counter[str] = Counter()

    def add(self, outcome: Outcome) -> None:
        if self._census is not None:
            self._census.add(outcome)
        if outcome.strategy == PEDESTRIAN:
            return
        self._all.add(outcome)
        self._by_strategy[outcome.strategy].add(outcome)
        if outcome.strategy not in ("honest", UNKNOWN_STRATEGY, UNCONNECTED):
            self._strategic.add(outcome)
        if outcome.start_ms is None:
            self._rejections[outcome.reason or "unanswered"] += 1

    def score(self) -> Score:
        return self._all.score()

    def results(
        self, violations: int, verdict: Verdict = "safe", encounters: Encounters | None = None
    ) -> Results:
        total = self._all.score()
        return Results(
            **asdict(total),
            vehicles=total.served + total.rejected,
            violations=violations,
            rejections=dict(self._rejections.most_common()),
            honest=self._by_strategy.get("honest", _Sum()).score(),
            strategic=self._strategic.score(),
            by_strategy={name: sum_.score() for name, sum_ in sorted(self._by_strategy.items())},
            verdict="unsafe" if violations or (encounters and encounters.count) else verdict,
            encounters=encounters,
            flows=None if self._census is None else self._census.flows(),
        )

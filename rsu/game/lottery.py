"""The best truthful lottery for a pair without money. It is for study, and drives no unit."""

from collections.abc import Mapping
from dataclasses import dataclass

from rsu.errors import InputError
from rsu.game.cases import check_pair
from rsu.game.rules import Slots, Times
from rsu.progress import OnProgress, unwatched

MAX_LOTTERY_CROSSING = 4


@dataclass(frozen=True)
class Lottery:
    """A rule that draws both slots by lot. `best_lottery` makes one."""

    crossing: int
    _reach: int
    _draws: Mapping[tuple[int, int, int], Mapping[Slots, float]]

    def chances(self, a: Times, b: Times) -> dict[Slots, float]:
        """The chance of each pair of starts, for any two reports in either order."""
        check_pair(a, b, self.crossing)
        slack_a, slack_b = (min(desired - earliest, self._reach) for earliest, desired in (a, b))
        if (apart := b[1] - a[1]) < 0:
            return dict(sorted((slots[::-1], p) for slots, p in self.chances(b, a).items()))
        draw = self._draws.get((apart, slack_a, slack_b), {(0, 0): 1.0})
        return {(a[1] + x, b[1] + y): chance for (x, y), chance in sorted(draw.items())}


def best_lottery(crossing: int, on_progress: OnProgress = unwatched) -> Lottery:
    """The lottery of least mean total cost under which no report lowers an expected cost.

    It is the best among rules that treat both vehicles alike, give no slot more than a gap late,
    count slack up to the crossing plus two ticks, and give each its wish when the wishes are
    further apart than that. It may move two that just miss each other, which the mean leaves out.
    A slot out of reach is priced at (4 gaps)², not infinity, which only makes truthfulness harder.
    `on_progress` is told how many linear programmes have been solved.
    """
    check_pair((0, 0), (0, 0), crossing)
    if crossing > MAX_LOTTERY_CROSSING:
        raise InputError(
            f"the best lottery is solved for a crossing of {MAX_LOTTERY_CROSSING} ticks at most, "
            f"and this one has {crossing:,}: use a longer tick"
        )
    from rsu.game.programme import Programme  # SciPy is slow to load, and a unit needs none of it.

    programme = Programme(crossing)
    return Lottery(crossing, programme.reach, programme.solve(on_progress))

"""Means over seeds with their confidence intervals, and the CSV files of a sweep."""

import csv
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import permutations
from pathlib import Path
from statistics import fmean, stdev

from msgspec import Struct
from msgspec.structs import astuple

from rsu.files.drafts import replacing
from rsu.settings import Settings
from rsu.studies.sweep.runs import Run
from rsu.text import spreadsheet_text

MEASURES = (
    "total_cost_s2",
    "mean_cost_s2",
    "honest_loss_s2",
    "strategic_gain_s2",
    "price_of_anarchy",
    "mean_delay_s",
    "pedestrian_wait_s",
)
PLOTS = {
    "total_cost": ("total_cost_s2", "Total cost", "sum of squared deviations, s²"),
    "honest_loss": (
        "honest_loss_s2",
        "What an honest vehicle loses to liars",
        "cost + payment, s²",
    ),
    "price_of_anarchy": ("price_of_anarchy", "Price of anarchy", "cost ÷ cost with foresight"),
}
"""By file name: the measure, the title and the label of the axis."""
PAIRED_PLOT = "paired_cost"
NEVER_NEGATIVE = ("total_cost_s2", "mean_cost_s2", "price_of_anarchy")


class Estimate(Struct, frozen=True):
    """A row of `summary.csv`. One seed gives no interval."""

    policy: str
    traffic: str
    strategic_share: float
    measure: str
    seeds: int
    mean: float
    low_95: float | None
    high_95: float | None


class Difference(Estimate, frozen=True):
    """A row of `paired.csv`: the policy's measure less that of `against`, seed by seed."""

    against: str


def summarise(runs: Iterable[Run]) -> list[Estimate]:
    """For each policy, traffic, share and measure: the mean and its 95% Student's t interval."""
    return [
        Estimate(*labels, *_interval(list(by_seed.values())))
        for labels, by_seed in _grouped(runs).items()
    ]


def compare(runs: Sequence[Run]) -> list[Difference]:
    """Each policy against each other. A seed gives both the same traffic, so that cancels."""
    groups, policies = _grouped(runs), dict.fromkeys(run.policy for run in runs)
    places = dict.fromkeys(labels[1:] for labels in groups)
    differences = []
    for policy, against in permutations(policies, 2):
        for place in places:
            ours, theirs = groups.get((policy, *place), {}), groups.get((against, *place), {})
            if values := [value - theirs[seed] for seed, value in ours.items() if seed in theirs]:
                row = (policy, *place, *_interval(values))
                differences.append(Difference(*row, against))
    return differences


def baseline_of(runs: Sequence[Run]) -> str:
    """What the table and the plot compare with: the default policy, or else the first."""
    default = Settings().policy
    return default if any(run.policy == default for run in runs) else runs[0].policy


def _grouped(runs: Iterable[Run]) -> dict[tuple[str, str, float, str], dict[int, float]]:
    groups: defaultdict[tuple[str, str, float, str], dict[int, float]] = defaultdict(dict)
    for run in runs:
        for measure in MEASURES:
            if (value := getattr(run, measure)) is not None:
                groups[run.policy, run.traffic, run.strategic_share, measure][run.seed] = value
    return groups


def _interval(values: Sequence[float]) -> tuple[int, float, float | None, float | None]:
    from scipy.special import stdtrit

    mean, seeds, low, high = fmean(values), len(values), None, None
    if seeds > 1:
        half = float(stdtrit(seeds - 1, 0.975)) * stdev(values) / math.sqrt(seeds)
        low, high = round(mean - half, 6), round(mean + half, 6)
    return seeds, round(mean, 6), low, high


def write_csv(path: Path, kind: type[Struct], rows: Sequence[Struct]) -> None:
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(kind.__struct_fields__)
        for row in rows:
            writer.writerow(spreadsheet_text(v) if isinstance(v, str) else v for v in astuple(row))

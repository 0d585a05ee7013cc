"""Means over seeds with their confidence intervals, and the CSV files of a sweep."""

import csv
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import fmean, stdev

from msgspec import Struct
from msgspec.structs import astuple

from rsu.files.drafts import replacing
from rsu.studies.sweep.runs import Run
from rsu.text import spreadsheet_text

MEASURES = (
    "total_cost_s2",
    "mean_cost_s2",
    "honest_loss_s2",
    "strategic_gain_s2",
    "price_of_anarchy",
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


def summarise(runs: Iterable[Run]) -> list[Estimate]:
    """For each policy, traffic, share and measure: the mean and its 95% Student's t interval."""
    from scipy.special import stdtrit

    groups: defaultdict[tuple[str, str, float, str], list[float]] = defaultdict(list)
    for run in runs:
        for measure in MEASURES:
            if (value := getattr(run, measure)) is not None:
                groups[run.policy, run.traffic, run.strategic_share, measure].append(value)
    estimates = []
    for labels, values in groups.items():
        mean, seeds, low, high = fmean(values), len(values), None, None
        if seeds > 1:
            half = float(stdtrit(seeds - 1, 0.975)) * stdev(values) / math.sqrt(seeds)
            low, high = round(mean - half, 6), round(mean + half, 6)
        estimates.append(Estimate(*labels, seeds, round(mean, 6), low, high))
    return estimates


def write_csv(path: Path, kind: type[Struct], rows: Sequence[Struct]) -> None:
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(kind.__struct_fields__)
        for row in rows:
            writer.writerow(spreadsheet_text(v) if isinstance(v, str) else v for v in astuple(row))

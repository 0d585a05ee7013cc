"""A measure against the strategic share: a panel for each traffic, and a line for each policy."""

import math
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from rsu.studies.sweep.summary import NEVER_NEGATIVE, PAIRED_PLOT, PLOTS, Difference, Estimate
from rsu.views.plots.files import colours_of, literal, save

_COLUMNS = 4


def plot_sweep(
    estimates: Sequence[Estimate], differences: Sequence[Difference], baseline: str, folder: Path
) -> None:
    """Draw each of `PLOTS`, and the cost of each policy less that of `baseline`."""
    for name, (measure, title, label) in PLOTS.items():
        shown = [estimate for estimate in estimates if estimate.measure == measure]
        floor = 0 if measure in NEVER_NEGATIVE else -math.inf
        save(_draw(estimates, shown, title, label, floor), folder / f"{name}.png")
    paired = [d for d in differences if (d.measure, d.against) == ("mean_cost_s2", baseline)]
    title = f"Cost − {literal(baseline)}’s, paired"
    figure = _draw(estimates, paired, title, "difference for one vehicle, s²", -math.inf)
    for axes in figure.axes:
        axes.axhline(0, color="black", linewidth=0.8, zorder=1)
    save(figure, folder / f"{PAIRED_PLOT}.png")


def _draw(
    estimates: Sequence[Estimate], drawn: Sequence[Estimate], title: str, label: str, floor: float
) -> Figure:
    """`estimates` decide the panels and colours, so that all plots have the same."""
    colours = colours_of(list(dict.fromkeys(estimate.policy for estimate in estimates)))
    traffics = list(dict.fromkeys(estimate.traffic for estimate in estimates))
    columns, rows = min(len(traffics), _COLUMNS), -(-len(traffics) // _COLUMNS)
    figure = Figure(figsize=(3.6 * columns + 2.4, 3.4 * rows + 0.5), layout="constrained")
    figure.suptitle(f"{title}: mean over seeds, 95% interval", wrap=True)
    lines = {}
    for index, traffic in enumerate(traffics):
        axes = figure.add_subplot(rows, columns, index + 1, title=literal(traffic))
        shown = [estimate for estimate in drawn if estimate.traffic == traffic]
        for rank, (policy, colour) in enumerate(colours.items()):
            if points := [estimate for estimate in shown if estimate.policy == policy]:
                _series(axes, points, colour, "osD^v"[rank % 5], floor)
                lines[literal(policy)] = axes.lines[-1]
        if not shown:
            axes.text(0.5, 0.5, "no run has this figure", ha="center", transform=axes.transAxes)
        axes.set(xlabel="strategic vehicles", ylabel="" if index % columns else label)
        axes.set_ylim(bottom=max(floor, axes.get_ylim()[0]), auto=None)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.grid(alpha=0.25)
    figure.legend(lines.values(), lines.keys(), loc="outside right center", frameon=False)
    return figure


def _series(axes: Axes, points: list[Estimate], colour: str, marker: str, floor: float) -> None:
    points = sorted(points, key=lambda point: point.strategic_share)
    shares = [point.strategic_share for point in points]
    lows = [point.mean if point.low_95 is None else max(floor, point.low_95) for point in points]
    highs = [point.mean if point.high_95 is None else point.high_95 for point in points]
    axes.fill_between(shares, lows, highs, color=colour, alpha=0.15, linewidth=0)
    axes.vlines(shares, lows, highs, color=colour, alpha=0.6, linewidth=1)
    axes.plot(shares, [point.mean for point in points], color=colour, marker=marker, markersize=5)

"""A measure against the strategic share: a panel for each traffic, and a line for each policy."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from rsu.studies.sweep.summary import PLOTS, Estimate
from rsu.views.plots.files import colours_of, literal, save

_COLUMNS = 4


def plot_sweep(estimates: Sequence[Estimate], name: str, path: Path) -> None:
    """Draw the plot called `name` in `PLOTS`."""
    measure, title, label = PLOTS[name]
    colours = colours_of(list(dict.fromkeys(estimate.policy for estimate in estimates)))
    traffics = list(dict.fromkeys(estimate.traffic for estimate in estimates))
    columns, rows = min(len(traffics), _COLUMNS), -(-len(traffics) // _COLUMNS)
    figure = Figure(figsize=(3.6 * columns + 2.4, 3.4 * rows + 0.5), layout="constrained")
    figure.suptitle(f"{title}: mean over seeds, 95% interval")
    lines = {}
    for index, traffic in enumerate(traffics):
        axes = figure.add_subplot(rows, columns, index + 1, title=literal(traffic))
        shown = [e for e in estimates if e.measure == measure and e.traffic == traffic]
        for rank, (policy, colour) in enumerate(colours.items()):
            if points := [estimate for estimate in shown if estimate.policy == policy]:
                _series(axes, points, colour, "osD^v"[rank % 5])
                lines[literal(policy)] = axes.lines[-1]
        if not shown:
            axes.text(0.5, 0.5, "no run has this figure", ha="center", transform=axes.transAxes)
        axes.set(xlabel="strategic vehicles", ylabel="" if index % columns else label)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.grid(alpha=0.25)
    figure.legend(lines.values(), lines.keys(), loc="outside right center", frameon=False)
    save(figure, path)


def _series(axes: Axes, points: list[Estimate], colour: str, marker: str) -> None:
    points = sorted(points, key=lambda point: point.strategic_share)
    shares = [point.strategic_share for point in points]
    lows = [point.mean if point.low_95 is None else point.low_95 for point in points]
    highs = [point.mean if point.high_95 is None else point.high_95 for point in points]
    axes.fill_between(shares, lows, highs, color=colour, alpha=0.15, linewidth=0)
    axes.vlines(shares, lows, highs, color=colour, alpha=0.6, linewidth=1)
    axes.plot(shares, [point.mean for point in points], color=colour, marker=marker, markersize=5)

"""Mean delay in SUMO, under slots and under each rival."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from rsu.sumo.comparison import pooled
from rsu.sumo.rivals import FLOOR, OWN_LIGHTS
from rsu.sumo.summary import Journeys
from rsu.views.plots.files import literal, save

_OURS, _UNCONNECTED = "#0072b2", "#d55e00"


def plot_delays(
    title: str,
    results: Mapping[str, Sequence[Journeys]],
    path: Path,
    shares: Mapping[float, Sequence[Journeys]],
    best_signal: str,
) -> None:
    """A bar for each control, with a dot for each seed. The first is ours. Below that, if there
    are any `shares`, delay against the share of connected vehicles."""
    heights = [0.42 * len(results) + 1.3, *[3.2] * bool(shares)]
    figure = Figure(figsize=(7, sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    _bars(figure.add_subplot(grid[0], title=literal(title)), results)
    if shares:
        _curve(figure.add_subplot(grid[1]), shares, best_signal, results[best_signal])
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    save(figure, path)


def _curve(
    axes: Axes, shares: Mapping[float, Sequence[Journeys]], name: str, signal: Sequence[Journeys]
) -> None:
    axes.axhline(pooled(signal).mean_delay_s or 0, color="#777777", linestyle="--", label=name)
    totals = [pooled(runs) for runs in shares.values()]
    for delays_s, colour, label in (
        ([total.mean_unconnected_delay_s for total in totals], _UNCONNECTED, "unconnected drivers"),
        ([total.mean_delay_s for total in totals], _OURS, "all vehicles"),
    ):
        heights = [math.nan if delay_s is None else delay_s for delay_s in delays_s]
        axes.plot(list(shares), heights, "o-", color=colour, label=label)
    axes.set(xlim=(-0.03, 1.03), ylim=(0, 1.1 * axes.get_ylim()[1]), ylabel="mean delay, s")
    axes.set_xlabel("connected vehicles (at 0%, our own lights alone)")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(frameon=False, loc="lower left")


def _bars(axes: Axes, results: Mapping[str, Sequence[Journeys]]) -> None:
    for row, (name, runs) in enumerate(results.items()):
        delays_s = [run.mean_delay_s or 0.0 for run in runs]
        colour = {FLOOR: "#dddddd", OWN_LIGHTS: "#56b4e9"}.get(name, "#999999") if row else _OURS
        axes.barh(row, fmean(delays_s), color=colour, height=0.65)
        if len(runs) > 1:
            axes.plot(delays_s, [row] * len(runs), ".", color="black", markersize=4)
        label = f"  {fmean(delays_s):.1f} s" + (", collisions ignored" if name == FLOOR else "")
        axes.text(max(delays_s), row, label, va="center")
    axes.set_yticks(range(len(results)), [literal(name) for name in results])
    axes.invert_yaxis()
    axes.margins(x=0.15)
    axes.set_xlabel("mean delay, s (timeLoss + departDelay)")

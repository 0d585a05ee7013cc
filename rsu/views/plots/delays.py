"""Mean delay in SUMO, under slots and under each rival."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean

from matplotlib.figure import Figure

from rsu.sumo.rivals import FLOOR
from rsu.sumo.summary import Journeys
from rsu.views.plots.files import literal, save


def plot_delays(title: str, results: Mapping[str, Sequence[Journeys]], path: Path) -> None:
    """A bar for each control, with a dot for each seed. The first is ours."""
    figure = Figure(figsize=(7, 0.42 * len(results) + 1.3), layout="constrained")
    axes = figure.add_subplot(title=literal(title))
    for row, (name, runs) in enumerate(results.items()):
        delays_s = [run.mean_delay_s or 0.0 for run in runs]
        colour = "#dddddd" if name == FLOOR else "#999999" if row else "#0072b2"
        axes.barh(row, fmean(delays_s), color=colour, height=0.65)
        if len(runs) > 1:
            axes.plot(delays_s, [row] * len(runs), ".", color="black", markersize=4)
        label = f"  {fmean(delays_s):.1f} s" + (", collisions ignored" if name == FLOOR else "")
        axes.text(max(delays_s), row, label, va="center")
    axes.set_yticks(range(len(results)), [literal(name) for name in results])
    axes.invert_yaxis()
    axes.margins(x=0.15)
    axes.set_xlabel("mean delay, s (timeLoss + departDelay)")
    axes.spines[["top", "right"]].set_visible(False)
    save(figure, path)

"""One pair: who crosses when under each rule, and the plane of both slots."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from rsu.studies.audit.explain import Explanation, Seconds
from rsu.views.plots.files import colours_of, literal, save

_VEHICLES = ("#3b4a6b", "#e08b5a")
_TABLE = "#d00000"


def plot_pair(pair: Explanation, path: Path) -> None:
    figure = Figure(figsize=(12, 5.8), layout="constrained")
    timeline, plane = figure.subplots(1, 2, width_ratios=(1.15, 1))
    (e1, d1), (e2, d2) = pair.vehicles_s
    figure.suptitle(
        f"({e1:g}, {d1:g}) against ({e2:g}, {d2:g}), crossing {pair.crossing_s:g} s: {pair.case}"
    )
    _timeline(timeline, pair)
    _plane(plane, pair)
    save(figure, path)


def _timeline(axes: Axes, pair: Explanation) -> None:
    axes.use_sticky_edges = False
    rules = [(name, verdict.slots_s) for name, verdict in pair.policies.items()]
    rules += [("optimum", pair.optimum.slots_s), ("printed Table I", pair.printed.table.slots_s)]
    for row, (_, outcomes) in enumerate(rules):
        height = 0.6 / len(outcomes)
        for number, starts in enumerate(outcomes):
            middle = row - 0.3 + (number + 0.5) * height
            axes.barh(middle, pair.crossing_s, 0.85 * height, left=starts, color=_VEHICLES)
    for index, (earliest, desired) in enumerate(pair.vehicles_s):
        level, colour = index / 2 - 1.5, _VEHICLES[index]
        axes.plot([earliest, desired], [level, level], color=colour, marker="|", markersize=10)
        axes.plot(desired, level, "o", color=colour)
        axes.axvline(desired, color=colour, linestyle=":", linewidth=1, zorder=0)
    axes.set_yticks(
        [-1.5, -1, *range(len(rules))],
        ["vehicle 1", "vehicle 2", *(literal(name) for name, _ in rules)],
    )
    axes.invert_yaxis()
    first_wish = min(desired for _, desired in pair.vehicles_s)
    axes.set_xlim(left=max(axes.get_xlim()[0], first_wish - 2 * pair.crossing_s))
    axes.set_xlabel("time, s.  Top: from earliest to desired (●).  Split rows: a coin or a tie")
    axes.set_title("Slots when both are honest")


def _plane(axes: Axes, pair: Explanation) -> None:
    (e1, d1), (e2, d2) = pair.vehicles_s
    gap = pair.crossing_s + pair.tick_s
    x0, x1, y0, y1 = d1 - 1.3 * gap, d1 + 1.3 * gap, d2 - 1.3 * gap, d2 + 1.3 * gap
    xs = np.linspace(max(e1, x0), x1, 400)
    floor, shade = max(e2, y0), "#dcebdc"
    axes.fill_between(xs, np.clip(xs + gap, floor, y1), y1, color=shade, linewidth=0)
    axes.fill_between(xs, floor, np.clip(xs - gap, floor, y1), color=shade, linewidth=0)
    # Equal total cost is a circle about the two wishes.
    turn, radius = np.linspace(0, 2 * np.pi, 200), (pair.optimum.cost_s2 or 0) ** 0.5
    circle = d1 + radius * np.cos(turn), d2 + radius * np.sin(turn)
    axes.plot(*circle, ":", color="grey", linewidth=1, label="as cheap as the optimum")

    def mark(points: list[Seconds], label: str, marker: str, size: float, colour: str) -> None:
        axes.plot(
            *zip(*points, strict=True),
            marker,
            markersize=size,
            color=colour,
            fillstyle="full" if marker == "." else "none",
            markeredgewidth=1.5,
            label=literal(label),
        )

    mark([(d1, d2)], "both wishes", "+", 11, "black")
    mark(pair.equilibrium_slots_s, "equilibria of FCFS", ".", 7, "black")
    mark(pair.optimum.slots_s, "optimum", "*", 24, "black")
    colours = colours_of(list(pair.policies))
    for index, (name, verdict) in enumerate(pair.policies.items()):
        mark(verdict.slots_s, name, "soD^v"[index % 5], 11, colours[name])
    mark(pair.printed.table.slots_s, "printed Table I", "x", 9, _TABLE)
    axes.set(xlim=(x0, x1), ylim=(y0, y1), aspect="equal", title="The plane of both slots")
    axes.set(xlabel="start of vehicle 1, s", ylabel="start of vehicle 2, s")
    handles = [Patch(color=shade, label="safe and reachable"), *axes.get_legend_handles_labels()[0]]
    axes.legend(
        handles=handles,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        markerscale=0.75,
        labelspacing=0.9,
    )

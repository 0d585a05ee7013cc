"""One pair: who crosses when under each rule, and the plane of both slots."""

from collections.abc import Iterator
from itertools import product, repeat
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from rsu.studies.audit.explain import Explanation, Seconds
from rsu.views.plots.files import colours_of, literal, save

_VEHICLES = ("#3b4a6b", "#e08b5a")
_TABLE = "#d00000"


class _Row(NamedTuple):
    """Outcomes are equally likely unless they have `chances`. The `liar` counts from 1."""

    label: str
    outcomes: list[Seconds]
    chances: list[float] | None = None
    liar: int | None = None


def plot_pair(pair: Explanation, path: Path) -> None:
    figure = Figure(figsize=(12.5, 6), layout="constrained")
    timeline, plane = figure.subplots(1, 2, width_ratios=(1.15, 1))
    (e1, d1), (e2, d2) = pair.vehicles_s
    figure.suptitle(
        f"({e1:g}, {d1:g}) against ({e2:g}, {d2:g}), crossing {pair.crossing_s:g} s: {pair.case}"
    )
    _timeline(timeline, pair)
    _plane(plane, pair)
    save(figure, path)


def _rows(pair: Explanation) -> Iterator[_Row]:
    for name, play in pair.policies.items():
        yield _Row(name, play.slots_s)
        if (lie := play.best_lie) is not None:
            claim = f"({lie.lying.earliest_s:.13g}, {lie.lying.desired_s:.13g})"
            label = f"{lie.vehicle} claims {claim}\nand gains {lie.gain_s2:.4g} s²"
            yield _Row(label, play.lying_slots_s, liar=lie.vehicle)
    yield _Row("optimum", pair.optimum.slots_s)
    yield _Row("printed Table I", pair.printed.table.slots_s)
    if pair.lottery is not None:
        yield _Row("truthful lottery", pair.lottery.slots_s, pair.lottery.chances)


def _timeline(axes: Axes, pair: Explanation) -> None:
    axes.use_sticky_edges = False
    rows = list(_rows(pair))
    for row, (_, outcomes, shares, liar) in enumerate(rows):
        top = row - 0.35
        for starts, share in zip(outcomes, shares or repeat(1 / len(outcomes)), strict=False):
            height = 0.7 * share
            bars = axes.barh(
                top, pair.crossing_s, 0.9 * height, left=starts, color=_VEHICLES, align="edge"
            )
            if liar is not None:
                bars[liar - 1].set(hatch="///", edgecolor="white", linewidth=0)
            top += height
    for index, (earliest, desired) in enumerate(pair.vehicles_s):
        level, colour = index / 2 - 1.5, _VEHICLES[index]
        axes.plot([earliest, desired], [level, level], color=colour, marker="|", markersize=10)
        axes.plot(desired, level, "o", color=colour)
        axes.axvline(desired, color=colour, linestyle=":", linewidth=1, zorder=0)
    axes.set_yticks(
        [-1.5, -1, *range(len(rows))],
        ["vehicle 1", "vehicle 2", *(literal(row.label) for row in rows)],
    )
    for label, shown in zip(axes.get_yticklabels()[2:], rows, strict=True):
        if shown.liar is not None:
            label.set(fontsize="small", fontstyle="italic")
    axes.invert_yaxis()
    first_wish = min(desired for _, desired in pair.vehicles_s)
    axes.set_xlim(left=max(axes.get_xlim()[0], first_wish - 2 * pair.crossing_s))
    axes.set_xlabel("time, s.  Top: from earliest to desired (●).  Split rows: by chance")
    axes.set_title("Honest slots, and under the best lie (hatched)")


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
        for honest, lying in product(verdict.slots_s, verdict.lying_slots_s):
            # Each is bent differently, since policies often share a lie.
            bend = f"arc3,rad={0.25 + 0.1 * index}"
            style = {"arrowstyle": "-|>", "color": colours[name], "connectionstyle": bend}
            axes.annotate("", lying, honest, arrowprops=style | {"shrinkA": 0, "shrinkB": 0})
    if pair.lottery is not None:
        sizes = [20 + 200 * chance for chance in pair.lottery.chances]
        xy = np.array(pair.lottery.slots_s)
        axes.scatter(xy[:, 0], xy[:, 1], sizes, "grey", alpha=0.5, label="truthful lottery")
    mark(pair.printed.table.slots_s, "printed Table I", "x", 9, _TABLE)
    axes.set(xlim=(x0, x1), ylim=(y0, y1), aspect="equal", title="The plane of both slots")
    axes.set(xlabel="start of vehicle 1, s", ylabel="start of vehicle 2, s")
    handles = [Patch(color=shade, label="safe and reachable"), *axes.get_legend_handles_labels()[0]]
    if any(play.best_lie for play in pair.policies.values()):
        arrow = Line2D([], [], color="black", marker=r"$\rightarrow$", markersize=18, linestyle="")
        arrow.set_label("to the best lie's slots")
        handles.append(arrow)
    axes.legend(
        handles=handles,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        markerscale=0.75,
        labelspacing=0.9,
    )

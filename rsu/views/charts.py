"""The report's two charts, as shares of a plot's width and height. The template draws them."""

import itertools
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

_MOST_BINS = 36
# A few far-off vehicles must not squeeze all the others into one bar.
_TAIL = 0.005

Ticks = list[tuple[float, str]]


class Bar(NamedTuple):
    left: float
    width: float
    height: float
    title: str
    gathers_tail: bool


class Histogram(NamedTuple):
    bars: list[Bar]
    zero: float
    x_ticks: Ticks
    y_ticks: Ticks


class Curves(NamedTuple):
    """`lines` holds the points of an SVG polyline for each group, on a square of side 100."""

    lines: dict[str, str]
    x_ticks: Ticks
    y_ticks: Ticks


def histogram(deviations_ms: Counter[int], tick_ms: int) -> Histogram | None:
    """The vehicles that were moved, early ones left of zero. A bar holds its outer edge."""
    moved = Counter({ms: count for ms, count in deviations_ms.items() if ms})
    if not moved:
        return None
    low_ms, high_ms = min(_quantile(moved, _TAIL), 0), max(_quantile(moved, 1 - _TAIL), 0)
    if max(*moved, 0) - min(*moved, 0) <= 1.5 * (high_ms - low_ms):
        low_ms, high_ms = min(*moved, 0), max(*moved, 0)
    width_ms = tick_ms * _round_step((high_ms - low_ms) / _MOST_BINS / tick_ms)
    first, last = low_ms // width_ms - 1, -(-high_ms // width_ms)
    bins: Counter[int] = Counter()
    for ms, count in moved.items():
        bins[min(max((ms - (ms > 0)) // width_ms, first), last)] += count
    slots = last - first + 1
    step = _round_step(max(bins.values()) / 4)
    top = -(-max(bins.values()) // step) * step

    def bar(index: int, count: int) -> Bar:
        near, far = sorted(abs(edge * width_ms) / 1000 for edge in (index, index + 1))
        tail = index in (first, last)
        span = f"over {near:,g} s" if tail else f"{near:,g} to {far:,g} s"
        title = f"{span} {'early' if index < 0 else 'late'}: {count:,}"
        return Bar((index - first) / slots, 1 / slots, count / top, title, tail)

    every = _round_step(slots / 7)
    return Histogram(
        [bar(index, count) for index, count in sorted(bins.items())],
        -first / slots,
        [
            ((edge - first) / slots, _signed_seconds(edge * width_ms))
            for edge in range(first, last + 2)
            if edge % every == 0
        ],
        [(count / top, f"{count:,}") for count in range(0, top + 1, step)],
    )


def curves(groups: Mapping[str, Counter[int]]) -> Curves:
    """For each group, the share of its slots that are within a given time of the desired."""
    sizes: dict[str, Counter[int]] = {name: Counter() for name in groups if groups[name]}
    for name, counts in sizes.items():
        for ms, count in groups[name].items():
            counts[abs(ms)] += count
    far_ms = max([1000, *(_quantile(counts, 1 - 2 * _TAIL) for counts in sizes.values())])
    step_ms = _round_step(far_ms / 6)
    far_ms = -(-far_ms // step_ms) * step_ms
    lines = {}
    for name, counts in sizes.items():
        steps: dict[float, float] = {}
        seen, total = 0, counts.total()
        for ms in sorted(ms for ms in counts if ms <= far_ms):
            seen += counts[ms]
            steps[round(100 * ms / far_ms, 1)] = 100 - 100 * seen / total
        points, level = ["0,100"], 100.0
        for x, y in steps.items():
            points.append(f"{x},{level:.1f} {x},{y:.1f}")
            level = y
        lines[name] = " ".join([*points, f"100,{level:.1f}"])
    return Curves(
        lines,
        [(ms / far_ms, f"{ms / 1000:,g}") for ms in range(0, far_ms + 1, step_ms)],
        [(share / 100, f"{share}%") for share in range(0, 101, 25)],
    )


def _quantile(counts: Counter[int], share: float) -> int:
    values, wanted = sorted(counts), share * counts.total()
    totals = itertools.accumulate(counts[value] for value in values)
    return next(value for value, seen in zip(values, totals, strict=True) if seen >= wanted)


def _round_step(least: float) -> int:
    """The first of 1, 2, 5, 10, 20... that is at least `least`."""
    steps = (digit * int(10**power) for power in itertools.count() for digit in (1, 2, 5))
    return next(step for step in steps if step >= least)


def _signed_seconds(ms: int) -> str:
    return f"{ms / 1000:+,g}".replace("-", "−") if ms else "0"

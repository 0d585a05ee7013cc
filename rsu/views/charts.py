"""The report's charts, as shares of a plot's width and height. The template draws them."""

import itertools
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from rsu.logs.selection import is_dated, moment

_MOST_BINS = 36
# A few far-off vehicles must not squeeze all the others into one bar.
_TAIL = 0.005
_MOST_INTERVALS = 100
_FEWEST_AN_INTERVAL = 20
_DAY_MS = 86_400_000
_INTERVALS_MS = [60_000 * minutes for minutes in (1, 2, 5, 15, 30, 60, 120, 180, 360, 720)]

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


class Strip(NamedTuple):
    approach: str
    points: str
    longest: int


class Course(NamedTuple):
    """A run in equal intervals. Points are those of an SVG polygon on a square of side 100, and
    `titles` tell of each interval."""

    interval: str
    arrived: str
    crossed: str
    strips: list[Strip]
    titles: list[str]
    x_ticks: Ticks
    y_ticks: Ticks


def course(
    times_ms: Mapping[str, tuple[Sequence[int], Sequence[int]]], shown: Sequence[str]
) -> Course | None:
    """From when each approach's vehicles joined the queue and crossed, in order: the rates of all
    together, and the longest queue of those that are `shown`. None for a run too short to chart."""
    joined, crossed = ([its[side] for its in times_ms.values() if its[side]] for side in (0, 1))
    if not joined:
        return None
    first_ms, last_ms = min(its[0] for its in joined), max(its[-1] for its in crossed)
    intervals = min(_MOST_INTERVALS, max(sum(map(len, joined)) / _FEWEST_AN_INTERVAL, 6))
    step_ms = _round_interval((last_ms - first_ms) / intervals)
    edges_ms = range(first_ms // step_ms * step_ms, last_ms + step_ms + 1, step_ms)
    spans = list(itertools.pairwise(edges_ms))
    if len(spans) < 3:
        return None
    came, went = (
        [sum(bisect_left(it, b) - bisect_left(it, a) for it in side) for a, b in spans]
        for side in (joined, crossed)
    )
    queues = {name: [_longest_queue(*times_ms[name], *span) for span in spans] for name in shown}
    hourly, longest = 3_600_000 / step_ms, max(1, *map(max, queues.values()))
    peak = max(*came, *went) * hourly
    rung = _round_step(peak / 4)
    top = -int(-peak // rung) * rung
    every_ms = _round_interval(max((edges_ms[-1] - edges_ms[0]) / 6, step_ms))
    ticks_ms = range(-(-edges_ms[0] // every_ms) * every_ms, edges_ms[-1] + 1, every_ms)
    return Course(
        next(
            f"{step_ms // ms:,} {unit}"
            for ms, unit in ((3_600_000, "h"), (60_000, "min"))
            if step_ms >= ms
        ),
        _steps(came, top / hourly),
        _steps(went, top / hourly),
        [Strip(name, _steps(its, longest), max(its)) for name, its in queues.items()],
        [
            f"{span_text(*span)}: {came[at]:,} came, {went[at]:,} crossed, "
            f"longest queue {max(its[at] for its in queues.values()):,}"
            for at, span in enumerate(spans)
        ],
        [((ms - edges_ms[0]) / step_ms / len(spans), _tick_text(ms)) for ms in ticks_ms],
        [(rate / top, f"{rate:,}") for rate in range(0, top + 1, rung)],
    )


def span_text(from_ms: int, to_ms: int) -> str:
    """With dates where the times have them, and the second only if it is another."""
    days = [f"{moment(ms)[:10]} " if is_dated(ms) else "" for ms in (from_ms, to_ms)]
    later = "" if days[0] == days[1] else days[1]
    return f"{days[0]}{_clock_text(from_ms)} to {later}{_clock_text(to_ms)}"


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


def _longest_queue(joined: Sequence[int], crossed: Sequence[int], from_ms: int, to_ms: int) -> int:
    moments = [from_ms, *joined[bisect_left(joined, from_ms) : bisect_left(joined, to_ms)]]
    return max(bisect_right(joined, ms) - bisect_right(crossed, ms) for ms in moments)


def _steps(values: Sequence[int], top: float) -> str:
    corners = (
        f"{100 * edge / len(values):.2f},{100 - 100 * value / top:.1f}"
        for at, value in enumerate(values)
        for edge in (at, at + 1)
    )
    return " ".join(["0,100", *corners, "100,100"])


def _round_interval(least_ms: float) -> int:
    days_ms = _DAY_MS * _round_step(least_ms / _DAY_MS)
    return next((ms for ms in _INTERVALS_MS if ms >= least_ms), days_ms)


def _clock_text(time_ms: int) -> str:
    """As the timeline writes it, but that a date's whole minute has no seconds."""
    if is_dated(time_ms):
        return moment(time_ms)[11:19].removesuffix(":00")
    minutes, seconds = divmod(abs(time_ms) // 1000, 60)
    head = f"{minutes // 60}:{minutes % 60:02}" if minutes >= 60 else minutes
    return f"{'−' if time_ms < 0 else ''}{head}:{seconds:02}"


def _tick_text(time_ms: int) -> str:
    midnight = is_dated(time_ms) and time_ms % _DAY_MS == 0
    return moment(time_ms)[5:10] if midnight else _clock_text(time_ms)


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

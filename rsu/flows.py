"""A traffic engineer's results: delay, queue and throughput, and where demand exceeds capacity."""

import heapq
import re
from array import array
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator

from msgspec import Struct

from rsu.layout import Layout
from rsu.trips import KINDS, Outcome, kind_of

OTHER = "(other)"

_HOUR_MS = 3_600_000
_PEAK_MS = 900_000
# A queue that chance or a red lamp builds stays short of one of these.
_OVERLOAD_QUEUE = 10
_OVERLOAD_WAIT_MS = 120_000
_LANE_NUMBER = re.compile(r"(?<=.)[-_]\d+$")


class Flow(Struct, frozen=True):
    """Delay is how long after its desired time one crosses the line: 0 if it is early. The queue
    is those who are past that time and have yet to cross.

    `mean_queue` and `per_hour` are over the whole run, from the first arrival to the last
    crossing. `peak_per_hour` is the rate of the busiest 15 minutes, if the run lasts as long.
    """

    demand: int
    served: int
    mean_delay_s: float | None
    longest_delay_s: float | None
    mean_queue: float
    longest_queue: int
    per_hour: float | None
    peak_per_hour: float | None


class Overload(Struct, frozen=True):
    """An approach's worst queue that never cleared: empty at `from_ms`, and longest at `to_ms`."""

    approach: str
    from_ms: int
    to_ms: int
    arrived: int
    crossed: int
    longest_delay_s: float


class Flows(Struct, frozen=True):
    """People on foot count under their crossing's movement and their kind, and nowhere else."""

    vehicles: Flow
    by_approach: dict[str, Flow]
    by_movement: dict[str, Flow]
    by_kind: dict[str, Flow]
    overloads: tuple[Overload, ...]


def warning(overload: Overload) -> str:
    span_s = (overload.to_ms - overload.from_ms) / 1000
    span = f"{span_s:.0f} s" if span_s < 120 else f"{span_s / 60:,.0f} minutes"
    return (
        f"Demand exceeds capacity on {overload.approach!r}: in {span}, {overload.arrived:,} "
        f"vehicles came and {overload.crossed:,} crossed. The queue grew to "
        f"{overload.arrived - overload.crossed:,}, and the longest wait was "
        f"{overload.longest_delay_s / 60:,.1f} minutes."
    )


def approach_of(layout: Layout, movement: str) -> str:
    """Its lane's name less the number: `north-1` and `north_2` are both `north`."""
    way = layout.movements.get(movement)
    return movement if way is None or way.lane is None else _LANE_NUMBER.sub("", way.lane)


class _Times:
    """When each of a group joined the queue, and when it crossed."""

    def __init__(self) -> None:
        self.joined_ms, self.crossed_ms, self.unserved = array("q"), array("q"), 0


class Census:
    """Takes outcomes in any order, and keeps 16 bytes of each."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._movements = layout, layout.movements
        self._groups: defaultdict[tuple[str, str], _Times] = defaultdict(_Times)

    def add(self, outcome: Outcome) -> None:
        movement = outcome.trip.movement
        if len(self._movements) == 1:
            (movement,) = self._movements
        known = movement if movement is not None and movement in self._movements else OTHER
        times = self._groups[known, kind_of(outcome)]
        if outcome.start_ms is None:
            times.unserved += 1
        else:
            times.joined_ms.append(round(min(outcome.trip.desired_ms, outcome.start_ms)))
            times.crossed_ms.append(round(outcome.start_ms))

    def flows(self) -> Flows:
        groups = self._groups
        served = [times for times in groups.values() if times.crossed_ms]
        first_ms = min((min(times.joined_ms) for times in served), default=0)
        span_ms = max((max(times.crossed_ms) for times in served), default=0) - first_ms
        approaches, movements, kinds = (defaultdict[str, list[_Times]](list) for _ in range(3))
        for movement in (*self._movements, OTHER):
            for kind in KINDS:
                if (times := groups.get((movement, kind))) is not None:
                    movements[movement].append(times)
                    kinds[kind].append(times)
                    if kind != "pedestrian":
                        approaches[approach_of(self._layout, movement)].append(times)
        worst = (_overload(name, its) for name, its in approaches.items())
        return Flows(
            _flow([times for its in approaches.values() for times in its], span_ms),
            {name: _flow(its, span_ms) for name, its in approaches.items()},
            {name: _flow(its, span_ms) for name, its in movements.items()},
            {kind: _flow(kinds[kind], span_ms) for kind in KINDS if kind in kinds},
            tuple(overload for overload in worst if overload is not None),
        )

    def times(self, approach: str) -> tuple["array[int]", "array[int]"]:
        """When its vehicles joined the queue, and when they crossed, each in order."""
        group = [
            times
            for (movement, kind), times in self._groups.items()
            if kind != "pedestrian" and approach_of(self._layout, movement) == approach
        ]
        return _in_order(it.joined_ms for it in group), _in_order(it.crossed_ms for it in group)


def _in_order(columns: Iterable["array[int]"]) -> "array[int]":
    return array("q", heapq.merge(*(array("q", sorted(column)) for column in columns)))


def _delays_ms(group: list[_Times]) -> Iterator[tuple[int, int]]:
    """When each joined the queue, and for how long."""
    for times in group:
        for joined_ms, crossed_ms in zip(times.joined_ms, times.crossed_ms, strict=True):
            yield joined_ms, crossed_ms - joined_ms


def _queues(joined_ms: Iterable[int], crossed_ms: "array[int]") -> Iterator[tuple[int, int, int]]:
    """At each arrival: the time, how many have come, and how many have crossed."""
    gone = 0
    for come, now_ms in enumerate(joined_ms, 1):
        while gone < come and crossed_ms[gone] <= now_ms:
            gone += 1
        yield now_ms, come, gone


def _flow(group: list[_Times], span_ms: int) -> Flow:
    joined_ms = _in_order(times.joined_ms for times in group)
    crossed_ms = _in_order(times.crossed_ms for times in group)
    served, delay_ms = len(crossed_ms), sum(crossed_ms) - sum(joined_ms)
    peaks = (bisect_left(crossed_ms, ms + _PEAK_MS, at) - at for at, ms in enumerate(crossed_ms))
    return Flow(
        demand=served + sum(times.unserved for times in group),
        served=served,
        mean_delay_s=delay_ms / served / 1000 if served else None,
        longest_delay_s=max(ms for _, ms in _delays_ms(group)) / 1000 if served else None,
        mean_queue=delay_ms / span_ms if span_ms else 0.0,
        longest_queue=max((a - b for _, a, b in _queues(joined_ms, crossed_ms)), default=0),
        per_hour=served * _HOUR_MS / span_ms if span_ms else None,
        peak_per_hour=max(peaks, default=0) * _HOUR_MS / _PEAK_MS if span_ms >= _PEAK_MS else None,
    )


def _overload(approach: str, group: list[_Times]) -> Overload | None:
    long_waits = sorted(each for each in _delays_ms(group) if each[1] > _OVERLOAD_WAIT_MS)
    if not long_waits:
        return None
    joined_ms = _in_order(times.joined_ms for times in group)
    crossed_ms = _in_order(times.crossed_ms for times in group)
    # By when each unbroken queue began: its longest, when that was, and how many had come by then.
    peaks: dict[int, tuple[int, int, int]] = {}
    starts_ms, before = array("q"), 0
    for now_ms, come, gone in _queues(joined_ms, crossed_ms):
        if gone >= come - 1:
            starts_ms.append(now_ms)
            before = come - 1
        if come - gone > peaks.get(starts_ms[-1], (_OVERLOAD_QUEUE - 1,))[0]:
            peaks[starts_ms[-1]] = (come - gone, now_ms, come - before)
    waits_ms: dict[int, int] = {}
    for since_ms, wait_ms in long_waits:
        if (from_ms := starts_ms[bisect_left(starts_ms, since_ms + 1) - 1]) in peaks:
            waits_ms[from_ms] = max(wait_ms, waits_ms.get(from_ms, 0))
    if not waits_ms:
        return None
    from_ms = max(waits_ms, key=peaks.__getitem__)
    queue, to_ms, arrived = peaks[from_ms]
    return Overload(approach, from_ms, to_ms, arrived, arrived - queue, waits_ms[from_ms] / 1000)

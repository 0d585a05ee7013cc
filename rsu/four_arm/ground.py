"""The ground that movements share, for vehicles of any length up to a limit.

A vehicle's front follows its path, and its rear axle is drawn after it, so a long one cuts the
corner. It gets zones of its own, and cars do not pay for them. Points are complex numbers.
"""

import math
from cmath import phase
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import combinations_with_replacement, pairwise, product
from typing import NamedTuple

from rsu.layout import Movement, Zone

MAX_LENGTH_M = 26.0

Span = tuple[float, float]


class _Size(NamedTuple):
    """Vehicles longer than `over_m`, up to the next size.

    `axle_m` is from the front to the axle of a rigid one that cuts corners as much as any of them.
    Lines `apart_m` from each other are clear. A tail in a turn is up to `lag_m` further back along
    the path than the length says. Their ground counts for `apron_m` outside the junction.
    """

    over_m: float | None
    axle_m: float
    apart_m: float
    lag_m: float
    apron_m: float


# A bus is 2.6 m wide, and a van 2.2 m.
_WIDEST_M = 2.8
_SIZES = (
    _Size(None, 4.5, 2.4, 0.75, 0),
    _Size(6.0, 10, _WIDEST_M, 2, 10),
    _Size(13.0, 19, 3.2, 7, 10),
)
_STEP_M = 0.25
# In a turn, two that follow each other touch at their inner corners first.
_CORNER_M = 2.0
# Half of a crossing's width, and half of a vehicle's.
_WALKED_M = 3.4
_SQUARE_M = _WALKED_M


class _Trace:
    """Where a front and a rear axle pass, filed by square, each with its place along the path."""

    def __init__(self, movement: Movement, size: _Size) -> None:
        path = [complex(*point) for point in movement.path]
        self.length_m = math.ceil(10 * round(sum(abs(b - a) for a, b in pairwise(path)), 6)) / 10
        self.squares: dict[complex, list[tuple[float, complex]]] = defaultdict(list)
        # Every third point is enough to measure a distance from.
        self.sparse: dict[complex, list[complex]] = defaultdict(list)
        self.walked, self.turns = movement.crossing, len(path) > 2
        self.lag_m = size.lag_m * self.turns
        apron_m = 0 if self.walked else size.apron_m
        ahead, onward = (1j ** round(phase(b - a) / math.pi * 2) for a, b in (path[:2], path[-2:]))
        path = [path[0] - ahead * apron_m, *path, path[-1] + onward * (apron_m + size.axle_m)]
        place_m, axle = -apron_m, path[0] - ahead * size.axle_m
        for a, b in pairwise(path):
            steps = math.ceil(abs(b - a) / _STEP_M)
            for step in range(steps):
                front = a + (b - a) * step / steps
                axle = front + (axle - front) * size.axle_m / abs(axle - front)
                marks = [(place_m, front), (place_m - size.axle_m, axle)]
                for metres, point in marks[: 1 + self.turns]:
                    if -apron_m <= metres <= self.length_m + apron_m:
                        square = complex(point.real // _SQUARE_M, point.imag // _SQUARE_M)
                        self.squares[square].append((metres, point))
                        if step % 3 == 0:
                            self.sparse[square].append(point)
                place_m += abs(b - a) / steps

    def near(self, other: "_Trace", apart_m: float) -> Span | None:
        """The stretch of this path that shares ground with the other."""
        if self.walked or other.walked:
            apart_m = _WALKED_M
        first_m, last_m = math.inf, -math.inf
        for square, marks in self.squares.items():
            around = (square + x + y for x in (-1, 0, 1) for y in (-1j, 0, 1j))
            if points := [point for key in around for point in other.sparse.get(key, ())]:
                for m, p in marks:
                    if not first_m <= m <= last_m and any(abs(p - q) < apart_m for q in points):
                        first_m, last_m = min(first_m, m), max(last_m, m)
        if first_m > last_m:
            return None
        if self.walked:  # People walk both ways.
            return 0.0, self.length_m
        return round(first_m - _STEP_M, 1) + 0, round(last_m + _STEP_M + self.lag_m, 1) + 0


_Traces = Mapping[str, list[_Trace]]


def shared_ground(movements: Mapping[str, Movement]) -> Iterator[Zone]:
    traces = {name: [_Trace(way, size) for size in _SIZES] for name, way in movements.items()}
    for a, b in combinations_with_replacement(movements, 2):
        one, other = traces[a][0], traces[b][0]
        if one.walked and other.walked:
            continue
        if movements[a].lane != movements[b].lane:
            yield from _meeting(a, b, traces, merge=movements[a].path[-1] == movements[b].path[-1])
        elif a == b:
            yield from _following(a, b, one.length_m, traces)
        else:
            spans = one.near(other, _WIDEST_M), other.near(one, _WIDEST_M)
            yield from _following(a, b, max(span[1] for span in spans if span), traces)


def _meeting(a: str, b: str, traces: _Traces, *, merge: bool) -> Iterator[Zone]:
    """A size's zone holds against shorter vehicles too, whose lines lie between its two."""
    for size, one, other in zip(_SIZES, traces[a], traces[b], strict=True):
        if size.over_m and not (one.turns or other.turns):
            return
        apart_m = size.apart_m if one.turns or other.turns else _WIDEST_M
        if not ((first := one.near(other, apart_m)) and (second := other.near(one, apart_m))):
            continue
        if merge:  # Beyond the junction, one follows the other.
            first = first[0], min(first[1], round(one.length_m + one.lag_m, 1))
            second = second[0], min(second[1], round(other.length_m + other.lag_m, 1))
        if one.turns or not size.over_m:
            yield Zone(a, b, first, second, size.over_m)
        if other.turns and size.over_m:
            yield Zone(b, a, second, first, size.over_m)


def _following(a: str, b: str, parting_m: float, traces: _Traces) -> Iterator[Zone]:
    """At steady speeds, a gap that holds at both ends of a stretch holds all along it."""
    for metres, (one, other) in product((0.0, parting_m), dict.fromkeys([(a, b), (b, a)])):
        for size, trace in zip(_SIZES, traces[one], strict=True):
            if trace.turns or (a == b and not size.over_m):
                span = metres, round(metres + trace.lag_m + _CORNER_M * trace.turns, 1)
                yield Zone(one, other, span, (metres, metres), size.over_m)

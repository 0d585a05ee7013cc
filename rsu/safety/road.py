"""A judge that reads no message: it knows only when each road user was truly on which ground."""

import math
from itertools import pairwise
from typing import NamedTuple

from rsu.protocol import Report
from rsu.results import Encounters
from rsu.safety.findings import MAX_KEPT
from rsu.safety.spacing import Shape, Spacing
from rsu.safety.watch import quoted
from rsu.settings import Settings
from rsu.trips import Trip


class Passage(NamedTuple):
    """The front of a vehicle crosses the line at `entered_ms`, and it stands inside for `stall_ms`.

    `trouble_ms` is when it stalled, or entered late. `warned_ms` is when word that its grant was
    revoked reached it. It needs `stop_ms` to stop.
    """

    trip: Trip
    entered_ms: int
    stop_ms: int
    stall_ms: int = 0
    trouble_ms: int | None = None
    warned_ms: int | None = None


class Road:
    """Two vehicles meet if less than the layout's time lies between them, less two clock margins.

    On the built-in layouts that is the crossing itself. A stall counts as on all of its path.
    A person on foot is on all of the crossing, and meets a vehicle for it that enters before
    the far kerb is reached. The judge knows nothing of lamps, or of who had to give way.
    """

    def __init__(self, settings: Settings) -> None:
        self._spacing, self._margin_ms = Spacing(settings), 2 * settings.clock_margin_ms
        self._layout = layout = settings.layout
        self._crossings_m = {
            name: sum(math.dist(*leg) for leg in pairwise(way.path))
            for name, way in layout.movements.items()
            if way.crossing
        }
        self._inside: list[tuple[Passage, Shape]] = []
        self._count = self._unpreventable = self._unheeded = 0
        self._first: list[str] = []

    @property
    def encounters(self) -> Encounters:
        return Encounters(self._count, self._unpreventable, self._unheeded, tuple(self._first))

    def enter(self, passage: Passage) -> None:
        """Give passages in order of entry."""
        shape, now_ms = self._shape(passage.trip), passage.entered_ms
        self._inside = [
            (other, its)
            for other, its in self._inside
            if other.entered_ms + other.stall_ms + its.reach_ms > now_ms
        ]
        for other, its in self._inside:
            needed_ms = self._needed_ms(its, shape)
            if (
                needed_ms
                and now_ms - other.entered_ms - other.stall_ms < needed_ms - self._margin_ms
            ):
                self._meet(other, passage)
        self._inside.append((passage, shape))

    def _shape(self, trip: Trip) -> Shape:
        body = Report(0, movement=trip.movement, length_m=trip.length_m, speed_mps=trip.speed_mps)
        shape = self._spacing.shape(body)
        assert shape is not None  # It was granted, or had a lamp.
        if (metres := self._crossings_m.get(shape.movement)) is None:
            return shape
        speed_mps = trip.speed_mps or self._layout.movements[shape.movement].speed_mps
        return shape._replace(reach_ms=1000 * metres / speed_mps)

    def _needed_ms(self, first: Shape, second: Shape) -> float:
        if first.movement not in self._crossings_m:
            return self._spacing.needed_ms(first, second)
        if second.movement in self._crossings_m or not self._spacing.needed_ms(first, second):
            return 0
        return first.reach_ms

    def _meet(self, first: Passage, second: Passage) -> None:
        committed_ms = second.entered_ms - second.stop_ms
        unpreventable = second.trouble_ms == second.entered_ms or (
            first.trouble_ms is not None and first.trouble_ms > committed_ms
        )
        self._count += 1
        self._unpreventable += unpreventable
        self._unheeded += second.warned_ms is not None and second.warned_ms <= committed_ms
        if len(self._first) < MAX_KEPT:
            stall = f", which stalled for {first.stall_ms} ms" * bool(first.stall_ms)
            self._first.append(
                f"{quoted(second.trip.vehicle)} entered at {second.entered_ms}, "
                f"{second.entered_ms - first.entered_ms} ms after {quoted(first.trip.vehicle)}"
                f"{stall}.{' No message could have prevented it.' * unpreventable}"
            )

"""Time with a known error. Nothing here reads a clock, so live and simulated vehicles share it.

An offset is the unit's clock less the vehicle's. A status can only bound it from below, since it
may have been under way for any time. A report and its answer bound it on both sides, whatever
share of the round trip each took.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from rsu.protocol.messages import Allocation

# How much faster or slower than the unit's a vehicle's steady clock may run.
MAX_DRIFT = 200e-6
# A smaller offset cannot be told from the time that a message takes on one machine.
SAME_CLOCK_MS = 20
# A probe is the time of sending, and in its last digits a number that marks its sender.
PROBE_TAGS = 1024

_ROUNDING_MS = 2
_KEPT_SAMPLES = 5
_HEADROOM = 1.25


class OwnClock:
    """A clock that can be set, read so that it moves by elapsed time alone until told to follow."""

    def __init__(self, wall_ms: Callable[[], float], steady_ms: Callable[[], float]) -> None:
        self._wall_ms, self._steady_ms = wall_ms, steady_ms
        self.lead_ms = 0
        self.follow()

    def now_ms(self) -> int:
        return round(self._steady_ms()) + self.lead_ms

    def follow(self) -> None:
        """Take up any step since the last call."""
        # The process can be put to sleep between two readings, so take the tightest of a few.
        tries = [(self._steady_ms(), self._wall_ms(), self._steady_ms()) for _ in range(3)]
        before, wall, _ = min(tries, key=lambda read: read[2] - read[0])
        if abs(wall - before - self.lead_ms) > _ROUNDING_MS:
            self.lead_ms = round(wall - before)


class Bounds(NamedTuple):
    """The offset was from `low` to `high` when the vehicle's clock read `at_ms`."""

    low: float
    high: float
    at_ms: float

    @classmethod
    def of(cls, answer: Allocation, now_ms: int) -> "Bounds | None":
        if answer.probe is None or answer.probed_at is None or answer.now is None:
            return None
        sent_ms = answer.probe // PROBE_TAGS
        high = answer.probed_at - sent_ms + _ROUNDING_MS + MAX_DRIFT * (now_ms - sent_ms)
        return cls(answer.now - now_ms - _ROUNDING_MS, high, now_ms)

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def middle(self) -> int:
        return round((self.low + self.high) / 2)

    def at(self, time_ms: float) -> "Bounds":
        drift_ms = MAX_DRIFT * abs(time_ms - self.at_ms)
        return Bounds(self.low - drift_ms, self.high + drift_ms, time_ms)

    def within(self, older: "Bounds | None") -> "Bounds":
        """Narrowed by what was known before, unless a clock has been set since."""
        if older is None:
            return self
        low, high, _ = older.at(self.at_ms)
        both = Bounds(max(low, self.low), min(high, self.high), self.at_ms)
        return both if both.width >= 0 else self

    def allows(self, offset_ms: float, slack_ms: float) -> bool:
        return self.low - slack_ms <= offset_ms <= self.high + slack_ms


class UnitClock:
    """A best guess at the offset and the link, from which to ask. Safety rests on none of it.

    `tick_ms`, `lead_ms` and `margin_ms` are the unit's tick, lead and clock margin.
    """

    def __init__(self, tick_ms: int = 100, lead_ms: int = 500, margin_ms: int = 50) -> None:
        self.tick_ms, self.lead_ms, self.margin_ms = tick_ms, lead_ms, margin_ms
        self.offset_ms = 0
        self.bounds: Bounds | None = None
        self._widths: deque[float] = deque(maxlen=_KEPT_SAMPLES)
        self._statuses: deque[int] = deque(maxlen=3)

    @property
    def samples(self) -> int:
        return len(self._widths)

    @property
    def round_trip_ms(self) -> int:
        """A typical one. One slow answer does not make a slow link."""
        widths = sorted(self._widths)
        return math.ceil(widths[(len(widths) - 1) // 2]) if len(widths) > 1 else 0

    def hear_status(self, unit_ms: int, now_ms: int) -> None:
        self._statuses.append(unit_ms - now_ms)
        least_ms = max(self._statuses)
        if self.bounds is None:
            if not -self.margin_ms <= least_ms - self.offset_ms <= SAME_CLOCK_MS:
                self.offset_ms = least_ms
        elif unit_ms - now_ms > self.bounds.at(now_ms).high + SAME_CLOCK_MS:
            self.bounds, self.offset_ms = None, unit_ms - now_ms

    def hear(self, sample: Bounds) -> None:
        self._widths.append(sample.width)
        self._statuses.clear()
        self.bounds = bounds = sample.within(self.bounds)
        # One slow answer says little against a guess that it allows.
        likely = self.samples < 2 and bounds.allows(self.offset_ms, 0)
        if bounds.allows(0, 0) and bounds.high <= self.margin_ms:
            self.offset_ms = 0  # Most likely the same clock, whose times then stay on the grid.
        elif not likely and abs(bounds.middle - self.offset_ms) > SAME_CLOCK_MS:
            self.offset_ms = bounds.middle

    def hold_for(self, width_ms: float) -> int:
        """The hold that covers what the margin does not, with some to spare."""
        if width_ms <= 2 * self.margin_ms:
            return 0
        return math.ceil((_HEADROOM * width_ms - 2 * self.margin_ms) / self.tick_ms) * self.tick_ms

    def entry_window(self, start_ms: int, hold_ms: int, bounds: Bounds) -> tuple[int, int]:
        """The first and last time on the vehicle's clock that surely lie in this slot."""
        low, high, _ = bounds.at(start_ms + hold_ms - bounds.low)
        first_ms = start_ms - self.margin_ms - low
        return math.ceil(first_ms), math.floor(start_ms + hold_ms + self.margin_ms - high)

"""The standards' times, which have no year, to and from milliseconds since the Unix epoch."""

import calendar
from datetime import UTC, datetime

MINUTE_MS = 60_000
# Above this, `second` is reserved or means "unavailable".
LAST_LEAP_MS = 60_999

_INVALID_MINUTE = 527_040
# A `second` with no `minute` may be this far in the past before it means the next minute.
_RECENT_MS = 10_000
# The start of 2004, less the five leap seconds since: ETSI's clock counts them, and Unix's not.
_ITS_EPOCH_MS = 1_072_915_200_000 - 5000
_BEACON_DELAY_MS = 2000

# After how long a stamp starts again from 0, and one moment at which it did.
BEACON_CLOCKS = {"cam": (65_536, _ITS_EPOCH_MS), "bsm": (MINUTE_MS, 0)}


def to_unix_ms(minute: int | None, second: int | None, now_ms: int) -> int | None:
    """The moment nearest to now with this minute of the year and millisecond of the minute.

    None if the time is unavailable. A leap second runs on into the next minute, as Unix time does.
    """
    if second is None or second > LAST_LEAP_MS:
        return None
    if minute is None or minute >= _INVALID_MINUTE:
        first_ms = now_ms - _RECENT_MS
        return first_ms + (second - first_ms) % MINUTE_MS
    year = _year_of(now_ms)
    moments = [
        _start_of(candidate) + minute * MINUTE_MS + second
        for candidate in range(year - 4, year + 5)
        if _start_of(candidate) + minute * MINUTE_MS < _start_of(candidate + 1)
    ]
    return min(moments, key=lambda moment: abs(moment - now_ms))


def to_span_ms(minute: int | None, second: int | None, unit_ms: int) -> int | None:
    """The two fields read as a time from now, where `second` counts in `unit_ms`."""
    if second is None or second > LAST_LEAP_MS or (minute or 0) >= _INVALID_MINUTE:
        return None
    return (minute or 0) * MINUTE_MS + second * unit_ms


def from_unix_ms(moment_ms: int) -> tuple[int, int]:
    """(minute of the year, millisecond of the minute)."""
    return divmod(moment_ms - _start_of(_year_of(moment_ms)), MINUTE_MS)


def beacon_time_ms(kind: str, stamp: int | None, now_ms: int) -> int:
    """When a CAM or BSM was made. Stacks disagree on the epoch, so an unlikely stamp is now."""
    if stamp is None or (kind == "bsm" and stamp > LAST_LEAP_MS):
        return now_ms
    period_ms, epoch_ms = BEACON_CLOCKS[kind]
    age_ms = (now_ms - epoch_ms - stamp) % period_ms
    return now_ms - age_ms if age_ms <= _BEACON_DELAY_MS else now_ms


def to_time_mark(moment_ms: int) -> int:
    """A SPaT's time: tenths of a second in the hour, rounded down."""
    return moment_ms % 3_600_000 // 100


def _year_of(moment_ms: int) -> int:
    return datetime.fromtimestamp(moment_ms // 1000, UTC).year


def _start_of(year: int) -> int:
    return 1000 * calendar.timegm((year, 1, 1, 0, 0, 0))

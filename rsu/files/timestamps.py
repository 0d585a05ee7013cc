"""Timestamps in their usual spellings. Nothing is guessed: a doubt is the caller's to settle."""

import functools
import re
from datetime import date
from typing import Literal, NamedTuple

from rsu.errors import InputError
from rsu.files.wording import narrowed, shown

MAX_TIMESTAMP_CHARACTERS = 100
DAY_MS = 86_400_000

Order = Literal["day first", "month first"]
# A time of day with no colon: 0745, 745 or 074510.
HHMM = re.compile(r"\d|(?:[01]?\d|2[0-4])?[0-5]\d|(?:[01]\d|2[0-3])[0-5]\d[0-5]\d", re.ASCII)

_EPOCH = date(1970, 1, 1).toordinal()
_FULL_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_MONTHS = {name[:n]: month for month, name in enumerate(_FULL_MONTHS, 1) for n in (3, 4, 9)}
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|t|at|of|st|nd|rd|th|[年月日]")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[t_ ](\d\d)(\d\d)(\d\d)(?!\d)", re.ASCII)
_CLOCK = re.compile(
    r"(?<!\d)(?P<hour>\d{1,3}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"(?![\d:]|[.,]\d)(?: ?(?P<half>[ap])\.?m\b\.?)?"
    r" ?(?P<utc>(?:z|utc|gmt)\b)? ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?!\d))?"
    # An offset is often followed by the zone's name, which then adds nothing.
    r"(?(sign)(?: ?\([^()]*\)| ?\[[^\[\]]*\]| [a-z]{2,5}$)?)",
    re.ASCII,
)
_DATE_TOKEN = re.compile(r"[0-9]+|[a-z]+|[^\s,./:-]")
_EXAMPLE = "Write it as in 2024-05-13 15:00:06.6"


class Reading(NamedTuple):
    """A timestamp in ms since the Unix epoch, or with no date, in ms since midnight.

    A date such as 5/6/2024 has a value for each order of day and month in which it exists. Any
    other has the same value for both. With no zone, the time is taken as UTC.
    `ahead_ms` is the zone's offset.
    """

    day_first_ms: int | None
    month_first_ms: int | None
    dated: bool
    zoned: bool
    ahead_ms: int

    def in_order(self, order: Order) -> int | None:
        return self.day_first_ms if order == "day first" else self.month_first_ms


def parse_timestamp(text: str) -> int:
    """A date and a time of day as ms since the Unix epoch. With no zone, it is taken as UTC."""
    try:
        reading = read_timestamp(text)
    except InputError as error:
        raise InputError(f"{shown(text)} {error}") from None
    values = {value for value in reading[:2] if value is not None}
    if not reading.dated or len(values) > 1:
        doubt = "may have the day or the month first" if reading.dated else "has no date"
        raise InputError(f"{shown(text)} {doubt}. {_EXAMPLE}")
    return values.pop()


def read_timestamp(text: str) -> Reading:
    """Raises InputError with words that go on from the text, such as "has no time of day"."""
    if len(text) > MAX_TIMESTAMP_CHARACTERS:
        raise InputError(f"is longer than the limit of {MAX_TIMESTAMP_CHARACTERS} characters")
    text = " ".join(narrowed(text).lower().split())
    if compact := _COMPACT.match(text):
        text = compact.expand(r"\1-\2-\3 \4:\5:\6") + text[compact.end() :]
    clock = _CLOCK.search(text)
    if clock is None and ":" in text:
        raise InputError(f"lacks its hours or is not a time. {_EXAMPLE}")
    if clock is None:
        raise InputError(f"has no time of day. {_EXAMPLE}")
    rest = f"{text[: clock.start()]} {text[clock.end() :]}".strip()
    zoned = bool(clock["utc"] or clock["sign"])
    ahead_ms = (int(clock["hours"] or 0) * 60 + int(clock["minutes"] or 0)) * 60_000
    ahead_ms *= -1 if clock["sign"] == "-" else 1
    time_ms = _time_ms(clock, dated=bool(rest)) - ahead_ms
    if not rest:
        return Reading(time_ms, time_ms, False, zoned, ahead_ms)
    day_first, month_first = _days(rest)
    return Reading(
        None if day_first is None else day_first * DAY_MS + time_ms,
        None if month_first is None else month_first * DAY_MS + time_ms,
        True,
        zoned,
        ahead_ms,
    )


def _time_ms(clock: re.Match[str], *, dated: bool) -> int:
    hour, minute, second = int(clock["hour"]), int(clock["minute"]), int(clock["second"] or 0)
    if not (dated or clock["second"] or clock["half"]):
        raise InputError("may be hours and minutes, or minutes and seconds. Write all three")
    if clock["half"]:
        if hour > 12:
            raise InputError("has both an hour past 12 and AM or PM. Keep to one")
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    ahead_hours, ahead_minutes = int(clock["hours"] or 0), int(clock["minutes"] or 0)
    if max(minute, second, ahead_minutes) > 59 or ahead_hours > 14:
        raise InputError(f"is not a time that a clock shows. {_EXAMPLE}")
    tenths_of_ms = int((clock["fraction"] or "")[:4].ljust(4, "0"))
    time_ms = ((hour * 60 + minute) * 60 + second) * 1000 + (tenths_of_ms + 5) // 10
    if dated and time_ms > DAY_MS:
        raise InputError(f"is not a time that a clock shows. {_EXAMPLE}")
    return time_ms


@functools.lru_cache(maxsize=1024)
def _days(text: str) -> tuple[int | None, int | None]:
    """Days since the epoch, if the day comes first and if the month does."""
    tokens = [token for token in _DATE_TOKEN.findall(text) if not _FILLER.fullmatch(token)]
    numbers = [token for token in tokens if token.isascii() and token.isdigit()]
    months = [_MONTHS[token] for token in tokens if token in _MONTHS]
    for token in tokens:
        if token not in numbers and token not in _MONTHS:
            raise InputError(
                f"holds {token!r}, which is no English month and no clear time zone. "
                f"{_EXAMPLE}, with an offset such as +02:00 for a zone"
            )
    readings: list[tuple[str, int, int]]
    if len(months) == 1 and len(numbers) == 2:
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        readings = [(year, months[0], int(day))] * 2
    elif months or len(numbers) != 3:
        raise InputError(f"lacks a whole date: a year, a month and a day. {_EXAMPLE}")
    elif len(numbers[0]) == 4:
        readings = [(numbers[0], int(numbers[1]), int(numbers[2]))] * 2
    elif len(numbers[2]) == 2 and "/" not in text and "." not in text:
        raise InputError(f"may have the year or the day first. {_EXAMPLE}")
    else:
        first, second, year = int(numbers[0]), int(numbers[1]), numbers[2]
        day_first = (year, second, first)
        # Where dates are written with dots, the day comes first.
        readings = [day_first, day_first if "." in text else (year, first, second)]
    day_first_days, month_first_days = (_since_epoch(*reading) for reading in readings)
    if day_first_days is None and month_first_days is None:
        raise InputError(f"has a date that is not in the calendar. {_EXAMPLE}")
    return day_first_days, month_first_days


def _since_epoch(year: str, month: int, day: int) -> int | None:
    if len(year) == 2:
        year = f"20{year}" if year < "69" else f"19{year}"
    try:
        return date(int(year), month, day).toordinal() - _EPOCH if len(year) == 4 else None
    except (ValueError, OverflowError):
        return None

"""The times of a table's rows, and the stretch of them that was asked for."""

import functools
import re
from collections.abc import Callable, Iterable
from datetime import date, timedelta
from itertools import pairwise
from typing import Literal, NamedTuple

from rsu.errors import InputError
from rsu.files.counts.choices import Choices
from rsu.files.counts.columns import TIMES, Columns, clean
from rsu.files.numbers import read_number
from rsu.files.times import MAX_TIME_MS, ORDERS
from rsu.files.timestamps import DAY_MS, HHMM, Order, Reading, read_timestamp
from rsu.files.traffic_words import key_of
from rsu.files.wording import narrowed, shown

HOUR_MS = 3_600_000

Axis = Literal["dates", "times of day", "seconds"]

_OF_DAY = r"\d\d?(?::?\d\d){0,2}(?: ?[ap]\.?m\.?)?"
_RANGE = re.compile(rf"({_OF_DAY}) ?(?:-|to) ?({_OF_DAY})", re.IGNORECASE)
_SHORT = re.compile(r"(\d\d?)(?=[: aApP])(:\d\d)?( ?[ap]\.?m\.?)?", re.IGNORECASE)
_ALONE = re.compile(r"\d\d?:\d\d[^/]*", re.ASCII)
_SECONDS = re.compile(r"([^:]*\d:\d\d:)([0-5]\d)(?:\.(\d{1,3})0*)?(?![\d.,:])(.*)", re.ASCII)
_MIDNIGHT = re.compile(r"[ T](0?0:00(:00(\.0+)?)?Z?|12:00(:00)? ?AM)$", re.IGNORECASE)
_PLAIN_SECONDS = re.compile(r"(0|[1-9]\d{0,10})([.,]\d{1,3})?")
_ORDER_FLAGS = "--date-order day-first or --date-order month-first"


class Moment(NamedTuple):
    """`ahead_ms` is what the local clock is ahead of `utc_ms`. `width_ms` is 0 if not given."""

    utc_ms: int
    ahead_ms: int = 0
    width_ms: int = 0


class BadTime(InputError):
    """A row's time cannot be read."""


class Clock:
    """`find_order` is called at the first date whose order matters, if none was stated."""

    def __init__(
        self, columns: Columns, separator: str, choices: Choices, find_order: Callable[[], Order]
    ) -> None:
        places = columns.places
        role = next(role for role in (*TIMES, "end") if role in places)
        self.place = places[role]
        self.marks_ends = role == "end"
        self._date = places.get("date")
        self._end = None if self.marks_ends else places.get("end")
        self._heading = key_of(columns.headings[self.place])
        self._counts = columns.kind == "counts"
        self._separator = separator
        self._unit_ms = {"seconds": 1000, "milliseconds": 1}.get(role)
        self._stated = self._order = choices.date_order
        self._find_order = find_order
        self._first: tuple[Axis, bool, str] | None = None
        self._last: tuple[tuple[str, str, str], Moment] | None = None
        self.only_short_numbers = self._unit_ms is None and not self._heading.startswith("hour")
        self.offsets_ms: set[int] = set()

    @property
    def axis(self) -> Axis:
        return self._first[0] if self._first else "dates"

    def read(self, row: list[str]) -> Moment:
        """Raises BadTime with the cell and the cause."""
        cells = self._cells(row)
        if self._last is None or cells != self._last[0]:
            try:
                self._last = cells, self._moment(*cells)
            except BadTime as error:
                text = " ".join(filter(None, map(clean, cells)))
                raise BadTime(f"the time {shown(text)} {error}") from None
        return self._last[1]

    def reading(self, row: list[str]) -> Reading | None:
        """With the order of day and month left open."""
        day, cell, _ = self._cells(row)
        try:
            return self._reading(day, self._split(clean(cell), "")[0])
        except BadTime:
            return None

    def _cells(self, row: list[str]) -> tuple[str, str, str]:
        day = "" if self._date is None else row[self._date]
        return day, row[self.place], "" if self._end is None else row[self._end]

    def _split(self, cell: str, end: str) -> tuple[str, str]:
        both = _RANGE.fullmatch(narrowed(cell)) if self._counts else None
        return (both[1], both[2]) if both else (cell, end)

    def _moment(self, day: str, cell: str, end: str) -> Moment:
        cell, end = self._split(clean(cell), clean(end))
        if not cell:
            raise BadTime("lacks a time of day. Give every row one")
        self.only_short_numbers &= len(cell) <= 2
        start_ms, ahead_ms, axis, zoned = self._point(day, cell)
        first = self._first = self._first or (axis, zoned, f"{clean(day)} {cell}".strip())
        if (axis, zoned) != first[:2]:
            fix = "Write all times in one way, each with a date and a zone or each without"
            raise BadTime(f"is unlike the first, {shown(first[2])}. {fix}")
        self.offsets_ms.add(ahead_ms)
        if len(self.offsets_ms) > 2:
            raise BadTime("is in a third time zone. Write an interval as its start alone")
        if self.marks_ends and not start_ms and axis == "times of day":
            start_ms = DAY_MS
        if not end:
            return Moment(start_ms, ahead_ms)
        width_ms = (self._point(day, end)[0] - start_ms) % DAY_MS or DAY_MS
        if end[-1] in "mM." and cell[-1].isdigit() and width_ms > DAY_MS // 2:  # 4:45-5:00 PM
            start_ms, width_ms = start_ms + DAY_MS // 2, width_ms - DAY_MS // 2
        return Moment(start_ms, ahead_ms, width_ms)

    def _point(self, day: str, cell: str) -> tuple[int, int, Axis, bool]:
        unit_ms = self._unit_ms
        # `desired` is in seconds, as in a demand file.
        if self._heading == "desired" and not (self._counts or day):
            unit_ms = 1000 if _PLAIN_SECONDS.fullmatch(cell) else None
        if unit_ms and ":" not in cell:
            return self._number_ms(day, cell, unit_ms), 0, "seconds", False
        reading = self._reading(day, cell)
        if reading.day_first_ms != reading.month_first_ms:
            self._order = self._order or self._find_order()
        if (time_ms := reading.in_order(self._order or "day first")) is None:
            source = "--date-order says" if self._stated else "other dates have"
            raise BadTime(f"does not have the {self._order}, as {source}")
        return (
            time_ms,
            reading.ahead_ms,
            "dates" if reading.dated else "times of day",
            reading.zoned,
        )

    def _number_ms(self, day: str, cell: str, unit_ms: int) -> int:
        self.only_short_numbers = False
        if clean(day):
            raise BadTime("is a number beside a date. To ignore the dates, add --column date=")
        value = read_number(cell, self._separator)
        if value is None or not 0 <= value <= MAX_TIME_MS // unit_ms:
            raise BadTime(f"is not one clear number from 0 to {MAX_TIME_MS // unit_ms:.0e}")
        return round(value * unit_ms)

    def _reading(self, day: str, cell: str) -> Reading:
        if ":" not in cell and (number := re.fullmatch(r"(\d+(?:[.,]\d+)??)([.,]0+)?", cell)):
            cell = self._with_colons(number[1], dated=bool(day))
        elif self._counts or cell[-1:] in "mM.":
            cell = _with_seconds(cell)
        if day and _ALONE.fullmatch(cell):
            cell = f"{_day(day)} {cell}"
        return _timestamp(cell)

    def _with_colons(self, digits: str, *, dated: bool) -> str:
        if self._heading.startswith("hour") and digits.isdigit() and len(digits) <= 2:
            return f"{digits}:00:00"
        if not HHMM.fullmatch(digits) or not (self._counts or dated):
            raise BadTime(
                "is no clear time of day. Write it as in 07:45:00, or if these are seconds, add "
                "--column seconds=HEADING"
            )
        digits = digits.zfill(4).ljust(6, "0")
        return f"{digits[:2]}:{digits[2:4]}:{digits[4:]}"


def _with_seconds(cell: str) -> str:
    short = _SHORT.fullmatch(cell)
    return f"{short[1]}{short[2] or ':00'}:00{short[3] or ''}" if short else cell


@functools.lru_cache(maxsize=1024)
def _day(cell: str) -> str:
    return re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", _MIDNIGHT.sub("", clean(cell)[:200]))


_minute = functools.lru_cache(maxsize=16_384)(read_timestamp)


def _timestamp(text: str) -> Reading:
    """As `read_timestamp`, but quicker, since the rows of one minute share most of the work."""
    try:
        if len(text) > 60 or not (parts := _SECONDS.fullmatch(text)):
            return read_timestamp(text)
        day_first, month_first, *rest = _minute(f"{parts[1]}00{parts[4]}")
    except InputError as error:
        raise BadTime(str(error)) from None
    ms = int(parts[2] + (parts[3] or "").ljust(3, "0"))
    return Reading._make(
        (
            None if day_first is None else day_first + ms,
            None if month_first is None else month_first + ms,
            *rest,
        )
    )


def order_of(readings: Iterable[Reading | None]) -> tuple[Order, str | None]:
    """The order of day and month, and the reason for it unless a day past the 12th shows it."""
    days: dict[tuple[int, int], list[int]] = {}
    for reading in readings:
        if reading is None or not reading.dated:
            continue
        if reading.day_first_ms is None or reading.month_first_ms is None:
            return ORDERS[reading.day_first_ms is None], None
        day, time_ms = divmod(reading.day_first_ms + reading.ahead_ms, DAY_MS)
        other = (reading.month_first_ms + reading.ahead_ms) // DAY_MS
        span = days.setdefault((day, other), [time_ms, time_ms])
        span[:] = min(span[0], time_ms), max(span[1], time_ms)
    for index, order in enumerate(ORDERS):
        spans = sorted([key[index] * DAY_MS + ms for ms in span] for key, span in days.items())
        if len(spans) > 1 and all(b[0] - a[1] < 6 * HOUR_MS for a, b in pairwise(spans)):
            return order, f"Dates have the {order}, since the rows then run on without a break."
    raise BadTime(
        "may have the day or the month first, and no other date in the file shows which. "
        f"Add {_ORDER_FLAGS}"
    )


class Window:
    """From `--from` to just before `--to`. Times of day alone hold on every day."""

    def __init__(self, choices: Choices, axis: Axis) -> None:
        since, until = (
            None if text is None else _bound(flag, text, axis, choices.date_order)
            for flag, text in (("--from", choices.since), ("--to", choices.until))
        )
        given = [bound for bound in (since, until) if bound]
        if len({(bound.dated, bound.zoned) for bound in given}) > 1:
            raise InputError("write --from and --to alike: each with a date and a zone, or without")
        self.whole = not given
        self._daily = axis == "dates" and not any(bound.dated for bound in given)
        self._zoned = any(bound.zoned for bound in given)
        self._since_ms = since.time_ms if since else -MAX_TIME_MS
        self._until_ms = until.time_ms if until else MAX_TIME_MS + 1
        overnight = self._daily and self._since_ms > self._until_ms
        if self._since_ms >= self._until_ms and not overnight:
            raise InputError("--to must be later than --from, and is itself left out")

    def holds(self, utc_ms: int, ahead_ms: int) -> bool:
        time_ms = utc_ms if self._zoned else utc_ms + ahead_ms
        if self._daily:
            time_ms %= DAY_MS
        if self._since_ms > self._until_ms:
            return not self._until_ms <= time_ms < self._since_ms
        return self._since_ms <= time_ms < self._until_ms


class _Bound(NamedTuple):
    time_ms: int
    dated: bool = False
    zoned: bool = False


def _bound(flag: str, text: str, axis: Axis, order: Order | None) -> _Bound:
    try:
        if axis == "seconds":
            if (seconds := read_number(text, ",")) is None:
                raise InputError("is no number of seconds, as the file's times are")
            return _Bound(round(seconds * 1000))
        whole_day = ":" not in text and re.search(r"\d[-/.]\w+[-/.]\d", text)
        full = re.sub(r"^(\d\d)(\d\d)$", r"\1:\2", text)
        reading = read_timestamp(f"{text} 0:00" if whole_day else _with_seconds(full))
        if reading.dated and axis != "dates":
            raise InputError("has a date, but the file has none")
        times = {reading.in_order(one) for one in ([order] if order else ORDERS)} - {None}
        if len(times) != 1 or (time_ms := times.pop()) is None:
            raise InputError("leaves the order of day and month open. Write it as in 2024-05-13")
    except InputError as error:
        raise InputError(f"{flag} {shown(text)} {error}") from None
    return _Bound(time_ms, reading.dated, reading.zoned)


def written(time_ms: int, axis: Axis) -> str:
    """As a demand file has it."""
    seconds, ms = divmod(time_ms, 1000)
    if axis == "seconds":
        return f"{time_ms / 1000:.3f}"
    minutes, seconds = divmod(seconds, 60)
    return f"{_written_minute(minutes, axis)}:{seconds:02}.{ms:03}"


def spoken(time_ms: int, axis: Axis) -> str:
    """For a message."""
    text = written(time_ms, axis).removesuffix(".000")
    return f"{text} s" if axis == "seconds" else text.removesuffix(":00")


@functools.lru_cache(maxsize=4)
def _written_minute(minutes: int, axis: Axis) -> str:
    hours, minutes = divmod(minutes, 60)
    if axis != "dates":
        return f"{hours:02}:{minutes:02}"
    try:
        return f"{date(1970, 1, 1) + timedelta(hours // 24)} {hours % 24:02}:{minutes:02}"
    except OverflowError:
        raise InputError("a time lies outside the years 1 to 9999") from None

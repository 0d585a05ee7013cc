"""Columns of times, as whole milliseconds on the table's own axis."""

import re
from collections.abc import Mapping, Sequence
from decimal import ROUND_HALF_UP, Context, Decimal
from itertools import pairwise

from rsu.errors import InputError
from rsu.files.table import Table
from rsu.files.timestamps import DAY_MS, Order, Reading, read_timestamp
from rsu.files.wording import shown

MAX_TIME_MS = 10**14

UNIT_MS = {"seconds": 1000, "milliseconds": 1, "minutes": 60_000}

# Wide enough to be exact for the longest number, whatever context the caller has set.
_EXACT = Context(prec=100, rounding=ROUND_HALF_UP)
_TIMESTAMP = re.compile(r"\d[:\uff1a]\d|\d[-/.]\w{1,9}[-/.]\d\d(?:\d\d)?$|^\d{8}[Tt_ ]\d{6}")
_DOTTED = re.compile(r"(?<![\d.:])\d\d?\. ?\d\d?\. ?\d\d")
ORDERS: tuple[Order, Order] = ("day first", "month first")
# A spreadsheet's numbers for the days of 1990 to 2099.
_SERIAL_DAYS = (32_874, 73_051)
_HOUR_MS = 3_600_000


class OpenOrder(InputError):
    """No date in the table shows whether the day or the month comes first."""


def holds_timestamps(table: Table, name: str) -> bool:
    """Whether the column's first cell is a timestamp. The others must then be so too."""
    return _TIMESTAMP.search(table.columns[name][0][:200]) is not None


def refuse_timestamps(table: Table, names: Sequence[str]) -> None:
    for name in names:
        for row, cell in enumerate(table.columns[name]):
            if ":" in cell and _TIMESTAMP.search(cell[:200]):
                raise _mixture(table, row, name, names[0], "is a timestamp")


def numbers_ms(
    table: Table, name: str, values: Sequence[Decimal | None], unit: str | None
) -> list[int | None]:
    """Each to the nearest millisecond. With no `unit`, the numbers are seconds."""
    if unit is None:
        _refuse_serial_days(table, name, values)
    scale = Decimal(UNIT_MS[unit or "seconds"])
    times: list[int | None] = []
    for row, value in enumerate(values):
        if value is None:
            times.append(None)
            continue
        exact = _EXACT.multiply(value, scale)
        if not -MAX_TIME_MS <= exact <= MAX_TIME_MS:
            fix = "" if scale == 1 else f". If these are milliseconds, name the column {name}_ms"
            raise table.fault(row, name, f"is past the limit of {MAX_TIME_MS:.0e} ms{fix}")
        times.append(int(_EXACT.to_integral_value(exact)))
    return times


def timestamps_ms(
    table: Table, names: Sequence[str], order: Order | None = None
) -> dict[str, list[int | None]]:
    """Since the Unix epoch, or for times of day with no date, since midnight.

    `order` is that of day and month, if the user has stated it.
    """
    readings: dict[str, list[Reading | None]] = {name: [] for name in names}
    first = None
    for name in names:
        for row, cell in enumerate(table.columns[name]):
            try:
                reading = read_timestamp(cell) if cell else None
            except InputError as error:
                if not _TIMESTAMP.search(cell[:200]):
                    raise _mixture(table, row, name, names[0], "is no timestamp") from None
                raise table.fault(row, name, str(error)) from None
            first = first or reading
            if first and reading and reading[2:4] != first[2:4]:
                part = "date" if reading.dated != first.dated else "time zone"
                has = reading.dated if part == "date" else reading.zoned
                raise _mixture(table, row, name, names[0], f"has {'a' if has else 'no'} {part}")
            readings[name].append(reading)
    order = _order(table, readings, order)
    times = {
        name: [None if reading is None else reading.in_order(order) for reading in column]
        for name, column in readings.items()
    }
    if first and not first.dated:
        _refuse_midnight(table, times)
    return times


def _mixture(table: Table, row: int, name: str, first: str, what: str) -> InputError:
    other = f"{shown(table.columns[first][0])} on line {table.lines[0]}"
    return table.fault(row, name, f"{what}, unlike {other}. Write all times in one way")


def _order(
    table: Table, readings: Mapping[str, Sequence[Reading | None]], stated: Order | None
) -> Order:
    """A day past the 12th shows which of day and month comes first, for the whole table."""
    shown_by: dict[Order, int] = {}
    doubt = None
    for name, column in readings.items():
        for row, reading in enumerate(column):
            if (
                reading
                and stated
                and (
                    reading.in_order(stated) is None
                    or (stated == "month first" and _DOTTED.search(table.columns[name][row]))
                )
            ):
                raise table.fault(row, name, f"does not have the {stated}, as --date-order says")
            if reading is None or reading.day_first_ms == reading.month_first_ms:
                continue
            possible = [order for order in ORDERS if reading.in_order(order) is not None]
            if len(possible) == 2:
                doubt = doubt or (row, name)
                continue
            shown_by.setdefault(possible[0], table.lines[row])
            if len(shown_by) == 2:
                order, line = next(iter(shown_by.items()))
                cause = f"has the {possible[0]}, but line {line} has the {order}"
                raise table.fault(row, name, f"{cause}. Write dates as in 2024-05-13")
    if doubt and not shown_by and not stated:
        cause = "may have the day or the month first, and no other date in the file shows which"
        fix = "Add --date-order day-first or --date-order month-first"
        raise OpenOrder(*table.fault(*doubt, f"{cause}. {fix}").args)
    return stated or next(iter(shown_by), "day first")


def _refuse_midnight(table: Table, times: Mapping[str, Sequence[int | None]]) -> None:
    """23:59:58 and 00:00:03 are five seconds apart, or nearly a day."""
    known = sorted(time for column in times.values() for time in column if time is not None)
    near_midnight = 0 < known[0] + DAY_MS - known[-1] < 6 * _HOUR_MS
    if near_midnight and any(later - sooner > 12 * _HOUR_MS for sooner, later in pairwise(known)):
        name = next(name for name, column in times.items() if known[0] in column)
        cause = "may be on the day after the evening's times. Give each time a date"
        raise table.fault(times[name].index(known[0]), name, cause)


def _refuse_serial_days(table: Table, name: str, values: Sequence[Decimal | None]) -> None:
    """A date or a time that has lost its format in a spreadsheet is a number of days."""
    known = [value for value in values if value is not None]
    if not known:
        return
    low, high = min(known), max(known)
    dates = _SERIAL_DAYS[0] <= low and high < _SERIAL_DAYS[1] and int(high) - int(low) <= 366
    if not dates and not 0 <= low <= high < 1:
        return
    for row, value in enumerate(values):
        if value is not None and _EXACT.remainder(value, Decimal("0.001")):
            raise table.fault(
                row,
                name,
                "looks like a spreadsheet's count of days. Format the column as yyyy-mm-dd "
                f"hh:mm:ss.000 and save it again; or if these are seconds, name it {name}_s",
            )

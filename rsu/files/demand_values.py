"""The times, lengths and speeds of a demand table."""

import re
from collections.abc import Sequence
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple

from rsu.files.demand_columns import SPELLINGS
from rsu.files.numbers import read_numbers
from rsu.files.table import Table
from rsu.files.times import holds_timestamps, numbers_ms, refuse_timestamps, timestamps_ms
from rsu.files.timestamps import DAY_MS, HHMM, Order
from rsu.files.wording import shown

# For a length or a speed that is not given. Unlike None, it can be sorted.
ABSENT = -1.0

# The most that a report may give for either.
MAX_MEASURE = 100
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d[\d:.,]*+(\s?[ap]\.?m\.?)?(\s?(z|utc|[-+][\d:]+))?", re.I)
_BODY_UNITS = {"length_m": "metres", "speed_mps": "metres a second"}


class Values(NamedTuple):
    """Columns, each with a value for every row."""

    desired_ms: list[int]
    earliest_ms: list[int]
    length_m: list[float]
    speed_mps: list[float]


def read_values(
    table: Table, units: dict[str, str], least_speed_mps: float, order: Order | None
) -> Values:
    """`units` are those that the table states."""
    names = [name for name in ("desired", "earliest") if name in table.columns]
    numeric = {name: unit for name, unit in _BODY_UNITS.items() if name in table.columns}
    stamped = holds_timestamps(table, "desired")
    if stamped:
        _add_dates(table, names)
    else:
        refuse_timestamps(table, names)
        _check_units(table, names, units)
        _refuse_clock_numbers(table, [name for name in names if name not in units])
        numeric = {name: units.get(name, "seconds") for name in names} | numeric
    whole = [name for name, unit in numeric.items() if unit == "milliseconds"]
    numbers = read_numbers(table, {name: SPELLINGS[unit] for name, unit in numeric.items()}, whole)
    times = (
        timestamps_ms(table, names, order)
        if stamped
        else {name: numbers_ms(table, name, numbers[name], units.get(name)) for name in names}
    )
    desired = [time for time in times["desired"] if time is not None]
    if not stamped:
        _refuse_dropped_dates(table, desired)
    return Values(
        desired,
        _earliest(table, times["earliest"], desired) if "earliest" in times else desired,
        _measures(table, "length_m", numbers.get("length_m"), 0),
        _measures(table, "speed_mps", numbers.get("speed_mps"), least_speed_mps),
    )


def _add_dates(table: Table, names: Sequence[str]) -> None:
    """Without the date that stands beside them, the times of several days would fall on one."""
    if any(dates := table.columns.get("date", ())):
        for name in names:
            table.columns[name] = [
                f"{date} {cell}" if date and _TIME_OF_DAY.fullmatch(cell) else cell
                for date, cell in zip(dates, table.columns[name], strict=True)
            ]


def _refuse_clock_numbers(table: Table, names: Sequence[str]) -> None:
    """0745 is a quarter to eight, or 745 seconds. Beside a date, so is 745."""
    dated = any(any(map(str.isdigit, date)) for date in table.columns.get("date", ())[:1])
    for name in names:
        cells = table.columns[name]
        if not all(HHMM.fullmatch(cell) for cell in cells if cell):
            continue
        for row, cell in enumerate(cells):
            if len(cell) > 2 and (dated or cell[0] == "0"):
                clock = ":".join(cell.zfill(len(cell) + len(cell) % 2)[n : n + 2] for n in (0, 2))
                cause = f"may be a time of day. Write it as in {clock}:00, or if these are seconds"
                raise table.fault(row, name, f"{cause}, name the column {name}_s")


def _refuse_dropped_dates(table: Table, desired_ms: Sequence[int]) -> None:
    """Numbers that start again each day would put all the days on one."""
    dates = table.columns.get("date", [])
    if len(set(dates) - {""}) < 2 or max(desired_ms) > DAY_MS:
        return
    spans: dict[str, tuple[int, int]] = {}
    for date, time_ms in zip(dates, desired_ms, strict=True):
        first, last = spans.get(date, (time_ms, time_ms))
        spans[date] = min(first, time_ms), max(last, time_ms)
    days = sorted((span, date) for date, span in spans.items() if date)
    for (sooner, _), (later, date) in pairwise(days):
        if later[0] <= sooner[1]:
            cause = "would be dropped, as `desired` is a number. Write times of day, as in 07:45:00"
            raise table.fault(dates.index(date), "date", f"{cause}, or keep the rows of one day")


def _check_units(table: Table, names: Sequence[str], units: dict[str, str]) -> None:
    """Beside a column in milliseconds, one with no unit may not mean seconds."""
    bare = [name for name in names if name not in units and any(table.columns[name])]
    other = [name for name in names if units.get(name, "seconds") != "seconds"]
    if bare and other:
        cause = f"`{other[0]}` is in {units[other[0]]}, but `{bare[0]}` states no unit"
        raise table.header_fault(f"{cause}. Name it {bare[0]}_s, {bare[0]}_ms or {bare[0]}_min")


def _earliest(table: Table, given: Sequence[int | None], desired: Sequence[int]) -> list[int]:
    times = []
    for row, (earliest_ms, desired_ms) in enumerate(zip(given, desired, strict=True)):
        if earliest_ms is not None and earliest_ms > desired_ms:
            cause = f"is later than `desired` {shown(table.columns['desired'][row])}"
            raise table.fault(row, "earliest", f"{cause}. Swap them, or leave `earliest` empty")
        times.append(desired_ms if earliest_ms is None else earliest_ms)
    return times


def _measures(
    table: Table, name: str, values: Sequence[Decimal | None] | None, least: float
) -> list[float]:
    if values is None:
        return [ABSENT] * len(table.lines)
    measures = [ABSENT if value is None else float(value) for value in values]
    above = name == "length_m"
    for row, (value, measure) in enumerate(zip(values, measures, strict=True)):
        if value is not None and (not least <= measure <= MAX_MEASURE or (above and not measure)):
            bounds = f"{'more than' if above else 'at least'} {least:g} and at most {MAX_MEASURE}"
            raise table.fault(row, name, f"must be {bounds} {_BODY_UNITS[name]}")
    return measures

"""The times, lengths and speeds of a demand table."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from rsu.files.demand_columns import SPELLINGS
from rsu.files.numbers import read_numbers
from rsu.files.table import Table
from rsu.files.times import holds_timestamps, numbers_ms, refuse_timestamps, timestamps_ms
from rsu.files.wording import shown

# For a length or a speed that is not given. Unlike None, it can be sorted.
ABSENT = -1.0

# The most that a report may give for either.
_MAX_MEASURE = 100
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d[\d:.,]*+(\s?[ap]\.?m\.?)?(\s?(z|utc|[-+][\d:]+))?", re.I)
_BODY_UNITS = {"length_m": "metres", "speed_mps": "metres a second"}


class Values(NamedTuple):
    """Columns, each with a value for every row."""

    desired_ms: list[int]
    earliest_ms: list[int]
    length_m: list[float]
    speed_mps: list[float]


def read_values(table: Table, units: dict[str, str], least_speed_mps: float) -> Values:
    """`units` are those that the table states."""
    names = [name for name in ("desired", "earliest") if name in table.columns]
    numeric = {name: unit for name, unit in _BODY_UNITS.items() if name in table.columns}
    stamped = holds_timestamps(table, "desired")
    if stamped:
        _add_dates(table, names)
    else:
        refuse_timestamps(table, names)
        _check_units(table, names, units)
        numeric = {name: units.get(name, "seconds") for name in names} | numeric
    whole = [name for name, unit in numeric.items() if unit == "milliseconds"]
    numbers = read_numbers(table, {name: SPELLINGS[unit] for name, unit in numeric.items()}, whole)
    times = (
        timestamps_ms(table, names)
        if stamped
        else {name: numbers_ms(table, name, numbers[name], units.get(name)) for name in names}
    )
    desired = [time for time in times["desired"] if time is not None]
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
        if value is not None and (not least <= measure <= _MAX_MEASURE or (above and not measure)):
            bounds = f"{'more than' if above else 'at least'} {least:g} and at most {_MAX_MEASURE}"
            raise table.fault(row, name, f"must be {bounds} {_BODY_UNITS[name]}")
    return measures

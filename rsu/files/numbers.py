"""Numbers in a table's cells, with a decimal point or a decimal comma."""

import re
from collections.abc import Collection, Mapping
from decimal import Decimal
from typing import NamedTuple

from rsu.files.table import Table
from rsu.files.wording import folded, narrowed

MAX_NUMBER_CHARACTERS = 64

_PLAIN = re.compile(r"-?[0-9]{1,20}(?:\.[0-9]{1,20})?")
_SMALL_WHOLE = re.compile(r"-?[0-9]{1,3}")
_EITHER = re.compile(r"-?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_NUMBER_AND_UNIT = re.compile(r"([-+]?[0-9.,' ]*[0-9][.,]?(?:[eE][-+]?[0-9]{1,3})?) ?([^0-9]*)")
_WITH_MARK = {
    mark: re.compile(
        rf"[-+]?(?:[1-9][0-9]{{0,2}}(?:[{group}' ][0-9]{{3}})+|[0-9]*)(?:[{mark}][0-9]*)?"
        r"(?:[eE][-+]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}


class _Open(NamedTuple):
    """A number such as 1,234, whose mark may be a decimal one or stand between thousands."""

    mark: str
    as_decimal: Decimal
    as_thousands: Decimal


def read_numbers(
    table: Table, units: Mapping[str, Collection[str]], whole: Collection[str] = ()
) -> dict[str, list[Decimal | None]]:
    """The columns named in `units`, with None for an empty cell. A cell may end in its unit.

    Numbers that read only one way show which mark is the decimal one, and so settle those that
    could read two ways. The columns in `whole` are expected to hold whole numbers.
    """
    marks: set[str] = set()
    columns: dict[str, list[Decimal | None]] = {}
    unsettled: list[tuple[str, int, _Open]] = []
    for name, spellings in units.items():
        values = columns[name] = []
        for row, cell in enumerate(table.columns[name]):
            value = _read(cell, spellings, marks) if cell else None
            if cell and value is None:
                unit = next(iter(spellings))
                raise table.fault(row, name, f"is not a number of {unit}. Write one, as in 12.5")
            if isinstance(value, _Open):
                unsettled.append((name, row, value))
                value = None
            values.append(value)
    customary = {name: _customary_mark(table, name, name in whole) for name in units if unsettled}
    for name, row, value in unsettled:
        if len(marks) != 1 and (marks or customary[name] != value.mark):
            raise table.fault(
                row,
                name,
                f"may mean {value.as_decimal} or {value.as_thousands}. Save the file without "
                "thousands separators, or with other than three decimals",
            )
        decimal = not marks or value.mark in marks
        columns[name][row] = value.as_decimal if decimal else value.as_thousands
    return columns


def read_number(cell: str, separator: str, units: Collection[str] = ()) -> Decimal | None:
    """One cell by itself. 1,234 and 1.234 are numbers only in a table of commas."""
    value = _read(cell, units, set())
    if not isinstance(value, _Open):
        return value
    if separator not in (",", ""):
        return None
    return value.as_decimal if value.mark == "." else value.as_thousands


def _read(cell: str, units: Collection[str], marks: set[str]) -> Decimal | _Open | None:
    """Adds to `marks` the decimal mark that the cell shows, if it shows one."""
    if _PLAIN.fullmatch(cell) and not _EITHER.fullmatch(cell):
        if "." in cell:
            marks.add(".")
        return Decimal(cell)
    if len(cell) > MAX_NUMBER_CHARACTERS:
        return None
    found = _NUMBER_AND_UNIT.fullmatch(narrowed(cell))
    if not found or (found[2] and folded(found[2]) not in units):
        return None
    text = found[1].removeprefix("+")
    readings = {
        mark: Decimal(re.sub(f"[^-+0-9eE{mark}]", "", text).replace(mark, "."))
        for mark, pattern in _WITH_MARK.items()
        if pattern.fullmatch(text)
    }
    if len(readings) == 1:
        marks.update(readings)
    if len(set(readings.values())) == 2:
        mark, other = ".," if "." in text else ",."
        return _Open(mark, readings[mark], readings[other])
    return next(iter(readings.values()), None)


def _customary_mark(table: Table, name: str, whole: bool) -> str | None:
    """The decimal mark that goes with the table's separator, where no number shows one."""
    if table.separator == "," or (table.separator in ("", " ") and not whole):
        return "."
    # A column of 950 and 1.200 is what thousands separators look like.
    if whole or any(map(_SMALL_WHOLE.fullmatch, table.columns[name])):
        return None
    return "," if table.separator == ";" else "."

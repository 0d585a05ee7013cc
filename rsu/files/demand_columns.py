"""The columns of a demand table: their headings, their units, and the rows that are no trips."""

import math
import re
import shlex
from pathlib import Path

from rsu.errors import InputError
from rsu.files.numbers import read_numbers
from rsu.files.table import PADDING, Sought, Table, read_table
from rsu.files.traffic_words import COUNT, EVENT, PARAMETER, heads_counts, key_of
from rsu.files.wording import fault, folded, nearest, shown

# Each unit with its spellings, as `folded` leaves them.
SPELLINGS = {
    "seconds": ("seconds", "second", "secs", "sec", "s"),
    "milliseconds": ("milliseconds", "millis", "msec", "ms"),
    "minutes": ("minutes", "mins", "min"),
    "metres": ("metres", "meters", "m"),
    "metres a second": ("m/s", "mps"),
}

_UNITS = {spelling: unit for unit, spellings in SPELLINGS.items() for spelling in spellings}
_ALLOWED_UNITS = {
    "desired": ("seconds", "milliseconds", "minutes"),
    "earliest": ("seconds", "milliseconds", "minutes"),
    "length_m": ("metres",),
    "speed_mps": ("metres a second",),
}
_HEADINGS = {
    "desired": re.compile(r"desired(?:arrival)?(?:time|timestamp)?(?:in)?(?:utc|(?P<unit>.*))"),
    "earliest": re.compile(r"earliest(?:arrival)?(?:time|timestamp)?(?:in)?(?:utc|(?P<unit>.*))"),
    "length_m": re.compile(r"(?:vehicle)?length(?:in)?(?P<unit>.+)"),
    "speed_mps": re.compile(r"(?:vehicle)?speed(?:in)?(?P<unit>.+)"),
    "vehicle": re.compile(r"vehicle(?:id|name)?"),
    "movement": re.compile(r"movement(?:id|name)?"),
    "strategy": re.compile(r"strategy(?:name)?"),
    "date": re.compile(r"date|datum"),
    "intersection": re.compile(r"intersection"),
}
MISSING = {"", "-", "NA", "N/A", "n/a", "NaN", "nan", "null", "NULL", "None", "\\N"}
_FILLER = re.compile(r"[-:=]*|utc|time|timestamp|[ymdhs:/.t]{5,}")
TOTAL = re.compile(r"(grand)?totals?:?|sum:?|summe:?|gesamt:?")


def read_demand_table(path: Path, *, bodies_count: bool) -> tuple[Table, dict[str, str]]:
    """The table's trips, and the units that it states.

    `bodies_count` says that vehicles' lengths and speeds bear on the run.
    """
    command = f"rsu demand {shlex.quote(str(path))} --out demand.csv --layout-out layout.toml"
    advice = f"Give the table a header that names one. To convert counts or events: {command}"
    table = read_table(
        path, Sought(_recognise, "desired", lambda line: "desired" in line.casefold(), advice)
    )
    _refuse_other_tables(table, command)
    _refuse_near_misses(table, bodies_count)
    units = {name: unit for name, cell in table.headings.items() if (unit := _column(cell)[1])}
    if table.lines:
        _drop_units_row(table, units)
    if table.lines:
        _drop_total_row(table)
    if not table.lines:
        raise table.header_fault("there are no rows below the header. Add one for each vehicle")
    for name in ("earliest", "strategy", "length_m", "speed_mps"):
        if name in table.columns:
            table.columns[name] = ["" if c in MISSING else c for c in table.columns[name]]
    if "" in table.columns["desired"]:
        line = table.lines[table.columns["desired"].index("")]
        raise fault(path, line, "`desired` is empty. Give the row a time, or remove it")
    places = table.columns.pop("intersection", [])
    if other := next((row for row, place in enumerate(places) if place != places[0]), None):
        cause = f"the rows are of several intersections, {shown(places[0])} and "
        raise fault(path, table.lines[other], f"{cause}{shown(places[other])}. Keep those of one")
    return table, units


def _recognise(heading: str) -> str | None:
    """A column that may hold counts is kept, to be looked at. Its name is its heading, marked."""
    counts = COUNT.fullmatch(key_of(heading)) or heads_counts(heading)
    return _column(heading)[0] or (f"#{heading}" if counts else None)


def _refuse_other_tables(table: Table, command: str) -> None:
    """Read as a vehicle a row, counts and events would give a plausible and wrong result."""
    counts = {name[1:]: table.columns.pop(name) for name in list(table.columns) if name[0] == "#"}
    keys = [key_of(heading) for heading in table.other_headings]
    if any(map(EVENT.fullmatch, keys)) and any(map(PARAMETER.fullmatch, keys)):
        cause = "this is a controller's log of events, most of which are no vehicles"
        raise table.header_fault(f"{cause}. Convert it: {command}")
    for heading, cells in counts.items():
        # Ones and noughts may mark a vehicle's class or way, but a count of nought is no vehicle.
        single = ("1",) if COUNT.fullmatch(key_of(heading)) else ("0", "1")
        if any(cell[:1].isdigit() and cell not in single for cell in cells):
            raise table.header_fault(
                f"the column {shown(heading)} holds counts, but a demand file has a row for each "
                f"vehicle. If it has that, rename the column. Else convert it: {command}"
            )
    table.other_headings += counts


def _column(heading: str) -> tuple[str | None, str | None]:
    """The column that a heading names, and the unit that it states."""
    key = key_of(heading)
    for name, pattern in _HEADINGS.items():
        if found := pattern.fullmatch(key):
            if not (spelling := found.groupdict().get("unit")):
                return name, None
            if _UNITS.get(spelling) in _ALLOWED_UNITS[name]:
                return name, _UNITS[spelling]
    return None, None


def _refuse_near_misses(table: Table, bodies_count: bool) -> None:
    """Other columns are ignored, which must not befall one that was meant to be read."""
    wanted = ["earliest", "movement", "vehicle", "strategy"]
    wanted += ["length_m", "speed_mps"] if bodies_count else []
    absent = [name for name in wanted if name not in table.columns]
    for heading in table.other_headings:
        # A measure may have no unit in its heading, or an unknown one.
        key = f"{key_of(heading)}?"
        measured = (n for n in absent if n in _ALLOWED_UNITS and _HEADINGS[n].match(key))
        if name := next(measured, None) or nearest(heading, absent, 0.84):
            unit = f" and give it in {_ALLOWED_UNITS[name][0]}" if name in _ALLOWED_UNITS else ""
            raise table.header_fault(
                f"the column {shown(heading)} is close to `{name}`. To have it read, name it "
                f"so{unit}; to have it ignored, name it otherwise"
            )


def _drop_units_row(table: Table, units: dict[str, str]) -> None:
    """Below the header there may be a row of units, or a rule of dashes."""
    keys = {
        name: key_of(table.columns[name][0]) for name in _ALLOWED_UNITS if name in table.columns
    }
    if not all(key in _UNITS or _FILLER.fullmatch(key) for key in keys.values()):
        return
    named = any(key_of(table.columns.get(name, [""])[0]) for name in ("vehicle", "movement"))
    blank = not any(table.columns[name][0] for name in keys)
    if _UNITS.keys().isdisjoint(keys.values()) and (named or blank):
        return  # A trip that lacks its time.
    for name, key in keys.items():
        unit = _UNITS.get(key)
        if unit and (unit not in _ALLOWED_UNITS[name] or units.setdefault(name, unit) != unit):
            heading = shown(table.headings[name])
            raise table.fault(0, name, f"is not a unit for the column {heading}. Mend or remove it")
    table.drop_row(0)


def _drop_total_row(table: Table) -> None:
    """A last row that is labelled as a total is no trip, unless its time could be a vehicle's."""
    label = next(cell.strip() for cell in table.last_row if cell.strip(PADDING))
    if not TOTAL.fullmatch(folded(label)):
        return
    if any(map(str.isdigit, table.columns["desired"][-1])) and not _ends_in_its_sum(table):
        cause = f"is in a row labelled {shown(label)}, but is not the column's sum"
        raise table.fault(-1, "desired", f"{cause}. Remove the row, or if it is a trip, rename it")
    table.drop_row(-1)


def _ends_in_its_sum(table: Table) -> bool:
    try:
        numbers = read_numbers(table, {"desired": tuple(_UNITS)})["desired"]
    except InputError:
        return False
    *parts, total = (float(number or 0) for number in numbers)
    return math.isclose(sum(parts), total, rel_tol=1e-5)

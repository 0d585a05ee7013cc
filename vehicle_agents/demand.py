"""Demand files: a table with a row for each trip."""

import itertools
import re
from collections.abc import Callable, Collection
from operator import itemgetter
from os import PathLike
from pathlib import Path

from rsu.errors import InputError
from rsu.files.demand_columns import read_demand_table
from rsu.files.demand_values import ABSENT, read_values
from rsu.files.table import Table
from rsu.files.text import (
    NOT_UTF8,
    has_stray_bytes,
    in_code_page,
    in_some_code_page,
    likely_code_page,
)
from rsu.files.timestamps import Order
from rsu.files.traffic_words import way_of
from rsu.files.wording import choices, composed, fault, offer, same_name, shown
from rsu.four_arm import in_lanes, lane_choices
from rsu.layout import FOUR_WAY, MIN_SPEED_MPS, Layout
from rsu.protocol import MAX_NAME_BYTES, check_name
from rsu.text import spreadsheet_text
from rsu.trips import PEDESTRIAN, UNCONNECTED, UNKNOWN_STRATEGY, Trip
from vehicle_agents.strategies import BUILT_IN_NAMES

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")
_CODE = re.compile(r"[:/\\]|\.py$")


def read_demand(
    path: str | PathLike[str],
    *,
    layout: Layout | None = None,
    strategies: Collection[str] | None = None,
    date_order: Order | None = None,
    on_note: Callable[[str], object] = lambda sentence: None,
) -> list[Trip]:
    """The file's trips, in the order of their desired times, whatever the order of its rows.

    With a `layout` of several movements, each row must name one of them. With `strategies`, a row
    may name only those and the built-in ones. `date_order`, "day first" or "month first", settles
    dates such as 5/6/2024. `on_note` is told what was assumed or has no effect. Raises InputError
    with the line and the cause.
    """
    bodies_count = layout is not None and bool(layout.zones)
    table, units = read_demand_table(Path(path), bodies_count=bodies_count)
    if layout is not None and len(layout.movements) > 1 and "movement" not in table.columns:
        cause = f"there is no column `movement`, which the layout {shown(layout.name)} needs"
        raise table.header_fault(f"{cause}. Add it. {choices('', layout.movements)}")
    values = read_values(table, units, MIN_SPEED_MPS if bodies_count else 0, date_order)
    if layout and (most_m := layout.max_length_m) and max(values.length_m) > most_m:
        row = next(row for row, length_m in enumerate(values.length_m) if length_m > most_m)
        raise table.fault(row, "length_m", f"is over the layout's limit of {most_m:g} m")
    one_way = layout is not None and len(layout.movements) == 1
    _decode_labels(table, ["vehicle", "movement"] if one_way else ["vehicle"], on_note)
    rows = zip(
        values.desired_ms,
        values.earliest_ms,
        _names(table, "movement", lambda name: _movement(name, layout)),
        _names(table, "vehicle", _vehicle),
        _names(table, "strategy", lambda name: _strategy(name, strategies)),
        values.length_m,
        values.speed_mps,
        strict=True,
    )
    if layout is not None and one_way:
        _note_ignored_movements(table, layout, on_note)
    # Every cell takes part in the order, so that made-up names do not depend on the file's.
    ordered = sorted(rows)
    taken = set(map(itemgetter(3), ordered))
    made_up = (name for n in itertools.count(1) if (name := f"v{n}") not in taken)
    trips = (
        Trip(
            vehicle or next(made_up),
            earliest_ms,
            desired_ms,
            movement or None,
            strategy or None,
            None if length_m == ABSENT else length_m,
            None if speed_mps == ABSENT else speed_mps,
        )
        for desired_ms, earliest_ms, movement, vehicle, strategy, length_m, speed_mps in ordered
    )
    return list(in_lanes(trips, layout) if layout and lane_choices(layout) else trips)


def _decode_labels(table: Table, columns: list[str], on_note: Callable[[str], object]) -> None:
    """These are mere labels, so a wrong guess at their code page does no harm."""
    for column in columns:
        if page := likely_code_page(cells := table.columns.get(column, [])):
            table.columns[column] = [in_code_page(cell, page) for cell in cells]
            on_note(
                f"{table.path} is not UTF-8, so `{column}` was read in the code page {page}. "
                "To name another, begin the file with a line such as `# encoding: cp1250`."
            )


def _note_ignored_movements(table: Table, layout: Layout, on_note: Callable[[str], object]) -> None:
    labels = sorted(set(table.columns.get("movement", ())) - {"", *layout.movements})
    if labels:
        fits = all(same_name(label, FOUR_WAY.movements) for label in labels)
        on_note(
            f"The layout {shown(layout.name)} ignores the movements in {table.path}, such as "
            f"{shown(labels[0])}: every vehicle conflicts with every other. To use them, add "
            f"--layout {'four-way' if fits else 'FILE'}."
        )


def _names(table: Table, column: str, check: Callable[[str], str]) -> list[str]:
    """The column's names, empty where there is none. `check` sees each distinct one once."""
    if column not in table.columns:
        return [""] * len(table.lines)
    cells = table.columns[column]
    names = dict.fromkeys(cells, "")
    for cell in names:
        name = composed(cell)
        if name.startswith("'") and spreadsheet_text(name[1:]) == name:
            name = name[1:]  # As a slots file writes a name that a spreadsheet would run.
        try:
            names[cell] = check(name)
        except InputError as error:
            raise fault(table.path, table.lines[cells.index(cell)], str(error)) from None
    return [names[cell] for cell in cells]


def _readable(name: str, column: str) -> str:
    if has_stray_bytes(name):
        raise InputError(f"`{column}` {shown(name)} {NOT_UTF8}")
    if _CONTROL.search(name):
        raise InputError(f"`{column}` {shown(name)} holds a control character. Remove it")
    if len(name) > MAX_NAME_BYTES:
        raise InputError(f"`{column}` {shown(name)} is longer than {MAX_NAME_BYTES} characters")
    return name


def _vehicle(name: str) -> str:
    _readable(name, "vehicle")
    try:
        return name and check_name(name, "vehicle's name")
    except InputError as error:
        raise InputError(f"{error}. Rename the vehicle") from None


def _movement(name: str, layout: Layout | None) -> str:
    if layout is not None and has_stray_bytes(name):
        name = in_some_code_page(name, layout.movements) or name
    _readable(name, "movement")
    # A unit with one movement takes every vehicle for it, so there the name is a mere label.
    if layout is None or len(layout.movements) == 1:
        return name
    names = [*lane_choices(layout), *layout.movements]
    if known := same_name(name, names):
        return known
    wrong = f"{shown(name)} is not in the layout {shown(layout.name)}" if name else "is empty"
    raise InputError(f"`movement` {wrong}. {_instead(name, layout)}")


def _instead(name: str, layout: Layout) -> str:
    """A name with a meaning is no slip, however near to another it is spelled."""
    if (way := way_of(name)) is None:
        return choices(name, layout.movements)
    same = [other for other in layout.movements if way_of(other) == way]
    if len(same) != 1:
        return offer(None, layout.movements)
    return f"It comes from the {way.arm}. {offer(same[0], layout.movements)}"


def _strategy(name: str, strategies: Collection[str] | None) -> str:
    names = list(dict.fromkeys([*BUILT_IN_NAMES, "strategic", *(strategies or ())]))
    if known := same_name(_readable(name, "strategy"), names):
        return known
    if known := same_name(name, [UNCONNECTED, PEDESTRIAN]):
        return known
    if name == UNKNOWN_STRATEGY:  # What a replay's slots file says of a vehicle in a capture.
        return ""
    if _CODE.search(name):
        cause = f"`strategy` {shown(name)} refers to code, which a demand file cannot load"
        raise InputError(f"{cause}. Load it with --strategy, and give only its name here")
    if name and strategies is not None:
        raise InputError(f"`strategy` {shown(name)} is unknown. {choices(name, names)}")
    return name

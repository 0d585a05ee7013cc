"""Layout files: the TOML form of `Layout`."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
import tomli_w

from rsu.errors import InputError
from rsu.files.drafts import replacing
from rsu.files.toml import Document
from rsu.files.toml_source import Where
from rsu.files.wording import choices, composed, same_name, shown
from rsu.layout import BUILT_IN_LAYOUTS, MAX_MOVEMENTS, Layout

# Enough for a gap and a zone between every two of the most movements that a layout may have.
MAX_LAYOUT_BYTES = 8 << 20

_PAIR = re.compile(r"\[\n +([-+.e\d]+),\n +([-+.e\d]+),\n *\]")


def load_layout(reference: str) -> Layout:
    """A built-in layout by name, or the one in a TOML file."""
    if name := built_in_name(reference, Path()):
        return BUILT_IN_LAYOUTS[name]
    if not is_there(Path(reference)):
        raise InputError(no_such_layout(reference))
    document = Document(Path(reference), MAX_LAYOUT_BYTES)
    fields = document.tidy(Layout)
    _check_names(document, fields)
    _check_lanes(document, fields["movements"])
    return document.build(_composed(fields), Layout)


def save_layout(layout: Layout, path: Path) -> None:
    """Write a file that `load_layout` reads back. An older file stays until this one is whole."""
    text = tomli_w.dumps({"version": layout.version} | msgspec.to_builtins(layout))
    data = _PAIR.sub(r"[\1, \2]", text).encode()
    if len(data) > MAX_LAYOUT_BYTES:
        raise InputError(f"the layout is larger than the limit of {MAX_LAYOUT_BYTES:,} bytes")
    with replacing(path) as draft:
        draft.write_bytes(data)


def built_in_name(reference: str, folder: Path) -> str | None:
    """The built-in layout that `reference` names. A file wins over all but the exact name."""
    if reference in BUILT_IN_LAYOUTS or not is_there(folder / reference):
        return same_name(reference, BUILT_IN_LAYOUTS)
    return None


def is_there(path: Path) -> bool:
    # `Path.exists` raises for a name that is too long.
    return os.path.exists(path) and not os.path.isdir(path)  # noqa: PTH110, PTH112


def no_such_layout(reference: str) -> str:
    known = ", ".join(BUILT_IN_LAYOUTS)
    return f"the layout {reference[:300]!r} is neither a file nor built in ({known})"


def _check_names(document: Document, fields: dict[str, Any]) -> None:
    """`Layout` refuses these too, but knows no lines."""
    movements = fields["movements"]
    if not 1 <= len(movements) <= MAX_MOVEMENTS:
        cause = f"a layout has 1 to {MAX_MOVEMENTS} movements, not {len(movements)}"
        raise document.fault(("movements",), cause)
    known: set[str] = set()
    for name in movements:
        if composed(name) in known:
            raise document.fault(("movements", name), f"the movement {shown(name)} is given twice")
        known.add(composed(name))
    for where, name in _references(fields):
        if composed(name) not in known:
            cause = f"{shown(name)} is not among the layout's movements"
            raise document.fault(where, f"{cause}. {choices(name, movements)}")


def _check_lanes(document: Document, movements: dict[str, Any]) -> None:
    """A slip in a lane's name would make two lanes of one, and let its vehicles overlap."""
    lanes: dict[str, str] = {}
    for name, movement in movements.items():
        lane = movement.get("lane")
        if lane and (first := lanes.setdefault(lane.strip().casefold(), lane)) != lane:
            raise document.fault(
                ("movements", name, "lane"),
                f"the lanes {shown(first)} and {shown(lane)} differ only in letter case or "
                "spaces. Spell them alike if they are one lane, and else rename one",
            )


def _references(fields: dict[str, Any]) -> Iterator[tuple[Where, str]]:
    for name, movement in fields["movements"].items():
        for other in movement.get("conflicts", ()):
            yield ("movements", name, "conflicts"), other
    for kind in ("gaps", "zones"):
        for index, pair in enumerate(fields.get(kind, ())):
            yield (kind, index, "first"), pair["first"]
            yield (kind, index, "second"), pair["second"]


def _composed(value: Any) -> Any:
    if isinstance(value, dict):
        return {_composed(key): _composed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_composed(item) for item in value]
    return composed(value) if isinstance(value, str) else value

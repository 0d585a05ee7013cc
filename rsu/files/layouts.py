"""Layout files: the TOML form of `Layout`."""

import math
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import msgspec
import tomli_w

from rsu.errors import InputError
from rsu.files.drafts import replacing
from rsu.files.toml import Document
from rsu.files.toml_source import Where
from rsu.files.wording import choices, composed, same_name, shown
from rsu.four_arm import FOUR_ARM, FourArm, build_layout, is_spec, read_spec
from rsu.layout import BUILT_IN_LAYOUTS, FOUR_WAY, MAX_MOVEMENTS, MAX_WALKING_MPS, Layout

# Enough for a gap and a zone between every two of the most movements that a layout may have.
MAX_LAYOUT_BYTES = 8 << 20

_PAIR = re.compile(r"\[\n +([-+.e\d]+),\n +([-+.e\d]+),\n *\]")


def load_layout(reference: str) -> Layout:
    """A built-in layout by name, that of a `four-arm` spec, or the one in a TOML file."""
    if name := built_in_name(reference, Path()):
        return BUILT_IN_LAYOUTS.get(name) or build_layout(read_spec(name))
    if not is_there(Path(reference)):
        raise InputError(no_such_layout(reference))
    document = Document(Path(reference), MAX_LAYOUT_BYTES)
    fields = document.tidy(Layout)
    _check_names(document, fields)
    _check_lanes(document, fields["movements"])
    _check_crossings(document, fields["movements"])
    _check_heads(document, fields)
    return document.build(_composed(fields), Layout)


def load_junction(reference: str, on_note: Callable[[str], object]) -> FourArm:
    """The junction of a spec, or of the layout file that was written from one."""
    if (name := built_in_name(reference, Path())) and is_spec(name):
        return read_spec(name)
    layout = load_layout(reference)
    if layout == FOUR_WAY:
        return read_spec(FOUR_ARM)
    if layout.spec is None:
        raise InputError(
            f"the layout {shown(layout.name)} does not say what its roads are like. Give a spec "
            f"such as {FOUR_ARM}:lanes=2,crossings, or a layout file that was made from one"
        )
    junction = read_spec(layout.spec)
    built = build_layout(junction)
    lanes = [{name: way.lane for name, way in one.movements.items()} for one in (layout, built)]
    if lanes[0] != lanes[1]:
        raise InputError(
            f"{reference}: its movements and lanes are not those of its `spec`. Give the junction "
            f"as a spec, such as {built.spec}"
        )
    keys = (key for key in Layout.__struct_fields__ if key not in ("name", "spec"))
    if changed := [f"`{key}`" for key in keys if getattr(layout, key) != getattr(built, key)]:
        on_note(f"Only the `spec` of {reference} is used, and not its own {', '.join(changed)}.")
    return junction


def save_layout(layout: Layout, path: Path) -> None:
    """Write a file that `load_layout` reads back. An older file stays until this one is whole."""
    text = tomli_w.dumps({"version": layout.version} | msgspec.to_builtins(layout))
    data = _PAIR.sub(r"[\1, \2]", text).encode()
    if len(data) > MAX_LAYOUT_BYTES:
        raise InputError(f"the layout is larger than the limit of {MAX_LAYOUT_BYTES:,} bytes")
    with replacing(path) as draft:
        draft.write_bytes(data)


def built_in_name(reference: str, folder: Path) -> str | None:
    """The built-in layout or the spec that `reference` is. A file wins over all but an exact
    name."""
    if reference in BUILT_IN_LAYOUTS or not is_there(folder / reference):
        return reference if is_spec(reference) else same_name(reference, BUILT_IN_LAYOUTS)
    return None


def is_there(path: Path) -> bool:
    # `Path.exists` raises for a name that is too long.
    return os.path.exists(path) and not os.path.isdir(path)  # noqa: PTH110, PTH112


def no_such_layout(reference: str) -> str:
    known = ", ".join([*BUILT_IN_LAYOUTS, FOUR_ARM])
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


def _check_crossings(document: Document, movements: dict[str, Any]) -> None:
    for name, movement in movements.items():
        if not movement.get("crossing"):
            continue
        lanes = [other.get("lane") for other in movements.values() if not other.get("crossing")]
        for key, wrong, need in (
            ("lane", movement.get("lane") in (None, *lanes), "a `lane` that no vehicle uses"),
            ("path", len(set(map(tuple, movement.get("path", ())))) < 2, "a `path`, kerb to kerb"),
            (
                "speed_mps",
                movement.get("speed_mps", math.inf) > MAX_WALKING_MPS,
                f"a walking `speed_mps`, such as 1.2; the most is {MAX_WALKING_MPS}",
            ),
        ):
            if wrong:
                where = ("movements", name, key if key in movement else "crossing")
                raise document.fault(where, f"the crossing {shown(name)} needs {need}")


def _check_heads(document: Document, fields: dict[str, Any]) -> None:
    lanes = [composed(way["lane"]) for way in fields["movements"].values() if "lane" in way]
    head_of, given = {lane: lane for lane in lanes}, set()
    heads = _composed(fields.get("heads", {}))
    if len(heads) < len(fields.get("heads", {})):
        raise document.fault(("heads",), "two heads have names that look the same. Rename one")
    for name, head in heads.items():
        where = ("heads", name, "lanes")
        for lane in head.get("lanes") or [name]:
            if lane not in head_of:
                cause = f"{shown(lane)} is not among the layout's lanes. {choices(lane, head_of)}"
                hint = "" if head.get("lanes") else ". Or give this head its `lanes`"
                raise document.fault(where, cause + hint)
            if lane in given:
                raise document.fault(where, f"the lane {shown(lane)} is given a head twice")
            given.add(lane)
            head_of[lane] = name
    names = dict.fromkeys(head_of.values())
    for name, head in heads.items():
        for other in head.get("shares", ()):
            if other not in names:
                cause = f"{shown(other)} is not among the layout's heads. {choices(other, names)}"
                raise document.fault(("heads", name, "shares"), cause)


def _references(fields: dict[str, Any]) -> Iterator[tuple[Where, str]]:
    for kind in ("movements", "heads"):
        for name, part in fields.get(kind, {}).items():
            for other in part.get("conflicts", ()):
                yield (kind, name, "conflicts"), other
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

"""Which column of a table holds what."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from rsu.errors import InputError
from rsu.files.counts.account import Kind
from rsu.files.counts.choices import Choices
from rsu.files.table import PADDING, Rows, Sought
from rsu.files.text import in_code_page, likely_code_page
from rsu.files.traffic_words import (
    CHANNEL,
    COUNT,
    EVENT,
    PARAMETER,
    is_class,
    key_of,
    turn_of,
    way_of,
)
from rsu.files.wording import composed, fault, listed, narrowed, shown

_TIME = "(date/?)?time(stamp)?"
_WHEN = f"(desired|arrival|start|begin|event|local|count)?{_TIME}|desired|arrival"
_SPAN = f"(time)?(interval|period|bin)|{_TIME}"
# For each role, its headings. A column of an earlier pattern is taken before one of a later.
ROLES = {
    "time": (
        f"({_WHEN})(utc|local|bin|ofday|hhmm(ss)?)?|({_SPAN})?(start|begin)(s|ing|ning)?(time)?",
        "(time)?(interval|period|bin)|hour|uhrzeit|zeit",
    ),
    "seconds": (f"({_WHEN})(in)?(s|secs?|seconds)|seconds",),
    "milliseconds": (f"({_WHEN})(in)?(ms|milliseconds)",),
    "end": (f"({_SPAN}|hour)?end(s|ing)?({_TIME})?",),
    "date": ("(count|survey|start)?date|datum",),
    "site": (
        "(site|int|intersection|junction|location|station|study|device|signal|controller)"
        "(id|name|code|no|number|identifier)?",
    ),
    "approach": (
        "approach|leg|arm|origin|(from|entry)(leg|arm|dir|direction)?|entrydirname",
        "(approach|leg|arm)name",
    ),
    "movement": ("(turn(ing)?)?movement(name|type)?|turn(type)?|mvmt|man(eu|oeu)v(er|re)",),
    "direction": ("(travel|approach)?(direction|dir)(oftravel)?|bound",),
    "exit": ("destination|(to|exit)(leg|arm|dir|direction)?|exitdirname",),
    "lane": ("(lane|channel)(id|no|number)?", "detector(id)?"),
    "class": ("(vehicle|veh|fhwa)?class(ification)?(name)?|(vehicle|veh)type", "mode|type"),
    "count": (COUNT.pattern,),
    "length_m": ("(vehicle)?length(in)?(m|metres|meters)",),
    "event": (EVENT.pattern,),
    "parameter": (PARAMETER.pattern,),
}
TIMES = ("time", "seconds", "milliseconds")
NAMING = ("approach", "movement", "direction", "exit", "lane")

# A line such as `Start time:,7:00` gives a value, and heads no column.
_TITLE = re.compile(
    r"""\d:\d\d|\d[-/.]\w+[-/.]\d|\b(19|20)\d\d\b|^[^,;\t|]*:[" ]*[,;\t|]"""
    r"""|^[^,;\t|]*[,;\t|][" ]*\d[^,;\t|]*[,;\t| ]*$"""
)
# Synchro's names for a fifth arm's movements, and for a second turn to one side.
_ODD_WAY = re.compile(r"([ns][ew]b?|[nesw]b)[ltru]\d?")
_FILLERS = ("count", "volume", "vol", "veh")
_KEPT_AS_TEXT = re.compile(r"""="(.*)"|'(\d.*)""")

Parts = tuple[tuple[str, str], ...]


class Label(NamedTuple):
    """What a file calls some traffic: its way, as pairs of a role and a text, and its class."""

    parts: Parts = ()
    kind: str = ""

    def __str__(self) -> str:
        return " ".join(text for _, text in self.parts)


def clean(cell: str) -> str:
    """Without padding, and without what keeps a spreadsheet from dropping the 0 of 0745."""
    cell = cell.strip(PADDING)
    if kept := _KEPT_AS_TEXT.fullmatch(cell):
        return kept[1] or kept[2] or ""
    return cell


def name_in(cell: str) -> str:
    """A cell that names something. 227, 0227 and 227.0 are one name."""
    text = clean(cell)
    if number := re.fullmatch(r"0*(\d+)([.,]0+)?", narrowed(text[:200]), re.ASCII):
        return number[1]
    return composed(in_code_page(text, likely_code_page([text])))


def is_number(name: str) -> bool:
    return name.isascii() and name.isdigit() and len(name) < 10


def sought(choices: Choices) -> Sought:
    named = {key_of(heading): role for role, heading in choices.columns.items() if heading}

    def recognise(heading: str) -> str | None:
        key = key_of(name_in(heading))
        role = named.get(key) or next((r for r, _ in _roles_of(key)), None)
        return "time" if role in (*TIMES, "end", "date") else role or (way_of(key) and "count")

    advice = (
        "Name the column of times with --column time=HEADING. "
        "A table of detectors goes with its log, as --detectors FILE"
    )
    return Sought(recognise, "time", lambda line: not _TITLE.search(line), advice, unique=False)


def _roles_of(key: str) -> Iterator[tuple[str, int]]:
    for role, patterns in ROLES.items():
        yield from ((role, n) for n, pattern in enumerate(patterns) if re.fullmatch(pattern, key))


class Columns:
    """`places` has the column of each role, `sites` those that name the site, and `counted` those
    that hold counts, with what their headings say. Beside these, `total` is only compared."""

    def __init__(self, rows: Rows, choices: Choices) -> None:
        self._rows, self._choices = rows, choices
        if sum(turn_of(cell) is not None for cell in rows.beneath) > 1 and not any(
            char.isdigit() for cell in rows.beneath for char in cell
        ):
            rows.join_beneath()
        self.headings = [name_in(heading) for heading in rows.headings]
        self.places: dict[str, int] = {}
        self.sites: list[int] = []
        self._place_named()
        self.counted = {} if "count" in choices.columns else dict(self._wide())
        self._place_others()
        self.total = self.places.pop("count", None) if self.counted else None
        if "count" in self.places:
            self.counted = {self.places["count"]: Label()}
        self.kind: Kind = "counts" if self.counted else "vehicles"
        if {"event", "parameter"} <= self.places.keys():
            self.kind, self.counted = "events", {}
        self._drop_needless()

    @property
    def wide(self) -> bool:
        return bool(self.counted) and "count" not in self.places

    def unread(self) -> list[int]:
        read = {*self.places.values(), *self.sites, *self.counted, self.total}
        return [index for index in range(len(self.headings)) if index not in read]

    def name(self, index: int) -> str:
        return self.headings[index] or f"column {index + 1}"

    def fault(self, cause: str) -> InputError:
        return fault(self._rows.path, self._rows.header_line, cause)

    def label(self, row: list[str]) -> Label:
        """What the row's cells say of all its counts."""
        cells = {
            role: name_in(row[self.places[role]])
            for role in (*NAMING, "class")
            if role in self.places
        }
        if cells.get("lane", "").isdigit():
            word = re.sub("(id|no|number)$", "", key_of(self.headings[self.places["lane"]]))
            cells["lane"] = f"{word}-{cells['lane']}"
        parts = tuple((role, cells[role]) for role in NAMING if cells.get(role))
        return Label(parts, cells.get("class", ""))

    def _place_named(self) -> None:
        for role, heading in self._choices.columns.items():
            if role not in ROLES:
                raise InputError(f"--column has no role {shown(role)}. Use: {', '.join(ROLES)}")
            if not heading:
                continue
            found = [n for n, its in enumerate(self.headings) if its == heading]
            found = found or [
                n for n, its in enumerate(self.headings) if key_of(its) == key_of(heading)
            ]
            if len(found) != 1:
                cause = f"--column names {shown(heading)}, which heads {len(found) or 'no'} columns"
                raise self.fault(f"{cause}. The headings are {listed(self.headings, 40)}")
            if found[0] in self.places.values():
                raise InputError(f"--column gives {shown(heading)} two roles")
            self.places[role] = found[0]
        if "site" in self.places:
            self.sites = [self.places["site"]]

    def _place_others(self) -> None:
        settled = set(self._choices.columns)
        if any(role in self.places for role in TIMES):
            settled.update(TIMES)
        found: dict[str, list[tuple[int, int]]] = {}
        for index in self._free():
            for role, rank in itertools.islice(_roles_of(key_of(self.headings[index])), 1):
                if role not in settled:
                    found.setdefault(role, []).append((rank, index))
        self.sites += [index for _, index in found.pop("site", ())]
        for role, ranked in found.items():
            best = [index for rank, index in ranked if rank == min(ranked)[0]]
            if len(best) > 1 and role == "count" and self.counted:
                continue
            if len(best) > 1:
                both = listed(self.headings[index] for index in best)
                cause = f"the columns {both} could each give the {role}"
                raise self.fault(f"{cause}. Choose one with --column {role}=HEADING")
            self.places[role] = best[0]

    def _free(self) -> list[int]:
        taken = {*self.places.values(), *self.counted}
        return [index for index in range(len(self.headings)) if index not in taken]

    def _drop_needless(self) -> None:
        places = self.places
        needless = [role for role in TIMES if role in places][1:]
        needless += {
            "counts": ["event", "parameter", "length_m"],
            "vehicles": ["event", "parameter", "end"],
            "events": [*NAMING, "class", "count", "length_m", "end"],
        }[self.kind]
        for role in needless:
            if places.pop(role, None) is not None and role in self._choices.columns:
                raise InputError(f"--column {role} has no use in this table of {self.kind}")
        if places.keys().isdisjoint((*TIMES, "end")):
            if "date" not in places:
                raise self.fault("no column holds times. Name one with --column time=HEADING")
            places["time"] = places.pop("date")

    def _wide(self) -> Iterator[tuple[int, Label]]:
        """The columns that each count one movement, channel or class."""
        mapped = {key_of(name) for name in self._choices.movements}
        classes = {key_of(name) for name in self._choices.lengths_m}
        seen: dict[Label, int] = {}
        groups = self._groups(mapped)
        for index, (heading, group) in enumerate(zip(self.headings, groups, strict=True)):
            key = key_of(heading)
            if index in self.places.values() or (key not in mapped and any(_roles_of(key))):
                continue
            label = Label((), heading) if key in classes else _label_of(heading)
            if label is None and key not in mapped:
                continue
            label = label or Label((("movement", heading),))
            if group and not any(way_of(text) for _, text in label.parts):
                label = label._replace(parts=(("approach", group), *label.parts))
            if (first := seen.setdefault(label, index)) != index:
                raise self.fault(
                    f"columns {first + 1} and {index + 1} both count {shown(heading)}. Give each "
                    "its approach, as in NB Left, or put that above the first of its columns"
                )
            yield index, label

    def _groups(self, mapped: set[str]) -> list[str]:
        """For each column, the approach that is named above it or above one to its left."""
        width = len(self.headings)
        for cells in reversed(self._rows.above[-4:]):
            names = [_approach_in(name_in(cell)) for cell in cells[:width]]
            if sum(bool(way_of(name)) or key_of(name) in mapped for name in names[1:]) > 1:
                names += [""] * (width - len(names))
                groups = [""]
                for name in names[1:]:
                    groups.append(name or groups[-1])
                return groups
        return [""] * width


def _approach_in(cell: str) -> str:
    """`Main St Southbound` and `Main St From North` end in theirs."""
    found = re.search(r"\w+ ?bound\b|\bfrom \w+", cell[-200:], re.IGNORECASE)
    return found[0] if found and way_of(found[0]) else cell


def _label_of(heading: str) -> Label | None:
    """Of a heading such as `NBL`, `Left`, `Channel 2`, `Trucks` or `n_appr_bus_l`."""
    if channel := CHANNEL.fullmatch(key_of(heading)):
        return Label((("lane", f"{channel[1]}-{int(channel[2])}"),))
    words = [word for word in re.split(r"[\s_]+", heading) if key_of(word) not in _FILLERS][:8]
    spans = sorted(itertools.combinations(range(len(words) + 1), 2), key=lambda s: s[0] - s[1])
    for begin, end in [*spans, (0, 0)]:
        kind, rest = " ".join(words[begin:end]), " ".join(words[:begin] + words[end:])
        if kind and not is_class(kind):
            continue
        if kind and not rest:
            return Label((), kind)
        if way_of(rest) or turn_of(rest) or _ODD_WAY.fullmatch(key_of(rest)):
            return Label((("movement", rest),), kind)
    return None

"""From a file's labels to movements and lengths."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from rsu.errors import InputError
from rsu.files.counts.account import Account
from rsu.files.counts.choices import Choices
from rsu.files.counts.columns import Label, Parts
from rsu.files.traffic_words import (
    CROSSING,
    U_TURN,
    Way,
    arm_of,
    is_on_foot,
    key_of,
    length_of,
    turn_of,
    turned,
    way_of,
)
from rsu.files.wording import counted, fault, listed, same_name, shown
from rsu.four_arm import lane_choices, read_spec
from rsu.layout import Layout
from rsu.protocol import MAX_NAME_BYTES

_TURNS_BY_QUARTERS = (U_TURN, "left", "straight", "right")
_TOTAL = re.compile("(grand|sub)?totals?|sum|all(vehicles|classes|movements)?")


class Stream(NamedTuple):
    """Some traffic. `way` is known if the file gives the compass, and `phase` from a detector."""

    label: str
    movement: str
    way: Way | None = None
    phase: int | None = None
    kind: str = ""
    length_m: float | None = None
    on_foot: bool = False


def name_of(label: Label) -> str:
    return "-".join(text for _, text in label.parts) if _phase(label) else str(label)


def _phase(label: Label) -> int | None:
    return next((int(text[1:]) for role, text in label.parts if role == "phase"), None)


def _keys(label: Label) -> set[str]:
    """By which a flag may name its way: the whole, or any part."""
    return {key_of(text) for text in (str(label), *(text for _, text in label.parts))}


class Namer:
    """`labels` has each one's first line, and `counts` its traffic."""

    def __init__(
        self, path: Path, labels: Mapping[Label, int], choices: Choices, account: Account
    ) -> None:
        self._path, self._lines, self._choices, self._account = path, labels, choices, account
        self._map = {key_of(old): new for old, new in choices.movements.items()}
        self._lengths_m = {key_of(kind): m for kind, m in choices.lengths_m.items()}
        self._check_flags()

    def streams(self, counts: Mapping[Label, int]) -> dict[Label, Stream]:
        """Those of the labels that have traffic and are not left out."""
        streams = {}
        for label, count in counts.items():
            if count and not any(self._names(name, label) for name in self._choices.leave_out):
                streams[label] = self._stream(label)
        if asked := sum(counts.values()) - sum(counts[label] for label in streams):
            self._account.left_out.append(f"{counted(asked, 'trip')}, by --leave-out.")
        self._refuse_totals(streams)
        streams = self._with_turns(streams, counts)
        layout = self._choices.layout
        placed = self._in_layout(streams, layout) if layout else self._in_any_layout(streams)
        if lost := sum(counts[label] for label in streams.keys() - placed.keys()):
            why = "the layout lacks their crossing" if layout else "the file names no arm for them"
            self._account.left_out.append(f"{counted(lost, 'pedestrian')}, since {why}.")
        if all(stream.on_foot for stream in placed.values()):
            raise InputError(f"{self._path} has no vehicles that are not left out")
        return placed

    def _names(self, name: str, label: Label) -> bool:
        if is_on_foot(name) and self._stream(label).on_foot:
            return True
        return key_of(name) in {*_keys(label), key_of(label.kind)} - {""}

    def _check_flags(self) -> None:
        choices, labels = self._choices, self._lines
        ways = [name for name in dict.fromkeys(map(name_of, labels)) if name]
        kinds = [kind for kind in dict.fromkeys(label.kind for label in labels) if kind]
        keys = {key for label in labels for key in _keys(label)}
        for flag, unused, known in (
            ("--map", [old for old in choices.movements if key_of(old) not in keys], ways),
            (
                "--length",
                [k for k in choices.lengths_m if key_of(k) not in map(key_of, kinds)],
                kinds,
            ),
            (
                "--leave-out",
                [n for n in choices.leave_out if not any(self._names(n, one) for one in labels)],
                ways + kinds,
            ),
        ):
            if unused:
                cause = f"{flag} names {shown(unused[0])}, which is not in the rows that were read"
                raise fault(self._path, None, f"{cause}. They have {listed(known, 40) or 'none'}")

    def _stream(self, label: Label) -> Stream:
        parts = self._mapped(label)
        way = self._way(label, parts)
        on_foot = is_on_foot(label.kind) or any(turn_of(text) == CROSSING for _, text in parts)
        on_foot |= way is not None and way.turn == CROSSING
        if way and on_foot:
            way = Way(way.arm, CROSSING)
        length_m = None if on_foot else self._lengths_m.get(key_of(label.kind))
        length_m = None if on_foot else length_m or length_of(label.kind)
        name, phase = name_of(Label(parts)), _phase(Label(parts))
        return Stream(name_of(label), name, way, phase, label.kind, length_m, on_foot)

    def _mapped(self, label: Label) -> Parts:
        if (whole := self._map.get(key_of(str(label)))) is not None:
            return (("movement", whole),)
        return tuple(
            (role, text) if new is None else (role if role == "exit" else "movement", new)
            for role, text in label.parts
            for new in [self._map.get(key_of(text))]
        )

    def _way(self, label: Label, parts: Parts) -> Way | None:
        arm = turn = goal = None
        unclear = False
        for role, text in parts:
            way, compass = way_of(text), arm_of(text)
            if role == "exit":
                goal = compass
                unclear |= not goal
            elif compass:
                arm = arm or (turned(compass, 2) if role == "direction" else compass)
            elif way:
                arm, turn = arm or way.arm, turn or way.turn
            elif turn_of(text):
                turn = turn or turn_of(text)
            else:
                unclear |= role == "movement"
        if arm and goal and turn != CROSSING:
            by_exit = next(t for n, t in enumerate(_TURNS_BY_QUARTERS) if turned(arm, n) == goal)
            if turn not in (None, by_exit):
                cause = f"from the {arm} to the {goal} is not {turn}, as {shown(str(label))} says"
                raise self._fault(label, f"{cause}. To ignore the exits, add --column exit=")
            turn = by_exit
        return Way(arm, turn) if arm and (turn or not unclear) else None

    def _refuse_totals(self, streams: Mapping[Label, Stream]) -> None:
        """Beside its parts, a total would count each vehicle twice."""
        texts: dict[str, dict[str, Label]] = {}
        for label, stream in streams.items():
            for role, text in () if stream.on_foot else (*label.parts, ("class", label.kind)):
                texts.setdefault(role, {}).setdefault(text, label)
        for own in texts.values():
            totals = [text for text in own if _TOTAL.fullmatch(key_of(text))]
            if totals and len(own) > 1:
                cause = f"{shown(totals[0])} may count the vehicles of other rows again"
                raise self._fault(own[totals[0]], f"{cause}. Drop it or them with --leave-out NAME")

    def _with_turns(
        self, streams: Mapping[Label, Stream], counts: Mapping[Label, int]
    ) -> dict[Label, Stream]:
        """A junction's layout has three turns from an arm, and every vehicle needs one of them."""
        layout = self._choices.layout
        far = read_spec(layout.spec).far if layout and layout.spec else "left"
        own = [way_of(name) for name in layout.movements] if layout else []
        turning = {(s.way.arm, s.kind) for s in streams.values() if s.way and s.way.turn}
        changed, result = {None: 0, U_TURN: 0}, dict(streams)
        for label, stream in streams.items():
            if (way := stream.way) is None or way.turn not in changed or way in own:
                continue
            if way.turn is None and (way.arm, stream.kind) in turning:
                cause = f"{shown(stream.label)} has no turn, so it may be the total of its approach"
                raise self._fault(label, f"{cause}. Use --leave-out NAME or --map NAME=MOVEMENT")
            changed[way.turn] += counts[label]
            result[label] = stream._replace(way=Way(way.arm, far if way.turn else "straight"))
        if changed[None]:
            self._account.assumed.append(
                f"Vehicles with no turn go straight on: {changed[None]:,}. See --map."
            )
        if changed[U_TURN]:
            self._account.assumed.append(f"U-turns count as {far} turns: {changed[U_TURN]:,}.")
        return result

    def _in_any_layout(self, streams: Mapping[Label, Stream]) -> dict[Label, Stream]:
        compass = any(stream.way and not stream.on_foot for stream in streams.values())
        named = any(stream.movement and not stream.on_foot for stream in streams.values())
        spellings: dict[str, str] = {}
        placed = {}
        for label, stream in streams.items():
            if stream.on_foot and not (compass and stream.way):
                continue
            if (compass and not stream.way) or (named and not stream.movement):
                raise self._unknown(label, "gives no approach and turn, as the others do")
            name = str(
                stream.way or spellings.setdefault(stream.movement.casefold(), stream.movement)
            )
            if len(name) > MAX_NAME_BYTES or not name.isprintable():
                raise self._unknown(label, f"is not {MAX_NAME_BYTES} printable characters or fewer")
            placed[label] = stream._replace(movement=name)
        return placed

    def _in_layout(self, streams: Mapping[Label, Stream], layout: Layout) -> dict[Label, Stream]:
        names = [*lane_choices(layout), *layout.movements]
        by_way: dict[Way | None, list[str]] = {}
        for name in names:
            by_way.setdefault(way_of(name), []).append(name)
        placed = {}
        for label, stream in streams.items():
            alike = by_way.get(stream.way, []) if stream.way else []
            found = alike[0] if len(alike) == 1 else same_name(stream.movement, names)
            found = names[0] if len(names) == 1 else found
            walk = found in layout.movements and layout.movements[found].crossing
            if found and (walk or not stream.on_foot):
                placed[label] = stream._replace(movement=found, on_foot=walk)
            elif not stream.on_foot:
                what = f"is {stream.way}, which " if stream.way else ""
                raise self._unknown(label, f"{what}is not among the layout's {listed(names, 40)}")
        return placed

    def _unknown(self, label: Label, cause: str) -> InputError:
        if not label.parts:
            cause = "the movement is missing. Fill it in, or name its column with --column"
            return self._fault(label, f"{cause} movement=HEADING")
        fix = "Use --map NAME=MOVEMENT, with one such as north-left or NBL, or --leave-out NAME"
        return self._fault(label, f"{shown(name_of(label))} {cause}. {fix}")

    def _fault(self, label: Label, cause: str) -> InputError:
        return fault(self._path, self._lines[label], cause)

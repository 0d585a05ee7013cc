"""What traffic engineers call movements, classes of vehicles, and the columns of their counts."""

import re
from typing import NamedTuple

from rsu.files.wording import folded
from rsu.four_arm import ARMS

CROSSING = "crossing"
U_TURN = "u-turn"

_DECORATION = re.compile(r"[()\[\].,:*'\"]")
_BETWEEN_DIGITS = re.compile(r"(?<=\d)[\s_.,:-]+(?=\d)")
_TURNS = {
    "left": "l|lt|left|leftturn",
    "straight": "t|th|thr|thru|through|straight|ahead",
    "right": "r|rt|right|rightturn",
    U_TURN: "u|ut|uturns?",
    CROSSING: "peds?|pedestrians?|crossing|crosswalk|cw|ccw",
}
_COMPASS = "north|east|south|west"
_WAY = re.compile(
    rf"(?:(?P<bound>[nesw](?=b)|{_COMPASS})b(?:ound)?"
    rf"|(?:from)?(?P<arm>{_COMPASS}|[nesw](?=leg|appr))(?:leg|approach|appr)?)(?P<turn>.*)"
)

# Typical lengths. The numbers are the FHWA's classes.
_CLASS_LENGTHS_M = {
    2.0: "bicycles?(onroad)?|bikes?|cyclists?",
    2.5: "(class)?1|motorcycles?|motorbikes?",
    5.0: "(class)?2|(passenger)?cars?|lights?|autos?|taxis?",
    6.0: "(class)?3|(work)?vans?|pickups?|lgvs?|lightgoodsvehicles?",
    10.0: "(class)?[567]|(singleunit)?trucks?|mediums?|ogv1",
    12.0: "(class)?4|bus|buses|coach|coaches|heavy|heavies|heavyvehicles?|hgvs?",
    20.0: "(class)?(8|9|10)|articulated(trucks?)?|semis?|ogv2",
    25.0: "(class)?1[123]",
}
_ON_FOOT = re.compile("peds?|pedestrians?|(pedestrians?|bicycles?)oncrosswalk")

COUNT = re.compile(
    r"(vehicle|veh|traffic|total)?(counts?|volumes?|vol|flow)(veh|vehicles)?"
    r"|total(vehicles)?|(numberof|num|n)?vehicles|anzahl"
)
CHANNEL = re.compile(r"(channel|lane)(\d{1,3})")
EVENT = re.compile(r"event(id|code|type)?")
PARAMETER = re.compile(r"(event)?param(eter)?")


class Way(NamedTuple):
    arm: str
    turn: str | None

    def __str__(self) -> str:
        return f"{self.arm}-{self.turn}"


def key_of(cell: str) -> str:
    """`cell` folded, and without brackets and stops. 1-12 and 11-2 stay apart."""
    return _DECORATION.sub("", folded(_BETWEEN_DIGITS.sub("/", cell[:512])))


def turned(arm: str, quarters: int) -> str:
    return ARMS[(ARMS.index(arm) + quarters) % 4]


def arm_of(text: str) -> str | None:
    """The arm that a bare point of the compass names."""
    return next((arm for arm in ARMS if key_of(text) in (arm, arm[0])), None)


def turn_of(text: str) -> str | None:
    key = key_of(text)
    return next((turn for turn, words in _TURNS.items() if re.fullmatch(words, key)), None)


def way_of(text: str) -> Way | None:
    """`NBL`, `northbound left` and `south-left` are one way. `NB` has no turn."""
    found = _WAY.fullmatch(key_of(text))
    if not found or (found["turn"] and not turn_of(found["turn"])):
        return None
    arm = arm_of(found["arm"] or "") or turned(arm_of(found["bound"]) or "", 2)
    return Way(arm, turn_of(found["turn"]))


def length_of(label: str) -> float | None:
    key = key_of(label).lstrip("0")
    return next((m for m, words in _CLASS_LENGTHS_M.items() if re.fullmatch(words, key)), None)


def is_on_foot(label: str) -> bool:
    return _ON_FOOT.fullmatch(key_of(label)) is not None


def is_class(heading: str) -> bool:
    key = key_of(heading)
    named = not key.isdigit() and (length_of(key) is not None or is_on_foot(key))
    return named or re.fullmatch(r"class\d\d?", key) is not None


def heads_counts(heading: str) -> bool:
    """Whether a column of this name counts the traffic of one movement, channel or class."""
    return bool(way_of(heading) or CHANNEL.fullmatch(key_of(heading)) or is_class(heading))

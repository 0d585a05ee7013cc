"""Topic names. A vehicle's identity is its topic level, so that broker ACLs can enforce it."""

import re
from typing import NamedTuple

from rsu.errors import InputError

MAX_NAME_BYTES = 128
LIGHTS_KINDS = frozenset({"hold", "held", "heads", "detection"})

_NAMED = frozenset({"report", "allocation", "bill", "command", "result", "detection"})
_UNNAMED = frozenset({"status", "layout", "hold", "held", "heads"})

# MQTT's separator and wildcards, and the code points for which brokers drop a connection.
_NONCHARACTERS = "".join(f"{chr(p + 0xFFFE)}{chr(p + 0xFFFF)}" for p in range(0, 0x110000, 0x10000))
_FORBIDDEN = re.compile(f"[/+#\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef{_NONCHARACTERS}]")


class Topic(NamedTuple):
    """One of our topics. `kind` is report, allocation or bill; command or result, where `vehicle`
    is the operator; detection, where it is the detector; or status, layout, hold, held or heads,
    which have none."""

    intersection: str
    kind: str
    vehicle: str = ""


def report_topic(intersection: str, vehicle: str) -> str:
    return f"v2i/{intersection}/report/{vehicle}"


def allocation_topic(intersection: str, vehicle: str) -> str:
    return f"v2i/{intersection}/allocation/{vehicle}"


def bill_topic(intersection: str, vehicle: str) -> str:
    return f"v2i/{intersection}/bill/{vehicle}"


def command_topic(intersection: str, operator: str) -> str:
    return f"v2i/{intersection}/command/{operator}"


def result_topic(intersection: str, operator: str) -> str:
    return f"v2i/{intersection}/result/{operator}"


def status_topic(intersection: str) -> str:
    return f"v2i/{intersection}/status"


def layout_topic(intersection: str) -> str:
    return f"v2i/{intersection}/layout"


def hold_topic(intersection: str) -> str:
    return f"v2i/{intersection}/hold"


def held_topic(intersection: str) -> str:
    return f"v2i/{intersection}/held"


def heads_topic(intersection: str) -> str:
    return f"v2i/{intersection}/heads"


def detection_topic(intersection: str, detector: str) -> str:
    return f"v2i/{intersection}/detection/{detector}"


def parse_topic(topic: str) -> Topic | None:
    """Split one of our topics; any other gives None."""
    levels = topic.split("/")
    if levels[0] != "v2i":
        return None
    if len(levels) == 4 and levels[2] in _NAMED:
        return Topic(levels[1], levels[2], levels[3])
    if len(levels) == 3 and levels[2] in _UNNAMED:
        return Topic(levels[1], levels[2])
    return None


def check_name(name: str, what: str = "name") -> str:
    """Return `name` if it can be one level of a topic, or raise InputError."""
    if not name:
        raise InputError(f"the {what} is empty")
    if found := _FORBIDDEN.search(name):
        raise InputError(
            f"the {what} {name[:40]!r} holds {found.group()!r}, which cannot stand in a topic level"
        )
    if len(name.encode()) > MAX_NAME_BYTES:
        raise InputError(f"the {what} {name[:40]!r}... is longer than {MAX_NAME_BYTES} bytes")
    return name

"""The flags and the counts that `rsu gateway` and its replay have in common."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click
from msgspec.structs import asdict, replace

from rsu.cli.options import EXISTING_FILE, group
from rsu.cli.output import print_table
from rsu.errors import InputError
from rsu.gateway.lanes import LaneMap, load_lanes
from rsu.gateway.options import Options
from rsu.gateway.tally import Counts

JUNCTION_ID = click.IntRange(0, 65_535)

_LABELS = {
    "cams": "CAMs",
    "bsms": "BSMs",
    "matched": "  from an inbound lane",
    "processing": "  first answered processing",
    "granted": "  first answered granted",
    "rejected": "  first answered rejected",
    "cancelled": "  cancellations",
    "ignored": "  ignored",
    "corrected": "requests moved to the lane of their position",
    "slots": "slots from the unit",
    "unit_rejections": "rejections from the unit",
    "blocked": "vehicles that blocked the junction",
    "spats": "SPaTs sent",
}

gateway_options = group(
    "flags",
    dict,
    lanes={"type": EXISTING_FILE, "help": "A lane file. The layout `single` needs none."},
    junction_id={
        "type": JUNCTION_ID,
        "help": "Serve only requests for this id.  [default: the lane file's, else any]",
    },
    arrival={
        "type": click.Choice(["absolute", "relative-ms", "relative-s", "planned"]),
        "default": Options.arrival,
        "help": "A request's time is of the year; or from now, with `second` in this unit; or "
        "part of the vehicle's own plan for crossing.",
    },
    tolerance_ms={
        "type": click.IntRange(0, 60_000),
        "default": Options.tolerance_ms,
        "help": "How far a request's time may move before it is booked again.",
    },
    max_hold_ms={
        "type": click.IntRange(0, 50_000),
        "default": Options.max_hold_ms,
        "help": "The widest slot for a vehicle that has let one pass while it stood at the line.",
    },
    allow_emergency={
        "is_flag": True,
        "help": "Believe a request's role of emergency, police, fire or ambulance.",
    },
    transit_weight={
        "type": click.FloatRange(1, 1000),
        "default": Options.transit_weight,
        "help": "The `weight` of a request whose role is public transport.",
    },
    detections={
        "type": click.Choice(["seen", "all", "off"]),
        "default": Options.detections,
        "help": "Which lanes the lights are told of. `all` says that every vehicle has a radio.",
    },
    broadcast={
        "type": click.Choice(["etsi", "j2735", "vanetza"]),
        "multiple": True,
        "help": "Send SPaT and MAP in this form. Repeatable.",
    },
    station_id={
        "type": click.IntRange(0, 2**32 - 1),
        "default": Options.station_id,
        "help": "The sender in ETSI headers.",
    },
    uper_in={"metavar": "TOPIC", "default": Options.uper_in, "help": "Requests, CAMs and BSMs."},
    uper_out={"metavar": "TOPIC", "default": Options.uper_out, "help": "Answers, SPaT and MAP."},
    vanetza={
        "metavar": "PREFIX",
        "default": Options.vanetza,
        "help": "What its topics start with.",
    },
)


def options_of(
    intersection: str, *, lanes: Path | None, junction_id: int | None, **settings: Any
) -> Options:
    lane_map = LaneMap() if lanes is None else load_lanes(lanes)
    if junction_id is not None:
        lane_map = replace(lane_map, junction_id=junction_id)
    return Options(intersection, lane_map, **settings)


def need_extra() -> None:
    if find_spec("pycrate_asn1dir") is None or find_spec("shapely") is None:
        raise InputError(
            "the gateway needs the extra `v2x`: run pip install '.[v2x]' in rsu's source folder"
        )


def print_counts(counts: Counts) -> None:
    rows: list[tuple[str, int]] = []
    for name, value in asdict(counts).items():
        label = _LABELS.get(name, name.replace("_", " "))
        if isinstance(value, int):
            rows.append((label, value))
        else:
            rows += [(f"{label}: {reason}", number) for reason, number in value.most_common()]
    print_table(("", "count"), rows)

"""A SUMO junction as a MAPEM, and the lane file that a gateway reads from that.

Lanes and connections are numbered from 1, and each signal head is a signal group. A movement for
large vehicles has a connection of its own.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import shapely
from msgspec.structs import replace
from shapely.ops import substring

from rsu.errors import InputError
from rsu.gateway import uper
from rsu.gateway.ground import Point, to_degrees
from rsu.gateway.lanes import LaneMap
from rsu.gateway.maps import import_map
from rsu.gateway.messages import Undecodable
from rsu.heads import Heads
from rsu.sumo.junctions import Junction, Stretch
from rsu.sumo.zones import LARGE, Site

JUNCTION_ID = 1
RANGE_M = 250.0

# A network need not say where it is, so each junction's centre is put here.
_ORIGIN = (50.0, 8.0)
_INGRESS, _EGRESS, _BOTH = 2, 1, 3


class Mapped(NamedTuple):
    """`connections` has each movement's id, and `heads` each signal group's head."""

    lanes: LaneMap
    connections: dict[str, int]
    heads: dict[int, str]


def on_earth(junction: Junction, point: Point) -> Point:
    return to_degrees(_ORIGIN, (point[0] - junction.centre[0], point[1] - junction.centre[1]))


def mapped(site: Site) -> Mapped:
    """The lanes come from the MAPEM's bytes, and are then given the site's names for its layout."""
    junction, heads = site.junction, Heads(site.layout)
    groups = {head: number for number, head in enumerate(heads.names, 1)}
    connections = {name: number for number, name in enumerate(site.passages, 1)}
    entries = dict.fromkeys(way.entry for way in junction.ways)
    ids = {entry: number for number, entry in enumerate(entries, 1)}
    exits = dict.fromkeys(way.exit for way in junction.ways)
    exit_ids = {leave: number for number, leave in enumerate(exits, len(ids) + 1)}
    lanes = {n: _lane(n, entry, junction, _INGRESS) for entry, n in ids.items()}
    lanes |= {n: _lane(n, leave, junction, _EGRESS) for leave, n in exit_ids.items()}
    for name, passage in site.passages.items():
        entry = passage.way.entry
        link = _link(exit_ids[passage.way.exit], groups[heads.of_lane[entry.name]])
        lanes[ids[entry]].setdefault("connectsTo", []).append(
            link | {"connectionID": connections[name]}
        )
    for number, walk in enumerate(junction.crosswalks, len(lanes) + 1):
        link = _link(number, groups[heads.of_lane[walk.name]])
        lanes[number] = _lane(number, walk, junction, _BOTH) | {"connectsTo": [link]}
    geometry = {
        "id": {"id": JUNCTION_ID},
        "revision": 0,
        "refPoint": {"lat": round(_ORIGIN[0] * 1e7), "long": round(_ORIGIN[1] * 1e7)},
        "laneWidth": round(100 * max(entry.width_m for entry in ids)),
        "laneSet": list(lanes.values()),
    }
    try:
        mapem = uper.encode_map({"msgIssueRevision": 0, "intersections": [geometry]}, "etsi", 0)
        read = import_map(mapem, junction_id=None, speed_mps=10, length_m=5).lanes
    except (Undecodable, InputError) as error:
        raise InputError(f"junction {junction.id!r} does not fit in a MAPEM: {error}") from None
    named = {}
    for entry, number in ids.items():
        own = {name: p.way for name, p in site.passages.items() if p.way.entry == entry}
        named[number] = replace(
            read.lanes[number],
            movement=None,
            to={exit_ids[way.exit]: name for name, way in own.items() if not name.endswith(LARGE)},
            connections={connections[name]: name for name in own},
            name=entry.name,
            head=heads.of_lane[entry.name],
        )
    lane_map = replace(read, lanes=named, groups={n: (head,) for head, n in groups.items()})
    return Mapped(lane_map, connections, {number: head for head, number in groups.items()})


def _link(to: int, group: int) -> dict[str, Any]:
    return {"connectingLane": {"lane": to}, "signalGroup": group}


def _lane(number: int, stretch: Stretch, junction: Junction, direction: int) -> dict[str, Any]:
    line = shapely.LineString(stretch.shape[:: -1 if direction == _INGRESS else 1])
    points = [junction.centre, *substring(line, 0, RANGE_M).simplify(0.1).coords][:64]
    places_cm = [(round(100 * x), round(100 * y)) for x, y in points]
    nodes = [
        {"delta": ("node-XY6", {"x": b[0] - a[0], "y": b[1] - a[1]})}
        for a, b in pairwise(places_cm)
    ]
    attributes = {
        "directionalUse": (direction, 2),
        "sharedWith": (0, 10),
        "laneType": ("crosswalk", (0, 16)) if direction == _BOTH else ("vehicle", (0, 8)),
    }
    return {"laneID": number, "laneAttributes": attributes, "nodeList": ("nodes", nodes)}

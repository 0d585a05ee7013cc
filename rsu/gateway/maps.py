"""A J2735 MAP or an ETSI MAPEM, made into a lane file and a layout that go together.

The movement from lane 8 to lane 7 is `8-7`. A lane that leads several ways also gets `8-any`,
which takes the ground of all of them, for requests that name no outbound lane.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rsu.errors import InputError
from rsu.files.text import read_bytes
from rsu.gateway import uper
from rsu.gateway.ground import Point, to_degrees, to_metres
from rsu.gateway.lanes import Lane, LaneMap
from rsu.gateway.messages import Undecodable, position_of
from rsu.gateway.paths import End, Way, curve, layout_of
from rsu.layout import MAX_MOVEMENTS, Layout

MAX_FILE_BYTES = 65_536

_WIDEST_M = 200.0
_DRIVEN = {"vehicle", "bikeLane", "trackedVehicle"}
_INGRESS, _EGRESS = 2, 1


@dataclass(frozen=True)
class Imported:
    """`left_out` says which connections could not be used, a sentence each."""

    lanes: LaneMap
    layout: Layout
    left_out: list[str]


def read_map(path: Path) -> bytes:
    """The message in a file of UPER bytes, or of the same as hexadecimal text."""
    content = read_bytes(path, MAX_FILE_BYTES)
    try:
        utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        return bytes.fromhex("".join(content.decode("utf-16" if utf16 else "utf-8-sig").split()))
    except ValueError:
        return content


def import_map(
    payload: bytes, *, junction_id: int | None, speed_mps: float, length_m: float
) -> Imported:
    try:
        message, j2735 = uper.decode_map(payload)
    except Undecodable as error:
        raise InputError(f"this is no J2735 MAP or ETSI MAPEM in UPER: {error}") from None
    junction = _chosen(message.get("intersections", []), junction_id)
    plan = _Plan(junction, j2735=j2735)
    lanes, exits = {}, []
    for number, lane in plan.lanes.items():
        direction = lane["laneAttributes"]["directionalUse"][0]
        if not _DRIVEN & lane["laneAttributes"]["laneType"].keys():
            continue
        if direction == _EGRESS:
            exits.append(number)
        elif (direction & _INGRESS or "connectsTo" in lane) and (made := plan.add(number)):
            lanes[number] = made
    if not plan.ways:
        cause = f": {plan.left_out[0]}" if plan.left_out else ""
        raise InputError(f"the map has no usable connection between two lanes{cause}")
    if len(plan.ways) > MAX_MOVEMENTS:
        raise InputError(f"the map has {len(plan.ways)} movements; the limit is {MAX_MOVEMENTS}")
    identity = junction["id"]
    return Imported(
        LaneMap(
            junction_id=identity["id"],
            region=identity.get("region"),
            exits=tuple(sorted(exits)),
            lanes=dict(sorted(lanes.items())),
        ),
        layout_of(f"junction-{identity['id']}", plan.ways, speed_mps, length_m),
        plan.left_out,
    )


def _chosen(junctions: list[dict[str, Any]], junction_id: int | None) -> dict[str, Any]:
    if not junctions:
        raise InputError("the map describes no junction")
    found = [each for each in junctions if junction_id in (None, each["id"]["id"])]
    if len(found) != 1:
        known = ", ".join(str(each["id"]["id"]) for each in junctions)
        raise InputError(f"the map's junctions are {known}: choose one with --junction-id")
    return found[0]


class _Plan:
    """One junction's lanes, in metres east and north of its reference point."""

    def __init__(self, junction: dict[str, Any], *, j2735: bool) -> None:
        self.lanes: dict[int, dict[str, Any]] = {
            lane["laneID"]: lane for lane in junction["laneSet"]
        }
        if len(self.lanes) < len(junction["laneSet"]):
            raise InputError("the map gives two lanes the same id")
        self.ways: dict[str, Way] = {}
        self.left_out: list[str] = []
        self._id = junction["id"]["id"]
        self._j2735 = j2735
        point = junction["refPoint"]
        origin = position_of(*uper.degrees(point["lat"], point["long"], j2735=j2735))
        self._origin = origin if origin is not None and abs(origin[0]) < 89 else None

    def add(self, number: int) -> Lane | None:
        """Make an inbound lane's movements, and return its entry for the lane file."""
        lane, entry = self.lanes[number], self._end(number, inbound=True)
        if entry is None or "connectsTo" not in lane:
            self.left_out.append(f"lane {number} has no {'connections' if entry else 'geometry'}")
            return None
        to, connections, whole = {}, {}, True
        for connection in lane["connectsTo"]:
            other = connection["connectingLane"]["lane"]
            leave = self._end(other, inbound=False)
            remote = connection.get("remoteIntersection", {"id": self._id})["id"] != self._id
            if remote or leave is None or math.dist(entry.point, leave.point) > _WIDEST_M:
                self.left_out.append(f"lane {number} leads to {other}, not drawn at this junction")
                whole = False
                continue
            name = to[other] = f"{number}-{other}"
            self.ways[name] = Way(str(number), [curve(entry, leave)])
            if "connectionID" in connection:
                connections[connection["connectionID"]] = name
        if not to:
            return None
        # If a way is unknown, no movement can stand for all of them.
        movement = next(iter(to.values())) if whole else None
        if whole and len(to) > 1:
            movement = f"{number}-any"
            self.ways[movement] = Way(str(number), [self.ways[n].paths[0] for n in to.values()])
        stop_line = heading_deg = None
        if self._origin is not None:
            stop_line = to_degrees(self._origin, entry.point)
            heading_deg = round(math.degrees(math.atan2(*entry.direction)) % 360, 1)
        return Lane(movement, to, connections, lane.get("ingressApproach"), stop_line, heading_deg)

    def _end(self, number: int, *, inbound: bool) -> End | None:
        """A lane's nodes run away from the junction, whichever way its traffic goes."""
        first, *others = self._nodes(number) or [(0.0, 0.0)]
        second = next((node for node in others if math.dist(first, node) > 0.1), None)
        if second is None:
            return None
        scale = (-1 if inbound else 1) / math.dist(first, second)
        return End(first, (scale * (second[0] - first[0]), scale * (second[1] - first[1])))

    def _nodes(self, number: int) -> list[Point]:
        given = self.lanes.get(number, {}).get("nodeList", {})
        if (computed := given.get("computed")) is None:
            return self._listed(given.get("nodes", []))
        # The standard's "no rotation" is 0 or 28800. Scaling leaves the first node where it is.
        if computed.get("rotateXY", 0) % 28_800:
            return []
        model = self.lanes.get(computed["referenceLaneId"], {}).get("nodeList", {})
        (east_cm,) = computed["offsetXaxis"].values()
        (north_cm,) = computed["offsetYaxis"].values()
        nodes = self._listed(model.get("nodes", []))
        return [(x + east_cm / 100, y + north_cm / 100) for x, y in nodes]

    def _listed(self, nodes: list[dict[str, Any]]) -> list[Point]:
        points, here = [], (0.0, 0.0)
        for node in nodes:
            (delta,) = node["delta"].values()
            if "x" in delta:
                here = (here[0] + delta["x"] / 100, here[1] + delta["y"] / 100)
            elif "lat" in delta and self._origin is not None:
                position = uper.degrees(delta["lat"], delta["lon"], j2735=self._j2735)
                here = to_metres(self._origin, position)
            else:
                break
            if math.hypot(*here) > 10_000:
                break
            points.append(here)
        return points

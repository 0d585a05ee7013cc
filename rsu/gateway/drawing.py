"""One junction of a MAP: what its lanes are for, and where they lie."""

import math
from typing import Any, NamedTuple

from rsu.errors import InputError
from rsu.gateway import uper
from rsu.gateway.ground import Point, to_degrees, to_metres
from rsu.gateway.messages import position_of

_DRIVEN = {"vehicle", "bikeLane", "trackedVehicle"}
_INGRESS, _EGRESS = 2, 1
_MAX_LANES = 255


class Link(NamedTuple):
    """A connection to the lane `to`. A `remote` one is at another junction."""

    to: int
    id: int | None
    group: int | None
    remote: bool


class Drawn(NamedTuple):
    """A lane. Its `nodes` run away from the junction, and are none if it has no geometry.

    One that is `two_way` is drawn once for both directions.
    """

    kind: str
    inbound: bool
    outbound: bool
    two_way: bool
    ingress_approach: int | None
    egress_approach: int | None
    nodes: tuple[Point, ...]
    links: tuple[Link, ...]


def chosen_junction(message: dict[str, Any], junction_id: int | None) -> dict[str, Any]:
    """As pycrate's value. A junction that the map gives in several parts is made whole."""
    junctions = message.get("intersections", [])
    if not junctions:
        raise InputError("the map describes no junction")
    parts = [each for each in junctions if junction_id in (None, each["id"]["id"])]
    if not parts or any(part["id"] != parts[0]["id"] for part in parts):
        known = ", ".join(dict.fromkeys(str(each["id"]["id"]) for each in junctions))
        raise InputError(f"the map's junctions are {known}: choose one with --junction-id")
    if len({(part["refPoint"]["lat"], part["refPoint"]["long"]) for part in parts}) > 1:
        raise InputError("the map gives the junction in parts with different reference points")
    lanes = [lane for part in parts for lane in part["laneSet"]]
    if len({lane["laneID"] for lane in lanes}) < len(lanes):
        raise InputError("the map gives two lanes the same id")
    if len(lanes) > _MAX_LANES:
        raise InputError(f"the junction has {len(lanes)} lanes; the limit is {_MAX_LANES}")
    whole: dict[str, Any] = parts[0] | {"laneSet": lanes}
    return whole


class Drawing:
    """Places are in metres east and north of the junction's reference point.

    A map is `swapped` if only the lanes that it calls outbound lead anywhere.
    """

    def __init__(self, junction: dict[str, Any]) -> None:
        junction = uper.plain(junction)
        self._id = junction["id"]["id"]
        self._given = {lane["laneID"]: lane for lane in junction["laneSet"]}
        origin = position_of(junction["refPoint"]["lat"] / 1e7, junction["refPoint"]["long"] / 1e7)
        self._origin = origin if origin is not None and abs(origin[0]) < 89 else None
        self.width_m = min(10.0, max(1.0, (junction.get("laneWidth") or 350) / 100))
        leading = {
            lane["laneAttributes"]["directionalUse"][0]
            for lane in self._given.values()
            if "connectsTo" in lane and _DRIVEN & lane["laneAttributes"]["laneType"].keys()
        }
        self.swapped = leading == {_EGRESS}
        self.lanes = {number: self._lane(lane) for number, lane in sorted(self._given.items())}

    def in_degrees(self, nodes: tuple[Point, ...]) -> tuple[Point, ...]:
        """Nothing, if the map does not say where on earth it is."""
        origin = self._origin
        return () if origin is None else tuple(to_degrees(origin, node) for node in nodes)

    def _lane(self, lane: dict[str, Any]) -> Drawn:
        (kind,) = lane["laneAttributes"]["laneType"]
        direction = lane["laneAttributes"]["directionalUse"][0]
        outbound = kind in _DRIVEN and direction == (_INGRESS if self.swapped else _EGRESS)
        leads_in = bool(direction & _INGRESS or "connectsTo" in lane)
        nodes = self._nodes(lane["nodeList"])
        links = (
            Link(
                link["connectingLane"]["lane"],
                link.get("connectionID"),
                # 0 is "not known", and 255 a movement that is always green.
                link["signalGroup"] if 0 < link.get("signalGroup", 0) < 255 else None,
                link.get("remoteIntersection", {"id": self._id})["id"] != self._id,
            )
            for link in lane.get("connectsTo", ())
        )
        return Drawn(
            kind,
            kind in _DRIVEN and not outbound and leads_in,
            outbound,
            direction == _INGRESS | _EGRESS,
            lane.get("ingressApproach"),
            lane.get("egressApproach"),
            tuple(nodes) if any(math.dist(nodes[0], node) > 0.1 for node in nodes) else (),
            tuple(links),
        )

    def _nodes(self, given: dict[str, Any]) -> list[Point]:
        if (computed := given.get("computed")) is None:
            return self._listed(given.get("nodes", []))
        # The standard's "no rotation" is 0 or 28800. Scaling leaves the first node where it is.
        if computed.get("rotateXY", 0) % 28_800:
            return []
        model = self._given.get(computed["referenceLaneId"], {}).get("nodeList", {})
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
                here = to_metres(self._origin, (delta["lat"] / 1e7, delta["lon"] / 1e7))
            else:
                break
            if math.hypot(*here) > 10_000:
                break
            points.append((round(here[0], 2), round(here[1], 2)))
        return points

"""The lane file: which movement a request's lanes mean, and where the lanes lie."""

import re
from pathlib import Path
from typing import Annotated

import msgspec
import tomli_w
from msgspec import Meta, Struct

from rsu.errors import InputError
from rsu.files import read_toml
from rsu.gateway.messages import Byte, JunctionId, Refusal, Request, Word
from rsu.layout import Name

LANES_VERSION = 1

_Latitude = Annotated[float, Meta(ge=-90, le=90)]
_Longitude = Annotated[float, Meta(ge=-180, le=180)]
_Shape = Annotated[tuple[tuple[_Latitude, _Longitude], ...], Meta(max_length=64)]
_Approach = Annotated[int, Meta(ge=0, le=15)]
_PAIR = re.compile(r"\[\s+([-\d.e]+),\s+([-\d.e]+),\s+\]")


class _Part(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    pass


class Lane(_Part, frozen=True):
    """A lane that leads into the junction.

    `to` gives the movement for each outbound lane, and `connections` for each connection's id.
    `movement` is for a request that names neither. `heading_deg` is the direction of travel at
    the stop line, clockwise from north. `shape` is its centre line from there backwards, and `name`
    its name in the layout, if that is not its id, and `head` its signal head. One that is `inside`
    is a place to wait within the junction.
    """

    movement: Name | None = None
    to: dict[Byte, Name] = {}
    connections: dict[Byte, Name] = {}
    approach: _Approach | None = None
    stop_line: tuple[_Latitude, _Longitude] | None = None
    heading_deg: Annotated[float, Meta(ge=0, le=360)] | None = None
    shape: _Shape = ()
    width_m: Annotated[float, Meta(ge=1, le=10)] = 3.5
    name: Name | None = None
    head: Name | None = None
    cycle: bool = False
    inside: bool = False

    def __post_init__(self) -> None:
        if self.heading_deg is not None and self.stop_line is None:
            raise InputError("`heading_deg` needs a `stop_line`")
        _check_shape(self.shape)


class Exit(_Part, frozen=True):
    """A lane that leads out. `shape` is its centre line from the junction onwards."""

    approach: _Approach | None = None
    shape: _Shape = ()
    cycle: bool = False

    def __post_init__(self) -> None:
        _check_shape(self.shape)


def _check_shape(shape: _Shape) -> None:
    if len(set(shape)) == 1:
        raise InputError("a `shape` needs two different points")


class LaneMap(_Part, frozen=True):
    """With no `lanes`, any lane is served and no movement is named, as `single` needs.

    `outbound` says more of the `exits`. `approaches` has movements that cover several lanes, by
    keys such as `3-2` and `3-any`. `groups` gives each signal group's heads, and `map` is the MAPEM
    to broadcast, in hex.
    """

    version: int = LANES_VERSION
    junction_id: Word | None = None
    region: Word | None = None
    exits: tuple[Byte, ...] = ()
    lanes: dict[Byte, Lane] = {}
    outbound: dict[Byte, Exit] = {}
    approaches: dict[str, Name] = {}
    groups: dict[Byte, tuple[Name, ...]] = {}
    map: Annotated[str, Meta(pattern=r"\A[0-9a-fA-F]*\Z")] = ""

    def __post_init__(self) -> None:
        if both := sorted(self.lanes.keys() & self.exits):
            raise InputError(f"lane {both[0]} is among both the `lanes` and the `exits`")

    def serves(self, junction: JunctionId) -> bool:
        """Whether a request is meant for this junction. A region counts if both sides give one."""
        regions = {self.region, junction.region} - {None}
        return self.junction_id in (None, junction.id) and len(regions) < 2

    def named(self, request: Request, *, cyclist: bool) -> list[int]:
        """The inbound lanes that a request can mean. Raises Refusal if there is none."""
        inbound = request.in_bound_lane
        if inbound.lane in self.exits:
            raise Refusal("exit_lane", f"lane {inbound.lane} leads out of the junction")
        if inbound.lane is not None:
            named, found = f"lane {inbound.lane}", [inbound.lane] * (inbound.lane in self.lanes)
        elif inbound.connection is not None:
            named = f"connection {inbound.connection}"
            found = [n for n, lane in self.lanes.items() if inbound.connection in lane.connections]
        else:
            named = f"approach {inbound.approach}"
            found = [n for n, lane in self.lanes.items() if lane.approach == inbound.approach]
            found = [n for n in found if not self.lanes[n].inside] or found
            found = [n for n in found if cyclist or not self.lanes[n].cycle] or found
            found = [n for n in found if self._ways(n, request, cyclist=cyclist)] or found
            found = [n for n in found if self.lanes[n].cycle] or found
        if self.lanes and not found:
            raise Refusal("unknown_lane", f"the lane file has no {named}")
        return found

    def movement(self, number: int, request: Request, *, cyclist: bool) -> str | None:
        """Of a request that comes in on this lane. Raises Refusal."""
        lane, outbound = self.lanes[number], request.out_bound_lane
        if (connection := request.in_bound_lane.connection) is not None:
            if connection not in lane.connections:
                raise Refusal("unknown_lane", f"lane {number} has no connection {connection}")
            return lane.connections[connection]
        ways = self._ways(number, request, cyclist=cyclist)
        if len(ways) == 1:
            return ways.pop()
        if outbound is not None and lane.to and not ways:
            if outbound.lane is not None:
                raise Refusal(
                    "unknown_lane", f"lane {number} does not lead to lane {outbound.lane}"
                )
            if outbound.approach in {leave.approach for leave in self.outbound.values()} - {None}:
                cause = f"lane {number} does not lead to approach {outbound.approach}"
                raise Refusal("unknown_lane", cause)
        if lane.movement is None and lane.to:
            raise Refusal("ambiguous_lane", f"a request for lane {number} needs an outbound lane")
        return lane.movement

    def covering(self, numbers: list[int], request: Request) -> str:
        """The movement for a request that may come in on any of these lanes. Raises Refusal."""
        inbound, outbound = request.in_bound_lane, request.out_bound_lane
        # The movements for an approach leave its cycle lanes out.
        if not any(self.lanes[number].cycle for number in numbers):
            for leaving in (outbound and outbound.approach, "any"):
                if (movement := self.approaches.get(f"{inbound.approach}-{leaving}")) is not None:
                    return movement
        raise Refusal("ambiguous_lane", f"it can mean the lanes {sorted(numbers)}; name one")

    def _ways(self, number: int, request: Request, *, cyclist: bool) -> set[str]:
        """The lane's movements that leave as the request says."""
        lane, outbound = self.lanes[number], request.out_bound_lane
        if outbound is None:
            return set()
        if outbound.connection is not None:
            return {way for n, way in lane.connections.items() if n == outbound.connection}
        if outbound.lane is not None:
            return {way for n, way in lane.to.items() if n == outbound.lane}
        exits = {n: self.outbound.get(n, Exit()) for n in lane.to}
        found = [n for n, leave in exits.items() if leave.approach == outbound.approach]
        return {lane.to[n] for n in [n for n in found if cyclist or not exits[n].cycle] or found}


def load_lanes(path: Path) -> LaneMap:
    return read_toml(path, LaneMap)


def save_lanes(lanes: LaneMap, path: Path) -> None:
    fields = {"version": lanes.version} | msgspec.to_builtins(lanes, str_keys=True)
    path.write_text(_PAIR.sub(r"[\1, \2]", tomli_w.dumps(fields)), encoding="utf-8")

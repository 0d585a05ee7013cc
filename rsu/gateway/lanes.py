"""The lane file: which movement a request's lanes mean, and where the stop lines are."""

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


class _Part(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    pass


class Lane(_Part, frozen=True):
    """A lane that leads into the junction.

    `to` gives the movement for each outbound lane, and `connections` for each connection's id.
    `movement` is for a request that names neither. `heading_deg` is the direction of travel at
    the stop line, clockwise from north.
    """

    movement: Name | None = None
    to: dict[Byte, Name] = {}
    connections: dict[Byte, Name] = {}
    approach: Annotated[int, Meta(ge=0, le=15)] | None = None
    stop_line: tuple[_Latitude, _Longitude] | None = None
    heading_deg: Annotated[float, Meta(ge=0, le=360)] | None = None

    def __post_init__(self) -> None:
        if self.heading_deg is not None and self.stop_line is None:
            raise InputError("`heading_deg` needs a `stop_line`")


class LaneMap(_Part, frozen=True):
    """With no `lanes`, any lane is served and no movement is named, as `single` needs."""

    version: int = LANES_VERSION
    junction_id: Word | None = None
    region: Word | None = None
    exits: tuple[Byte, ...] = ()
    lanes: dict[Byte, Lane] = {}

    def __post_init__(self) -> None:
        if both := sorted(self.lanes.keys() & self.exits):
            raise InputError(f"lane {both[0]} is among both the `lanes` and the `exits`")

    def serves(self, junction: JunctionId) -> bool:
        """Whether a request is meant for this junction. A region counts if both sides give one."""
        regions = {self.region, junction.region} - {None}
        return self.junction_id in (None, junction.id) and len(regions) < 2

    def route(self, request: Request) -> tuple[Lane, str | None]:
        """The lane that a request comes in on, and its movement. Raises Refusal."""
        inbound, outbound = request.in_bound_lane, request.out_bound_lane
        if inbound.lane in self.exits:
            raise Refusal("exit_lane", f"lane {inbound.lane} leads out of the junction")
        if not self.lanes:
            return Lane(), None
        leaving = None if outbound is None else outbound.lane
        if inbound.lane is not None:
            named, found = f"lane {inbound.lane}", {inbound.lane} & self.lanes.keys()
        elif inbound.connection is not None:
            named = f"connection {inbound.connection}"
            found = {n for n, lane in self.lanes.items() if inbound.connection in lane.connections}
        else:
            named = f"approach {inbound.approach}"
            found = {n for n, lane in self.lanes.items() if lane.approach == inbound.approach}
            found = {number for number in found if leaving in self.lanes[number].to} or found
        if not found:
            raise Refusal("unknown_lane", f"the lane file has no {named}")
        if len(found) > 1:
            raise Refusal("ambiguous_lane", f"{named} has the lanes {sorted(found)}; name one")
        number = found.pop()
        lane = self.lanes[number]
        if inbound.connection is not None:
            return lane, lane.connections[inbound.connection]
        if leaving is not None and lane.to:
            if leaving not in lane.to:
                raise Refusal("unknown_lane", f"lane {number} does not lead to lane {leaving}")
            return lane, lane.to[leaving]
        if lane.movement is None and lane.to:
            raise Refusal("ambiguous_lane", f"a request for lane {number} needs an outbound lane")
        return lane, lane.movement


def load_lanes(path: Path) -> LaneMap:
    return read_toml(path, LaneMap)


def save_lanes(lanes: LaneMap, path: Path) -> None:
    fields = {"version": lanes.version} | msgspec.to_builtins(lanes, str_keys=True)
    path.write_text(tomli_w.dumps(fields), encoding="utf-8")

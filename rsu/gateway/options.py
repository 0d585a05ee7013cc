"""How a gateway is set up."""

import math
from dataclasses import dataclass, field
from typing import Literal

from rsu.errors import InputError
from rsu.gateway.lanes import LaneMap
from rsu.gateway.messages import Standard
from rsu.protocol import check_name

Arrival = Literal["absolute", "relative-ms", "relative-s", "planned"]

_MAX_LEVELS = 16
_SENT = ("ssem", "spatem", "mapem")


@dataclass(frozen=True)
class Options:
    """`vanetza` is what its topics start with. `station_id` goes in ETSI headers.

    `broadcast` has the forms in which SPaT and MAP go out. `detections` says which lanes the
    lights are told of: those in which a vehicle is seen, all, or none.
    """

    intersection: str
    lanes: LaneMap = field(default_factory=LaneMap)
    arrival: Arrival = "absolute"
    tolerance_ms: int = 1000
    station_id: int = 0
    uper_in: str = "v2x/uper/in"
    uper_out: str = "v2x/uper/out"
    vanetza: str = "vanetza"
    max_stations: int = 10_000
    max_hold_ms: int = 20_000
    allow_emergency: bool = False
    transit_weight: float = 1.0
    detections: Literal["seen", "all", "off"] = "seen"
    broadcast: tuple[Standard, ...] = ()

    def __post_init__(self) -> None:
        check_name(self.intersection, "intersection")
        if math.isnan(self.transit_weight):
            raise InputError("--transit-weight must be a number")
        if self.detections == "all" and not any(lane.shape for lane in self.lanes.lanes.values()):
            raise InputError("--detections all needs lanes with shapes: run rsu gateway import-map")
        if self.broadcast and not self.lanes.map:
            raise InputError(
                "--broadcast needs a lane file with a `map`: run rsu gateway import-map"
            )
        for topic in (self.uper_in, self.uper_out, self.vanetza):
            levels = topic.split("/")
            if len(levels) > _MAX_LEVELS:
                raise InputError(f"the topic {topic[:60]!r} has over {_MAX_LEVELS} levels")
            if levels[0] == "v2i" or topic.startswith("$"):
                raise InputError(f"the topic {topic[:60]!r} is among the unit's or the broker's")
            for level in levels:
                check_name(level, f"topic {topic[:60]!r}: its level")
        topics = [*self.radio_topics, self.uper_out, *map(self.to_vanetza, _SENT)]
        if twice := [topic for topic in topics if topics.count(topic) > 1]:
            raise InputError(f"the topic {twice[0]!r} is given two uses")

    @property
    def radio_topics(self) -> tuple[str, str, str, str]:
        """UPER, then Vanetza's requests, then its CAMs in their two forms."""
        heard = f"{self.vanetza}/out"
        return self.uper_in, f"{heard}/srem", f"{heard}/cam", f"{heard}/cam_full"

    def to_vanetza(self, kind: str) -> str:
        return f"{self.vanetza}/in/{kind}"

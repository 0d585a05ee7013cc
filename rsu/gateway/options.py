"""How a gateway is set up."""

from dataclasses import dataclass, field

from rsu.errors import InputError
from rsu.gateway.arrival import Arrival
from rsu.gateway.lanes import LaneMap
from rsu.protocol import check_name

_MAX_LEVELS = 16


@dataclass(frozen=True)
class Options:
    """`vanetza` is what its topics start with. `station_id` goes in the header of each SSEM."""

    intersection: str
    lanes: LaneMap = field(default_factory=LaneMap)
    arrival: Arrival = "absolute"
    tolerance_ms: int = 1000
    station_id: int = 0
    uper_in: str = "v2x/uper/in"
    uper_out: str = "v2x/uper/out"
    vanetza: str = "vanetza"
    max_stations: int = 10_000

    def __post_init__(self) -> None:
        check_name(self.intersection, "intersection")
        for topic in (self.uper_in, self.uper_out, self.vanetza):
            levels = topic.split("/")
            if len(levels) > _MAX_LEVELS:
                raise InputError(f"the topic {topic[:60]!r} has over {_MAX_LEVELS} levels")
            if levels[0] == "v2i" or topic.startswith("$"):
                raise InputError(f"the topic {topic[:60]!r} is among the unit's or the broker's")
            for level in levels:
                check_name(level, f"topic {topic[:60]!r}: its level")
        topics = [*self.radio_topics, self.uper_out, self.vanetza_out]
        if twice := [topic for topic in topics if topics.count(topic) > 1]:
            raise InputError(f"the topic {twice[0]!r} is given two uses")

    @property
    def radio_topics(self) -> tuple[str, str, str, str]:
        """UPER, then Vanetza's requests, then its CAMs in their two forms."""
        heard = f"{self.vanetza}/out"
        return self.uper_in, f"{heard}/srem", f"{heard}/cam", f"{heard}/cam_full"

    @property
    def vanetza_out(self) -> str:
        return f"{self.vanetza}/in/ssem"

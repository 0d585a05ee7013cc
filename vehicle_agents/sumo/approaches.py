"""What the drivers around one junction share."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, Generic, TypeVar

from vehicle_agents.sumo.applicant import Applicant
from vehicle_agents.sumo.car import Car
from vehicle_agents.sumo.lookout import Lookout
from vehicle_agents.sumo.radio import Radio

# The share of the layout's margin by which a vehicle may be late and still use its slot.
_LATE_SHARE = 0.4

_Driver = TypeVar("_Driver")


class Approaches(Generic[_Driver]):
    """The vehicles around one junction. Without `slots` they cross as if it were empty."""

    def __init__(self, api: Any, radio: Radio, cars: Mapping[str, Car], *, slots: bool) -> None:
        self.radio, self.slots = radio, slots
        self.drivers: dict[str, _Driver] = {}
        self.leaving: list[Applicant] = []
        self.api = api
        self.tolerance_s = max(0.1, _LATE_SHARE * radio.site.layout.margin_ms / 1000)
        self.lookout = Lookout(api, radio.site, cars, self.tolerance_s)
        # By lane, and by edge: how far before the line turning vehicles sweep over it.
        self.keep_back_m: dict[str, float] = defaultdict(float)
        for passage in radio.site.passages.values():
            for key in (passage.way.entry.lane, passage.way.entry.edge):
                self.keep_back_m[key] = max(self.keep_back_m[key], -passage.gate_m)

"""What the checker remembers of one intersection, and the rules that take two vehicles."""

import math
from bisect import bisect_left, insort
from typing import NamedTuple

from rsu.protocol import Allocation, Report
from rsu.protocol.messages import MAY_BEGIN_MS
from rsu.safety.findings import Violation
from rsu.safety.lamps import Lamps
from rsu.safety.spacing import Shape, Spacing, anywhere
from rsu.settings import Settings

_ROUNDING_MS = 1e-6


class Watched:
    """A vehicle, as far as the wire has shown it.

    `seq`, `report`, `payload` and `answer` belong to its newest message; `other` is the last
    report that was not newer. The unit first heard of it between `joined_from` and `joined_by`,
    which is all that lane order needs.
    """

    seq = -1
    report: Report | None = None
    payload = b""
    other: Report | None = None
    answer: Allocation | None = None
    asked = False
    # Whether no answer to it had been seen before its newest message.
    fresh = True
    repeated = False
    changed_ms = 0
    keep_ms = 0.0
    # The unit's clock read at least this when it granted the newest report.
    granted_after_ms = -math.inf
    slot: "Slot | None" = None
    lane: str | None = None
    joined_from = -math.inf
    joined_by = math.inf
    # Until this time a revision surely keeps the vehicle's place in its lane.
    holds_place_ms = -math.inf
    # Whether its next report surely joins the back of the lane.
    left = False
    doubts: tuple[list[Violation], ...] = ()
    # The end of its slot, and whether it has been told that the slot is withdrawn.
    end_ms = 0
    revoked = False
    # The slots that it gave up when they may have begun. Each is watched under a `key` of its own.
    traces: tuple["Watched", ...] = ()

    def __init__(self, name: str, first_ms: int) -> None:
        self.name = self.key = name
        self.first_ms = first_ms


Slot = tuple[int, str, Shape, Watched]
"""Start and key come first, so that slots sort by them."""


class Bar(NamedTuple):
    """No vehicle that `shape` can meet may be granted. `silent` says that it has not said so."""

    shape: Shape
    since_ms: int
    vehicle: Watched
    duration_ms: int
    silent: bool = False


class Scene:
    def __init__(self, name: str, settings: Settings, spacing: Spacing) -> None:
        self.name = name
        self.settings = settings
        self.spacing = spacing
        self.vehicles: dict[str, Watched] = {}
        # When its layout changed, if it has: what came before counts as unseen.
        self.since_ms: int | None = None
        # By lane: the start of the first grant seen.
        self.first_start_ms: dict[str | None, int] = {}
        self.served = False
        # The unit's clock in its last status, and how far that was ahead of the observer's.
        self.clock_ms: int | None = None
        self.offset_ms = 0
        # By vehicle, who stands in the junction; by movement, since when it is closed; and by
        # operator, the `seq` of its last command and when that came.
        self.bars: dict[str, list[Bar]] = {}
        self.closed: dict[str, int] = {}
        self.commands: dict[str, tuple[int, int]] = {}
        self.lit: Lamps | None = None
        self._slots: list[Slot] = []
        self._lanes: dict[str, list[Slot]] = {}
        self._reach_ms = 0.0

    def lamps(self, *, afresh: bool = False) -> Lamps:
        """Made when the lights are first heard of."""
        if self.lit is None or afresh:
            self.lit = Lamps(self.settings.layout, self.spacing)
        return self.lit

    def change(self, settings: Settings) -> None:
        """Go on under another layout or grid, with the slots that were granted under this one."""
        same_ground = settings.layout == self.settings.layout
        slots, self.settings, self.spacing = self._slots, settings, Spacing(settings)
        self._slots, self._lanes, self.first_start_ms, self.lit = [], {}, {}, None
        for vehicle in self.vehicles.values():
            vehicle.joined_from, vehicle.joined_by, vehicle.lane = -math.inf, math.inf, None
        for start_ms, _, _, vehicle in slots:
            shape = self.spacing.shape(vehicle.report)
            self.add(vehicle, start_ms, shape or anywhere(vehicle.end_ms - start_ms))
        for bars in () if same_ground else self.bars.values():
            bars[:] = [bar._replace(shape=anywhere(1)) for bar in bars]

    def slots_to_come(self, time_ms: float) -> list[Slot]:
        """Those whose vehicles may still be before the line."""
        return [slot for slot in self._slots if slot[0] + slot[2].hold_ms > time_ms]

    def add(self, vehicle: Watched, start_ms: int, shape: Shape) -> None:
        slot = vehicle.slot = (start_ms, vehicle.key, shape, vehicle)
        insort(self._slots, slot)
        if shape.lane is not None:
            insort(self._lanes.setdefault(shape.lane, []), slot)
        self.first_start_ms.setdefault(shape.lane, start_ms)
        if shape.reach_ms > self._reach_ms:
            self._reach_ms = shape.reach_ms

    def remove(self, vehicle: Watched) -> None:
        if (slot := vehicle.slot) is None:
            return
        vehicle.slot = None
        del self._slots[bisect_left(self._slots, slot[:2])]
        if slot[2].lane is not None:
            lane = self._lanes[slot[2].lane]
            del lane[bisect_left(lane, slot[:2])]
        if not self._slots:
            self._reach_ms = 0.0

    def too_close(self, start_ms: int, shape: Shape) -> tuple[Slot, float] | None:
        """A slot that this one would not keep clear of, and the gap that the two need."""
        slots, needed_ms = self._slots, self.spacing.needed_ms
        for index in range(bisect_left(slots, (start_ms - self._reach_ms,)), len(slots)):
            slot = slots[index]
            after_ms = slot[0] - start_ms
            if after_ms > shape.reach_ms:
                break
            if after_ms > 0:
                needed = needed_ms(shape, slot[2])
            elif after_ms < 0:
                needed = needed_ms(slot[2], shape)
            else:
                needed = min(needed_ms(shape, slot[2]), needed_ms(slot[2], shape))
            if abs(after_ms) < needed - _ROUNDING_MS:
                return slot, needed
        return None

    def swapped(self, vehicle: Watched, start_ms: int, shape: Shape, now_ms: float) -> Slot | None:
        """A near slot of the same lane whose vehicle would surely pass, or be passed by, this.

        One whose slot may have begun is behind nobody.
        """
        if shape.lane is None or not (lane := self._lanes.get(shape.lane)):
            return None
        index = bisect_left(lane, (start_ms,))
        for slot in lane[max(0, index - 4) : index]:
            begun = slot[0] <= now_ms + MAY_BEGIN_MS
            if vehicle.joined_by < slot[3].joined_from and not (slot[3].revoked or begun):
                return slot
        for slot in lane[index : index + 4]:
            if (
                slot[0] > start_ms
                and slot[3].joined_by < vehicle.joined_from
                and not slot[3].revoked
            ):
                return slot
        return None

"""The table of granted slots, and where it leaves room."""

from bisect import bisect_left, insort
from typing import NamedTuple

from rsu.scheduling.separation import Body, Separation

NO_FLOOR = -(2**62)
_MAX_RUNS = 64


class Slot(NamedTuple):
    """`arrival` numbers the vehicles of an intersection in order of their first report.

    It is -1 for ground that is kept clear, but gives nobody a place in a lane.
    """

    start: int
    arrival: int
    body: Body


class Table:
    """Granted slots in order of start. A query reads only the slots near the time asked about."""

    __slots__ = ("_base", "_lanes", "_reach", "_runs", "_slots", "separation")

    def __init__(self, separation: Separation, base: "Table | None" = None) -> None:
        self.separation = separation
        self._base = base
        self._slots: list[Slot] = []
        self._lanes: dict[str, list[Slot]] = {}
        self._reach = 0
        # For a body, a span [from, to) known to hold no free tick. Under overload this lets a
        # query jump the backlog.
        self._runs: dict[Body, tuple[int, int]] = {}

    def draft(self) -> "Table":
        """A table that holds these slots too, and can be added to without changing this one."""
        return Table(self.separation, self if self._slots else self._base)

    def copy(self) -> "Table":
        """The same slots, unaffected by what is done to this table from now on."""
        twin = Table(self.separation, self._base and self._base.copy())
        twin._slots, twin._reach, twin._runs = self._slots.copy(), self._reach, self._runs.copy()
        twin._lanes = {lane: slots.copy() for lane, slots in self._lanes.items()}
        return twin

    def add(self, body: Body, start: int, arrival: int = 0) -> Slot:
        slot = Slot(start, arrival, body)
        insort(self._slots, slot)
        if (lane := self.separation.lanes[body.movement]) is not None:
            insort(self._lanes.setdefault(lane, []), slot)
        self._reach = max(self._reach, self.separation.reach(body))
        return slot

    def remove(self, slot: Slot) -> None:
        """Free a slot, if it is still here."""
        lane = self.separation.lanes[slot.body.movement]
        for slots in (self._slots, self._lanes.get(lane or "", [])):
            index = bisect_left(slots, slot)
            if index < len(slots) and slots[index] == slot:
                del slots[index]
        beyond = slot.start + self._reach
        self._runs = {
            body: (max(low, beyond), high)
            for body, (low, high) in self._runs.items()
            if high > beyond
        }

    def forget(self, now: int) -> None:
        """Drop the slots that can delay nobody who starts from `now` on."""
        while self._slots and self._slots[0].start + self._reach <= now:
            self.remove(self._slots[0])
        if not self._slots:
            self._reach = 0

    def first_free(self, body: Body, tick: int) -> int:
        """The first start from `tick` on that keeps clear of every slot."""
        while True:
            if self._base is not None:
                tick = self._base.first_free(body, tick)
            free = self._scan_forward(body, tick) if self._slots else tick
            if free == tick or self._base is None:
                return free
            tick = free

    def last_free(self, body: Body, tick: int, floor: int) -> int | None:
        """The last such start from `floor` to `tick`, if there is one."""
        while True:
            found = tick if self._base is None else self._base.last_free(body, tick, floor)
            if found is None:
                return None
            tick = self._scan_back(body, found, floor)
            if tick < floor:
                return None
            if tick == found:
                return tick

    def nearest_free(self, body: Body, earliest: int, desired: int) -> int:
        """The free start nearest `desired`, behind its lane and not before `earliest`.

        Of two equally near, the earlier.
        """
        floor = max(earliest, self.lane_floor(body))
        after = self.first_free(body, max(desired, floor))
        if after == desired:
            return after
        before = self.last_free(body, desired, max(floor, 2 * desired - after))
        return after if before is None else before

    def lane_floor(self, body: Body) -> int:
        """The first start behind every slot of this body's lane."""
        lane = self.separation.lanes[body.movement]
        if lane is None:
            return NO_FLOOR
        floor = NO_FLOOR if self._base is None else self._base.lane_floor(body)
        for slot in reversed(self._lanes.get(lane, ())):
            if slot.start + self._reach <= floor:
                break
            floor = max(floor, slot.start + self.separation.ticks(slot.body, body))
        return floor

    def lane_room(self, body: Body, arrival: int, begun: int = NO_FLOOR) -> tuple[int, int] | None:
        """The first and last start that keep a vehicle's place ahead of granted followers.

        None if it has no such followers. A slot that starts by `begun` is nobody's follower.
        """
        slots = self._lanes.get(self.separation.lanes[body.movement] or "", ())
        # The last slot of a lane is its newest vehicle's, unless it has been parted from it.
        last = next((slot for slot in reversed(slots) if slot.arrival >= 0), None)
        if last is None or last.arrival <= arrival or last.start <= begun:
            return None
        ticks = self.separation.ticks
        behind = [s for s in slots if s.arrival > arrival and s.start > begun]
        ahead = [s for s in slots if 0 <= s.arrival <= arrival or s.start <= begun]
        return (
            max((s.start + ticks(s.body, body) for s in ahead), default=NO_FLOOR),
            min(s.start - ticks(body, s.body) for s in behind),
        )

    def slots(self) -> tuple[Slot, ...]:
        """All that it keeps clear of."""
        return (*(() if self._base is None else self._base.slots()), *self._slots)

    def after(self, tick: int, count: int) -> list[Slot]:
        """This table's own first slots from `tick` on."""
        index = bisect_left(self._slots, (tick,))
        return self._slots[index : index + count]

    def _scan_forward(self, body: Body, start: int) -> int:
        slots, ticks, own_reach = self._slots, self.separation.ticks, self.separation.reach(body)
        if start >= slots[-1].start + self._reach:
            return start
        low, high = self._runs.get(body, (0, 0))
        tick = start
        while True:
            if low <= tick < high:
                tick = high
            moved = tick
            for index in range(bisect_left(slots, (tick - self._reach + 1,)), len(slots)):
                other, _, other_body = slots[index]
                if other >= tick + own_reach:
                    break
                clear = other + ticks(other_body, body)
                if other - ticks(body, other_body) < tick < clear and clear > moved:
                    moved = clear
            if moved == tick:
                break
            tick = moved
        if start <= high and low <= tick:
            self._note_run(body, min(start, low), max(tick, high))
        elif tick - start > high - low:
            self._note_run(body, start, tick)
        return tick

    def _note_run(self, body: Body, low: int, high: int) -> None:
        if len(self._runs) >= _MAX_RUNS and body not in self._runs:
            self._runs.clear()
        self._runs[body] = (low, high)

    def _scan_back(self, body: Body, tick: int, floor: int) -> int:
        slots, ticks, own_reach = self._slots, self.separation.ticks, self.separation.reach(body)
        low, high = self._runs.get(body, (0, 0))
        while slots and tick >= floor:
            if low <= tick < high:
                tick = low - 1
            moved = tick
            for index in range(bisect_left(slots, (tick - self._reach + 1,)), len(slots)):
                other, _, other_body = slots[index]
                if other >= tick + own_reach:
                    break
                clear = other - ticks(body, other_body)
                if clear < tick < other + ticks(other_body, body) and clear < moved:
                    moved = clear
            if moved == tick:
                break
            tick = moved
        return tick

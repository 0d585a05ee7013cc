"""One intersection's vehicles: their records, who waits, and who keeps a place in a lane."""

from msgspec.structs import replace

from rsu.protocol import Message
from rsu.protocol.times import STALE_MS
from rsu.scheduling import Request
from rsu.scheduling.rounds import draw_lot
from rsu.unit.context import Context
from rsu.unit.kept import ground_of
from rsu.unit.occupancy import Occupancy
from rsu.unit.record import Record

# A round that must close `lead` before a vehicle's earliest time closes this much sooner, so that
# a timer that fires a little late does not cost the vehicle that time.
TIMER_ALLOWANCE_MS = 50


class Book:
    """`waiting` has, for each pending vehicle, when its round must close. `urgent` are those of
    them that go first. `parked` has, by lane, those that were revoked or found it closed."""

    def __init__(self, name: str, context: Context) -> None:
        self.name, self.context = name, context
        self.occupancy = Occupancy(name, context)
        # The newest vehicle's number, from which the next one's lot follows.
        self.arrivals = 0
        self.records: dict[str, Record] = {}
        self.waiting: dict[str, int] = {}
        self.urgent: dict[str, None] = {}
        self.parked: dict[str | None, dict[str, Record]] = {}
        # The vehicles that never had a report accepted, oldest first. They make room for others.
        self._strays: dict[str, None] = {}

    @property
    def full(self) -> bool:
        return len(self.records) + len(self.occupancy.loose) >= self.context.settings.max_vehicles

    def lane_of(self, record: Record) -> str | None:
        return self.context.separation.lanes.get(record.movement)

    def keep(self, record: Record) -> None:
        vehicle = record.vehicle
        if (old := self.records.get(vehicle)) is not None:
            self.unlist(old)
        self.records[vehicle] = record
        self.context.keep(record, record.forget_ms)
        if record.status == "pending":
            self.waiting[vehicle] = self._due_ms(record)
            if record.emergency:
                self.urgent[vehicle] = None
        elif record.place_ms:
            self.parked.setdefault(self.lane_of(record), {})[vehicle] = record
        elif not record.arrival:
            self._strays[vehicle] = None

    def unlist(self, record: Record) -> None:
        """It waits for nothing any more."""
        vehicle = record.vehicle
        if self.waiting.pop(vehicle, None) is not None:
            self.urgent.pop(vehicle, None)
        elif record.place_ms and (lane := self.parked.get(self.lane_of(record))):
            lane.pop(vehicle, None)
            if not lane:
                del self.parked[self.lane_of(record)]
        elif not record.arrival:
            self._strays.pop(vehicle, None)

    def forget(self, vehicle: str) -> None:
        self.unlist(record := self.records.pop(vehicle))
        self.context.drop(self.name, vehicle)
        if record.status == "granted" and (ground := self.occupancy.booked.get(record.arrival)):
            self.occupancy.remove(ground)

    def make_room(self) -> bool:
        """Whether one more vehicle can be remembered, if need be in place of a stray."""
        while self.full and self._strays:
            self.forget(next(iter(self._strays)))
        return not self.full

    def in_line(self) -> list[Record]:
        return sorted((self.records[name] for name in self.waiting), key=lambda r: r.arrival)

    def floor(self, now_ms: int) -> int:
        """The first tick that may be granted then."""
        settings = self.context.settings
        return max(-(-(now_ms + settings.lead_ms) // settings.tick_ms), self.occupancy.floor)

    def request(self, record: Record, floor: int) -> Request:
        settings = self.context.settings
        if self.occupancy.holds.slots and record.status != "granted":
            floor = max(floor, self.occupancy.holds.floor(record.body))
        desired = record.desired_ms // settings.tick_ms
        request = Request(
            max(record.earliest_ms // settings.tick_ms, floor),
            desired if self.context.policy.rolls else max(desired, floor),
            record.body,
            draw_lot(settings.seed, self.name, record.arrival),
        )
        return request if record.weight == 1 else request.weighing(record.weight)

    def grant(self, record: Record, start: int, payment: float | None, now_ms: int) -> Message:
        separation, body = self.context.separation, record.body
        start_ms = start * separation.tick_ms
        end_ms = start_ms + separation.duration_ms(body)
        clear_ms = max(end_ms, start_ms + separation.reach(body) * separation.tick_ms)
        granted = replace(
            record,
            status="granted",
            start_ms=start_ms,
            end_ms=end_ms,
            clear_ms=clear_ms,
            forget_ms=max(record.forget_ms, clear_ms + STALE_MS),
            payment=payment,
        )
        self.keep(granted)
        self.occupancy.add(ground_of(granted))
        self.context.counts["granted"] += 1
        return granted.answer(None, now_ms)

    def gate_at_ms(self, record: Record, start_ms: int) -> int:
        """When a vehicle that is planned for then is granted, under a policy that rolls."""
        settings = self.context.settings
        due_ms = start_ms - max(settings.gate_ms, settings.lead_ms + TIMER_ALLOWANCE_MS)
        return due_ms if record.decide_by_ms is None else min(due_ms, record.decide_by_ms)

    def _due_ms(self, record: Record) -> int:
        due_ms = record.decide_at_ms
        if record.expected_ms is not None and not record.emergency:
            due_ms = min(due_ms, self.gate_at_ms(record, record.expected_ms))
        elif not (record.emergency or self.context.policy.rolls):
            lead_ms = self.context.settings.lead_ms
            due_ms = min(due_ms, record.earliest_ms - lead_ms - TIMER_ALLOWANCE_MS)
        return self.unless_paused(record, due_ms)

    @staticmethod
    def unless_paused(record: Record, due_ms: int) -> int:
        # 0 is no pause, and a virtual clock can read less.
        return max(due_ms, record.paused_ms) if record.paused_ms else due_ms

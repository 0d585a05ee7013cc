"""One intersection: its vehicles' records, the reports that wait, and the granted slots.

A message with a higher `seq` first ends whatever the vehicle had, and then leaves it:

    report, servable      pending, and granted when its round closes
    report, unservable    rejected
    cancel, done          released

A lane's waiting vehicles are all behind its granted ones. So a vehicle that gives up a grant
while followers hold theirs does not wait: it gets a slot ahead of them at once, or is rejected.
"""

import math

from msgspec.structs import replace

from rsu.errors import InputError
from rsu.protocol import Encoding, Message, PayloadError, Report
from rsu.protocol.messages import AllocationStatus
from rsu.protocol.times import STALE_MS, checked_times
from rsu.scheduling import Body, Request, Round, Table
from rsu.scheduling.rounds import MAX_ROUND, draw_lot, granted_with
from rsu.scheduling.table import NO_FLOOR, Slot
from rsu.unit.context import Context
from rsu.unit.forecast import Forecast
from rsu.unit.record import Record

# A round that must close `lead` before a vehicle's earliest time closes this much sooner, so that
# a timer that fires a little late does not cost the vehicle that time.
TIMER_ALLOWANCE_MS = 50


class Intersection:
    def __init__(self, name: str, context: Context) -> None:
        self.name = name
        self.records: dict[str, Record] = {}
        # For each pending vehicle, when its round must close.
        self.waiting: dict[str, int] = {}
        self._context = context
        self._table = Table(context.separation)
        self._arrivals = 0
        self._closed_until = NO_FLOOR
        self._forecast: Forecast | None = None
        # The vehicles that never had a report accepted, oldest first. They make room for others.
        self._strays: dict[str, None] = {}

    def restore(self, record: Record) -> None:
        """Take back a record from before a restart."""
        context = self._context
        if record.basis != context.basis:
            if record.status == "pending":
                self._drop(record.vehicle)  # Its vehicle resends, and is then judged afresh.
                return
            if record.status == "granted":
                # The old slot has no place in this layout, so everybody waits until it has passed.
                separation, tick_ms = context.separation, context.settings.tick_ms
                reach = max(separation.reach(separation.body(name)) for name in separation.lanes)
                clear = max(-(-record.clear_ms // tick_ms), -(-record.start_ms // tick_ms) + reach)
                self._closed_until = max(self._closed_until, clear)
        elif record.status == "granted":
            start, arrival, body = self._slot_of(record)
            self._table.add(body, start, arrival)
        elif record.status == "pending":
            self.waiting[record.vehicle] = self._due_ms(record)
        self._arrivals = max(self._arrivals, record.arrival)
        self._keep(record)

    def receive(
        self, vehicle: str, seq: int, report: Report | PayloadError, encoding: Encoding, now_ms: int
    ) -> list[Message]:
        """Answer a message whose `seq` could be read."""
        old = self.records.get(vehicle)
        if old is not None and seq <= old.seq:
            self._context.counts["repeats"] += 1
            return [old.answer(encoding)]
        self._take_forecast()
        if old is not None:
            self._end(old, now_ms, crossed=isinstance(report, Report) and report.type == "done")
        try:
            if isinstance(report, PayloadError):
                raise report
            if report.type != "report":
                return [self._finish(vehicle, seq, "released", encoding, now_ms)]
            return self._admit(self._pending(vehicle, report, encoding, now_ms), now_ms)
        except PayloadError as error:
            return [self._finish(vehicle, seq, "rejected", encoding, now_ms, error)]

    def close_round(self, now_ms: int) -> list[Message]:
        """Plan all that wait, and grant those whose time has come."""
        context = self._context
        records, floor = self._in_line(), self._floor(now_ms)
        requests = [self._request(record, floor) for record in records]
        forecast = self._take_forecast()
        foreseen = forecast.plan if forecast and forecast.requests == requests else None
        plan = context.plan(requests, self._table, foreseen)
        chosen = [i for i, record in enumerate(records) if self.waiting[record.vehicle] <= now_ms]
        if context.policy.grants_all or len(records) >= MAX_ROUND:
            chosen = list(range(len(records)))
        elif len(chosen) < len(records):
            chosen = granted_with(Round(requests, self._table), plan.starts, chosen)
        answers = []
        for index in chosen:
            record = records[index]
            del self.waiting[record.vehicle]
            payment = record.payment
            if plan.payments is not None:
                credits = plan.payments[index] * (context.settings.tick_ms / 1000) ** 2
                payment = round(float(credits) + (payment or 0.0), 6)
            answers.append(self._grant(record, plan.starts[index], payment))
        return answers

    def forecast(self, due_ms: int) -> Forecast | None:
        """The round as it would close then, unless it is trivial or has been forecast already."""
        if len(self.waiting) < 3 or self._forecast is not None:
            return None
        floor, table = self._first_tick(due_ms), self._table.copy()
        table.forget(due_ms // self._context.settings.tick_ms)
        requests = [self._request(record, floor) for record in self._in_line()]
        self._forecast = Forecast(self._context.policy, requests, table)
        return self._forecast

    def forget(self, vehicle: str, now_ms: int) -> None:
        del self.records[vehicle]
        self.waiting.pop(vehicle, None)
        self._strays.pop(vehicle, None)
        self._table.forget(now_ms // self._context.settings.tick_ms)
        self._drop(vehicle)

    def _take_forecast(self) -> Forecast | None:
        forecast, self._forecast = self._forecast, None
        if forecast is not None:
            forecast.wanted = False
        return forecast

    def _end(self, old: Record, now_ms: int, *, crossed: bool) -> None:
        self.waiting.pop(old.vehicle, None)
        if old.status != "granted":
            return
        if not (crossed and old.start_ms <= now_ms):
            if old.basis == self._context.basis:
                self._table.remove(self._slot_of(old))
        elif old.clear_ms > now_ms:
            # A slot that was used goes on keeping others at their distance, after a restart too.
            self._keep(replace(old, vehicle=f"/{old.arrival}", forget_ms=old.clear_ms))

    def _make_room(self) -> bool:
        """Whether one more vehicle can be remembered, if need be in place of a stray."""
        while len(self.records) >= self._context.settings.max_vehicles:
            if not self._strays:
                return False
            vehicle = next(iter(self._strays))
            del self._strays[vehicle], self.records[vehicle]
            self._drop(vehicle)
        return True

    def _pending(self, vehicle: str, report: Report, encoding: Encoding, now_ms: int) -> Record:
        settings, separation = self._context.settings, self._context.separation
        earliest, desired = checked_times(report, now_ms, settings.tick_ms, settings.horizon_ms)
        try:
            body = separation.body(report.movement, report.length_m, report.speed_mps)
        except InputError as error:
            known = report.movement in separation.lanes or len(separation.lanes) == 1
            raise PayloadError("invalid" if known else "unknown_movement", str(error)) from None
        old = self.records.get(vehicle)
        if old is None and not self._make_room():
            raise PayloadError(
                "full", f"the intersection is at its limit of {settings.max_vehicles} vehicles"
            )
        # A report is a revision unless the vehicle's last one has run its course.
        if old is not None and not (
            old.status == "pending" or (old.status == "granted" and now_ms < old.clear_ms)
        ):
            old = None
        lane = separation.lanes[body.movement]
        if (
            old is not None
            and old.basis == self._context.basis
            and separation.lanes[old.movement] == lane
        ):
            arrival = old.arrival
        else:
            arrival = self._arrivals = self._arrivals + 1
        arrived_ms = now_ms if old is None else old.arrived_ms
        deadline_ms = min(
            arrived_ms + settings.window_ms, earliest * settings.tick_ms - settings.lead_ms
        )
        if report.decide_by is not None:
            deadline_ms = min(deadline_ms, math.floor(report.decide_by))
        return Record(
            self.name,
            vehicle,
            report.seq,
            "pending",
            encoding,
            # A late copy of this report must find the record, or else be stale.
            forget_ms=max(now_ms, (desired + 1) * settings.tick_ms) + STALE_MS,
            basis=self._context.basis,
            arrival=arrival,
            arrived_ms=arrived_ms,
            movement=body.movement,
            length_m=body.length_m,
            speed_mps=body.speed_mps,
            earliest_ms=earliest * settings.tick_ms,
            desired_ms=desired * settings.tick_ms,
            decide_at_ms=max(deadline_ms, now_ms),
            payment=None if old is None else old.payment,
        )

    def _admit(self, record: Record, now_ms: int) -> list[Message]:
        floor = self._floor(now_ms)
        if (room := self._table.lane_room(_body_of(record), record.arrival)) is not None:
            start = self._ahead_of_followers(self._request(record, floor), *room)
            return [self._grant(record, start, record.payment)]
        self._keep(record)
        due_ms = self.waiting[record.vehicle] = self._due_ms(record)
        answers = []
        if due_ms <= now_ms or len(self.waiting) >= MAX_ROUND:
            answers = self.close_round(now_ms)
        if record.vehicle in self.waiting:
            self._context.counts["pending"] += 1
            answers.append(record.answer())
        return answers

    def _ahead_of_followers(self, request: Request, first: int, last: int) -> int:
        first = max(first, request.earliest)
        aim = max(first, min(request.desired, last))
        around = (
            self._table.last_free(request.body, aim, first),
            self._table.first_free(request.body, aim),
        )
        starts = [start for start in around if start is not None and start <= last]
        if not starts:
            raise PayloadError(
                "lane_blocked",
                "no slot is free ahead of those held by the vehicles behind in this lane; "
                "a new report joins the back of the lane",
            )
        return min(starts, key=lambda start: abs(start - request.desired))

    def _grant(self, record: Record, start: int, payment: float | None) -> Message:
        separation, body = self._context.separation, _body_of(record)
        self._table.add(body, start, record.arrival)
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
        self._keep(granted)
        self._context.counts["granted"] += 1
        return granted.answer()

    def _finish(
        self,
        vehicle: str,
        seq: int,
        status: AllocationStatus,
        encoding: Encoding,
        now_ms: int,
        error: PayloadError | None = None,
    ) -> Message:
        old = self.records.get(vehicle)
        record = Record(
            self.name,
            vehicle,
            seq,
            status,
            encoding,
            forget_ms=max(now_ms, now_ms if old is None else old.desired_ms) + STALE_MS,
            arrival=0 if old is None else old.arrival,
            desired_ms=now_ms if old is None else old.desired_ms,
            reason=None if error is None else error.reason,
            detail=None if error is None else error.detail,
        )
        if old is not None or len(self.records) < self._context.settings.max_vehicles:
            self._keep(record)
        self._context.counts[status if error is None else f"rejected.{error.reason}"] += 1
        return record.answer()

    def _floor(self, now_ms: int) -> int:
        """The first tick that may be granted now."""
        self._table.forget(now_ms // self._context.settings.tick_ms)
        return self._first_tick(now_ms)

    def _first_tick(self, now_ms: int) -> int:
        settings = self._context.settings
        return max(-(-(now_ms + settings.lead_ms) // settings.tick_ms), self._closed_until)

    def _in_line(self) -> list[Record]:
        return sorted((self.records[name] for name in self.waiting), key=lambda r: r.arrival)

    def _due_ms(self, record: Record) -> int:
        last_ms = record.earliest_ms - self._context.settings.lead_ms - TIMER_ALLOWANCE_MS
        return min(record.decide_at_ms, last_ms)

    def _request(self, record: Record, floor: int) -> Request:
        settings = self._context.settings
        return Request(
            max(record.earliest_ms // settings.tick_ms, floor),
            max(record.desired_ms // settings.tick_ms, floor),
            _body_of(record),
            draw_lot(settings.seed, self.name, record.arrival),
        )

    def _slot_of(self, record: Record) -> Slot:
        return Slot(
            record.start_ms // self._context.settings.tick_ms, record.arrival, _body_of(record)
        )

    def _keep(self, record: Record) -> None:
        self._context.expiries.set((self.name, record.vehicle), record.forget_ms)
        self.records[record.vehicle] = record
        if record.arrival or record.status == "granted":
            self._strays.pop(record.vehicle, None)
        else:
            self._strays[record.vehicle] = None
        if self._context.changes is not None:
            self._context.changes[self.name, record.vehicle] = record

    def _drop(self, vehicle: str) -> None:
        self._context.expiries.set((self.name, vehicle), None)
        if self._context.changes is not None:
            self._context.changes[self.name, vehicle] = None


def _body_of(record: Record) -> Body:
    return Body(record.movement, record.length_m, record.speed_mps)

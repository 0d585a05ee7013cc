"""One intersection: what each message and each deadline does to its vehicles.

A message with a higher `seq` first ends whatever the vehicle had, and then leaves it:

    report, servable      pending, and granted when its round closes
    report, unservable    rejected
    cancel, done          released
    blocked               blocked, if it can be in the junction; else rejected

What becomes of the ground that it held is another matter: see `ground`.

A lane's waiting vehicles are all behind its granted ones. So a vehicle that gives up a grant
while followers hold theirs does not wait: it gets a slot ahead of them at once, or is rejected.
"""

import math

from msgspec.structs import replace

from rsu.errors import InputError
from rsu.protocol import Encoding, Message, PayloadError, Report
from rsu.protocol.messages import MAY_BEGIN_MS, MIN_WEIGHT, AllocationStatus
from rsu.protocol.times import STALE_MS, checked_times
from rsu.protocol.topics import allocation_topic
from rsu.scheduling import Body, Request, Round
from rsu.scheduling.rounds import MAX_ROUND, granted_with
from rsu.timers import soonest
from rsu.unit.book import Book
from rsu.unit.context import Context
from rsu.unit.forecast import Forecast
from rsu.unit.gate import roll
from rsu.unit.ground import STUCK, Ground
from rsu.unit.kept import Kept, Order, ground_of
from rsu.unit.lights import serve_lights
from rsu.unit.openings import tell_of_opening
from rsu.unit.operations import Operations
from rsu.unit.priority import serve_emergencies
from rsu.unit.recalls import Recalls
from rsu.unit.record import Record


class Intersection:
    def __init__(self, name: str, context: Context) -> None:
        self.name = name
        self.book = Book(name, context)
        self._context = context
        self._occupancy = self.book.occupancy
        self._table = self._occupancy.table
        self._recalls = Recalls(self.book)
        self.operations = Operations(self.book, self._recalls)
        self._forecast: Forecast | None = None

    @property
    def round_at_ms(self) -> int | None:
        return min(self.book.waiting.values(), default=None)

    @property
    def wake_at_ms(self) -> int | None:
        silences, reminders = self._occupancy.silences, self._recalls.reminders
        if silences.due or reminders.due:
            return soonest(self.round_at_ms, silences.next_ms, reminders.next_ms)
        return self.round_at_ms if self.book.waiting else None

    def kept(self) -> list[Kept]:
        occupancy = self._occupancy
        return [
            *self.book.records.values(),
            *occupancy.loose.values(),
            *occupancy.closures.values(),
            *occupancy.holds.slots.values(),
            *filter(None, [occupancy.handover, occupancy.holds.lights]),
            *self.operations.orders.values(),
        ]

    def restore(self, kept: Kept) -> None:
        """Take back what was kept before a restart."""
        foreign = isinstance(kept, Record) and kept.basis != self._context.basis
        if isinstance(kept, Record) and foreign and kept.status == "pending":
            self._context.drop(self.name, kept.key)  # Its vehicle resends, and is judged afresh.
            return
        if isinstance(kept, Record | Ground):
            self.book.arrivals = max(self.book.arrivals, kept.arrival)
        if isinstance(kept, Order):
            self.operations.keep(kept)
        elif not isinstance(kept, Record):
            self._occupancy.restore(kept)
        else:
            self.book.keep(replace(kept, place_ms=0) if foreign else kept)
            if kept.status == "granted":
                self._occupancy.restore(ground_of(kept))
            elif kept.reason == "revoked":
                self._recalls.reminders.set(kept.vehicle, kept.arrived_ms)

    def receive(
        self, vehicle: str, seq: int, report: Report | PayloadError, encoding: Encoding, now_ms: int
    ) -> list[Message]:
        """Answer a message whose `seq` could be read."""
        book, old = self.book, self.book.records.get(vehicle)
        probe = report.probe if isinstance(report, Report) else None
        if old is not None and seq <= old.seq:
            self._context.counts["repeats"] += 1
            if probe is not None:
                old = replace(old, probe=probe, probed_ms=now_ms)
            return [old.answer(encoding, now_ms)]
        if self._forecast is not None:
            self._take_forecast()
        self._table.forget(now_ms // self._context.settings.tick_ms)
        kind = report.type if isinstance(report, Report) else "bad"
        freed: list[Ground] = []
        stuck = vital = False
        if old is not None or self._occupancy.loose:
            freed, stuck, vital = self._end(vehicle, old, kind, seq, now_ms)
        new = Record(self.name, vehicle, seq, "released", encoding, 0)
        if probe is not None:
            new = replace(new, probe=probe, probed_ms=now_ms)
        try:
            if isinstance(report, PayloadError):
                raise report
            if kind == "report":
                answers = self._admit(self._pending(new, old, report, now_ms), old, now_ms)
            elif kind != "blocked":
                answers = [self._finish(new, "released", now_ms, crossed=kind == "done")]
            elif stuck:
                answers = [self._finish(new, "blocked", now_ms), *self._recalls.enforce(now_ms)]
            else:
                raise PayloadError(
                    "not_inside", "only the holder of a slot that has begun can block"
                )
        except PayloadError as error:
            new = replace(new, reason=error.reason, detail=error.detail)
            answers = [self._finish(new, "rejected", now_ms)]
        if vital:
            answers = [answer._replace(held=True) for answer in answers]
        if book.urgent:
            return answers + serve_emergencies(book, self._recalls, now_ms)
        left = freed or (old is not None and old.status == "pending")
        if left and self._context.policy.rolls and vehicle not in book.waiting:
            answers += self._recalls.hold_back(now_ms)
            answers += roll(book, self._recalls, now_ms, afresh=True)
        for ground in freed:
            answers += tell_of_opening(book, ground, now_ms)
        return answers

    def command(self, operator: str, payload: bytes, now_ms: int) -> list[Message]:
        self._take_forecast()
        answers = self.operations.receive(operator, payload, now_ms)
        return answers + serve_emergencies(self.book, self._recalls, now_ms)

    def hold(self, payload: bytes, now_ms: int) -> list[Message]:
        answers = serve_lights(self.book, self._recalls, payload, now_ms)
        return answers + serve_emergencies(self.book, self._recalls, now_ms)

    def advance(self, now_ms: int) -> list[Message]:
        answers = self._block_overdue(now_ms) + self._recalls.remind(now_ms)
        if (due_ms := self.round_at_ms) is not None and due_ms <= now_ms:
            answers += self._close_round(now_ms)
        return answers

    def forecast(self, until_ms: int) -> Forecast | None:
        """The round as it will close by then, unless it is trivial or has been forecast already."""
        book, due_ms = self.book, self.round_at_ms
        if self._context.policy.rolls:
            return None
        if len(book.waiting) < 3 or self._forecast or due_ms is None or due_ms > until_ms:
            return None
        floor, table = book.floor(due_ms), self._table.copy()
        table.forget(due_ms // self._context.settings.tick_ms)
        requests = [book.request(record, floor) for record in book.in_line()]
        self._forecast = Forecast(self._context.policy, requests, table)
        return self._forecast

    def forget(self, key: str, now_ms: int) -> list[Message]:
        # A silence counts even if nobody looked until its slot was due to be forgotten.
        answers, occupancy = self._block_overdue(now_ms), self._occupancy
        if key in self.book.records:
            self.book.forget(key)
        elif (ground := occupancy.loose.get(key)) is not None:
            if ground.status not in STUCK:
                occupancy.remove(ground)
        elif not occupancy.holds.forget(key):
            self.operations.orders.pop(key, None)
            occupancy.handover = occupancy.handover if key else None
            self._context.drop(self.name, key)
        self._table.forget(now_ms // self._context.settings.tick_ms)
        return answers

    def _block_overdue(self, now_ms: int) -> list[Message]:
        if not self._occupancy.silences.due or not self._occupancy.take_overdue(now_ms):
            return []
        self._take_forecast()
        return self._recalls.enforce(now_ms)

    def _close_round(self, now_ms: int) -> list[Message]:
        """Plan all that wait, and grant those whose time has come."""
        book, context, forecast = self.book, self._context, self._take_forecast()
        self._table.forget(now_ms // context.settings.tick_ms)
        answers = []
        if book.urgent:
            answers, forecast = serve_emergencies(book, self._recalls, now_ms), None
        if book.parked:
            answers += self._recalls.hold_back(now_ms)
        if context.policy.rolls:
            if not book.urgent:
                answers += roll(book, self._recalls, now_ms, afresh=bool(answers))
            return answers
        records = book.in_line()
        chosen = [i for i, record in enumerate(records) if book.waiting[record.vehicle] <= now_ms]
        if not chosen and len(records) < MAX_ROUND:
            return answers
        return answers + self._decide(records, chosen, forecast, now_ms)

    def _decide(
        self, records: list[Record], chosen: list[int], forecast: Forecast | None, now_ms: int
    ) -> list[Message]:
        book, context, answers = self.book, self._context, []
        floor = book.floor(now_ms)
        requests = [book.request(record, floor) for record in records]
        foreseen = forecast.plan if forecast and forecast.requests == requests else None
        plan = context.plan(requests, self._table, foreseen)
        if context.policy.grants_all or len(records) >= MAX_ROUND:
            chosen = list(range(len(records)))
        elif len(chosen) < len(records):
            chosen = granted_with(Round(requests, self._table), plan.starts, chosen)
        for index in chosen:
            payment = records[index].payment
            if plan.payments is not None:
                credits = plan.payments[index] * (context.settings.tick_ms / 1000) ** 2
                payment = round(credits + (payment or 0.0), 6)
            answers.append(self._recalls.grant(records[index], plan.starts[index], payment, now_ms))
        return answers

    def _take_forecast(self) -> Forecast | None:
        forecast, self._forecast = self._forecast, None
        if forecast is not None:
            forecast.wanted = False
        return forecast

    def _end(
        self, vehicle: str, old: Record | None, kind: str, seq: int, now_ms: int
    ) -> tuple[list[Ground], bool, bool]:
        """Returns the ground that is now free, whether the vehicle stands in the junction, and
        whether a crash that lost this message would leave the junction blocked."""
        freed, stuck, vital = [], False, False
        if old is not None:
            self.book.unlist(old)
            self._recalls.reminders.set(vehicle, None)
        for ground in self._occupancy.grounds_of(vehicle, old.arrival if old else 0):
            # Stuck ground outlasts its vehicle's record, and must itself know a late copy.
            after = self._occupancy.hear(ground, kind, seq, now_ms) if seq > ground.seq else ground
            freed += [ground] * (after is None)
            stuck |= after is not None and after.status == "blocked"
            vital |= ground.status in STUCK or self._context.settings.done_within_ms > 0
        return freed, stuck, vital

    def _body(self, report: Report) -> Body:
        separation, limit_ms = self._context.separation, self._context.settings.max_slot_ms
        try:
            body = separation.body(
                report.movement, report.length_m, report.speed_mps, report.hold_ms
            )
        except InputError as error:
            known = report.movement in separation.lanes or len(separation.lanes) == 1
            raise PayloadError("invalid" if known else "unknown_movement", str(error)) from None
        if separation.layout.movements[body.movement].crossing:
            raise PayloadError("unknown_movement", f"{body.movement!r} is for people on foot")
        if limit_ms and (slot_ms := separation.duration_ms(body)) > limit_ms:
            raise PayloadError(
                "too_long", f"its slot would last {slot_ms} ms; the limit is {limit_ms}"
            )
        return body

    def _pending(self, new: Record, old: Record | None, report: Report, now_ms: int) -> Record:
        context, settings = self._context, self._context.settings
        earliest, desired = checked_times(report, now_ms, settings.tick_ms, settings.horizon_ms)
        body = self._body(report)
        if old is None and not self.book.make_room():
            raise PayloadError(
                "full", f"the intersection is at its limit of {settings.max_vehicles} vehicles"
            )
        # A report is a revision unless the vehicle's last one has run its course.
        revised = old if old is not None and old.is_under_way(now_ms) else None
        if (
            old is not None
            and old.basis == context.basis
            and self.book.lane_of(old) == context.separation.lanes[body.movement]
            and (revised or self._missed_its_turn(old, Request(earliest, desired, body), now_ms))
        ):
            arrival = old.arrival
        else:
            arrival = self.book.arrivals = self.book.arrivals + 1
        arrived_ms = now_ms if revised is None else revised.arrived_ms
        emergency = report.emergency and context.allows_emergency(new.vehicle)
        rolls = context.policy.rolls
        if rolls and not MIN_WEIGHT <= report.weight <= settings.max_weight:
            raise PayloadError(
                "invalid", f"`weight` must be from {MIN_WEIGHT} to {settings.max_weight}"
            )
        decide_by_ms = (
            None if report.decide_by is None else max(math.floor(report.decide_by), now_ms)
        )
        if emergency:
            deadline_ms = now_ms + settings.stop_ms - settings.lead_ms
        elif rolls:
            deadline_ms = now_ms  # It is planned at once, and then told when it will be decided.
        else:
            last_ms = earliest * settings.tick_ms - settings.lead_ms
            deadline_ms = min(arrived_ms + settings.window_ms, last_ms)
        if decide_by_ms is not None:
            deadline_ms = min(deadline_ms, decide_by_ms)
        return replace(
            new,
            status="pending",
            # A late copy of this report must find the record, or else be stale.
            forget_ms=max(now_ms, (desired + 1) * settings.tick_ms) + STALE_MS,
            basis=context.basis,
            arrival=arrival,
            arrived_ms=arrived_ms,
            movement=body.movement,
            length_m=body.length_m,
            speed_mps=body.speed_mps,
            earliest_ms=earliest * settings.tick_ms,
            desired_ms=desired * settings.tick_ms,
            decide_at_ms=max(deadline_ms, now_ms),
            payment=None if revised is None else revised.payment,
            hold_ms=report.hold_ms,
            emergency=emergency,
            weight=report.weight if rolls else 1.0,
            decide_by_ms=decide_by_ms if rolls else None,
        )

    def _missed_its_turn(self, old: Record, request: Request, now_ms: int) -> bool:
        """Whether a vehicle that never said `done` still heads its lane, or is on another trip.

        It is taken to head it if nobody behind it has crossed, and it asks to go before them all.
        """
        book, lane = self.book, self.book.lane_of(old)
        if lane is None or not (old.status == "granted" or old.place_ms):
            return False
        behind = [
            r for r in book.records.values() if r.arrival > old.arrival and book.lane_of(r) == lane
        ]
        wish_ms = request.desired * self._context.settings.tick_ms
        for other in behind:
            if other.status == "granted":
                if other.clear_ms <= now_ms or now_ms < other.start_ms < wish_ms:
                    return False
            elif other.status == "pending":
                if other.desired_ms < wish_ms:
                    return False
            elif other.status != "rejected":
                return False
        room = self._room(request.body, old.arrival, now_ms)
        return bool(behind) and (room is None or self._ahead(request, room, now_ms) is not None)

    def _admit(self, record: Record, old: Record | None, now_ms: int) -> list[Message]:
        book, recalls, answers = self.book, self._recalls, []
        kept = old if old is not None and old.arrival == record.arrival else None
        was_parked = kept is not None and kept.place_ms > now_ms
        holds = self._occupancy.holds
        troubled = book.parked or self._occupancy.shut or holds.slots or holds.lights
        if troubled and (cause := recalls.cause_to_wait(record, now_ms)):
            # Those behind it have been told already, if it was `closed` before.
            told = kept is None or (was_parked and kept.reason == "closed")
            answers.append(recalls.park(record, "closed", cause, now_ms))
            return answers + ([] if told else recalls.enforce(now_ms))
        if (
            kept is not None
            and (room := self._room(record.body, record.arrival, now_ms)) is not None
        ):
            request = book.request(record, book.floor(now_ms))
            if (start := self._ahead(request, room, now_ms)) is not None:
                return [book.grant(record, start, record.payment, now_ms)]
            if not was_parked:
                raise PayloadError(
                    "lane_blocked",
                    "no slot is free ahead of those held by the vehicles behind in this lane; "
                    "a new report joins the back of the lane",
                )
            answers = recalls.revoke_behind(record, now_ms)
        policy = self._context.policy
        if not (book.waiting or record.emergency or policy.rolls) and record.decide_at_ms <= now_ms:
            return answers + self._decide([record], [0], None, now_ms)
        book.keep(record)
        if book.urgent:
            answers += serve_emergencies(book, recalls, now_ms)
        if book.waiting.get(record.vehicle, math.inf) <= now_ms or len(book.waiting) >= MAX_ROUND:
            answers += self._close_round(now_ms)
        if record.vehicle in book.waiting:
            self._context.counts["pending"] += 1
            if answers:  # It may have been told already that it is put off.
                topic = allocation_topic(self.name, record.vehicle)
                answers = [answer for answer in answers if answer.topic != topic]
            answers.append(book.records[record.vehicle].answer(None, now_ms))
        return answers

    def _room(self, body: Body, arrival: int, now_ms: int) -> tuple[int, int] | None:
        begun = (now_ms + MAY_BEGIN_MS) // self._context.settings.tick_ms
        return self._table.lane_room(body, arrival, begun)

    def _ahead(self, request: Request, room: tuple[int, int], now_ms: int) -> int | None:
        """The free start nearest its wish that lies in this room, ahead of its followers."""
        first, last = max(room[0], request.earliest, self.book.floor(now_ms)), room[1]
        aim = max(first, min(request.desired, last))
        around = (
            self._table.last_free(request.body, aim, first),
            self._table.first_free(request.body, aim),
        )
        starts = [start for start in around if start is not None and start <= last]
        return min(starts, key=lambda start: abs(start - request.desired), default=None)

    def _finish(
        self, new: Record, status: AllocationStatus, now_ms: int, *, crossed: bool = False
    ) -> Message:
        old = self.book.records.get(new.vehicle)
        desired_ms = now_ms if old is None else old.desired_ms
        record = replace(
            new,
            status=status,
            forget_ms=max(now_ms, desired_ms) + STALE_MS,
            arrival=0 if old is None else old.arrival,
            desired_ms=desired_ms,
            # Which shows that those ahead of it in that lane have crossed too.
            movement=old.movement if old is not None and (crossed or status == "blocked") else "",
        )
        if old is not None or not self.book.full:
            self.book.keep(record)
        self._context.counts[status if new.reason is None else f"rejected.{new.reason}"] += 1
        return record.answer(None, now_ms)

"""One intersection's bills: the run as it was, and beside it one without each open trip."""

from collections.abc import Callable, Container, Iterable

from msgspec.structs import replace

from rsu.billing.absence import Absence, Said, matters_until
from rsu.billing.journeys import NEVER_MS, Journey, Taken, has_begun, must_ask_again
from rsu.protocol import (
    Bill,
    Encoding,
    Message,
    PayloadError,
    Report,
    decode_command,
    decode_report,
)
from rsu.protocol.messages import VERSION
from rsu.protocol.topics import hold_topic
from rsu.timers import Timers, soonest
from rsu.unit import Kept, Record, Unit
from rsu.unit.lights import as_if_heard

# A bill is cut this long after its trip's last message, or its desired time if that is later.
HORIZON_MS = 180_000
# While a vehicle is put off for longer than this, no lull is near, and few bills stay open.
OVERLOAD_MS = 30_000
OPEN_IN_OVERLOAD = 8
MAX_OPEN = 256


class Ledger:
    """`unit` repeats the real one. `open` has the bills that are not yet known, by trip.

    `unbilled` also has those that wait for their trip's end, and `owing` their first reports, by
    name. `billed` and `paid` are the sums of the `count` bills given out, and of all dividends.
    With `only`, no other name is billed.
    """

    def __init__(self, name: str, unit: Unit, only: Container[str] | None = None) -> None:
        self._only = only
        self.name, self.unit, self.book = name, unit, unit.book(name)
        self.journeys: dict[str, Journey] = {}
        self.open: dict[int, Absence] = {}
        self.unbilled: dict[int, Journey] = {}
        self.owing: dict[str, list[int]] = {}
        self.trips = self.count = 0
        self.billed = self.paid = 0.0
        self.overloaded_until_ms = -NEVER_MS
        self.now_ms = -NEVER_MS
        self._endings = Timers[int]()
        self._bills: list[tuple[Bill, Encoding]] = []
        self._changed: list[str] = []
        unit.take_changes()
        for record in self.book.records.values():
            if record.arrival:
                journey = self._journey(record.vehicle, record.arrived_ms, record.desired_ms, None)
                self._follow(journey, record, record.arrived_ms)

    @property
    def wake_at_ms(self) -> int | None:
        """No step before this time changes anything here, unless it brings a message."""
        wake_ms = soonest(self.unit.wake_at_ms, self._endings.next_ms)
        for absence in self.open.values():
            over_ms = absence.journey.over_ms
            alike_ms = absence.alike_ms if over_ms <= self.now_ms else over_ms
            wake_ms = soonest(wake_ms, absence.wake_at_ms, absence.horizon_ms, alike_ms)
        return wake_ms

    def take_bills(self) -> list[tuple[Bill, Encoding]]:
        """Each with the encoding that its vehicle last spoke."""
        bills, self._bills = self._bills, []
        return bills

    def owe(self, journey: Journey) -> None:
        self.unbilled[journey.number] = journey
        self.owing.setdefault(journey.vehicle, []).append(journey.reported_ms)
        self._end(journey, journey.over_ms)

    def wait(self, now_ms: int) -> None:
        """Nothing has happened in the real run before this time."""
        self.now_ms = now_ms
        asleep_ms = self._asleep_from(now_ms) if self.open else now_ms
        for absence in list(self.open.values()):
            until_ms = min(asleep_ms, absence.horizon_ms)
            while (wake_ms := absence.wake_at_ms) is not None and wake_ms < until_ms:
                absence.advance(wake_ms)
                absence.compare([], wake_ms)
            if absence.journey.over_ms <= until_ms and absence.alike_ms <= until_ms:
                self._close(absence, {}, cut=False)
            elif absence.horizon_ms <= asleep_ms:
                self.cut([absence], absence.horizon_ms)
        for _, number in list(self._endings.take(now_ms)):
            self._give(self.unbilled[number])

    def step(self, now_ms: int, message: Message | None, vehicle: str | None) -> list[Message]:
        """`message` is a report of `vehicle`, or with None a command or the lights' hold.
        Returns the answers to all but repeated and unreadable messages."""
        self.wait(now_ms)
        silences = self.book.occupancy.silences
        if silences.due and (silences.next_ms or 0) <= now_ms:
            for key in [key for key, due_ms in silences.due.items() if due_ms <= now_ms]:
                self._cut_for(key.rpartition("/")[2], now_ms)
        answers = self.unit.advance(now_ms)
        self._take_changes(now_ms)
        for absence in self.open.values():
            if (wake_ms := absence.wake_at_ms) is not None and wake_ms <= now_ms:
                absence.advance(now_ms)
        if message is not None and vehicle is None:
            answers += self._command(message, now_ms)
        elif message is not None and vehicle is not None:
            answers += self._report(message, vehicle, now_ms)
        for absence in self.open.values():
            absence.compare(self._changed, now_ms)
        self._changed = []
        most = OPEN_IN_OVERLOAD if now_ms < self.overloaded_until_ms else MAX_OPEN
        if len(self.open) > most:
            # Half at a time, since they share the work of finishing the real run.
            by_age = sorted(self.open.values(), key=lambda absence: absence.horizon_ms)
            self.cut(by_age[: -(most // 2)], now_ms)
        return answers

    def cut(self, absences: Iterable[Absence], now_ms: int, *, marked: bool = True) -> None:
        """Bill these as if no vehicle said anything more."""
        if not (absences := list(absences)):
            return
        really = {j.number: taken for j, taken in self._last_slots(self.unit, now_ms)}
        for absence in absences:
            for journey in filter(None, map(self.journeys.get, self.book.waiting)):
                absence.slots.setdefault(journey.number, (journey, journey.taken))
            absence.slots |= {s[0].number: s for s in self._last_slots(absence.unit, now_ms)}
            self._close(absence, really, cut=marked)

    def _last_slots(self, unit: Unit, now_ms: int) -> list[tuple[Journey, Taken | None]]:
        """What those that wait in a run would get, if no vehicle said anything more."""
        book = unit.book(self.name)
        records = book.in_line()
        if all(record.expected_ms is not None for record in records) and not book.urgent:
            records = [replace(r, status="granted", start_ms=r.expected_ms) for r in records]
        else:
            book = (unit := unit.fork()).book(self.name)
            while book.waiting:
                unit.advance(max(now_ms, min(book.waiting.values())))
            records = [book.records[r.vehicle] for r in records if r.vehicle in book.records]
        known = ((self.journeys.get(record.vehicle), record) for record in records)
        return [(j, j.after(None, record, now_ms)) for j, record in known if j is not None]

    def close(self, now_ms: int, *, whole: bool) -> None:
        """The run ends here. Unless it is `whole`, more may have followed."""
        self.wait(now_ms)
        parked = any(
            r.place_ms > now_ms for lane in self.book.parked.values() for r in lane.values()
        )
        self.cut(self.open.values(), now_ms, marked=not whole or parked or bool(self.book.waiting))
        for journey in list(self.unbilled.values()):
            self._give(journey)

    def resume(self, make_unit: Callable[[Iterable[Kept]], Unit], records: list[Kept]) -> bool:
        """Restart each run as the real one did, unless that knows of other slots than before."""
        within_ms = self.unit.settings.done_within_ms
        before = {kept.key: kept for kept in self.unit.records()}
        after = {kept.key: kept for kept in records}
        for key in before.keys() | after.keys():
            both = before.get(key), after.get(key)
            if both[0] != both[1] and any(
                matters_until(kept, within_ms) > self.now_ms for kept in both
            ):
                return False
        self.unit = make_unit(records)
        self.book = self.unit.book(self.name)
        for absence in self.open.values():
            absence.unit, absence.real = make_unit(absence.unit.records()), self.book
            absence.book = absence.unit.book(self.name)
        return True

    def _asleep_from(self, now_ms: int) -> int:
        """A timer that fired late in the real run would have done so in the others too."""
        if (due_ms := self.unit.wake_at_ms) is None or due_ms >= now_ms:
            return now_ms
        # A log lacks the timers that sent nothing.
        probe = self.unit.fork()
        while due_ms is not None and due_ms < now_ms and not probe.advance(due_ms):
            due_ms = probe.wake_at_ms
        return now_ms if due_ms is None else min(due_ms, now_ms)

    def _command(self, message: Message, now_ms: int) -> list[Message]:
        is_hold = message.topic == hold_topic(self.name)
        try:
            if not is_hold:
                self._cut_for(decode_command(message.payload).vehicle, now_ms)
        except PayloadError:
            return []
        answers = self.unit.receive(message, now_ms)
        self._take_changes(now_ms)
        for absence in self.open.values():
            absence.obey(as_if_heard(absence.book, message) if is_hold else message, now_ms)
        return answers

    def _report(self, message: Message, vehicle: str, now_ms: int) -> list[Message]:
        report: Report | None
        seq: int | None
        try:
            seq = (report := decode_report(message.payload)).seq
        except PayloadError as error:
            report, seq = None, error.seq
        old, journey = self.book.records.get(vehicle), self.journeys.get(vehicle)
        if seq is None or (old is not None and seq <= old.seq):
            return []
        asks = report is not None and report.type == "report"
        begins = asks and (journey is None or journey.over_ms <= now_ms)
        if begins:
            # A name cannot begin a trip in a run in which its last one has yet to cross.
            self.cut([a for a in self.open.values() if _is_behind(a, journey, now_ms)], now_ms)
        elif report is not None and report.type == "blocked":
            self._cut_for(vehicle, now_ms)
        is_billed = begins and (self._only is None or vehicle in self._only)
        without, arrivals = self.unit.fork() if is_billed else None, self.book.arrivals
        answers = self.unit.receive(message, now_ms)
        record, prompted = (
            self.book.records.get(vehicle),
            asks and not begins and must_ask_again(old),
        )
        if report is not None and asks and record is not None and _is_accepted(record):
            wish_ms = max(ms for ms in (report.desired, report.earliest) if ms is not None)
            if without is not None:
                journey = self._journey(vehicle, now_ms, wish_ms, self._dividend())
                self.owe(journey)
                self.open[journey.number] = Absence(journey, without, self.book, self.journeys)
            elif begins:
                journey = self._journey(vehicle, now_ms, wish_ms, None)
            elif journey is not None and not prompted:
                journey.wish_ms = wish_ms
        taken = None if journey is None else journey.taken
        said = Said(message, vehicle, seq, report, journey, taken, prompted, arrivals)
        if journey is not None and (own := self.open.get(journey.number)) is not None:
            own.horizon_ms = max(now_ms, int(journey.wish_ms)) + HORIZON_MS
        self._take_changes(now_ms)
        for absence in self.open.values():
            absence.hear(said, now_ms)
        return answers

    def _journey(
        self, vehicle: str, now_ms: int, wish_ms: float, dividend: float | None
    ) -> Journey:
        self.trips += 1
        journey = self.journeys[vehicle] = Journey(self.trips, vehicle, now_ms, wish_ms, dividend)
        return journey

    def _dividend(self) -> float:
        """The mean of the bills so far and a little of what is left over, but never more than
        that. It moves slowly, so that it hardly matters when a vehicle reports."""
        left = self.billed - self.paid
        dividend = round(max(0.0, min(self.billed / max(self.count, 1) + left / 100, left)), 6)
        self.paid += dividend
        return dividend

    def _cut_for(self, vehicle: str | None, now_ms: int) -> None:
        """Something befalls a vehicle in its slot. What it would do in another is not known."""
        journey = self.journeys.get(vehicle or "")
        self.cut([a for a in self.open.values() if a.differs_for(journey)], now_ms)

    def _take_changes(self, now_ms: int) -> None:
        for (_, key), kept in self.unit.take_changes().items():
            self._changed.append(key)
            if (journey := self.journeys.get(key)) is None:
                continue
            if isinstance(kept, Record):
                for absence in self.open.values():
                    if journey.number not in absence.slots:
                        absence.slots[journey.number] = journey, journey.taken
                self._follow(journey, kept, now_ms)
            else:
                self._end(self.journeys.pop(key), min(journey.over_ms, now_ms))

    def _follow(self, journey: Journey, record: Record, now_ms: int) -> None:
        if journey.over_ms <= now_ms and record.status != "blocked":
            return
        journey.encoding = record.encoding
        journey.taken = journey.after(journey.taken, record, now_ms)
        if record.status == "granted":
            self._end(journey, record.end_ms)
        elif record.status == "released" and has_begun(journey.taken, now_ms):
            self._end(journey, now_ms)
        else:
            self._end(journey, NEVER_MS if record.status == "pending" else record.forget_ms)
        start_ms = record.start_ms if record.status == "granted" else record.expected_ms
        if start_ms is not None and start_ms - max(record.desired_ms, now_ms) > OVERLOAD_MS:
            self.overloaded_until_ms = max(self.overloaded_until_ms, start_ms - OVERLOAD_MS)

    def _end(self, journey: Journey, over_ms: int) -> None:
        journey.over_ms = over_ms
        if journey.verdict is not None and journey.number in self.unbilled:
            self._endings.set(journey.number, over_ms)

    def _close(self, absence: Absence, really: dict[int, Taken | None], *, cut: bool) -> None:
        journey, (harm, lacking, moved) = absence.journey, absence.harm(really)
        del self.open[journey.number]
        journey.verdict = harm, cut or lacking, moved
        self._end(journey, journey.over_ms)

    def _give(self, journey: Journey) -> None:
        assert journey.verdict is not None and journey.dividend is not None
        (bill, cut, moved), taken = journey.verdict, journey.taken
        del self.unbilled[journey.number]
        self.owing[journey.vehicle].remove(journey.reported_ms)
        if not self.owing[journey.vehicle]:
            del self.owing[journey.vehicle]
        self._endings.set(journey.number, None)
        # In whole millionths, so that the order of the bills has no say.
        self.billed, self.count = round(self.billed + bill, 6), self.count + 1
        start, cost = (None, None) if taken is None else (taken.start_ms, round(taken.cost, 6))
        who = self.name, journey.vehicle, journey.reported_ms
        given = Bill(VERSION, *who, bill, journey.dividend, cut, moved, start, cost)
        self._bills.append((given, journey.encoding))


def _is_accepted(record: Record) -> bool:
    return record.status in ("pending", "granted") or record.reason == "closed"


def _is_behind(absence: Absence, journey: Journey | None, now_ms: int) -> bool:
    if journey is None or not absence.differs_for(journey):
        return False
    record = absence.book.records.get(journey.vehicle)
    return record is not None and record.is_under_way(now_ms)

"""The run as it would have been without one trip.

Recorded vehicles cannot react, so this run stands in for them where it treats them differently. It
leaves out what they said only because of the answer that they really had: a `done` for another
slot, asking again after a refusal, or any message once they have crossed here. It says `done` and
asks again for them, as our own clients would.
"""

from collections.abc import Mapping
from typing import NamedTuple

from msgspec.structs import replace

from rsu.billing.journeys import NEVER_MS, Journey, Taken, has_begun, must_ask_again
from rsu.protocol import Message, Report, encode, report_topic
from rsu.protocol.booking import RESEND_MS
from rsu.protocol.messages import MAX_SEQ, MAY_BEGIN_MS
from rsu.timers import Timers, soonest
from rsu.unit import Kept, Record, Unit
from rsu.unit.book import Book
from rsu.unit.ground import STUCK, Closure, Ground, Handover, HeldSlot


class Said(NamedTuple):
    """A vehicle's new message, with what held in the real run just before it.

    `report` is None if it was invalid. It is `prompted` if the vehicle had been told to ask again.
    """

    message: Message
    vehicle: str
    seq: int
    report: Report | None
    journey: Journey | None
    taken: Taken | None
    prompted: bool
    arrivals: int


class Absence:
    """`real` is the book of the run as it was, and `journeys` its trips by name.

    `slots` has, by number, each trip that either run has dealt with since they parted, and its slot
    here. `unlike` has each thing that the two keep differently, and until when that matters.
    """

    def __init__(
        self, journey: Journey, unit: Unit, real: Book, journeys: Mapping[str, Journey]
    ) -> None:
        self.journey, self.unit, self.book = journey, unit, unit.book(real.name)
        self.real, self._journeys = real, journeys
        self.horizon_ms = NEVER_MS
        self.slots: dict[int, tuple[Journey, Taken | None]] = {}
        self.unlike: dict[str, int] = {}
        self.reactions = Timers[str]()
        self._changed: set[str] = set()

    @property
    def wake_at_ms(self) -> int | None:
        if self.reactions.due:
            return soonest(self.unit.wake_at_ms, self.reactions.next_ms)
        return self.unit.wake_at_ms

    @property
    def alike_ms(self) -> int:
        """From when the two runs are alike, if nothing more happens."""
        return max(self.journey.over_ms, max(self.unlike.values(), default=-NEVER_MS))

    def differs_for(self, journey: Journey | None) -> bool:
        if journey is None or journey is self.journey:
            return False
        return self._slot(journey) != journey.taken

    def advance(self, now_ms: int) -> None:
        self.unit.advance(now_ms)
        self._take_changes(now_ms)
        for _, vehicle in list(self.reactions.take(now_ms)) if self.reactions.due else ():
            self._react(vehicle, now_ms)

    def hear(self, said: Said, now_ms: int) -> None:
        journey, report, message = said.journey, said.report, said.message
        if journey is self.journey:
            return
        record = self.book.records.get(said.vehicle)
        if journey is not None and record is not None:
            if said.prompted and not must_ask_again(record):
                return
            here, there = has_begun(self._slot(journey), now_ms), has_begun(said.taken, now_ms)
            leaving = report is not None and report.type in ("done", "blocked")
            if (here and not there and not said.prompted) or (there and not here and leaving):
                return
        if record is not None and report is not None and said.seq <= record.seq < MAX_SEQ:
            message = Message(message.topic, encode(replace(report, seq=record.seq + 1)))
        # Each keeps the lot that it really drew.
        self.book.arrivals = max(self.book.arrivals, said.arrivals)
        self.obey(message, now_ms)

    def obey(self, message: Message, now_ms: int) -> None:
        self.unit.receive(message, now_ms)
        self._take_changes(now_ms)

    def compare(self, keys: list[str], now_ms: int) -> None:
        """After a step of both runs, in which the real one changed these things."""
        changed, unlike, real, book = self._changed, self.unlike, self.real, self.book
        changed.update(keys)
        within_ms = book.context.settings.done_within_ms
        for key in changed:
            theirs, ours = _kept_in(real, key), _kept_in(book, key)
            until_ms = max(matters_until(theirs, within_ms), matters_until(ours, within_ms))
            if until_ms <= now_ms or _are_alike(theirs, ours):
                unlike.pop(key, None)
            else:
                unlike[key] = until_ms
        changed.clear()

    def harm(self, really: Mapping[int, Taken | None]) -> tuple[float, bool, int]:
        """What the trip cost the others, whether some had a slot in one run only, and how many it
        moved. `really` overrides their real slots."""
        total, lacking, moved = 0.0, False, 0
        for number, (journey, here) in sorted(self.slots.items()):
            there = really.get(number, journey.taken)
            if journey is self.journey or here == there:
                continue
            if here is None or there is None:
                lacking = True
            else:
                total += there.cost - here.cost
                moved += there.start_ms != here.start_ms
        return round(total, 6) + 0.0, lacking, moved

    def _slot(self, journey: Journey) -> Taken | None:
        known = self.slots.get(journey.number)
        return journey.taken if known is None else known[1]

    def _take_changes(self, now_ms: int) -> None:
        for (_, key), kept in self.unit.take_changes().items():
            self._changed.add(key)
            if isinstance(kept, Record) and (journey := self._journeys.get(key)) is not None:
                taken = journey.after(self._slot(journey), kept, now_ms)
                self.slots[journey.number] = journey, taken
                if kept.reason is not None and must_ask_again(kept):
                    self.reactions.set(key, now_ms + RESEND_MS * (kept.reason == "closed"))
                elif kept.status == "granted" and self.unit.settings.done_within_ms:
                    self.reactions.set(key, kept.end_ms)

    def _react(self, vehicle: str, now_ms: int) -> None:
        record, journey = self.book.records.get(vehicle), self._journeys.get(vehicle)
        if record is None or journey is None or record.seq >= MAX_SEQ:
            return
        if record.status == "granted" and record.end_ms <= now_ms and self.differs_for(journey):
            report = Report(record.seq + 1, type="done")
        elif not must_ask_again(record):
            return
        elif _is_recorded(self.real.records.get(vehicle)):
            self.reactions.set(vehicle, now_ms + RESEND_MS)
            return
        else:
            source = record if record.movement else self.real.records.get(vehicle, record)
            report = _again(source, record.seq + 1, journey.wish_ms, now_ms)
        self.obey(Message(report_topic(self.book.name, vehicle), encode(report)), now_ms)


def _kept_in(book: Book, key: str) -> Kept | None:
    occupancy = book.occupancy
    return book.records.get(key) or occupancy.loose.get(key) or occupancy.holds.slots.get(key)


def _is_recorded(really: Record | None) -> bool:
    """Whether it really was refused too, or left, so that the log has all that it then did."""
    return really is None or really.status not in ("granted", "pending")


def _again(record: Record, seq: int, wish_ms: float, now_ms: int) -> Report:
    return Report(
        seq,
        max(wish_ms, now_ms + MAY_BEGIN_MS),
        max(record.earliest_ms, now_ms),
        record.movement or None,
        length_m=record.length_m or None,
        speed_mps=record.speed_mps or None,
        hold_ms=record.hold_ms,
        emergency=record.emergency,
        weight=record.weight,
    )


def matters_until(kept: Kept | None, done_within_ms: int) -> int:
    if isinstance(kept, Record):
        if kept.status == "pending":
            return NEVER_MS
        if kept.status == "granted":
            return kept.clear_ms + done_within_ms
        return kept.place_ms or -NEVER_MS
    if isinstance(kept, Ground):
        return NEVER_MS if kept.status in STUCK else kept.clear_ms
    if isinstance(kept, Handover | HeldSlot):
        return kept.clear_ms
    return NEVER_MS if isinstance(kept, Closure) else -NEVER_MS


def _are_alike(theirs: Kept | None, ours: Kept | None) -> bool:
    """Whether they have the same effect on others."""
    if isinstance(theirs, Record) and isinstance(ours, Record):
        if theirs.status == ours.status == "granted":
            return theirs.start_ms == ours.start_ms and theirs.body == ours.body
        return theirs.expected_ms == ours.expected_ms and theirs == replace(
            ours, seq=theirs.seq, encoding=theirs.encoding, payment=theirs.payment
        )
    if isinstance(theirs, Ground) and isinstance(ours, Ground):
        return theirs == replace(ours, seq=theirs.seq)
    return isinstance(theirs, HeldSlot) and theirs == ours

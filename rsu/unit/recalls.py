"""Telling vehicles to wait: revoking grants and refusing reports, with each lane kept in order.

Nobody can pass a vehicle that waits at the line. So all behind it are told to wait as well, and
get no slot until it has one, or has been silent for `PLACE_MS`.
"""

from msgspec.structs import replace

from rsu.protocol import Message
from rsu.protocol.messages import Reason
from rsu.protocol.times import STALE_MS
from rsu.timers import Timers
from rsu.unit.book import Book
from rsu.unit.ground import Ground
from rsu.unit.record import Record

PLACE_MS = 10_000
# A vehicle with a grant sends nothing, so it is the unit that repeats a revocation: quickly when
# the slot is near, and else slowly.
_NEAR_MS = 5000
_REMIND_NEAR_MS = 250
_REMIND_FAR_MS = 1000
_BEHIND = "a vehicle ahead in this lane has to wait"


class Recalls:
    """`reminders` has, by vehicle, when to repeat its revocation."""

    def __init__(self, book: Book) -> None:
        self.reminders = Timers[str]()
        self._book = book

    def cause_to_wait(self, record: Record, now_ms: int) -> str | None:
        """Why this vehicle can have no slot now."""
        book = self._book
        lane = book.lane_of(record)
        if (cause := self._shut(record, now_ms)) or lane is None or lane not in book.parked:
            return cause
        # An emergency vehicle's convoy waits only for those that truly cannot go.
        urgent = (book.records[name] for name in book.urgent)
        hurried = record.emergency or any(
            book.lane_of(other) == lane and other.arrival > record.arrival for other in urgent
        )
        for other in book.parked[lane].values():
            ahead = other.arrival < record.arrival and other.place_ms > now_ms
            if ahead and (not hurried or self._shut(other, now_ms)):
                return _BEHIND
        return None

    def grant(self, record: Record, start: int, payment: float | None, now_ms: int) -> Message:
        """Grant a planned slot, unless a green or a walk could have to wait too long behind it."""
        book = self._book
        lights, start_ms = book.occupancy.holds.lights, start * book.context.settings.tick_ms
        if lights is not None and lights.ahead_ms and start_ms > now_ms + lights.ahead_ms:
            cause = f"the lights allow no slot over {lights.ahead_ms} ms ahead"
            return self.park(record, "closed", cause, now_ms)
        return book.grant(record, start, payment, now_ms)

    def park(self, record: Record, reason: Reason, cause: str, now_ms: int) -> Message:
        """Reject its newest message, and keep its place."""
        parked = replace(
            record,
            status="rejected",
            reason=reason,
            detail=f"{cause}; ask again, and the place in the lane is kept",
            place_ms=max(now_ms, record.clear_ms) + PLACE_MS,
            forget_ms=max(record.forget_ms, now_ms + STALE_MS),
        )
        self._book.keep(parked)
        self._book.context.counts[f"rejected.{reason}"] += 1
        return parked.answer(None, now_ms)

    def revoke(self, ground: Ground, cause: str, now_ms: int) -> Message:
        """Withdraw a booked slot. Call `enforce` afterwards, for those behind it."""
        self._book.occupancy.apply(ground, "revoked", now_ms)
        self.reminders.set(ground.vehicle, now_ms + _REMIND_NEAR_MS)
        return self.park(self._book.records[ground.vehicle], "revoked", cause, now_ms)

    def enforce(self, now_ms: int) -> list[Message]:
        """Tell all that now have to wait. One that must have entered by now is left alone."""
        book, answers = self._book, []
        booked = book.occupancy.booked
        to_come = [book.records[g.vehicle] for g in booked.values() if is_to_come(g, now_ms)]
        for record in sorted(to_come + book.in_line(), key=lambda record: record.arrival):
            if (cause := self.cause_to_wait(record, now_ms)) is None:
                continue
            if record.status == "granted":
                answers.append(self.revoke(booked[record.arrival], cause, now_ms))
            else:
                answers.append(self.park(record, "closed", cause, now_ms))
        return answers

    def hold_back(self, now_ms: int) -> list[Message]:
        """Likewise those that wait. Some were let past a leader for a convoy that is no more."""
        return [
            self.park(record, "closed", cause, now_ms)
            for record in self._book.in_line()
            if (cause := self.cause_to_wait(record, now_ms))
        ]

    def revoke_behind(self, record: Record, now_ms: int) -> list[Message]:
        book, lane = self._book, self._book.lane_of(record)
        answers = [
            self.revoke(ground, _BEHIND, now_ms)
            for arrival, ground in sorted(book.occupancy.booked.items())
            if arrival > record.arrival
            and book.lane_of(book.records[ground.vehicle]) == lane
            and is_to_come(ground, now_ms)
        ]
        return answers + self.enforce(now_ms)

    def remind(self, now_ms: int) -> list[Message]:
        answers = []
        for _, vehicle in list(self.reminders.take(now_ms)):
            record = self._book.records.get(vehicle)
            if record is not None and record.reason == "revoked" and is_to_come(record, now_ms):
                near = record.start_ms - now_ms < _NEAR_MS
                self.reminders.set(vehicle, now_ms + (_REMIND_NEAR_MS if near else _REMIND_FAR_MS))
                answers.append(record.answer(None, now_ms))
        return answers

    def _shut(self, record: Record, now_ms: int) -> str | None:
        occupancy, granted = self._book.occupancy, record.status == "granted"
        return occupancy.shut.get(record.movement) or occupancy.holds.cause_to_wait(
            record.movement, now_ms, granted=granted
        )


def is_to_come(slot: Ground | Record, now_ms: int) -> bool:
    """Whether its vehicle may still be before the line."""
    return now_ms < slot.start_ms + slot.hold_ms

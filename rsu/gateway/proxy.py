"""One station as a vehicle of the unit: when its requests become reports, and what it is told.

A station repeats itself with times that wobble, and may miss any answer. So what it wishes now is
kept apart from what is booked, and `_next` moves the booking after the wish:

    booked       the wish                           what is sent
    nothing      any                                a report
    pending      has moved                          a report
    granted      has moved, or cannot be on time    a report, unless the slot is near or has begun
    granted      any, once the slot has ended       done, and a report only after its answer
    withdrawn    any                                a report, once it has had time to stop or cross
    closed       any                                a report, every 500 ms
    any          is cancelled                       cancel, or done if the slot has begun

A slot is withdrawn when the unit revokes it, or has a sooner one. The station has not given it up,
and any newer message would give its ground away. So the station is told first, and often.

Times are on the gateway's steady clock.
"""

from dataclasses import dataclass

from rsu.gateway.arrival import Wish
from rsu.gateway.messages import Answer, Refusal, Status
from rsu.protocol import (
    Allocation,
    Message,
    PayloadError,
    Report,
    decode_allocation,
    encode,
    report_topic,
)
from rsu.protocol.booking import RESEND_MS, Booking
from rsu.protocol.clock import PROBE_TAGS, Bounds, UnitClock
from rsu.protocol.times import STALE_MS

# A vehicle this near to its slot may be unable to stop, so the slot is not taken back.
COMMITTED_MS = 2000

_RETRY_MS = 1000
# A status can be lost. So word of a withdrawn slot is repeated, and must have this long to arrive.
_RETELL_MS = 200
_NOTICE_MS = 1000
# After these the vehicle still has its place in the lane, and only needs to ask again.
_PASSING = ("closed", "revoked", "late")


@dataclass
class _Withdrawn:
    """A slot that its station may still believe in. The unit hears nothing until `until_ms`."""

    start_ms: int
    until_ms: int
    retell_ms: int


class Proxy:
    """`late_ms` is how late for its slot it may seem, and `slack_ms` how far its wish may move.

    `clock` and `tag` are as in `Booking`.
    """

    def __init__(
        self,
        intersection: str,
        vehicle: str,
        now_ms: int,
        clock: UnitClock,
        *,
        tag: int,
        late_ms: int,
        slack_ms: int,
    ) -> None:
        self.booking = Booking(intersection, vehicle, seq=now_ms, clock=clock, tag=tag)
        self._tag = tag % PROBE_TAGS
        self.wish: Wish | None = None
        self.forget_ms = now_ms + STALE_MS
        self.sent_ms: int | None = None
        self._topic = report_topic(intersection, vehicle)
        self._late_ms, self._slack_ms = late_ms, slack_ms
        self._booked: Wish | None = None
        self._booked_ms = now_ms
        self._rejection: Allocation | None = None
        self._withdrawn: _Withdrawn | None = None
        self._last_start_ms: int | None = None
        self._inquire_ms: int | None = None
        # The end of a slot from before the gateway's restart, which must run its course first.
        self._old_end_ms: int | None = None

    @property
    def rejection(self) -> Allocation | None:
        """The unit's refusal of the present wish. It stands while the gateway tries again."""
        return self._rejection if self.wish is not None and self._booked is not None else None

    def waited_ms(self, now_ms: int) -> int:
        """For how long the unit has owed an answer."""
        unanswered = self.booking.answer is None and self.booking.wake_at_ms is not None
        return now_ms - self._booked_ms if unanswered or self._inquire_ms is not None else 0

    def inquire(self, now_ms: int) -> None:
        """Before booking, learn whether it is about to use a slot from before a restart."""
        self._inquire_ms = now_ms

    def ask(self, wish: Wish, now_ms: int) -> list[Message]:
        """Raises Refusal if this only repeats a request whose slot has passed."""
        if self._booked is None and not wish.located and self._has_passed(wish):
            raise Refusal("slot_passed", "its slot has passed; a new one needs a new arrival time")
        self.wish = wish
        self.forget_ms = max(self.forget_ms, max(now_ms, wish.desired_ms) + STALE_MS)
        if self._rejection is not None and self._fits() and self.booking.settled:
            return [self._report(wish, now_ms)] if now_ms >= self._booked_ms + _RETRY_MS else []
        return self._next(now_ms)

    def cancel(self, now_ms: int) -> list[Message]:
        self.wish = None
        return self._next(now_ms)

    def drop_unbooked(self) -> None:
        """A later request was refused, so one that still waits its turn is out of date."""
        if self._booked is None or not self._fits():
            self.wish = self._booked

    def receive(self, payload: bytes, now_ms: int) -> list[Message]:
        """Take a payload from its allocation topic."""
        slot = self._slot()
        if self._inquire_ms is not None:
            self._learn(payload, now_ms)
        elif self.booking.receive(payload, now_ms) and (answer := self.booking.answer) is not None:
            final = answer.status == "rejected" and answer.reason not in _PASSING
            self._rejection = answer if final else None
            self.forget_ms = max(self.forget_ms, (answer.end or 0) + STALE_MS)
            if slot is not None and (answer.reason == "revoked" or self._gains(answer, now_ms)):
                can_stop = now_ms + _NOTICE_MS + COMMITTED_MS <= slot[0]
                until_ms = now_ms + COMMITTED_MS if can_stop else slot[1]
                self._withdrawn = _Withdrawn(slot[0], until_ms, now_ms + _RETELL_MS)
        return self.advance(now_ms)

    def advance(self, now_ms: int) -> list[Message]:
        return self._next(now_ms) + self.booking.advance(now_ms)

    def must_retell(self, now_ms: int) -> bool:
        """Whether to repeat now, unasked, that its slot is withdrawn."""
        withdrawn = self._withdrawn
        if withdrawn is None or not withdrawn.retell_ms <= now_ms < withdrawn.start_ms:
            return False
        withdrawn.retell_ms = now_ms + _RETELL_MS
        return True

    def answer(self) -> Answer | None:
        """What to tell it now, if it wants anything."""
        if self.wish is None:
            return None
        slot = self._slot() if self._fits() else None
        status: Status = "granted" if slot else "rejected" if self.rejection else "processing"
        return Answer(self.wish.srm, self.wish.package, status, slot)

    def _next(self, now_ms: int) -> list[Message]:
        if self._inquire_ms is not None:
            if now_ms < self._inquire_ms:
                return []
            # No record is numbered below 0, so the unit changes nothing and says what it has.
            self._inquire_ms = now_ms + RESEND_MS
            inquiry = Report(0, type="done", probe=now_ms * PROBE_TAGS + self._tag)
            return [Message(self._topic, encode(inquiry))]
        if self._booked is None:
            return self._begin(now_ms)
        if (withdrawn := self._withdrawn) is not None:
            if self.wish is None:
                return [self._release(now_ms, used=now_ms >= withdrawn.start_ms)]
            return [self._report_again(self.wish, now_ms)] if now_ms >= withdrawn.until_ms else []
        slot, answer = self._slot(), self.booking.answer
        if slot is not None and now_ms >= slot[1]:
            self.wish = None if self._fits() else self.wish
            self._last_start_ms = slot[0]
            return [self._release(now_ms, used=True)]
        if self.wish is None:
            return [self._release(now_ms, used=slot is not None and now_ms >= slot[0])]
        if answer is not None and answer.reason in _PASSING:
            due = now_ms >= self._booked_ms + RESEND_MS
            return [self._report_again(self.wish, now_ms)] if due else []
        if self._fits() or (slot is not None and now_ms >= slot[0] - COMMITTED_MS):
            return []
        self._rejection = None
        return [self._report(self.wish, now_ms)]

    def _begin(self, now_ms: int) -> list[Message]:
        if self._old_end_ms is None:
            releasing = self.booking.wake_at_ms is not None
            return [] if self.wish is None or releasing else [self._report(self.wish, now_ms)]
        if now_ms < self._old_end_ms:
            return []
        self._old_end_ms = None
        return [self._release(now_ms, used=True)]

    def _learn(self, payload: bytes, now_ms: int) -> None:
        try:
            old = decode_allocation(payload)
        except PayloadError:
            return
        self._inquire_ms = None
        # Each bound is taken where it makes the slot last longer.
        bounds = Bounds.of(old, now_ms) or Bounds(0, 0, now_ms)
        if old.reason == "revoked":
            self._old_end_ms = now_ms + _NOTICE_MS + COMMITTED_MS
        elif old.start and old.end and now_ms + bounds.high >= old.start - COMMITTED_MS:
            self._old_end_ms = round(old.end - bounds.low)

    def _gains(self, grant: Allocation, now_ms: int) -> bool:
        """Whether a sooner slot is worth the time in which the station has none."""
        if grant.start is None or grant.sooner is None or self.wish is None or not self._fits():
            return False
        soonest_ms = max(grant.sooner, self.wish.desired_ms, now_ms + 2 * COMMITTED_MS)
        return soonest_ms + COMMITTED_MS <= grant.start

    def _report_again(self, wish: Wish, now_ms: int) -> Message:
        """The station has been kept waiting, so the times that it named may have passed."""
        return self._report(wish, now_ms, from_ms=now_ms + COMMITTED_MS)

    def _report(self, wish: Wish, now_ms: int, *, from_ms: int = 0) -> Message:
        self._booked, self._booked_ms, self._withdrawn = wish, now_ms, None
        return self.booking.report(
            now_ms,
            max(wish.desired_ms, from_ms),
            earliest_ms=max(wish.earliest_ms, from_ms),
            movement=wish.movement,
            length_m=wish.length_m,
        )

    def _release(self, now_ms: int, *, used: bool) -> Message:
        self._booked, self._booked_ms, self._rejection = None, now_ms, None
        self._withdrawn = None
        return self.booking.done(now_ms) if used else self.booking.cancel(now_ms)

    def _slot(self) -> tuple[int, int] | None:
        grant = self.booking.grant
        if self._withdrawn or grant is None or grant.start is None or grant.end is None:
            return None
        return grant.start, grant.end

    def _has_passed(self, wish: Wish) -> bool:
        return self._last_start_ms is not None and wish.desired_ms <= self._last_start_ms

    def _fits(self) -> bool:
        """Whether the booking still serves the wish. Adapting to the slot is no change of wish."""
        wish, booked, slot = self.wish, self._booked, self._slot()
        if wish is None or booked is None or wish.movement != booked.movement:
            return False
        if slot is not None and wish.earliest_ms > slot[0] + self._late_ms:
            return False
        low, high = sorted((booked.desired_ms, booked.desired_ms if slot is None else slot[0]))
        return low - self._slack_ms <= wish.desired_ms <= high + self._slack_ms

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
    begun        any, while it is seen inside       nothing, and blocked once it is past its time
    blocked      any                                done, once it is seen outside

A slot is withdrawn when the unit revokes it or has a sooner one, or when a vehicle ahead in the
lane must go first. The station has not given it up, and any newer message would give its ground
away. So the station is told first, and often.

Times are on the gateway's steady clock.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from rsu.gateway.arrival import Wish
from rsu.gateway.messages import Answer, Refusal, Status
from rsu.gateway.placing import POSITION_ERROR_M
from rsu.gateway.tracks import STANDING_MPS, State, Track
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
# One that still moves inside the junction this long after its slot blocks it, like one that stands.
_OVERDUE_MS = 3000
# Each slot that a vehicle lets pass while it stands at the line makes the next this much wider.
_HOLD_STEP_MS = 10_000
# After these the vehicle still has its place in the lane, and only needs to ask again.
_PASSING = ("closed", "revoked", "late")


@dataclass
class _Withdrawn:
    """A slot that its station may still believe in. The unit hears nothing until `until_ms`.

    One that `leaves` then gives up its place in the lane too.
    """

    start_ms: int
    end_ms: int
    until_ms: int
    retell_ms: int
    leaves: bool = False


class Proxy:
    """`late_ms` is how late for its slot it may seem, and `slack_ms` how far its wish may move.

    `clock` and `tag` are as in `Booking`. `ticket` is its turn in its lane at the unit, drawn from
    `tickets`; it takes a place there only while it `may_join`. `track` is its vehicle's, and
    `sender` the name under which that first asked.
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
        max_hold_ms: int,
        tickets: Iterator[int],
    ) -> None:
        self.booking = Booking(intersection, vehicle, seq=now_ms, clock=clock, tag=tag)
        self._tag = tag % PROBE_TAGS
        self.wish: Wish | None = None
        self.forget_ms = now_ms + STALE_MS
        self.sent_ms: int | None = None
        self.sender = vehicle
        self._former: Wish | None = None
        self.track: Track | None = None
        self.ticket: int | None = None
        self.may_join, self.blocked = True, False
        self._tickets, self._max_hold_ms = tickets, max_hold_ms
        self._misses, self._kept_waiting = 0, False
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

    def covers(self, now_ms: int) -> bool:
        """Whether the unit keeps the junction's ground for it now."""
        return self.blocked or ((span := self._span()) is not None and now_ms >= span[0])

    def waited_ms(self, now_ms: int) -> int:
        """For how long the unit has owed an answer."""
        unanswered = self.booking.answer is None and self.booking.wake_at_ms is not None
        return now_ms - self._booked_ms if unanswered or self._inquire_ms is not None else 0

    def inquire(self, now_ms: int) -> None:
        """Before booking, learn whether it is about to use a slot from before a restart."""
        self._inquire_ms = now_ms

    def wish_for(self, wish: Wish, now_ms: int) -> None:
        """Then call `ask`. Raises Refusal if its slot has passed, or it has passed the line."""
        if self._booked is None and not wish.located and self._has_passed(wish):
            raise Refusal("slot_passed", "its slot has passed; a new one needs a new arrival time")
        slot, past_m = self._slot(), -(wish.placed.distance_m or 0.0)
        entered = past_m > 0 and (wish.speed_mps or 0) >= STANDING_MPS
        begun = slot is not None and now_ms >= slot[0] - self._late_ms and not wish.planned
        if self._booked and (self.blocked or (begun and (entered or self._is_inside(now_ms)))):
            # It is using its slot, whatever it now says of lanes and times.
            wish = replace(self._booked, srm=wish.srm, package=wish.package)
        elif past_m > POSITION_ERROR_M and not (self.wish and self._fits(wish)):
            raise Refusal("past_stop_line", f"it is {past_m:.0f} m past the stop line")
        if self.wish is not None and self.wish.srm.sender != wish.srm.sender:
            self._former = self.wish
        self.wish = wish
        self.forget_ms = max(self.forget_ms, max(now_ms, wish.desired_ms) + STALE_MS)

    def restore(self, sender: str) -> None:
        """Go back to the wish of this sender, which had seemed to change its name."""
        former = self._former
        self.wish = former if former is not None and former.srm.sender == sender else None

    def ask(self, now_ms: int) -> list[Message]:
        wish = self.wish
        if wish and self._rejection is not None and self._fits() and self.booking.settled:
            return [self._report(wish, now_ms)] if now_ms >= self._booked_ms + _RETRY_MS else []
        return self._next(now_ms)

    def cancel(self, now_ms: int) -> list[Message]:
        self.wish, self._kept_waiting = None, False
        return self._next(now_ms)

    def give_way(self, now_ms: int) -> list[Message]:
        """Leave the lane at the unit, to join it again behind a vehicle that is ahead on the
        road."""
        if self._withdrawn is None and (slot := self._slot()) is not None:
            self._withdraw(slot, now_ms)
        self._kept_waiting = True
        if self._withdrawn is None:
            return [self._release(now_ms, used=False)]
        self._withdrawn.leaves = True
        return []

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
                self._withdraw(slot, now_ms)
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
        crossed_ms = None if self.track is None else self.track.crossed_ms
        if self.wish is not None and crossed_ms is not None and self.wish.seen_ms < crossed_ms:
            # It needs no slot any more, though one that it has used runs its course.
            self.wish = self.wish if self.covers(now_ms) else None
        if self._booked is None:
            return self._begin(now_ms)
        if (inside := self._while_inside(self._booked, now_ms)) is not None:
            return inside
        if (withdrawn := self._withdrawn) is not None:
            if self.wish is None or (withdrawn.leaves and now_ms >= withdrawn.until_ms):
                return [self._release(now_ms, used=now_ms >= withdrawn.start_ms)]
            return [self._report_again(self.wish, now_ms)] if now_ms >= withdrawn.until_ms else []
        slot, answer = self._slot(), self.booking.answer
        if slot is not None and now_ms >= slot[1]:
            self.wish = None if self._fits() else self.wish
            self._last_start_ms = slot[0]
            self._misses = self._misses + 1 if self._state(now_ms) == "at_line" else 0
            return [self._release(now_ms, used=True)]
        if self.wish is None:
            return [self._release(now_ms, used=slot is not None and now_ms >= slot[0])]
        if answer is not None and answer.reason in _PASSING:
            due = now_ms >= self._booked_ms + RESEND_MS
            return [self._report_again(self.wish, now_ms)] if due else []
        near = slot is not None and now_ms >= slot[0] - COMMITTED_MS
        if self._fits() or (near and not self.wish.planned):
            return []
        self._rejection = None
        return [self._report(self.wish, now_ms)]

    def _while_inside(self, booked: Wish, now_ms: int) -> list[Message] | None:
        """None unless the vehicle is in the junction on its slot, or was when it was last seen."""
        span, state = self._span(), self._state(now_ms)
        # One that plans its crossing knows better than its position when it is out of the way.
        gone = state in ("outside", "at_line") or (booked.planned and self.wish is None)
        if self.blocked:
            self.forget_ms = now_ms + STALE_MS
            if not gone:
                return []
            self.wish = None
            return [self._release(now_ms, used=True)]
        if span is None or now_ms < span[0] or gone or state == "unknown":
            return None
        if now_ms < span[1] + (0 if state == "stuck" else _OVERDUE_MS):
            return []
        self.blocked, self._withdrawn, self.ticket = True, None, None
        self._booked_ms = now_ms
        return [self.booking.blocked(now_ms)]

    def _withdraw(self, slot: tuple[int, int], now_ms: int) -> None:
        can_stop = now_ms + _NOTICE_MS + COMMITTED_MS <= slot[0]
        until_ms = now_ms + COMMITTED_MS if can_stop else slot[1]
        self._withdrawn = _Withdrawn(*slot, until_ms, now_ms + _RETELL_MS)

    def _state(self, now_ms: int) -> State:
        return "unknown" if self.track is None else self.track.state(now_ms)

    def _is_inside(self, now_ms: int) -> bool:
        return self._state(now_ms) in ("crossing", "stuck")

    def _begin(self, now_ms: int) -> list[Message]:
        if self._old_end_ms is None:
            if self.wish is None or self.booking.wake_at_ms is not None:
                return []
            if not self.may_join:
                self._kept_waiting = True
                return []
            return [(self._report_again if self._kept_waiting else self._report)(self.wish, now_ms)]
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
        old, placed = self._booked, wish.placed
        if old is None or old.placed.lane != placed.lane or self._rejection is not None:
            self.ticket = next(self._tickets)
        self._booked, self._booked_ms, self._withdrawn = wish, now_ms, None
        self._kept_waiting = False
        earliest_ms, waits = max(wish.earliest_ms, from_ms), self._state(now_ms) == "at_line"
        holds = self._misses if waits and not wish.planned else 0
        return self.booking.report(
            now_ms,
            max(wish.desired_ms, from_ms),
            earliest_ms=earliest_ms,
            movement=wish.movement,
            length_m=wish.length_m,
            speed_mps=wish.crossing_mps,
            # A plan holds only if it is answered at once, and a request cannot say how long it
            # waits.
            decide_by_ms=now_ms if wish.planned else None,
            hold_ms=min(self._max_hold_ms, holds * _HOLD_STEP_MS),
            emergency=wish.emergency,
            weight=wish.weight,
        )

    def _release(self, now_ms: int, *, used: bool) -> Message:
        self._booked, self._booked_ms, self._rejection = None, now_ms, None
        self._withdrawn, self.ticket, self.blocked = None, None, False
        return self.booking.done(now_ms) if used else self.booking.cancel(now_ms)

    def _slot(self) -> tuple[int, int] | None:
        grant = self.booking.grant
        if self._withdrawn or grant is None or grant.start is None or grant.end is None:
            return None
        return grant.start, grant.end

    def _span(self) -> tuple[int, int] | None:
        """Its slot, even if that is withdrawn."""
        withdrawn = self._withdrawn
        return self._slot() if withdrawn is None else (withdrawn.start_ms, withdrawn.end_ms)

    def _has_passed(self, wish: Wish) -> bool:
        return self._last_start_ms is not None and wish.desired_ms <= self._last_start_ms

    def _fits(self, wish: Wish | None = None) -> bool:
        """Whether the booking still serves the wish. Adapting to the slot is no change of wish."""
        wish, booked, slot, grant = (
            wish or self.wish,
            self._booked,
            self._slot(),
            self.booking.grant,
        )
        if wish is None or booked is None or _claim(wish) != _claim(booked):
            return False
        if wish.planned:
            return wish.desired_ms == booked.desired_ms
        times_ms = [booked.desired_ms]
        if slot is not None and grant is not None:
            times_ms += [slot[0], slot[0] + grant.hold_ms]
            if wish.earliest_ms > times_ms[-1] + self._late_ms:
                return False
        return min(times_ms) - self._slack_ms <= wish.desired_ms <= max(times_ms) + self._slack_ms


def _claim(wish: Wish) -> tuple[object, ...]:
    return wish.movement, wish.emergency, wish.crossing_mps, wish.planned and wish.length_m

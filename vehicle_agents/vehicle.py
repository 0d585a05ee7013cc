"""One vehicle: a strategy that chooses claims, and a booking that delivers them. No I/O."""

import random

from rsu.errors import InputError, RunError
from rsu.protocol import Allocation, Encoding, Message
from rsu.protocol.booking import Booking
from rsu.protocol.clock import PROBE_TAGS, UnitClock
from rsu.timers import soonest
from rsu.trips import Outcome, Trip, moved
from vehicle_agents.channel import Channel
from vehicle_agents.strategies import Claim, Strategy, Tricks, View
from vehicle_agents.strategies.interface import regrets

MAX_REVISIONS = 40
# Vehicles react after unequal delays, so that they take turns and do not chase each other.
_REACTION_MS = (20, 120)
# A revision that crosses a grant on the way voids it, so none is sent just before a round closes.
_LAST_CALL_MS = 250
_NO_TRICKS = Tricks()


class Vehicle:
    """Send whatever a method returns, and call `advance` at `wake_at_ms`.

    `trip` holds the true times. `seq` and `clock` are as in `Booking`, and so is whose times these
    are. `hold_ms` and `emergency` go into each report. `tricks` are from `tricks_of`.
    """

    def __init__(
        self,
        trip: Trip,
        strategy: Strategy,
        channel: Channel,
        rng: random.Random,
        *,
        seq: int = 0,
        encoding: Encoding = "msgpack",
        clock: UnitClock | None = None,
        tricks: Tricks | None = None,
    ) -> None:
        if strategy.tricks is not None and tricks is None:
            raise InputError(
                f"the strategy {strategy.name!r} plays tricks, which only the fleets of "
                "`rsu simulate`, `sweep`, `vehicles` and `demo` can do"
            )
        tricks = tricks or _NO_TRICKS
        self.trip = trip
        self.strategy = strategy
        tag = 0 if clock is None else rng.randrange(PROBE_TAGS)
        self.booking = Booking(
            channel.intersection, trip.vehicle, seq=seq, encoding=encoding, clock=clock, tag=tag
        )
        self.hold_ms, self.emergency, self.weight = 0, False, tricks.weight
        self.claim: Claim | None = None
        self._closes_early, self._may_cancel = tricks.closes_early, tricks.cancels
        self._channel = channel
        self._rng = rng
        self._reports = self._revisions_left = 0
        self._decide_by_ms: int | None = None
        self._think_at_ms: int | None = None

    @property
    def grant(self) -> Allocation | None:
        return self.booking.grant

    @property
    def wake_at_ms(self) -> int | None:
        return soonest(self.booking.wake_at_ms, self._think_at_ms)

    def think_again(self, now_ms: int) -> list[Message]:
        """It has been granted. If its trick is to cancel, it may give that up and ask again."""
        may_cancel, self._may_cancel, grant = self._may_cancel, False, self.grant
        if not (
            may_cancel
            and grant
            and regrets(grant, self.trip.desired_ms, now_ms, self._channel.settings)
        ):
            return []
        return self.cancel(now_ms) + self.ask(now_ms, decide_by_ms=now_ms)

    def ask(
        self, now_ms: int, trip: Trip | None = None, *, decide_by_ms: int | None = None
    ) -> list[Message]:
        """Report, with new true times if `trip` is given. This voids any grant."""
        self.trip = trip or self.trip
        decide_by_ms = now_ms if self._closes_early else decide_by_ms
        self.claim, self._decide_by_ms, self._think_at_ms = None, decide_by_ms, None
        self._revisions_left = MAX_REVISIONS if self.strategy.listens else 0
        return [self._report(self._choose(now_ms), now_ms)]

    def cancel(self, now_ms: int) -> list[Message]:
        self._revisions_left, self._think_at_ms = 0, None
        return [self.booking.cancel(now_ms)]

    def done(self, now_ms: int) -> list[Message]:
        self._revisions_left, self._think_at_ms = 0, None
        return [self.booking.done(now_ms)]

    def blocked(self, now_ms: int) -> list[Message]:
        self._revisions_left, self._think_at_ms = 0, None
        return [self.booking.blocked(now_ms)]

    def receive(self, payload: bytes, now_ms: int) -> bool:
        """Take a payload from the vehicle's allocation topic. True if its answer has changed."""
        return self.booking.receive(payload, now_ms)

    def notice(self, now_ms: int) -> None:
        """The channel has heard a change. This can move `wake_at_ms`."""
        if self._revisions_left and self._think_at_ms is None and not self.booking.settled:
            self._think_at_ms = now_ms + self._rng.randint(*_REACTION_MS)

    def advance(self, now_ms: int) -> list[Message]:
        if self._think_at_ms is not None and self._think_at_ms <= now_ms:
            self._think_at_ms = None
            if self._may_revise(now_ms) and (claim := self._choose(now_ms)) != self.claim:
                self._revisions_left -= 1
                return [self._report(claim, now_ms)]
        return self.booking.advance(now_ms)

    def outcome(self, trip: Trip | None = None) -> Outcome:
        """How things stand, scored on `trip` if that is given."""
        trip, answer, grant = trip or self.trip, self.booking.answer, self.grant
        claim = self.claim or Claim(trip.earliest_ms, trip.desired_ms)
        outcome = Outcome(
            trip,
            self.strategy.name,
            *claim,
            revisions=max(0, self._reports - 1),
            intersection=self._channel.intersection,
        )
        if grant is None or grant.start is None:
            return outcome._replace(reason=(answer and answer.reason) or "unanswered")
        if grant.start < trip.earliest_ms:
            return outcome._replace(reason="unreachable")
        return outcome._replace(start_ms=grant.start, end_ms=grant.end, payment=grant.payment)

    def _may_revise(self, now_ms: int) -> bool:
        answer = self.booking.answer
        if answer is None:
            self.notice(now_ms)
            return False
        if answer.decide_at is None or answer.decide_at <= now_ms + _LAST_CALL_MS:
            return False
        # A rival's deadline can close this vehicle's round too. If not, its grant is news.
        closing = (waiting.closes_ms for waiting in self._channel.waiting.values())
        unit_ms = now_ms + self.booking.offset_ms
        return not any(abs(closes_ms - unit_ms) <= _LAST_CALL_MS for closes_ms in closing)

    def _choose(self, now_ms: int) -> Claim:
        channel = self._channel if self.strategy.listens else self._channel.unheard
        # A strategy sees what it overhears, and so all else, on the unit's clock.
        trip, claim, clock = self.trip, self.claim, self.booking.clock
        if offset_ms := 0 if clock is None else clock.offset_ms:
            trip = moved(trip, offset_ms)
            claim = claim and Claim(claim.earliest_ms + offset_ms, claim.desired_ms + offset_ms)
        try:
            view = View(trip, now_ms + offset_ms, claim, channel)
            earliest_ms, desired_ms = self.strategy.choose(view)
            return Claim(round(earliest_ms) - offset_ms, round(desired_ms) - offset_ms)
        except InputError:
            raise
        except Exception as error:
            raise RunError(
                f"the strategy {self.strategy.name!r} gave no claim for {self.trip.vehicle!r}: "
                f"{type(error).__name__}: {error}"
            ) from error

    def _report(self, claim: Claim, now_ms: int) -> Message:
        self.claim = claim
        self._reports += 1
        return self.booking.report(
            now_ms,
            claim.desired_ms,
            earliest_ms=claim.earliest_ms,
            movement=self.trip.movement,
            length_m=self.trip.length_m,
            speed_mps=self.trip.speed_mps,
            decide_by_ms=self._decide_by_ms,
            hold_ms=self.hold_ms,
            emergency=self.emergency,
            weight=self.weight,
        )


def tricks_of(strategy: Strategy, trip: Trip, channel: Channel, now_ms: int) -> Tricks | None:
    if strategy.tricks is None:
        return None
    try:
        tricks = strategy.tricks(View(trip, now_ms, None, channel.unheard))
        return Tricks(tricks.sooner_ms, tricks.closes_early, tricks.cancels, float(tricks.weight))
    except InputError:
        raise
    except Exception as error:
        raise RunError(
            f"the strategy {strategy.name!r} gave no tricks for {trip.vehicle!r}: "
            f"{type(error).__name__}: {error}"
        ) from error

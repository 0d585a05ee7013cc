"""A stream of honest vehicles, run again through the real unit with some of them lying.

Each run branches off the honest one just before a liar could speak, and ends once the liars know
their slots and what they pay. So a long stream costs no more for each lie.
"""

import dataclasses
import heapq
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from rsu.billing.ledger import Ledger
from rsu.errors import RunError
from rsu.protocol import Bill, Message
from rsu.protocol.booking import Booking
from rsu.protocol.times import on_grid
from rsu.scheduling import Plan, Policy, Round
from rsu.settings import Settings
from rsu.trips import Trip
from rsu.unit import Unit
from vehicle_agents.strategies.interface import regrets

# The name that `simulate` uses, so that one seed gives the same coins in both.
_INTERSECTION = "sim"
RETIMING_MS = 5000


class Tactic(NamedTuple):
    """How one vehicle departs from the truth.

    `earliest` is what it claims: its "true" one, its claimed "desired" time, or "now". `cancels`
    is as in `Tricks`.
    """

    kind: str
    shift_ms: int = 0
    earliest: str = "true"
    decide_now: bool = False
    delay_ms: int = 0
    cancels: bool = False
    weight: float = 1.0

    def __str__(self) -> str:
        def moved(ms: int) -> str:
            return f"{abs(ms) / 1000:g} s {'later' if ms > 0 else 'sooner'}"

        parts = {
            f"claims to want {moved(self.shift_ms)}": self.shift_ms,
            "claims that it cannot come early": self.earliest == "desired",
            "claims that it could come at once": self.earliest == "now",
            "sends `decide_by` now": self.decide_now,
            f"reports {moved(self.delay_ms)}": self.delay_ms,
            f"claims a weight of {self.weight:g}": self.weight != 1,
            "cancels to ask again": self.cancels,
        }
        return " and ".join(text for text, holds in parts.items() if holds) or "tells the truth"


TRUTH = Tactic("truth")


class End(NamedTuple):
    """`burden_s2` is true cost plus payment, and infinite with no slot within reach."""

    burden_s2: float
    start_ms: int = 0
    payment: float = 0.0
    cut: bool = False


class Moment(NamedTuple):
    """The honest run before the vehicle at `place` could speak, after `sent` reports."""

    place: int
    unit: Unit
    sent: int


_Event = tuple[int, int, Message]
"""When a report is sent, its vehicle's place in the stream, and the report."""


class Stream:
    """`trips` are in order of desired time. With `billed`, bills take the place of payments."""

    def __init__(
        self,
        policy: Policy,
        settings: Settings,
        trips: Sequence[Trip],
        ahead_ms: int,
        *,
        billed: bool,
    ) -> None:
        self._settings, self._trips, self._plan = settings, trips, policy.plan
        self._policy = dataclasses.replace(policy, plan=self._plan_once)
        self._plans: dict[object, Plan] = {}
        self._ahead_ms, self._billed = ahead_ms, billed
        self._events = [self._first(place, TRUTH)[1] for place in range(len(trips))]

    def moments(self, places: Iterable[int]) -> Iterator[Moment]:
        """For rising places in the stream. Each holds until the next is asked for."""
        unit = Unit(self._settings, [_INTERSECTION], policy=self._policy, journal=self._billed)
        sent = 0
        for place in places:
            while (event := self._events[sent])[0] < self._events[place][0] - RETIMING_MS:
                while (wake_ms := unit.wake_at_ms) is not None and wake_ms <= event[0]:
                    unit.advance(wake_ms)
                unit.receive(event[2], event[0])
                unit.take_changes()
                _check(unit, event[0])
                sent += 1
            self._plans.clear()
            yield Moment(place, unit, sent)

    def rerun(self, moment: Moment, *tactics: Tactic) -> list[End]:
        """The moment's vehicle plays the first tactic, and those after it the others."""
        plays = dict(enumerate(tactics, moment.place))
        firsts = {place: self._first(place, tactic) for place, tactic in plays.items()}
        bookings = {place: booking for place, (booking, _) in firsts.items()}
        honest = (self._events[i] for i in range(moment.sent, len(self._events)) if i not in plays)
        events = heapq.merge(honest, sorted(event for _, event in firsts.values()))
        bills = self._play(moment.unit.fork(), events, plays, bookings)
        return [self._end(place, bookings[place], bills.get(str(place))) for place in plays]

    def _plan_once(self, round_: Round) -> Plan:
        """A policy is pure, and a liar's runs have most of their rounds in common."""
        key = (
            tuple((request, request.weight) for request in round_.requests),
            round_.granted.slots(),
        )
        if key not in self._plans:
            self._plans[key] = self._plan(round_)
        return self._plans[key]

    def _play(
        self,
        unit: Unit,
        events: Iterator[_Event],
        plays: Mapping[int, Tactic],
        bookings: Mapping[int, Booking],
    ) -> dict[str, Bill]:
        places = {str(place): place for place in plays}
        ledger = Ledger(_INTERSECTION, unit, only=places) if self._billed else None
        may_cancel = {place for place, tactic in plays.items() if tactic.cancels}

        def step(now_ms: int, place: int | None, message: Message | None) -> None:
            if ledger is not None:
                answers = ledger.step(now_ms, message, str(place))
            else:
                answers = unit.advance(now_ms) if message is None else unit.receive(message, now_ms)
            _check(unit, now_ms)
            for answer in answers:
                if (liar := places.get(answer.topic.rpartition("/")[2])) is None:
                    continue
                (booking := bookings[liar]).receive(answer.payload, now_ms)
                if liar in may_cancel and (grant := booking.grant) is not None:
                    may_cancel.remove(liar)
                    if regrets(grant, self._true_times(liar)[1], now_ms, self._settings):
                        step(now_ms, liar, booking.cancel(now_ms))
                        again = plays[liar]._replace(decide_now=True)
                        step(now_ms, liar, self._report(liar, again, booking, now_ms))

        event, now_ms = next(events, None), 0
        while (ledger and ledger.unbilled) or not all(b.settled for b in bookings.values()):
            wake_ms = unit.wake_at_ms
            if event is not None and (wake_ms is None or event[0] < wake_ms):
                step(now_ms := event[0], *event[1:])
                event = next(events, None)
            elif wake_ms is not None:
                step(now_ms := wake_ms, None, None)
            else:
                break
        if ledger is None:
            return {}
        ledger.close(now_ms, whole=True)
        return {bill.vehicle: bill for bill, _ in ledger.take_bills()}

    def _end(self, place: int, booking: Booking, bill: Bill | None) -> End:
        (earliest_ms, desired_ms), grant = self._true_times(place), booking.grant
        if grant is None or grant.start is None or grant.start < earliest_ms:
            return End(math.inf)
        payment, cut = (grant.payment or 0.0, False) if bill is None else (bill.bill, bill.cut)
        return End(((grant.start - desired_ms) / 1000) ** 2 + payment, grant.start, payment, cut)

    def _true_times(self, place: int) -> tuple[int, int]:
        """On the grid, so that rounding is not taken for a gain."""
        trip, tick_ms = self._trips[place], self._settings.tick_ms
        earliest, desired = on_grid(trip.earliest_ms, trip.desired_ms, tick_ms)
        return earliest * tick_ms, desired * tick_ms

    def _first(self, place: int, tactic: Tactic) -> tuple[Booking, _Event]:
        booking = Booking(_INTERSECTION, str(place))
        now_ms = self._trips[place].desired_ms - self._ahead_ms + tactic.delay_ms
        return booking, (now_ms, place, self._report(place, tactic, booking, now_ms))

    def _report(self, place: int, tactic: Tactic, booking: Booking, now_ms: int) -> Message:
        trip, (earliest_ms, desired_ms) = self._trips[place], self._true_times(place)
        desired_ms += tactic.shift_ms
        earliest_ms = {"true": earliest_ms, "desired": desired_ms, "now": now_ms}[tactic.earliest]
        return booking.report(
            now_ms,
            desired_ms,
            earliest_ms=min(earliest_ms, desired_ms),
            movement=trip.movement,
            length_m=trip.length_m,
            speed_mps=trip.speed_mps,
            decide_by_ms=now_ms if tactic.decide_now else None,
            weight=tactic.weight,
        )


def _check(unit: Unit, now_ms: int) -> None:
    if faults := unit.take_faults():
        raise RunError(f"at {now_ms / 1000:g} s of the stream, {faults[0]}")

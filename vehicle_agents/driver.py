"""One trip of a fleet, from its first report until it has left the junction. No I/O."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

from rsu.protocol import Allocation, Message
from rsu.protocol.booking import RESEND_MS
from rsu.protocol.clock import MAX_DRIFT, UnitClock
from rsu.safety.road import Passage
from rsu.timers import soonest
from rsu.trips import BY_LAMP, Outcome, moved
from vehicle_agents.vehicle import Vehicle

# A vehicle gives up if it has no answer this long after its desired time, or after it has left.
PATIENCE_MS = 120_000
# It also gives up at a junction that stays closed for this long.
CLOSED_PATIENCE_MS = 600_000
STOP_MS = 2000


class Conduct(NamedTuple):
    """What a vehicle has, and does, beyond its trip.

    `own_ms` reads its steady clock at a time of the fleet's. One that `drives` listens until it is
    `stop_ms` from the line, crosses, and says `done`; any other ends with its grant. It stalls
    after the share `stall_at` of its crossing.
    """

    clock: UnitClock | None = None
    own_ms: Callable[[int], int] | None = None
    drives: bool = False
    emergency: bool = False
    hold_ms: int = 0
    stop_ms: int = STOP_MS
    no_show: bool = False
    late_ms: int = 0
    stall_ms: int = 0
    stall_at: float = 0.0


class Driver:
    """Send whatever a method returns, and call `advance` at `wake_at_ms`. Times are the fleet's.

    `outcome` is set once the trip has one, and `passage` as it enters on a slot. While its
    movement is closed, it asks every `retry_ms`.
    """

    def __init__(self, vehicle: Vehicle, conduct: Conduct, now_ms: int) -> None:
        self.vehicle, self.conduct, self.trip = vehicle, conduct, vehicle.trip
        self.stage: Literal["asking", "holding", "inside", "leaving", "over"] = "asking"
        self.outcome: Outcome | None = None
        self.passage: Passage | None = None
        self.wake_at_ms: int | None = None
        self.retry_ms = RESEND_MS
        vehicle.hold_ms, vehicle.emergency = conduct.hold_ms, conduct.emergency
        shift_ms = self._own(now_ms) - now_ms
        self._wish = vehicle.trip = moved(self.trip, shift_ms) if shift_ms else self.trip
        # On its own clock: when it next acts unasked, and when it was first told to wait.
        self._act_ms: int | None = None
        self._closed_ms: int | None = None
        self._held: tuple[Allocation, Outcome] | None = None
        self._left_ms = 0

    @property
    def told_to_wait(self) -> bool:
        return self.stage == "asking" and self._act_ms is not None

    def start(self, now_ms: int, *, late: bool = False) -> list[Message]:
        """One that is `late` has been held up, and its true times may have passed."""
        ask = self._ask_again if late else self.vehicle.ask
        return self._then(ask(self._own(now_ms)), now_ms)

    def enters_at_ms(self, now_ms: int) -> int | None:
        """When it will cross the line, if it holds a slot."""
        if self.stage != "holding" or self._act_ms is None:
            return None
        return self._act_ms + now_ms - self._own(now_ms)

    def ask_within(self, wait_ms: int, now_ms: int) -> None:
        """If it has been told to wait, it asks again no later than this."""
        if self.told_to_wait and self._act_ms is not None:
            self._act_ms = min(self._act_ms, self._own(now_ms) + wait_ms)
            self._then([], now_ms)

    def ride(self, now_ms: int, end_ms: int) -> list[Message]:
        """It has no slot, and crosses the line on a green. So it takes back its report."""
        outcome = self._scored(now_ms)
        shift_ms = outcome.trip.desired_ms - self.trip.desired_ms
        self.outcome = outcome._replace(
            start_ms=now_ms + shift_ms, end_ms=end_ms + shift_ms, payment=None, reason=BY_LAMP
        )
        self.stage, self._act_ms, self._left_ms = "leaving", None, self._own(now_ms)
        return self._then(self.vehicle.cancel(self._left_ms), now_ms)

    def notice(self, now_ms: int) -> None:
        self.vehicle.notice(self._own(now_ms))
        self._then([], now_ms)

    def receive(self, payload: bytes, now_ms: int) -> list[Message]:
        vehicle, own_ms = self.vehicle, self._own(now_ms)
        changed, answer, sent = vehicle.receive(payload, own_ms), vehicle.booking.answer, []
        if answer is None or answer.status == "pending" or not changed:
            pass
        elif self.stage == "asking":
            sent = self._take_decision(answer, own_ms, now_ms)
        elif self.stage == "holding":
            sent = self._take_news(answer, own_ms)
        elif self.stage == "leaving":
            self.stage = "over"
        return self._then(sent, now_ms)

    def advance(self, now_ms: int) -> list[Message]:
        vehicle, own_ms = self.vehicle, self._own(now_ms)
        if self._act_ms is not None and own_ms >= self._act_ms:
            self._act_ms = None
            return self._then(self._act(own_ms, now_ms), now_ms)
        since_ms = self._left_ms if self.stage == "leaving" else vehicle.trip.desired_ms
        if (
            self.stage != "inside"
            and own_ms > since_ms + PATIENCE_MS
            and not vehicle.booking.answer
        ):
            self.end(now_ms)
            return []
        return self._then(vehicle.advance(own_ms), now_ms)

    def end(self, now_ms: int) -> None:
        """Take things as they stand for its outcome."""
        self.stage = "over"
        self.outcome = self.outcome or self._scored(now_ms)

    def _take_decision(self, answer: Allocation, own_ms: int, now_ms: int) -> list[Message]:
        late_ms = own_ms - answer.start if answer.start is not None else 0
        if late_ms > 0 or answer.reason == "late":
            # Leave the next grant more time to arrive than this one took.
            return self._ask_again(own_ms, 2 * min(max(late_ms, 0), 5000) + 2000, at_once=True)
        if answer.reason == "lane_blocked":
            return self.vehicle.ask(own_ms)  # From the back of its lane.
        # A report goes stale if the unit is away for long, while the vehicle waits at the line.
        outdated = answer.reason == "stale" and self.conduct.clock is not None
        if outdated or answer.reason in ("closed", "revoked"):
            self._closed_ms = own_ms if self._closed_ms is None else self._closed_ms
            if own_ms < self._closed_ms + CLOSED_PATIENCE_MS:
                self._act_ms = own_ms + self.retry_ms * (answer.reason == "closed")
                return []
        if sent := self.vehicle.think_again(own_ms):
            return sent
        outcome = self.vehicle.outcome(self._wish)
        if self.conduct.drives and outcome.start_ms is not None and not self.conduct.no_show:
            self.stage, self._held = "holding", (answer, outcome)
            self._act_ms = outcome.start_ms + self.conduct.late_ms
        else:
            self.end(now_ms)
        return []

    def _take_news(self, answer: Allocation, own_ms: int) -> list[Message]:
        """One that cannot stop says nothing, since a newer message would give its ground away."""
        assert self._act_ms is not None
        if self._act_ms - own_ms < self.conduct.stop_ms:
            return []
        self.stage, self._held, self._act_ms = "asking", None, None
        return self._ask_again(own_ms)

    def _ask_again(self, own_ms: int, wait_ms: int = 0, *, at_once: bool = False) -> list[Message]:
        wish, clock = self._wish, self.conduct.clock
        if clock is not None:
            wait_ms = max(wait_ms, clock.lead_ms) + clock.round_trip_ms
        later = wish._replace(
            earliest_ms=max(wish.earliest_ms, own_ms + wait_ms),
            desired_ms=max(wish.desired_ms, own_ms + wait_ms),
        )
        return self.vehicle.ask(own_ms, later, decide_by_ms=own_ms if at_once else None)

    def _act(self, own_ms: int, now_ms: int) -> list[Message]:
        if self.stage == "asking":
            return self._ask_again(own_ms)
        assert self._held is not None
        conduct, grant = self.conduct, self._held[0]
        crossing_ms = (grant.end or 0) - (grant.start or 0) - grant.hold_ms
        if self.stage == "holding":
            self.stage, self.outcome = "inside", self._scored(now_ms)
            stalls_in_ms = round(conduct.stall_at * crossing_ms) + 1
            trouble_ms = now_ms + stalls_in_ms if conduct.stall_ms else None
            trouble_ms = now_ms if conduct.late_ms > conduct.hold_ms else trouble_ms
            self.passage = Passage(self.trip, now_ms, conduct.stop_ms, conduct.stall_ms, trouble_ms)
            # Its clock may be fast, and it must not say `done` while it is still inside.
            self._left_ms = own_ms + math.ceil((crossing_ms + conduct.stall_ms) * (1 + MAX_DRIFT))
            self._act_ms = own_ms + stalls_in_ms if conduct.stall_ms else self._left_ms
            return []
        if own_ms < self._left_ms:
            self._act_ms = self._left_ms
            return self.vehicle.blocked(own_ms)
        self.stage = "leaving"
        return self.vehicle.done(own_ms)

    def _scored(self, now_ms: int) -> Outcome:
        outcome = self.vehicle.outcome(self._wish) if self._held is None else self._held[1]
        booking, start_ms, end_ms = self.vehicle.booking, outcome.start_ms, outcome.end_ms
        if booking.clock is None:
            return outcome
        if self.conduct.own_ms is not None:  # In true time.
            trip, slot_ms = self.trip, now_ms - self._own(now_ms)
            if start_ms is not None and end_ms is not None:
                start_ms, end_ms = start_ms + slot_ms, end_ms + slot_ms
        else:  # Live, only the unit's time is there to go by.
            trip = moved(self.trip, booking.offset_ms)
            if start_ms is not None and booking.as_given is not None:
                start_ms, end_ms = booking.as_given.start, booking.as_given.end
        shift_ms = trip.desired_ms - self._wish.desired_ms
        return outcome._replace(
            trip=trip,
            reported_earliest_ms=outcome.reported_earliest_ms + shift_ms,
            reported_desired_ms=outcome.reported_desired_ms + shift_ms,
            start_ms=start_ms,
            end_ms=end_ms,
        )

    def _own(self, now_ms: int) -> int:
        return now_ms if self.conduct.own_ms is None else self.conduct.own_ms(now_ms)

    def _then(self, sent: list[Message], now_ms: int) -> list[Message]:
        wake_ms = soonest(self.vehicle.wake_at_ms, self._act_ms)
        if wake_ms is not None and self.conduct.own_ms is not None:
            # Its clock may be fast, so it looks at it a little before the time.
            wait_ms = max(wake_ms - self._own(now_ms), 0)
            wake_ms = now_ms + wait_ms - wait_ms // 500
        self.wake_at_ms = wake_ms
        return sent

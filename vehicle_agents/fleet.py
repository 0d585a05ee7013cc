"""Many vehicles as one state machine, with no I/O. Live and virtual runs drive the same one."""

import random
from collections import deque
from collections.abc import Callable, Iterable

from rsu.errors import InputError
from rsu.protocol import Message, parse_topic
from rsu.results import Tally
from rsu.timers import Timers, soonest
from rsu.trips import Outcome, Trip
from vehicle_agents.channel import Channel
from vehicle_agents.mix import ALL_HONEST, Mix
from vehicle_agents.strategies import Strategy
from vehicle_agents.traffic import AHEAD_MS
from vehicle_agents.vehicle import Vehicle

# A vehicle that has no answer this long after its desired time gives up.
PATIENCE_MS = 120_000

OnOutcome = Callable[[int, Outcome], None]
"""Told the time, and how a trip ended."""


class Fleet:
    """Each of `trips`, which come in order of desired time, reports `ahead_ms` before that time.

    A trip ends with a rejection other than `lane_blocked`, or with a grant that came before its
    start. One whose name is in use waits until that vehicle has crossed. `seq_from_ms` is the time
    from which `seq` counts.
    """

    def __init__(
        self,
        trips: Iterable[Trip],
        channel: Channel,
        on_outcome: OnOutcome | None = None,
        *,
        mix: Mix = ALL_HONEST,
        seed: int = 0,
        ahead_ms: int = AHEAD_MS,
        seq_from_ms: int | None = None,
    ) -> None:
        self.tally = Tally()
        self._trips = iter(trips)
        self._next = next(self._trips, None)
        self._channel, self._on_outcome, self._mix = channel, on_outcome, mix
        self._ahead_ms, self._seq_from_ms = ahead_ms, seq_from_ms
        self._mix_rng = random.Random(f"mix/{seed}")
        self._reaction_rng = random.Random(f"reactions/{seed}")
        # By name: the vehicles with no outcome yet, and the trips on which they are scored.
        self._asking: dict[str, tuple[Vehicle, Trip]] = {}
        self._listeners: dict[str, Vehicle] = {}
        # By name in use: the later trips that wait for it.
        self._in_use: dict[str, deque[tuple[Trip, Strategy]] | None] = {}
        self._queued = 0
        self._timers = Timers[str]()

    @property
    def finished(self) -> bool:
        return self._next is None and not self._asking and not self._queued

    @property
    def wake_at_ms(self) -> int | None:
        return soonest(self._timers.next_ms, self._next and self._next.desired_ms - self._ahead_ms)

    def overhear(self, message: Message, now_ms: int) -> None:
        """Take any message, for the vehicles that listen."""
        if self._channel.hear(message, now_ms):
            for vehicle in self._listeners.values():
                vehicle.notice(now_ms)
                self._timers.set(vehicle.trip.vehicle, vehicle.wake_at_ms)

    def receive(self, message: Message, now_ms: int) -> list[Message]:
        """Take any message, for the vehicle that it is to."""
        topic = parse_topic(message.topic)
        if topic is None or topic.kind != "allocation" or topic.vehicle not in self._asking:
            return []
        vehicle, trip = self._asking[topic.vehicle]
        vehicle.receive(message.payload, now_ms)
        sent, grant = [], vehicle.grant
        if grant is not None and grant.start is not None and grant.start < now_ms:
            # Leave the next grant more time to arrive than this one took.
            earliest_ms = now_ms + 2 * min(now_ms - grant.start, 5000) + 2000
            later = trip._replace(
                earliest_ms=max(trip.earliest_ms, earliest_ms),
                desired_ms=max(trip.desired_ms, earliest_ms),
            )
            sent = vehicle.ask(now_ms, later, decide_by_ms=now_ms)
        elif (answer := vehicle.booking.answer) is not None and answer.reason == "lane_blocked":
            sent = vehicle.ask(now_ms)  # From the back of its lane.
        if vehicle.booking.settled:
            self._finish(topic.vehicle, now_ms)
        else:
            self._timers.set(topic.vehicle, vehicle.wake_at_ms)
        return sent

    def advance(self, now_ms: int) -> list[Message]:
        sent = []
        for _, name in self._timers.take(now_ms):
            sent += self._wake(name, now_ms)
        while (trip := self._next) is not None and trip.desired_ms - self._ahead_ms <= now_ms:
            self._next = next(self._trips, None)
            if self._next is not None and self._next.desired_ms < trip.desired_ms:
                raise InputError(f"trips must be in order of desired time: see {trip.vehicle!r}")
            strategy = self._mix.pick(trip, self._mix_rng)
            if trip.vehicle in self._in_use:
                queue = self._in_use[trip.vehicle] = self._in_use[trip.vehicle] or deque()
                queue.append((trip, strategy))
                self._queued += 1
            else:
                self._in_use[trip.vehicle] = None
                sent += self._start(trip, strategy, now_ms)
        return sent

    def _start(self, trip: Trip, strategy: Strategy, now_ms: int) -> list[Message]:
        if self._seq_from_ms is None:
            self._seq_from_ms = now_ms
        seq = max(0, now_ms - self._seq_from_ms)
        vehicle = Vehicle(trip, strategy, self._channel, self._reaction_rng, seq=seq)
        self._asking[trip.vehicle] = (vehicle, trip)
        if strategy.listens:
            self._listeners[trip.vehicle] = vehicle
        sent = vehicle.ask(now_ms)
        self._timers.set(trip.vehicle, vehicle.wake_at_ms)
        return sent

    def _wake(self, name: str, now_ms: int) -> list[Message]:
        if name in self._asking:
            vehicle, trip = self._asking[name]
            if now_ms > trip.desired_ms + PATIENCE_MS and not vehicle.booking.answer:
                self._finish(name, now_ms)
                return []
            sent = vehicle.advance(now_ms)
            self._timers.set(name, vehicle.wake_at_ms)
            return sent
        if queue := self._in_use[name]:
            self._queued -= 1
            return self._start(*queue.popleft(), now_ms)
        del self._in_use[name]
        return []

    def _finish(self, name: str, now_ms: int) -> None:
        vehicle, trip = self._asking.pop(name)
        self._listeners.pop(name, None)
        outcome = vehicle.outcome(trip)
        crossed_ms = now_ms if outcome.end_ms is None else outcome.end_ms
        self._timers.set(name, max(now_ms, crossed_ms) + self._channel.settings.crossing_ms)
        self.tally.add(outcome)
        if self._on_outcome is not None:
            self._on_outcome(now_ms, outcome)

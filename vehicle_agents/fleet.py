"""Many vehicles as one state machine, with no I/O. Live and virtual runs drive the same one."""

import heapq
import itertools
import random
from collections import deque
from collections.abc import Callable, Iterable

from rsu.errors import InputError
from rsu.protocol import Message, parse_topic
from rsu.results import Tally
from rsu.safety.road import Passage
from rsu.timers import Timers, soonest
from rsu.trips import Outcome, Trip
from vehicle_agents.billed import Billed
from vehicle_agents.channel import Channel
from vehicle_agents.driver import Conduct, Driver
from vehicle_agents.mix import ALL_HONEST, Mix
from vehicle_agents.strategies import Strategy, Tricks
from vehicle_agents.strategies.interface import MAX_SOONER_MS
from vehicle_agents.traffic import AHEAD_MS
from vehicle_agents.vehicle import Vehicle, tricks_of

_PLAIN = Conduct()
_Player = tuple[Trip, Strategy, Tricks | None]

OnOutcome = Callable[[int, Outcome], None]
"""Told the time, and how a trip ended."""


class Fleet:
    """Each of `trips`, which come in order of desired time, reports `ahead_ms` before that time,
    or sooner if that is its trick.

    A vehicle asks again if it is told to wait, or its grant comes too late. A trip whose name is in
    use waits until that vehicle has crossed. `seq_from_ms` is the time from which `seq` counts.
    `equip` gives each vehicle its conduct as it sets out, and `on_passage` is told as it enters.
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
        equip: Callable[[Trip, int], Conduct] | None = None,
        on_passage: Callable[[Passage, int], None] = lambda passage, seq: None,
        billed: Billed | None = None,
    ) -> None:
        self.tally, self.emergencies = Tally(channel.settings.layout), Tally()
        self._equip, self._on_passage, self._billed = equip, on_passage, billed
        self._trips = iter(trips)
        self._next = next(self._trips, None)
        self._channel, self._on_outcome, self._mix = channel, on_outcome, mix
        self._ahead_ms, self._seq_from_ms = ahead_ms, seq_from_ms
        self._mix_rng = random.Random(f"mix/{seed}")
        self._reaction_rng = random.Random(f"reactions/{seed}")
        # By name: the vehicles under way, those with no outcome yet, and those with no grant.
        self._drivers: dict[str, Driver] = {}
        self._unscored: dict[str, None] = {}
        self._asking: set[str] = set()
        self._listeners: dict[str, Driver] = {}
        # By name in use: the later trips that wait for it.
        self._in_use: dict[str, deque[_Player] | None] = {}
        self._queued = 0
        self._timers = Timers[str]()
        # A heap of the next trips, by when they set out.
        self._coming: list[tuple[int, int, _Player]] = []
        self._numbers = itertools.count()
        self._look_ahead()

    @property
    def all_answered(self) -> bool:
        return not self._coming and not self._asking and not self._queued

    @property
    def finished(self) -> bool:
        return self.all_answered and not self._drivers

    @property
    def wake_at_ms(self) -> int | None:
        return soonest(self._timers.next_ms, self._coming[0][0] if self._coming else None)

    def overhear(self, message: Message, now_ms: int, offset_ms: int = 0) -> None:
        """Take any message, for the vehicles that listen. The unit's clock is `offset_ms` ahead."""
        if self._channel.hear(message, now_ms + offset_ms):
            for name, driver in self._listeners.items():
                driver.notice(now_ms)
                self._timers.set(name, driver.wake_at_ms)

    def receive(self, message: Message, now_ms: int) -> list[Message]:
        """Take any message, for the vehicle that it is to."""
        topic = parse_topic(message.topic)
        if topic is None or topic.kind != "allocation" or topic.vehicle not in self._drivers:
            return []
        driver = self._drivers[topic.vehicle]
        return self._follow(driver, driver.receive(message.payload, now_ms), now_ms)

    def cancel(self, now_ms: int) -> list[Message]:
        """The last word of every vehicle under way, for a fleet that is about to vanish."""
        return [sent for driver in self._drivers.values() for sent in driver.vehicle.cancel(now_ms)]

    def close(self, now_ms: int) -> None:
        """End the trips that hold a grant, as if they had crossed."""
        for driver in [d for d in self._drivers.values() if d.stage == "holding"]:
            driver.end(now_ms)
            self._follow(driver, [], now_ms)

    def advance(self, now_ms: int) -> list[Message]:
        sent = []
        for _, name in self._timers.take(now_ms):
            sent += self._wake(name, now_ms)
        while self._coming and self._coming[0][0] <= now_ms:
            player = heapq.heappop(self._coming)[2]
            trip = player[0]
            self._look_ahead()
            if trip.vehicle in self._in_use:
                queue = self._in_use[trip.vehicle] = self._in_use[trip.vehicle] or deque()
                queue.append(player)
                self._queued += 1
            else:
                self._in_use[trip.vehicle] = None
                sent += self._start(*player, now_ms)
        return sent

    def _look_ahead(self) -> None:
        """Read trips until none that is unread can be the next to set out."""
        while (trip := self._next) is not None:
            usual_ms = trip.desired_ms - self._ahead_ms
            if self._coming and self._coming[0][0] <= usual_ms - MAX_SOONER_MS:
                return
            self._next = next(self._trips, None)
            if self._next is not None and self._next.desired_ms < trip.desired_ms:
                raise InputError(f"trips must be in order of desired time: see {trip.vehicle!r}")
            strategy = self._pick(trip)
            if (tricks := tricks_of(strategy, trip, self._channel, usual_ms)) is not None:
                # A little within the horizon, since its clock may be off.
                room_ms = self._channel.settings.horizon_ms - self._ahead_ms - 1000
                usual_ms -= max(0, min(tricks.sooner_ms, room_ms))
            heapq.heappush(self._coming, (usual_ms, next(self._numbers), (trip, strategy, tricks)))

    def _pick(self, trip: Trip) -> Strategy:
        return self._mix.pick(trip, self._mix_rng)

    def _start(
        self, trip: Trip, strategy: Strategy, tricks: Tricks | None, now_ms: int
    ) -> list[Message]:
        return self._report(trip, strategy, tricks, now_ms, late=False)

    def _report(
        self, trip: Trip, strategy: Strategy, tricks: Tricks | None, now_ms: int, *, late: bool
    ) -> list[Message]:
        if self._seq_from_ms is None:
            self._seq_from_ms = now_ms
        seq = max(0, now_ms - self._seq_from_ms)
        conduct = _PLAIN if self._equip is None else self._equip(trip, now_ms)
        vehicle = Vehicle(
            trip,
            strategy,
            self._channel,
            self._reaction_rng,
            seq=seq,
            clock=conduct.clock,
            tricks=tricks,
        )
        driver = self._drivers[trip.vehicle] = Driver(vehicle, conduct, now_ms)
        self._unscored[trip.vehicle] = None
        return self._follow(driver, driver.start(now_ms, late=late), now_ms)

    def _wake(self, name: str, now_ms: int) -> list[Message]:
        if (driver := self._drivers.get(name)) is not None:
            return self._follow(driver, driver.advance(now_ms), now_ms)
        if queue := self._in_use[name]:
            self._queued -= 1
            return self._start(*queue.popleft(), now_ms)
        del self._in_use[name]
        return []

    def _follow(self, driver: Driver, sent: list[Message], now_ms: int) -> list[Message]:
        name, outcome = driver.trip.vehicle, driver.outcome
        if driver.stage == "asking":
            self._asking.add(name)
            if driver.vehicle.strategy.listens:
                self._listeners[name] = driver
        else:
            self._asking.discard(name)
            self._listeners.pop(name, None)
        if outcome is not None and name in self._unscored:
            del self._unscored[name]
            if driver.passage is not None:
                self._on_passage(driver.passage, driver.vehicle.booking.seq)
            self._score(outcome, now_ms, emergency=driver.conduct.emergency)
        if driver.stage != "over":
            self._timers.set(name, driver.wake_at_ms)
            return sent
        del self._drivers[name]
        crossed_ms = now_ms if outcome is None or driver.passage else outcome.end_ms or now_ms
        self._timers.set(name, max(now_ms, crossed_ms) + self._channel.settings.crossing_ms)
        return sent

    def _score(self, outcome: Outcome, now_ms: int, *, emergency: bool) -> None:
        self.tally.add(outcome)
        if emergency:
            self.emergencies.add(outcome)
        if self._billed is not None:
            self._billed.take(outcome, emergency=emergency)
        if self._on_outcome is not None:
            self._on_outcome(now_ms, outcome)

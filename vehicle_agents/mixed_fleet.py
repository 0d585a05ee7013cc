"""A fleet among lights: with people on foot, and with cars that cannot report. No I/O."""

import itertools
import random
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from rsu.errors import InputError
from rsu.protocol import Message, PayloadError, encode
from rsu.protocol.booking import RESEND_MS
from rsu.protocol.codec import decode_aspects
from rsu.protocol.lights import Aspects, Green
from rsu.protocol.topics import detection_topic, heads_topic
from rsu.safety.road import Passage
from rsu.settings import is_named
from rsu.timers import soonest
from rsu.trips import BY_LAMP, PEDESTRIAN, UNCONNECTED, Outcome, Trip
from vehicle_agents.channel import Channel
from vehicle_agents.driver import CLOSED_PATIENCE_MS, STOP_MS, Driver
from vehicle_agents.fleet import Fleet, OnOutcome
from vehicle_agents.mix import ALL_HONEST, Mix
from vehicle_agents.strategies import HONEST, Strategy, Tricks
from vehicle_agents.street import APPROACH_MPS, RANGE_M, Street, User
from vehicle_agents.traffic import AHEAD_MS, is_on_foot

DETECT_EVERY_MS = 600
NO_GREEN = "no_green"

# Only so many at the front of a lane ask. A hold is booked behind every slot, so a long queue
# that all had slots would keep everybody else waiting until it was gone.
_ASKING_WITH_GREENS, _ASKING_WITH_WALKS = 8, 32
# One that has no hope of a slot asks just often enough to keep its place in the lane.
_KEEP_PLACE_MS = 6000
# By then the lights have gone to red, and hold nothing.
_REST_AFTER_MS = 60_000
_IN_RANGE_MS = round(1000 * RANGE_M / APPROACH_MPS)
_ON_FOOT, _UNCONNECTED = Strategy(PEDESTRIAN, HONEST.choose), Strategy(UNCONNECTED, HONEST.choose)


class _Radio(NamedTuple):
    """Of a connected vehicle that has yet to report, and will not before `asks_ms`."""

    strategy: Strategy
    tricks: Tricks | None
    asks_ms: int


class MixedFleet(Fleet):
    """A trip on a crossing is a pedestrian, and `mix` says which others are connected. Those
    whose names match a glob in `emergency` always are.

    A connected vehicle asks for a slot once all ahead of it in its lane have asked or crossed.
    While it has none, it goes by its lamp like anybody else. Where all are connected, only
    crossings need lamps, and detectors ignore vehicles.

    The fleet plays the junction's detectors, as `detector`, and its lamps: give `see` what the
    controller says on `heads`. If it `rests`, its detectors fall silent while the junction has long
    been empty.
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
        detector: str = "sim",
        emergency: Sequence[str] = (),
        rests: bool = False,
        **others: Any,
    ) -> None:
        mix.check(channel.settings.layout)
        self._street, self._emergency = Street(channel.separation), emergency
        self._street.sees_vehicles = mix.connected < 1
        self._heads_topic = heads_topic(channel.intersection)
        self.detection_topic = detection_topic(channel.intersection, detector)
        self._connected_rng = random.Random(f"connected/{seed}")
        # It sets out in time for the detectors, however late it reports.
        self._quiet_ms = max(_IN_RANGE_MS - ahead_ms, 0)
        self._users: dict[str, User] = {}
        self._radios: dict[str, _Radio] = {}
        self._rests, self._busy_ms = rests, 0
        self._aspects: Aspects | None = None
        self._detect_ms: int | None = None
        self._move_ms: int | None = None
        ahead_ms += self._quiet_ms
        super().__init__(
            trips, channel, on_outcome, mix=mix, seed=seed, ahead_ms=ahead_ms, **others
        )

    @property
    def all_answered(self) -> bool:
        return super().all_answered and self._street.empty

    @property
    def dark(self) -> bool:
        """Whether the lamps have yet to hear of a controller."""
        return self._aspects is None

    @property
    def detecting(self) -> bool:
        return self._detect_ms is not None

    @property
    def wake_at_ms(self) -> int | None:
        return soonest(super().wake_at_ms, self._detect_ms, self._move_ms)

    def see(self, message: Message, now_ms: int, offset_ms: int = 0) -> None:
        """Take any message, for the lamps. The unit's clock is `offset_ms` ahead."""
        if message.topic != self._heads_topic:
            return
        try:
            aspects = decode_aspects(message.payload)
        except PayloadError:
            return
        if self._aspects is None or aspects.heads != self._aspects.heads:
            self._aspects, self._move_ms, greens = aspects, now_ms, aspects.heads
            if offset_ms:
                greens = {
                    head: tuple(_earlier(green, offset_ms) for green in its)
                    for head, its in greens.items()
                }
            self._street.light(greens)

    def advance(self, now_ms: int) -> list[Message]:
        sent = self._move(now_ms) if self._move_ms is not None and self._move_ms <= now_ms else []
        sent += super().advance(now_ms)
        if self._detect_ms is not None and self._detect_ms <= now_ms:
            for lane, queue in self._street.lanes.items():
                if queue:
                    self._give_up(lane, now_ms)
                    sent += self._let_ask(lane, now_ms)
            sent.append(Message(self.detection_topic, encode(self._street.detect(now_ms))))
            self._busy_ms = self._busy_ms if self._street.empty else now_ms
            rests = self._rests and now_ms > self._busy_ms + _REST_AFTER_MS
            self._detect_ms = None if rests else now_ms + DETECT_EVERY_MS
        return sent

    def _pick(self, trip: Trip) -> Strategy:
        if is_on_foot(trip, self._channel.settings.layout):
            return _ON_FOOT
        # The same draws for every vehicle, so that a greater share only connects more of them.
        drawn, named = self._connected_rng.random(), trip.strategy == UNCONNECTED
        strategy = super()._pick(trip._replace(strategy=None) if named else trip)
        connected = drawn < self._mix.connected or is_named(trip.vehicle, self._emergency)
        return strategy if connected and not named else _UNCONNECTED

    def _start(
        self, trip: Trip, strategy: Strategy, tricks: Tricks | None, now_ms: int
    ) -> list[Message]:
        street, name = self._street, trip.vehicle
        connected = strategy is not _ON_FOOT and strategy is not _UNCONNECTED
        try:
            body = street.sight.body(trip)
            if (lane := self._channel.separation.lanes[body.movement]) is None:
                raise InputError("its movement has no lane")
        except InputError as error:
            if connected:  # That is for the unit to answer.
                return super()._start(trip, strategy, tricks, now_ms)
            raise InputError(f"{name!r} cannot go by the lights: {error}") from None
        street.sees_vehicles |= strategy is _UNCONNECTED
        self._users[name] = street.join(trip, body, lane)
        if connected:
            self._radios[name] = _Radio(strategy, tricks, now_ms + self._quiet_ms)
        self._detect_ms = now_ms if self._detect_ms is None else self._detect_ms
        self._move_ms = self._busy_ms = now_ms
        return self._let_ask(lane, now_ms)

    def _front(self, lane: str) -> list[User]:
        most = _ASKING_WITH_GREENS if self._street.sees_vehicles else _ASKING_WITH_WALKS
        return list(itertools.islice(self._street.lanes[lane], most))

    def _let_ask(self, lane: str, now_ms: int) -> list[Message]:
        sent = []
        for user in self._front(lane):
            if (name := user.trip.vehicle) in self._drivers:
                continue
            if (radio := self._radios.get(name)) is None or radio.asks_ms > now_ms:
                break
            del self._radios[name]
            late = radio.asks_ms < now_ms
            sent += self._report(user.trip, radio.strategy, radio.tricks, now_ms, late=late)
            self._drivers[name].retry_ms = _KEEP_PLACE_MS
        if not self._street.is_green(lane, now_ms):
            self._hurry(lane, RESEND_MS, now_ms)
        return sent

    def _hurry(self, lane: str, wait_ms: int, now_ms: int) -> None:
        """Of those that were told to wait, only the first can get a slot."""
        for user in self._front(lane):
            if (driver := self._drivers.get(user.trip.vehicle)) is None:
                return
            if driver.told_to_wait:
                driver.ask_within(wait_ms, now_ms)
                self._timers.set(user.trip.vehicle, driver.wake_at_ms)
                return

    def _follow(self, driver: Driver, sent: list[Message], now_ms: int) -> list[Message]:
        if (user := self._users.get(driver.trip.vehicle)) is not None:
            slot_ms = driver.enters_at_ms(now_ms)
            if driver.passage is not None:
                self._street.enter_on_slot(user, now_ms, driver.passage.stall_ms)
            elif driver.stage == "over":
                self._street.lanes[user.lane].remove(user)
            if driver.outcome is not None:
                del self._users[user.trip.vehicle]
            if driver.outcome is not None or (slot_ms is None) != (user.slot_ms is None):
                self._move_ms = now_ms
            granted, user.slot_ms = user.slot_ms is None and slot_ms is not None, slot_ms
            if granted:
                self._hurry(user.lane, 0, now_ms)
        return super()._follow(driver, sent, now_ms)

    def _move(self, now_ms: int) -> list[Message]:
        sent, street = [], self._street
        for user in street.move(now_ms):
            trip, name = user.trip, user.trip.vehicle
            end_ms = now_ms + street.sight.across_ms(user.body)
            truly = trip._replace(speed_mps=user.body.speed_mps or None)
            self._on_passage(Passage(truly, now_ms, STOP_MS), -1)
            if (driver := self._drivers.get(name)) is None:
                self._end(user, now_ms, start_ms=now_ms, end_ms=end_ms, reason=BY_LAMP)
            else:
                del self._users[name]
                sent += self._follow(driver, driver.ride(now_ms, end_ms), now_ms)
        self._move_ms = street.wake_at_ms
        return sent

    def _give_up(self, lane: str, now_ms: int) -> None:
        """Nobody waits for ever at a lamp that stays red."""
        queue, moved_ms = self._street.lanes[lane], self._street.entered_ms[lane]
        while (
            queue
            and now_ms > max(queue[0].trip.desired_ms, moved_ms) + CLOSED_PATIENCE_MS
            and queue[0].trip.vehicle not in self._drivers
        ):
            self._end(queue.popleft(), now_ms, reason=NO_GREEN)

    def _end(self, user: User, now_ms: int, **how: Any) -> None:
        """Of one that never reported."""
        trip, name = user.trip, user.trip.vehicle
        del self._users[name]
        strategy = PEDESTRIAN if self._street.sight.on_foot(user.body) else UNCONNECTED
        if (radio := self._radios.pop(name, None)) is not None:
            strategy = radio.strategy.name
        outcome = Outcome(
            trip,
            strategy,
            trip.earliest_ms,
            trip.desired_ms,
            intersection=self._channel.intersection,
            **how,
        )
        urgent = radio is not None and is_named(name, self._emergency)
        self._score(outcome, now_ms, emergency=urgent)
        self._timers.set(name, now_ms + self._channel.settings.crossing_ms)


def _earlier(green: Green, by_ms: int) -> Green:
    return Green(green.start - by_ms, green.green_until - by_ms, green.amber_until - by_ms)

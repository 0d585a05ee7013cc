"""What the vehicles at one junction have in common: its site, the air, and what they overhear."""

import random
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Protocol

from rsu.protocol import Message, parse_topic
from rsu.sumo.judges import GrantBook
from rsu.sumo.zones import Site
from rsu.trips import Outcome, Trip
from vehicle_agents.channel import Channel
from vehicle_agents.strategies import Strategy
from vehicle_agents.vehicle import Vehicle


class Air(Protocol):
    """The way to a unit: a `Network`, or a broker."""

    def send(self, messages: Iterable[Message], now_ms: int) -> None: ...

    def advance(self, now_ms: int) -> list[Message]: ...


class Radio:
    """Carries each vehicle's messages until it has left and its last one is answered.

    Times are the unit's. `counts` says how often vehicles asked again, by cause.
    """

    def __init__(self, site: Site, air: Air, channel: Channel, seed: int) -> None:
        self.site, self.channel = site, channel
        self.on_outcome: list[Callable[[int, Outcome], None]] = []
        self.grants = GrantBook()
        self.counts: Counter[str] = Counter()
        self.now_ms = 0
        self._air = air
        self._rng = random.Random(f"reactions/{seed}/{site.junction.id}")
        self._vehicles: dict[str, Vehicle] = {}
        self._left: set[str] = set()
        self._asked_ms: dict[str, int] = {}
        self._round_trip_ms = self._spread_ms = 0.0

    @property
    def answer_time_s(self) -> float:
        """How long to allow for an answer, from how long they have lately taken."""
        return (self._round_trip_ms + 2 * self._spread_ms) / 1000

    def join(self, trip: Trip, strategy: Strategy, owner: str) -> Vehicle:
        """`owner` is the name in SUMO. One that comes round again soon goes by another name."""
        while trip.vehicle in self._vehicles:
            trip = trip._replace(vehicle=f"{trip.vehicle[-120:]}'")
        vehicle = Vehicle(trip, strategy, self.channel, self._rng, seq=max(0, self.now_ms))
        self._vehicles[trip.vehicle] = vehicle
        self.grants.register(owner, trip.vehicle)
        return vehicle

    def leave(self, vehicle: Vehicle, *, crossed: bool) -> None:
        self._left.add(vehicle.trip.vehicle)
        self.send(vehicle, (vehicle.done if crossed else vehicle.cancel)(self.now_ms))

    def send(self, vehicle: Vehicle, messages: list[Message]) -> None:
        """Send a new message of the vehicle's, and take what comes back at once."""
        self._asked_ms[vehicle.trip.vehicle] = self.now_ms
        self._transmit(messages)
        self._listen()

    def advance(self, now_ms: int) -> None:
        self.now_ms = now_ms
        self._listen()
        for vehicle in list(self._vehicles.values()):
            if (wake_ms := vehicle.wake_at_ms) is not None and wake_ms <= now_ms:
                self._transmit(vehicle.advance(now_ms))
                self._listen()

    def _transmit(self, messages: list[Message]) -> None:
        for message in messages:
            self.grants.see(message)
        self._air.send(messages, self.now_ms)

    def _listen(self) -> None:
        for message in self._air.advance(self.now_ms):
            if self.channel.hear(message, self.now_ms):
                for listener in self._vehicles.values():
                    listener.notice(self.now_ms)
            topic = parse_topic(message.topic)
            if topic is None or topic.kind != "allocation" or topic.vehicle not in self._vehicles:
                continue
            self.grants.see(message)
            name, vehicle = topic.vehicle, self._vehicles[topic.vehicle]
            if vehicle.receive(message.payload, self.now_ms) and name in self._asked_ms:
                error_ms = self.now_ms - self._asked_ms.pop(name) - self._round_trip_ms
                self._round_trip_ms += error_ms / 16
                self._spread_ms += (abs(error_ms) - self._spread_ms) / 16
            if name in self._left and vehicle.booking.settled:
                self._left.remove(name)
                del self._vehicles[name]
                self.grants.forget(name)

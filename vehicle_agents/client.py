"""The client library: one vehicle, over MQTT."""

import asyncio
import contextlib
import random
import time
from collections.abc import Callable
from typing import NamedTuple, Self

from rsu.errors import InputError, RunError
from rsu.mqtt.endpoint import Endpoint
from rsu.protocol import Encoding, Message, allocation_topic, check_name
from rsu.scheduling import Policy
from rsu.trips import Trip
from vehicle_agents.session import STATUS_WAIT_S, Session, open_channel_topics, open_session
from vehicle_agents.strategies import HONEST, Strategy
from vehicle_agents.vehicle import Vehicle

# A smaller offset cannot be told from the time that a status takes to arrive.
_SAME_CLOCK_MS = 20
_RELEASE_WAIT_S = 10.0
_MAX_MOVEMENT_CHARS = 128


class Slot(NamedTuple):
    """When to cross, on the vehicle's own clock. `payment` is set under `vcg`."""

    start_ms: int
    end_ms: int
    payment: float | None = None


class Rejected(RunError):
    """The vehicle has no slot, and must not enter. `reason` is the protocol's stable code."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(f"{reason}: {detail}")
        self.reason = reason
        self.detail = detail


class Client:
    """`async with Client(url, intersection, vehicle) as car`, then `await car.request(...)`.

    Times are milliseconds on `clock`, which gives seconds. The client converts to and from the
    unit's clock, reconnects, and resends until it is answered. Make one call at a time.
    `policy` is for a strategy that plays against a policy that is not built in.
    """

    def __init__(
        self,
        broker: str | Endpoint,
        intersection: str,
        vehicle: str,
        *,
        strategy: Strategy = HONEST,
        policy: Policy | None = None,
        encoding: Encoding = "msgpack",
        clock: Callable[[], float] = time.time,
        wait_s: float = STATUS_WAIT_S,
    ) -> None:
        self._endpoint = Endpoint.parse(broker) if isinstance(broker, str) else broker
        self._intersection = check_name(intersection, "intersection")
        self._name = check_name(vehicle, "vehicle's name")
        self._strategy, self._policy, self._clock, self._wait_s = strategy, policy, clock, wait_s
        self._encoding: Encoding = encoding
        self._topic = allocation_topic(intersection, vehicle)
        self._stack = contextlib.AsyncExitStack()
        self._open: tuple[Session, Vehicle] | None = None

    async def __aenter__(self) -> Self:
        listens = self._strategy.listens
        session = await self._stack.enter_async_context(
            open_session(
                self._endpoint,
                self._intersection,
                open_channel_topics(self._intersection) if listens else [self._topic],
                policy=self._policy,
                wait_s=self._wait_s,
            )
        )
        vehicle = Vehicle(
            Trip(self._name, 0, 0),
            self._strategy,
            session.channel,
            random.Random(),
            seq=max(0, session.now_ms()),
            encoding=self._encoding,
        )
        self._open = (session, vehicle)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._open = None
        await self._stack.aclose()

    def now_ms(self) -> int:
        """The vehicle's own clock."""
        return round(self._clock() * 1000)

    async def request(
        self,
        desired_ms: float,
        *,
        earliest_ms: float | None = None,
        movement: str | None = None,
        length_m: float | None = None,
        speed_mps: float | None = None,
        decide_by_ms: float | None = None,
    ) -> Slot:
        """Report, and wait for the slot. Any earlier slot is void from now. Raises Rejected."""
        session, vehicle = self._parts()
        if movement is not None and len(movement) > _MAX_MOVEMENT_CHARS:
            raise InputError(f"a movement's name has at most {_MAX_MOVEMENT_CHARS} characters")
        offset_ms = session.now_ms() - self.now_ms()
        offset_ms = 0 if abs(offset_ms) <= _SAME_CLOCK_MS else offset_ms

        def on_unit_clock(time_ms: float) -> int:
            if not abs(time_ms) < 2**53:
                raise InputError(f"{time_ms} is not a time in milliseconds")
            return int(-(-time_ms // 1)) + offset_ms

        trip = Trip(
            self._name,
            on_unit_clock(desired_ms if earliest_ms is None else earliest_ms),
            on_unit_clock(desired_ms),
            movement,
            length_m=length_m,
            speed_mps=speed_mps,
        )
        decide_by = None if decide_by_ms is None else on_unit_clock(decide_by_ms)
        await self._catch_up()
        await self._settle(vehicle.ask(session.now_ms(), trip, decide_by_ms=decide_by))
        answer = vehicle.booking.answer
        assert answer is not None
        if answer.status != "granted" or answer.start is None or answer.end is None:
            raise Rejected(answer.reason or "rejected", answer.detail or "the unit gave no cause")
        if answer.start < session.now_ms():
            raise Rejected("late", "the grant arrived after its slot had started; ask again")
        return Slot(answer.start - offset_ms, answer.end - offset_ms, answer.payment)

    async def wait_until(self, time_ms: float) -> None:
        await asyncio.sleep(max(0.0, time_ms - self.now_ms()) / 1000)

    async def cancel(self) -> None:
        """Give up the slot or the waiting report."""
        session, vehicle = self._parts()
        await self._release(vehicle.cancel(session.now_ms()))

    async def done(self) -> None:
        """Say that the vehicle has left the junction."""
        session, vehicle = self._parts()
        await self._release(vehicle.done(session.now_ms()))

    def _parts(self) -> tuple[Session, Vehicle]:
        if self._open is None:
            raise InputError("the client is not connected: use it in `async with`")
        return self._open

    async def _release(self, messages: list[Message]) -> None:
        # A slot that the unit does not hear of again passes unused, so this need not wait for ever.
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_RELEASE_WAIT_S):
                await self._settle(messages)

    async def _catch_up(self) -> None:
        session, _ = self._parts()
        while (message := await session.receive(session.now_ms())) is not None:
            self._take(message)

    async def _settle(self, messages: list[Message]) -> None:
        session, vehicle = self._parts()
        session.send(messages)
        while not vehicle.booking.settled:
            if (message := await session.receive(vehicle.wake_at_ms)) is not None:
                self._take(message)
            session.send(vehicle.advance(session.now_ms()))

    def _take(self, message: Message) -> None:
        session, vehicle = self._parts()
        now_ms = session.now_ms()
        if self._strategy.listens and session.channel.hear(message, now_ms):
            vehicle.notice(now_ms)
        if message.topic == self._topic:
            vehicle.receive(message.payload, now_ms)

"""The client library: one vehicle, over MQTT."""

import asyncio
import contextlib
import logging
import math
import random
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

from rsu.errors import InputError, RunError
from rsu.mqtt.endpoint import Endpoint
from rsu.protocol import Allocation, Encoding, Message, allocation_topic, check_name
from rsu.protocol.booking import UNUSABLE
from rsu.protocol.clock import OwnClock
from rsu.protocol.messages import MAX_HOLD_MS
from rsu.scheduling import Policy
from rsu.timers import soonest
from rsu.trips import Trip
from vehicle_agents.session import STATUS_WAIT_S, Session, open_channel_topics, open_session
from vehicle_agents.strategies import HONEST, Strategy
from vehicle_agents.vehicle import Vehicle

_RELEASE_WAIT_S = 10.0
# A slot that the caller never got is cancelled after this long. A new request before then is a
# revision, and keeps the vehicle's place.
_UNCLAIMED_MS = 1000
_MAX_MOVEMENT_CHARS = 128
_UNBOUNDED = "the unit of %r ignores probes, so slots rest on its status and their error is unknown"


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


class Revoked(Rejected):
    """The slot is lost: `revoked` by the unit, or `superseded` by another client under this name.

    Stop if you can, and then ask again. If you cannot, send nothing until you have crossed: after a
    revocation the ground stays yours until your next message.
    """


@dataclass
class _Held:
    """A slot that the caller was given. `raised` says that `wait_until` has told of its loss."""

    end_ms: int
    loss: Revoked | None = None
    raised: bool = False


class Client:
    """`async with Client(url, intersection, vehicle) as car`, then `await car.request(...)`.

    Times are milliseconds on `clock`, which gives seconds. The client converts to and from the
    unit's clock, reconnects, and resends until it is answered. Make one call at a time, beside
    `revoked`. `policy` is for a strategy that plays against a policy that is not built in.

    Against a unit that ignores probes, a slot rests on its status, and a warning is logged.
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
        self._pump: asyncio.Task[None] | None = None
        self._news = asyncio.Event()
        self._held: _Held | None = None
        self._cancel_at_ms: int | None = None
        self._blocked = False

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
            clock=session.clock,
        )
        self._open = (session, vehicle)
        self._own = OwnClock(lambda: 1000 * self._clock(), session.now_ms)
        self._pump = asyncio.create_task(self._listen(session, vehicle))
        self._pump.add_done_callback(lambda _: self._news.set())
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._open is not None and self._cancel_at_ms is not None:
            session, vehicle = self._open
            session.send(vehicle.cancel(session.now_ms()))
        self._open = self._held = self._cancel_at_ms = None
        if (pump := self._pump) is not None:
            self._pump = None
            pump.cancel()
            await asyncio.gather(pump, return_exceptions=True)
        await self._stack.aclose()

    def now_ms(self) -> int:
        """The vehicle's own clock. While it has a slot, a step of that clock is left out."""
        if self._open is None:
            return round(self._clock() * 1000)
        if self._held is None or self._open[0].now_ms() > self._held.end_ms:
            self._own.follow()
        return self._own.now_ms()

    @property
    def sooner_ms(self) -> int | None:
        """A start that a new request could get, once the unit has said that one has come free."""
        grant = self._parts()[1].grant
        return None if grant is None or grant.sooner is None else grant.sooner + self._own.lead_ms

    async def request(
        self,
        desired_ms: float,
        *,
        earliest_ms: float | None = None,
        movement: str | None = None,
        length_m: float | None = None,
        speed_mps: float | None = None,
        decide_by_ms: float | None = None,
        hold_ms: int = 0,
        emergency: bool = False,
        weight: float = 1.0,
    ) -> Slot:
        """Report, and wait for the slot. Any earlier slot is void from now. Raises Rejected.

        The vehicle may cross the line from the slot's start until `hold_ms` later. If this call is
        cancelled, so is the report, unless you ask again within a second.
        """
        session, vehicle = self._parts()
        if movement is not None and len(movement) > _MAX_MOVEMENT_CHARS:
            raise InputError(f"a movement's name has at most {_MAX_MOVEMENT_CHARS} characters")
        if not 0 <= hold_ms <= MAX_HOLD_MS:
            raise InputError(f"hold_ms must be from 0 to {MAX_HOLD_MS}, not {hold_ms}")
        self.now_ms()

        def steady(time_ms: float) -> int:
            if not abs(time_ms) < 2**53:
                raise InputError(f"{time_ms} is not a time in milliseconds")
            return math.ceil(time_ms) - self._own.lead_ms

        trip = Trip(
            self._name,
            steady(desired_ms if earliest_ms is None else earliest_ms),
            steady(desired_ms),
            movement,
            length_m=length_m,
            speed_mps=speed_mps,
        )
        decide_by = None if decide_by_ms is None else steady(decide_by_ms)
        vehicle.hold_ms, vehicle.emergency = math.ceil(hold_ms), bool(emergency)
        vehicle.weight = float(weight)
        self._held = None
        try:
            answer = await self._settle(vehicle.ask(session.now_ms(), trip, decide_by_ms=decide_by))
            if answer.status != "granted" or answer.start is None or answer.end is None:
                raise Rejected(*_cause(answer))
            if (vehicle.booking.last_entry_ms or answer.start) < session.now_ms():
                raise Rejected("late", "the grant arrived after its slot had started; ask again")
        except (asyncio.CancelledError, Rejected) as error:
            if not isinstance(error, Rejected) or error.reason in UNUSABLE:
                self._cancel_at_ms = session.now_ms() + _UNCLAIMED_MS
                session.stir()
            raise
        if vehicle.booking.bounds is None:
            logging.getLogger(__name__).warning(_UNBOUNDED, self._intersection)
        self._own.follow()
        self._held = _Held(answer.end)
        return Slot(
            answer.start + self._own.lead_ms, answer.end + self._own.lead_ms, answer.payment
        )

    async def wait_until(self, time_ms: float) -> None:
        """Raises Revoked, once, if the slot is lost before then."""
        if self._open is None:
            await asyncio.sleep(max(0.0, time_ms - self.now_ms()) / 1000)
            return
        session, until_ms = self._open[0], self._open[0].now_ms() + time_ms - self.now_ms()
        held = self._held
        while held is None or held.loss is None or held.raised:
            if (wait_ms := until_ms - session.now_ms()) <= 0:
                return
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(wait_ms / 1000):
                    await self._hear()
        held.raised = True
        raise held.loss

    async def revoked(self) -> Revoked:
        """Returns when the slot is lost. It may run as a task beside the other calls."""
        held = self._held
        while held is None or held.loss is None:
            await self._hear()
            held = held if held is not None and held.loss is not None else self._held
        return held.loss

    async def cancel(self) -> None:
        """Give up the slot or the waiting report. It waits for an answer as `done` does."""
        session, vehicle = self._parts()
        await self._release(vehicle.cancel(session.now_ms()))

    async def blocked(self) -> None:
        """Say that the vehicle is stuck in the junction, until `done`. Raises Rejected."""
        session, vehicle = self._parts()
        self._blocked = True
        answer = await self._settle(vehicle.blocked(session.now_ms()))
        if answer.status != "blocked":
            raise Rejected(*_cause(answer))

    async def done(self) -> None:
        """Say that the vehicle has left the junction. It waits 10 s for an answer, or without end
        after `blocked` or under `done_within_ms`."""
        session, vehicle = self._parts()
        await self._release(vehicle.done(session.now_ms()))
        self._blocked = False

    def _parts(self) -> tuple[Session, Vehicle]:
        if self._open is None:
            raise InputError("the client is not connected: use it in `async with`")
        return self._open

    async def _release(self, messages: list[Message]) -> None:
        session, vehicle = self._parts()
        self._held = None
        # A slot that the unit does not hear of again just passes, unless others wait for this word.
        awaited = self._blocked or session.status.done_within_ms
        try:
            async with asyncio.timeout(None if awaited else _RELEASE_WAIT_S):
                await self._settle(messages)
        except TimeoutError:
            vehicle.booking.wake_at_ms = None

    async def _settle(self, messages: list[Message]) -> Allocation:
        session, vehicle = self._parts()
        self._cancel_at_ms = None
        session.send(messages)
        session.stir()
        while (answer := vehicle.booking.answer) is None or not vehicle.booking.settled:
            await self._hear()
        return answer

    async def _hear(self) -> None:
        if self._pump is not None and self._pump.done():
            self._pump.result()
        self._parts()
        self._news.clear()
        await self._news.wait()

    async def _listen(self, session: Session, vehicle: Vehicle) -> None:
        while True:
            message = await session.receive(soonest(vehicle.wake_at_ms, self._cancel_at_ms))
            now_ms = session.now_ms()
            if message is not None:
                unit_ms = now_ms + session.clock.offset_ms
                if self._strategy.listens and session.channel.hear(message, unit_ms):
                    vehicle.notice(now_ms)
                if message.topic == self._topic:
                    self._take_answer(vehicle, message.payload, now_ms)
            if self._cancel_at_ms is not None and now_ms >= self._cancel_at_ms:
                self._cancel_at_ms = None
                session.send(vehicle.cancel(now_ms))
            session.send(vehicle.advance(now_ms))

    def _take_answer(self, vehicle: Vehicle, payload: bytes, now_ms: int) -> None:
        held, had_grant = self._held, vehicle.grant is not None
        if not vehicle.receive(payload, now_ms):
            return
        self._news.set()
        lost = vehicle.booking.answer if had_grant and vehicle.grant is None else None
        if lost is not None and held is not None and now_ms <= held.end_ms:
            held.loss = Revoked(*_cause(lost))


def _cause(answer: Allocation) -> tuple[str, str]:
    return answer.reason or "rejected", answer.detail or "the unit gave no cause"

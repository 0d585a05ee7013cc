"""A live connection to one intersection: the link, the unit's clock and its announced rules."""

import asyncio
import contextlib
import logging
import re
import time
from collections import deque
from collections.abc import AsyncIterator, Iterable

from msgspec.structs import replace

from rsu.errors import RunError
from rsu.layout import SINGLE, Layout
from rsu.logs.announced import UNKNOWN_LAYOUT, Announced
from rsu.machine import Machine
from rsu.mqtt.endpoint import Endpoint
from rsu.mqtt.link import MAX_QUEUED, Link
from rsu.protocol import Message, Status, check_name, layout_topic, status_topic
from rsu.protocol.clock import OwnClock, UnitClock
from rsu.protocol.codec import online_status
from rsu.scheduling import Policy
from rsu.settings import Settings
from vehicle_agents.channel import Channel

STATUS_WAIT_S = 8.0

# A first status that is less far off than this may only have been slow.
_OTHER_CLOCK_MS = 1000
_AWKWARD = re.compile(r"[ .*]")
_UNANSWERED = "no answer comes for %r: NATS takes no space in a name, and RabbitMQ no '.' or '*'"


class Session:
    """Made by `open_session`. `channel` follows the rules that the unit announces.

    `layout_known` is false if the unit's layout is neither built in, published nor given.
    """

    def __init__(
        self, link: Link, intersection: str, policy: Policy | None, layout: Layout | None
    ) -> None:
        self.channel = Channel(intersection, Settings())
        self.layout_known = False
        self.status = Status(online=False)
        self._link, self._policy = link, policy
        self._announced = Announced(None if layout is None else {"layout": layout})
        self.clock = UnitClock()
        machine = Machine()
        self._own = OwnClock(machine.system_ms, machine.steady_ms)
        self._inbox: deque[Message] = deque(maxlen=MAX_QUEUED)
        # For each such character, a warning that is due unless a name with it gets an answer.
        self._doubts: dict[str, asyncio.TimerHandle] = {}
        self._news = asyncio.Event()
        self._reader = asyncio.create_task(self._read())

    def now_ms(self) -> int:
        """A steady clock, set once by the system's or the first status. `clock` says how far that
        is off."""
        return self._own.now_ms()

    @property
    def breaks(self) -> int:
        """It grows whenever messages may have been missed."""
        return self._link.connections + self._link.dropped

    def send(self, messages: Iterable[Message]) -> None:
        for message in messages:
            self._link.send(message)
            name = message.topic.rpartition("/")[2]
            for character in set(_AWKWARD.findall(name)) - self._doubts.keys():
                self._doubts[character] = asyncio.get_running_loop().call_later(
                    STATUS_WAIT_S, logging.getLogger(__name__).warning, _UNANSWERED, name
                )

    async def receive(self, until_ms: int | None) -> Message | None:
        """The next report or allocation. None at `until_ms`, or sooner at a status or `stir`."""
        if not self._inbox:
            await self._wait(None if until_ms is None else (until_ms - self.now_ms()) / 1000)
        return self._inbox.popleft() if self._inbox else None

    def stir(self) -> None:
        self._news.set()

    async def meet(self, within_s: float) -> None:
        """Wait for a status that is not retained: a retained one may be of any age."""
        deadline = time.monotonic() + within_s
        while not self.status.online:
            if time.monotonic() >= deadline:
                raise RunError(
                    f"no unit is serving {self.channel.intersection!r} at {self._link.endpoint}: "
                    f"no status came on {status_topic(self.channel.intersection)} in {within_s:g} s"
                )
            await self._wait(deadline - time.monotonic())

    async def close(self) -> None:
        self._reader.cancel()
        for warning in self._doubts.values():
            warning.cancel()
        await asyncio.gather(self._reader, return_exceptions=True)

    async def _wait(self, timeout_s: float | None) -> None:
        if self._reader.done():
            self._reader.result()
        self._news.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await self._news.wait()

    async def _read(self) -> None:
        intersection = self.channel.intersection
        try:
            async for message in self._link:
                if message.topic in (status_topic(intersection), layout_topic(intersection)):
                    self._take_announcement(message)
                elif not message.retain:
                    self._inbox.append(message)
                    for character in self._doubts.keys() & message.topic.rpartition("/")[2]:
                        self._doubts[character].cancel()
                self._news.set()
        finally:
            self._news.set()

    def _take_announcement(self, message: Message) -> None:
        if (name := self._announced.hear(message)) is not None:
            settings, policy = self._announced.settings(name), self._policy
            ours = policy is not None and policy.name == settings.policy
            self.layout_known = settings.layout != UNKNOWN_LAYOUT
            settings = settings if self.layout_known else replace(settings, layout=SINGLE)
            self.channel.reset(settings, policy if ours else None)
            self.clock.tick_ms, self.clock.lead_ms = settings.tick_ms, settings.lead_ms
            self.clock.margin_ms = settings.clock_margin_ms
        if not message.retain and (status := online_status(message)) and status.now is not None:
            if not self.status.online and abs(status.now - self.now_ms()) > _OTHER_CLOCK_MS:
                self._own.lead_ms += status.now - self.now_ms()
            self.status, self.channel.billed = status, status.bills
            self.clock.hear_status(status.now, self.now_ms())


@contextlib.asynccontextmanager
async def open_session(
    endpoint: Endpoint,
    intersection: str,
    topics: Iterable[str],
    *,
    policy: Policy | None = None,
    layout: Layout | None = None,
    wait_s: float = STATUS_WAIT_S,
) -> AsyncIterator[Session]:
    """Subscribe to `topics`, and wait for the unit's status. Raises RunError if none comes."""
    check_name(intersection, "intersection")
    subscriptions = [layout_topic(intersection), status_topic(intersection), *topics]
    async with Link(endpoint, subscriptions) as link:
        session = Session(link, intersection, policy, layout)
        try:
            await session.meet(wait_s)
            yield session
        finally:
            await session.close()


def open_channel_topics(intersection: str) -> list[str]:
    """Everybody's reports and allocations, and what comes of operators' commands."""
    return [f"v2i/{intersection}/{kind}/+" for kind in ("report", "allocation", "result")]


def lights_topics(intersection: str) -> list[str]:
    """What the controller of the lights says to the unit and to the lamps, and what it is told."""
    return [f"v2i/{intersection}/{kind}" for kind in ("hold", "held", "heads")]

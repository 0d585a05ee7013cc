"""A connection to a broker that mends itself, and never makes its user wait to send."""

import asyncio
import contextlib
import logging
import random
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import Self

from rsu.errors import RunError
from rsu.mqtt.connection import Connection
from rsu.mqtt.endpoint import Endpoint
from rsu.protocol import Message

MAX_QUEUED = 100_000
MAX_QUEUED_BYTES = 64 * 2**20

_IN_FLIGHT = 1000
_FIRST_RETRY_S = 0.05
_LAST_RETRY_S = 1.0
_PARTING_S = 2.0

_log = logging.getLogger(__name__)


class _Queue:
    """Messages in order, bounded in number and in bytes. One thread may put, and another take."""

    def __init__(self) -> None:
        self.messages: deque[Message] = deque()
        self.dropped = self._bytes_put = self._bytes_taken = 0

    def put(self, message: Message) -> None:
        total = self._bytes_put + len(message.topic) + len(message.payload)
        if len(self.messages) >= MAX_QUEUED or total - self._bytes_taken > MAX_QUEUED_BYTES:
            self.dropped += 1
        else:
            self._bytes_put = total
            self.messages.append(message)

    def take(self) -> Message:
        message = self.messages.popleft()
        self._bytes_taken += len(message.topic) + len(message.payload)
        return message


class Link:
    """`async with Link(...)` returns once subscribed, and from then on reconnects by itself.

    A first connection that fails raises RunError. The broker publishes `will` if the connection
    breaks, but not when the block is left.

    Delivery is end to end, by resending. So what is sent with no connection, or does not fit a
    queue, is dropped and counted in `dropped`: it would be stale by the time it arrived.
    """

    def __init__(
        self, endpoint: Endpoint, subscriptions: Iterable[str] = (), *, will: Message | None = None
    ) -> None:
        self.endpoint = endpoint
        self.connections = 0
        self._subscriptions, self._will = list(subscriptions), will
        self._connection: Connection | None = None
        self._incoming, self._outgoing = _Queue(), _Queue()
        self._in_flight: set[asyncio.Future[None]] = set()
        self._news = asyncio.Event()

    @property
    def connected(self) -> bool:
        return self._connection is not None

    @property
    def dropped(self) -> int:
        return self._incoming.dropped + self._outgoing.dropped

    async def __aenter__(self) -> Self:
        self._loop, self._entered = asyncio.get_running_loop(), False
        self._keeper = asyncio.create_task(self._keep_connected())
        self._keeper.add_done_callback(lambda _: self._news.set())
        try:
            await self._until(lambda: self._entered)
        except BaseException:
            await self._close()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_PARTING_S):
                    await self.flush()
        finally:
            await self._close()

    def send(self, message: Message) -> None:
        """Publish at QoS 1, in order, without waiting for the broker."""
        if self._connection is None:
            self._outgoing.dropped += 1
        else:
            self._outgoing.put(message)
            self._post()

    async def flush(self) -> None:
        """Wait until the broker has all that was sent, or the connection is lost."""
        await self._until(lambda: not self._in_flight)

    async def receive(self) -> Message:
        """The next message. Cancelling the wait loses none."""
        await self._until(lambda: self._incoming.messages)
        return self._incoming.take()

    def receive_nowait(self) -> Message | None:
        return self._incoming.take() if self._incoming.messages else None

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Message:
        return await self.receive()

    async def _until(self, condition: Callable[[], object]) -> None:
        while not condition():
            if self._keeper.cancelled():
                raise RunError(f"the link to {self.endpoint} is closed")
            if self._keeper.done():
                self._keeper.result()
            self._news.clear()
            await self._news.wait()

    async def _close(self) -> None:
        self._keeper.cancel()
        await asyncio.gather(self._keeper, return_exceptions=True)

    async def _keep_connected(self) -> None:
        pause_s, last_cause = _FIRST_RETRY_S, ""
        while True:
            began, before = self._loop.time(), self.connections
            try:
                await self._connect_once()
            except RunError as error:
                if not self._entered:
                    raise
                if str(error) != last_cause or self.connections > before:
                    _log.warning("%s; trying again", error)
                last_cause = str(error)
            # Two clients of one name throw each other off, so a short life is no success.
            if self.connections > before and self._loop.time() - began > _LAST_RETRY_S:
                pause_s = _FIRST_RETRY_S
            await asyncio.sleep(pause_s * random.uniform(0.5, 1))
            pause_s = min(2 * pause_s, _LAST_RETRY_S)

    async def _connect_once(self) -> None:
        number = self.connections + 1
        connection = Connection(self.endpoint, self._will, partial(self._on_message, number))
        async with connection.subscribed(self._subscriptions) as ended:
            self._connection, self.connections, self._entered = connection, number, True
            self._news.set()
            try:
                await asyncio.wait([ended])
            finally:
                self._connection = None
                while self._outgoing.messages:
                    self._outgoing.take()
                    self._outgoing.dropped += 1
                for posted in self._in_flight:
                    posted.cancel()
        raise RunError(f"lost the connection to {self.endpoint}")

    def _post(self) -> None:
        while self._connection and self._outgoing.messages and len(self._in_flight) < _IN_FLIGHT:
            posted = self._connection.post(self._outgoing.take())
            self._in_flight.add(posted)
            posted.add_done_callback(self._on_posted)

    def _on_posted(self, posted: asyncio.Future[None]) -> None:
        self._in_flight.remove(posted)
        self._outgoing.dropped += not posted.cancelled() and posted.exception() is not None
        self._post()
        if not self._in_flight:
            self._news.set()

    def _on_message(self, connection_number: int, message: Message) -> None:
        # Retained messages come before the last subscription stands, and a reader must see the gap.
        self.connections = max(self.connections, connection_number)
        self._incoming.put(message)
        if len(self._incoming.messages) == 1:
            with contextlib.suppress(RuntimeError):  # The user's loop has closed.
                self._loop.call_soon_threadsafe(self._news.set)

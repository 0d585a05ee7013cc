"""A connection to a broker that mends itself, and never makes its user wait to send."""

import asyncio
import contextlib
import logging
import random
from collections import deque
from collections.abc import Callable, Iterable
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
    """Messages in order, bounded in number and in bytes."""

    def __init__(self) -> None:
        self.messages: deque[Message] = deque()
        self._bytes = 0

    def put(self, message: Message) -> bool:
        size = len(message.topic) + len(message.payload)
        if len(self.messages) >= MAX_QUEUED or self._bytes + size > MAX_QUEUED_BYTES:
            return False
        self.messages.append(message)
        self._bytes += size
        return True

    def take(self) -> Message:
        message = self.messages.popleft()
        self._bytes -= len(message.topic) + len(message.payload)
        return message


class Link:
    """`async with Link(...)` returns once subscribed, and from then on reconnects by itself.

    A first connection that fails raises RunError, unless `wait` is set. `on_connect` is called,
    with no arguments, each time the subscriptions stand. The broker publishes `will` if the
    connection breaks, but not when the block is left.

    Delivery is end to end, by resending. So what is sent with no connection, or does not fit a
    queue, is dropped and counted in `dropped`: it would be stale by the time it arrived.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        subscriptions: Iterable[str] = (),
        *,
        client_id: str | None = None,
        will: Message | None = None,
        wait: bool = False,
        on_connect: Callable[[], object] | None = None,
    ) -> None:
        self.endpoint = endpoint
        self.connections = 0
        self.dropped = 0
        self._subscriptions = list(subscriptions)
        self._client_id = client_id
        self._will = will
        self._wait = wait
        self._on_connect = on_connect
        self._connection: Connection | None = None
        self._incoming = _Queue()
        self._outgoing = _Queue()
        self._in_flight = 0
        self._arrived = asyncio.Event()
        self._settled = asyncio.Event()
        self._settled.set()
        self._started = asyncio.Event()
        self._keeper: asyncio.Task[None] | None = None

    @property
    def connected(self) -> bool:
        return self._connection is not None

    @property
    def backlog(self) -> int:
        """How many messages have arrived and wait for `receive`."""
        return len(self._incoming.messages)

    async def __aenter__(self) -> Self:
        self._started.clear()
        self._keeper = asyncio.create_task(self._keep_connected())
        try:
            await self._started.wait()
            self._check_running()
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
        if self._connection is not None and self._in_flight < _IN_FLIGHT:
            self._publish(self._connection, message)
        elif self._connection is None or not self._outgoing.put(message):
            self.dropped += 1

    async def flush(self) -> None:
        """Wait until the broker has acknowledged all that was sent, or the connection is lost."""
        await self._settled.wait()

    async def receive(self) -> Message:
        """The next message. Cancelling the wait loses none."""
        while not self._incoming.messages:
            self._check_running()
            self._arrived.clear()
            await self._arrived.wait()
        return self._incoming.take()

    def receive_nowait(self) -> Message | None:
        return self._incoming.take() if self._incoming.messages else None

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Message:
        return await self.receive()

    def _check_running(self) -> None:
        if self._keeper is None or self._keeper.cancelled():
            raise RunError(f"the link to {self.endpoint} is closed")
        if self._keeper.done():
            self._keeper.result()

    async def _close(self) -> None:
        if self._keeper is not None:
            self._keeper.cancel()
            await asyncio.gather(self._keeper, return_exceptions=True)

    async def _keep_connected(self) -> None:
        pause_s, last_cause = _FIRST_RETRY_S, ""
        clock = asyncio.get_running_loop().time
        try:
            while True:
                began, before = clock(), self.connections
                try:
                    await self._connect_once()
                except RunError as error:
                    if not (self.connections or self._wait):
                        raise
                    if str(error) != last_cause or self.connections > before:
                        _log.warning("%s; trying again", error)
                    last_cause = str(error)
                # Two clients of one name throw each other off, so a short life is no success.
                if self.connections > before and clock() - began > _LAST_RETRY_S:
                    pause_s = _FIRST_RETRY_S
                await asyncio.sleep(pause_s * random.uniform(0.5, 1))
                pause_s = min(2 * pause_s, _LAST_RETRY_S)
        finally:
            self._started.set()
            self._arrived.set()

    async def _connect_once(self) -> None:
        connection = Connection(
            self.endpoint, self._client_id, self._will, self._on_message, self._on_acknowledged
        )
        async with connection.subscribed(self._subscriptions):
            self._connection = connection
            self.connections += 1
            _log.info("connected to %s", self.endpoint)
            try:
                if self._on_connect is not None:
                    self._on_connect()
                self._started.set()
                await connection.until_lost()
            finally:
                self._connection = None
                self.dropped += len(self._outgoing.messages)
                self._outgoing = _Queue()
                self._in_flight = 0
                self._settled.set()

    def _publish(self, connection: Connection, message: Message) -> None:
        if connection.post(message):
            self._in_flight += 1
            self._settled.clear()
        else:
            self.dropped += 1

    def _on_acknowledged(self) -> None:
        if self._connection is None:
            return
        self._in_flight -= 1
        while self._outgoing.messages and self._in_flight < _IN_FLIGHT:
            self._publish(self._connection, self._outgoing.take())
        if not self._in_flight:
            self._settled.set()

    def _on_message(self, message: Message) -> None:
        if self._incoming.put(message):
            self._arrived.set()
        else:
            self.dropped += 1

"""The unit's connection: paho keeps the session, and asyncio moves the bytes.

On its own socket paho makes three system calls to read a packet and one to write one. Here it reads
and writes buffers, so a burst costs one call each way, and connecting never blocks the loop.
That takes paho's private `_create_socket`, so pyproject.toml pins paho to the versions tested.
"""

import asyncio
import contextlib
import io
from collections.abc import Callable, Sequence
from typing import Any, cast

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from rsu.mqtt.endpoint import Endpoint
from rsu.mqtt.failures import NoConnection, cannot_connect, cannot_subscribe
from rsu.mqtt.packets import PacketReader, in_batches, publish_packet
from rsu.mqtt.websocket import WebSocket
from rsu.protocol import Message

KEEPALIVE_S = 5
ANSWER_S = 10.0

_GOODBYE_S = 2.0
# One turn of the loop reads no more, so that a flood leaves time for answers and timers.
_READ_BYTES = 65_536
# The packet numbers of our messages. paho counts its subscriptions up from 1, and stays below.
_NUMBERS = range(16_384, 65_536)


class _Buffers:
    """What paho takes for its socket."""

    def __init__(self, on_first_write: Callable[[], object]) -> None:
        self.incoming = io.BytesIO()
        self.outgoing: list[bytes | bytearray] = []
        self.closed = False
        self._on_first_write = on_first_write

    def recv(self, size: int) -> bytes:
        if data := self.incoming.read(size):
            return data
        raise BlockingIOError

    def send(self, data: bytes | bytearray) -> int:
        if not self.outgoing:
            self._on_first_write()
        self.outgoing.append(data)
        return len(data)

    def close(self) -> None:
        self.closed = True

    def setblocking(self, _flag: bool) -> None:
        pass


class _Client(mqtt.Client):
    buffers: _Buffers

    def _create_socket(self) -> Any:
        return self.buffers


class Transport(asyncio.BufferedProtocol):
    """One connection, from `open` until it is `lost`. Nothing is kept for the next one.

    `on_messages` gets all that one read brought, which may be acknowledgements alone.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        client_id: str,
        will: Message | None,
        on_messages: Callable[[list[Message]], None],
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self.lost = asyncio.Event()
        self.acknowledged = self.unacknowledged = self._sent = 0
        self._endpoint = endpoint
        self._on_messages = on_messages
        self._feed, self._read = PacketReader().feed, memoryview(bytearray(_READ_BYTES))
        self._answers: list[ReasonCode] = []
        self._progress = asyncio.Event()
        self._cause: Exception | None = None
        self._stream: asyncio.Transport | None = None
        self._write: Callable[[bytes], None]
        self._buffers = _Buffers(lambda: self._loop.call_soon(self.flush))
        client = self._client = _Client(CallbackAPIVersion.VERSION2, client_id)
        client.buffers = self._buffers
        if will is not None:
            client.will_set(will.topic, will.payload, 1, will.retain)
        if endpoint.username is not None:
            client.username_pw_set(endpoint.username, endpoint.password)
        client.on_connect = lambda _c, _u, _flags, reason, _p: self._answers.append(reason)
        client.on_subscribe = lambda _c, _u, _mid, reasons, _p: self._answers.extend(reasons)

    @property
    def is_open(self) -> bool:
        """Whether what is sent now will be counted until it is acknowledged."""
        return not self._buffers.closed

    async def open(self, topics: Sequence[str]) -> None:
        """Connect and subscribe, or raise NoConnection."""
        endpoint = self._endpoint
        try:
            async with asyncio.timeout(ANSWER_S):
                stream, _ = await self._loop.create_connection(
                    lambda: self, endpoint.host, endpoint.port, ssl=endpoint.tls_context()
                )
                if endpoint.path:
                    socket, feed = WebSocket(endpoint, stream), self._feed
                    self._write, self._feed = socket.write, lambda data: feed(socket.unwrap(data))
                    await self.until(socket.is_open)
                self._client.connect(endpoint.host, endpoint.port, KEEPALIVE_S)
                await self.until(lambda: bool(self._answers))
        except NoConnection:
            raise cannot_connect(endpoint, self._cause) from None
        except OSError as error:
            # If each address of a name fails, asyncio raises a bare OSError with no number.
            nowhere = type(error) is OSError and error.errno is None
            raise cannot_connect(endpoint, ConnectionRefusedError() if nowhere else error) from None
        if (answer := self._answers.pop()).is_failure:
            raise cannot_connect(endpoint, answer)
        self._keep_alive()
        if refused := await self.subscribe(topics):
            raise cannot_subscribe(endpoint, refused)

    async def subscribe(self, topics: Sequence[str]) -> str | None:
        """The first topic that the broker refuses. Raises NoConnection if it hangs up."""
        # NATS takes 63 filters at QoS 1. All of them then change, so that messages keep one order.
        return await self._subscribe(topics, 1) and await self._subscribe(topics, 0)

    async def until(self, condition: Callable[[], bool]) -> None:
        """Wait for something that the broker's packets bring about, or raise NoConnection."""
        while not condition():
            if self.lost.is_set():
                raise NoConnection(f"lost the connection to {self._endpoint}")
            self._progress.clear()
            await self._progress.wait()

    async def until_delivered(self) -> None:
        """Wait until the broker has what was sent so far, however much is sent meanwhile."""
        sent = self.acknowledged + self.unacknowledged
        await self.until(lambda: self.acknowledged >= sent)

    def send(self, message: Message) -> None:
        """Publish at QoS 1, in order, without waiting. With no connection, the message is lost."""
        if self._buffers.closed or not self._client.is_connected():
            return
        packet = publish_packet(message, _NUMBERS[self._sent % len(_NUMBERS)])
        if packet is not None and self.unacknowledged < len(_NUMBERS):
            self._buffers.send(packet)
            self._sent += 1
            self.unacknowledged += 1

    def flush(self) -> None:
        """Write what was sent now, and not at the loop's next turn."""
        if self._stream is None or self._stream.is_closing():
            return
        if outgoing := self._buffers.outgoing:
            self._write(b"".join(outgoing))
            outgoing.clear()
        if self._buffers.closed:
            self._stream.close()

    async def close(self) -> None:
        """Leave once the broker has all that was sent, and in such a way that it drops the will."""
        if self._stream is None:
            return
        try:
            with contextlib.suppress(TimeoutError, NoConnection):
                async with asyncio.timeout(_GOODBYE_S):
                    await self.until(lambda: not self.unacknowledged)
            if self._client.is_connected() and not self._buffers.closed:
                self._client.disconnect()
                self.flush()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_GOODBYE_S):
                        await self.lost.wait()
        finally:
            self._stream.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._stream = cast(asyncio.Transport, transport)  # asyncio has set TCP_NODELAY.
        self._write = self._stream.write

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._read

    def buffer_updated(self, nbytes: int) -> None:
        buffers = self._buffers
        try:
            messages, acknowledgements, others, confirmed = self._feed(self._read[:nbytes])
        except ValueError:
            buffers.close()
            self.flush()
            return
        self.acknowledged += confirmed
        self.unacknowledged = max(0, self.unacknowledged - confirmed)
        if acknowledgements:
            buffers.outgoing.append(acknowledgements)
        incoming = buffers.incoming = io.BytesIO(others)
        while incoming.tell() < len(others) and not buffers.closed:
            if self._client.loop_read():
                buffers.close()
        self._on_messages(messages)
        self._progress.set()
        self.flush()

    def connection_lost(self, exc: Exception | None) -> None:
        self._cause = exc
        self._buffers.close()
        self.lost.set()
        self._progress.set()

    async def _subscribe(self, topics: Sequence[str], qos: int) -> str | None:
        self._answers.clear()
        for batch in in_batches(topics):
            self._client.subscribe([(topic, qos) for topic in batch])
        await self.until(lambda: len(self._answers) >= len(topics))
        answers = zip(topics, self._answers, strict=False)
        return next((topic for topic, answer in answers if answer.is_failure), None)

    def _keep_alive(self) -> None:
        self._client.loop_misc()
        if not self._buffers.closed:
            self._loop.call_later(1, self._keep_alive)
        elif self._stream is not None:
            self._stream.abort()

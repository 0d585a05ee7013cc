"""The unit's connection: paho keeps the session and publishes, and asyncio moves the bytes.

On its own socket paho makes three system calls to read a packet and one to write one. Here it reads
and writes buffers, so a burst costs one call each way, and connecting never blocks the loop.
"""

import asyncio
import contextlib
import io
from collections.abc import Callable, Sequence
from typing import Any, cast

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from rsu.errors import RunError
from rsu.mqtt.endpoint import Endpoint, explain
from rsu.mqtt.packets import PacketReader
from rsu.protocol import Message

KEEPALIVE_S = 5
ANSWER_S = 10.0

_GOODBYE_S = 2.0
# One turn of the loop reads no more, so that a flood leaves time for answers and timers.
_READ_BYTES = 65_536
# Well under the packet size that a locked-down broker allows.
_SUBSCRIPTIONS_A_PACKET = 24


class NoConnection(RunError):
    """The broker is away, or hung up. With `refused`, it is there and will not have us."""

    def __init__(self, sentence: str, *, refused: bool = False) -> None:
        super().__init__(sentence)
        self.refused = refused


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
        will: Message,
        on_messages: Callable[[list[Message]], None],
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self.lost = asyncio.Event()
        self.unacknowledged = 0
        self._endpoint = endpoint
        self._on_messages = on_messages
        self._reader, self._read = PacketReader(), memoryview(bytearray(_READ_BYTES))
        self._answers: list[ReasonCode] = []
        self._progress = asyncio.Event()
        self._cause = ""
        self._stream: asyncio.Transport | None = None
        self._buffers = _Buffers(lambda: self._loop.call_soon(self.flush))
        client = self._client = _Client(CallbackAPIVersion.VERSION2, client_id)
        client.buffers = self._buffers
        client.max_inflight_messages_set(0)
        client.will_set(will.topic, will.payload, 1, will.retain)
        if endpoint.username is not None:
            client.username_pw_set(endpoint.username, endpoint.password)
        client.on_connect = lambda _c, _u, _flags, reason, _p: self._answers.append(reason)
        client.on_subscribe = lambda _c, _u, _mid, reasons, _p: self._answers.extend(reasons)
        client.on_publish = self._acknowledged

    async def open(self, topics: Sequence[str]) -> None:
        """Connect and subscribe, or raise NoConnection."""
        endpoint = self._endpoint
        try:
            async with asyncio.timeout(ANSWER_S):
                await self._loop.create_connection(
                    lambda: self, endpoint.host, endpoint.port, ssl=endpoint.tls_context()
                )
                self._client.connect(endpoint.host, endpoint.port, KEEPALIVE_S)
                await self.until(lambda: bool(self._answers))
        except NoConnection:
            raise self._failure(self._cause or "it closed the connection") from None
        except TimeoutError:
            raise self._failure("timed out") from None
        except OSError as error:
            # asyncio words a refusal as "Connect call failed", with only its number.
            refused = isinstance(error, ConnectionRefusedError) or "Connect call" in str(error)
            raise self._failure("Connection refused" if refused else str(error)) from None
        if (answer := self._answers.pop()).is_failure:
            raise self._failure(str(answer))
        self._keep_alive()
        for first in range(0, len(topics), _SUBSCRIPTIONS_A_PACKET):
            self._client.subscribe([(t, 1) for t in topics[first:][:_SUBSCRIPTIONS_A_PACKET]])
        await self.until(lambda: len(self._answers) >= len(topics))
        for topic, answer in zip(topics, self._answers, strict=False):
            if answer.is_failure:
                raise NoConnection(f"{endpoint} refused the subscription to {topic}", refused=True)

    async def until(self, condition: Callable[[], bool]) -> None:
        """Wait for something that the broker's packets bring about, or raise NoConnection."""
        while not condition():
            if self.lost.is_set():
                raise NoConnection(f"lost the connection to {self._endpoint}")
            self._progress.clear()
            await self._progress.wait()

    def send(self, message: Message) -> None:
        """Publish at QoS 1, in order, without waiting. With no connection, the message is lost."""
        if not self._buffers.closed:
            sent = self._client.publish(message.topic, message.payload, 1, message.retain)
            self.unacknowledged += not sent.rc

    def flush(self) -> None:
        """Write what was sent now, and not at the loop's next turn."""
        if self._stream is None or self._stream.is_closing():
            return
        if outgoing := self._buffers.outgoing:
            self._stream.write(b"".join(outgoing))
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

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._read

    def buffer_updated(self, nbytes: int) -> None:
        buffers = self._buffers
        try:
            messages, acknowledgements, others = self._reader.feed(self._read[:nbytes])
        except ValueError:
            buffers.close()
            self.flush()
            return
        if acknowledgements:
            buffers.outgoing.append(acknowledgements)
        incoming = buffers.incoming = io.BytesIO(others)
        while incoming.tell() < len(others) and not buffers.closed:
            self._client.loop_read()
        self._on_messages(messages)
        self._progress.set()
        self.flush()

    def connection_lost(self, exc: Exception | None) -> None:
        self._cause = str(exc or "")
        self._buffers.close()
        self.lost.set()
        self._progress.set()

    def _keep_alive(self) -> None:
        self._client.loop_misc()
        if not self._buffers.closed:
            self._loop.call_later(1, self._keep_alive)
        elif self._stream is not None:
            self._stream.abort()

    def _acknowledged(self, *_: object) -> None:
        self.unacknowledged -= 1

    def _failure(self, cause: str) -> NoConnection:
        refused = any(word in cause for word in ("authorized", "password", "CERTIFICATE", "ALERT"))
        sentence = f"cannot connect to {self._endpoint}: {explain(self._endpoint, cause)}"
        return NoConnection(sentence, refused=refused)

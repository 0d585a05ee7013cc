"""A client's connection, from its opening to its loss. All that touches aiomqtt is here.

aiomqtt runs on a loop in a thread that all clients share. It needs `add_reader`, which the usual
loop of Windows lacks, and it cannot be cancelled as it connects. So there it is left to finish.
"""

import asyncio
import contextlib
import functools
import logging
import math
import os
import secrets
import socket
import threading
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import Future

import aiomqtt

from rsu.mqtt.endpoint import Endpoint
from rsu.mqtt.failures import cannot_connect, cannot_subscribe
from rsu.mqtt.packets import in_batches
from rsu.protocol import Message

# aiomqtt sits this out if the broker hangs up before it has answered.
ANSWER_S = 5.0

_KEEPALIVE_S = 10
_GOODBYE_S = 1.0

# The libraries' own lines say less than the errors raised here.
_SILENT = logging.Logger("aiomqtt", logging.CRITICAL)


@functools.cache
def _network_loop(_process: int) -> asyncio.AbstractEventLoop:
    """One for each process, since a fork leaves the thread behind."""
    loop = asyncio.SelectorEventLoop()
    threading.Thread(target=loop.run_forever, name="rsu-mqtt", daemon=True).start()
    return loop


class Connection:
    """`on_message` is called in aiomqtt's thread. All else is for the loop that made this."""

    def __init__(
        self, endpoint: Endpoint, will: Message | None, on_message: Callable[[Message], None]
    ) -> None:
        self._endpoint, self._will, self._on_message = endpoint, will, on_message
        self._loop = _network_loop(os.getpid())
        self._opened: Future[aiomqtt.Client] = Future()
        self._opened.set_running_or_notify_cancel()  # A waiter who gives up does not cancel it.
        self._over = asyncio.Event()

    @contextlib.asynccontextmanager
    async def subscribed(self, topics: Sequence[str]) -> AsyncIterator[asyncio.Future[None]]:
        """Connect and subscribe, or raise NoConnection. What it yields ends with the connection."""
        life = asyncio.run_coroutine_threadsafe(self._live(topics), self._loop)
        ended = None
        try:
            await asyncio.wrap_future(self._opened)
            yield (ended := asyncio.wrap_future(life))
        finally:
            self._loop.call_soon_threadsafe(self._over.set)
            if ended is not None:
                await asyncio.wait([ended], timeout=_GOODBYE_S)

    def post(self, message: Message) -> asyncio.Future[None]:
        """Publish at QoS 1, in order. Ends with the broker's acknowledgement, unless cancelled."""
        publish = self._opened.result().publish
        sending = publish(message.topic, message.payload, 1, message.retain, timeout=math.inf)
        return asyncio.wrap_future(asyncio.run_coroutine_threadsafe(sending, self._loop))

    async def _live(self, topics: Sequence[str]) -> None:
        client = None
        try:
            client = self._new_client()
            await client.__aenter__()
            for batch in in_batches(topics):
                await self._subscribe(client, batch)
            self._opened.set_result(client)
        except aiomqtt.MqttError as error:
            cause = error.rc if isinstance(error, aiomqtt.MqttCodeError) else error.__context__
            self._opened.set_exception(cannot_connect(self._endpoint, cause))
        except Exception as error:
            self._opened.set_exception(error)
        else:
            # Messages pass the queue by, so this read ends only with the connection.
            lost = asyncio.ensure_future(anext(client.messages))
            lost.add_done_callback(lambda _: self._over.set())
            await self._over.wait()
            if not lost.cancel() and isinstance(
                getattr(lost.exception(), "__cause__", None), ValueError
            ):
                # aiomqtt spins on a topic that MQTT forbids, until it is made to connect anew.
                with contextlib.suppress(aiomqtt.MqttError):
                    await client.__aexit__(None, None, None)
                    await client.__aenter__()
        if client is not None:
            with contextlib.suppress(aiomqtt.MqttError):
                await client.__aexit__(None, None, None)

    async def _subscribe(self, client: aiomqtt.Client, topics: Sequence[str]) -> None:
        for qos in (1, 0):  # NATS takes 63 filters at QoS 1.
            answers = zip(topics, await client.subscribe([(t, qos) for t in topics]), strict=False)
            if not (topics := [t for t, answer in answers if getattr(answer, "is_failure", False)]):
                return
        for topic in topics:
            # An ACL from before there were operators must not stop those who only overhear them.
            if not topic.endswith(("/command/+", "/result/+")):
                raise cannot_subscribe(self._endpoint, topic)
        logging.getLogger(__name__).warning(
            "%s; operators will not be heard", cannot_subscribe(self._endpoint, topics[0])
        )

    def _new_client(self) -> aiomqtt.Client:
        endpoint, will, deliver = self._endpoint, self._will, self._on_message

        class Unqueued(asyncio.Queue[aiomqtt.Message]):
            """`client.messages` costs a task a message, and could not bound the bytes that wait."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                deliver(Message(item.topic.value, item.payload, bool(item.retain)))

        return aiomqtt.Client(
            endpoint.host,
            endpoint.port,
            username=endpoint.username,
            password=endpoint.password,
            identifier=f"rsu{secrets.token_hex(8)}",
            will=None if will is None else aiomqtt.Will(will.topic, will.payload, 1, will.retain),
            transport="websockets" if endpoint.path else "tcp",
            websocket_path=endpoint.path or None,
            keepalive=_KEEPALIVE_S,
            timeout=ANSWER_S,
            max_inflight_messages=0,
            queue_type=Unqueued,
            tls_context=endpoint.tls_context(),
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_SILENT,
        )

"""One MQTT connection, from its opening to its loss. All that touches aiomqtt is here."""

import asyncio
import contextlib
import logging
import secrets
import socket
from collections.abc import AsyncIterator, Callable
from typing import Any

import aiomqtt
from paho.mqtt.client import MQTTMessage

from rsu.errors import RunError
from rsu.mqtt.endpoint import Endpoint, explain
from rsu.protocol import Message

_KEEPALIVE_S = 10
_ANSWER_S = 10.0
_GOODBYE_S = 1.0
_SUBSCRIPTIONS_A_PACKET = 200

# The libraries' own lines say less than the errors raised here.
_SILENT = logging.Logger("aiomqtt", logging.CRITICAL)


class Connection(aiomqtt.Client):
    """aiomqtt opens, drives and closes the connection; messages pass by paho's callbacks.

    aiomqtt's own `publish` and `messages` cost a task a message, and `publish` takes longer the
    more are in flight.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        client_id: str | None,
        will: Message | None,
        on_message: Callable[[Message], None],
        on_acknowledged: Callable[[], None],
    ) -> None:
        super().__init__(
            endpoint.host,
            endpoint.port,
            username=endpoint.username,
            password=endpoint.password,
            identifier=client_id or f"rsu{secrets.token_hex(8)}",
            will=None if will is None else aiomqtt.Will(will.topic, will.payload, 1, will.retain),
            keepalive=_KEEPALIVE_S,
            timeout=_ANSWER_S,
            max_inflight_messages=0,
            tls_context=endpoint.tls_context(),
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_SILENT,
        )
        self._endpoint = endpoint
        self._deliver = on_message
        self._client.disable_logger()
        self._client.on_message = self._received
        self._client.on_publish = lambda *_: on_acknowledged()

    @contextlib.asynccontextmanager
    async def subscribed(self, topics: list[str]) -> AsyncIterator[None]:
        """Connect and subscribe. Every failure, then or later, is a RunError with its cause."""
        try:
            try:
                await self.__aenter__()
                for first in range(0, len(topics), _SUBSCRIPTIONS_A_PACKET):
                    await self._subscribe_to(topics[first : first + _SUBSCRIPTIONS_A_PACKET])
            except aiomqtt.MqttError as error:
                cause = explain(self._endpoint, str(error))
                raise RunError(f"cannot connect to {self._endpoint}: {cause}") from None
            yield
        finally:
            await self._hang_up()

    async def until_lost(self) -> None:
        await asyncio.wait([self._disconnected])
        raise RunError(f"lost the connection to {self._endpoint}")

    def post(self, message: Message) -> bool:
        """Hand a message to paho. False if it will never be acknowledged."""
        return not self._client.publish(message.topic, message.payload, 1, message.retain).rc

    async def _subscribe_to(self, topics: list[str]) -> None:
        answers = await self.subscribe([(topic, 1) for topic in topics])
        for topic, answer in zip(topics, answers, strict=False):
            if getattr(answer, "is_failure", False):
                raise aiomqtt.MqttError(f"it refused the subscription to {topic}")

    def _received(self, _client: Any, _userdata: Any, message: MQTTMessage) -> None:
        self._deliver(Message(message.topic, bytes(message.payload), bool(message.retain)))

    def _on_disconnect(self, *arguments: Any, **named: Any) -> None:
        # aiomqtt would sit out its timeout when the other side hangs up before it has answered.
        awaited: list[asyncio.Future[Any]] = [self._connected, *self._pending_subscribes.values()]
        for waiting in awaited:
            if not waiting.done():
                waiting.set_exception(aiomqtt.MqttError("it closed the connection"))
                waiting.exception()
        if not self._disconnected.done():
            self._disconnected.set_result(None)

    async def _hang_up(self) -> None:
        try:
            if self._client.is_connected() and not self._disconnected.done():
                self._client.disconnect()
                await asyncio.wait([self._disconnected], timeout=_GOODBYE_S)
        finally:
            if self._disconnected.done():
                self._disconnected.exception()
            # A connection that is still being made, in aiomqtt's thread, must not join the loop.
            self._client.on_socket_open = lambda _client, _userdata, sock: sock.close()
            self._client.on_socket_register_write = None
            self._client._sock_close()

"""MQTT over a WebSocket, for the unit. Over TCP none of this runs."""

import asyncio

from wsproto import ConnectionType, WSConnection, events
from wsproto.connection import ConnectionState
from wsproto.utilities import ProtocolError

from rsu.mqtt.endpoint import Endpoint


class WebSocket:
    """The frames around what goes over `stream`. Nothing may be written until it is `open`."""

    def __init__(self, endpoint: Endpoint, stream: asyncio.Transport) -> None:
        self._stream, self._frames = stream, WSConnection(ConnectionType.CLIENT)
        self._send(events.Request(endpoint.address, endpoint.path, subprotocols=["mqtt"]))

    def is_open(self) -> bool:
        return self._frames.state is ConnectionState.OPEN

    def write(self, data: bytes) -> None:
        if self.is_open():
            self._send(events.BytesMessage(data))

    def unwrap(self, data: bytes | memoryview) -> bytes:
        """The broker's bytes within these. Closes the stream if the WebSocket has ended."""
        parts = []
        try:
            self._frames.receive_data(bytes(data))
            for event in self._frames.events():
                if isinstance(event, events.BytesMessage):
                    parts.append(event.data)
                elif isinstance(event, events.Ping):
                    self._send(event.response())
                elif isinstance(event, events.CloseConnection | events.RejectConnection):
                    self._stream.close()
        except ProtocolError:
            self._stream.close()
        return b"".join(parts)

    def _send(self, event: events.Event) -> None:
        self._stream.write(self._frames.send(event))

"""The broker's bytes, cut into MQTT packets.

Messages are read and written here, and all else is left to paho, which takes five times as long
over one. A unit must read faster than a flooder writes, or everybody's reports queue up in the
broker.
"""

from collections.abc import Sequence
from typing import NamedTuple

from rsu.protocol import Message

_PUBLISH, _PUBACK = 0x30, b"\x40\x02"
_FILTERS_A_SUBSCRIBE = 8  # AWS IoT hangs up on more.


class Packets(NamedTuple):
    """`acknowledgements` are to be sent for the `messages`. `others` are whole packets.

    `confirmed` counts our own messages that the broker has acknowledged.
    """

    messages: list[Message]
    acknowledgements: bytes
    others: bytes
    confirmed: int = 0


class PacketReader:
    """For subscriptions at QoS 0 or 1. `feed` raises ValueError if the bytes are not MQTT."""

    def __init__(self) -> None:
        self._unread = bytearray()
        self._needed = 0

    def feed(self, data: bytes | memoryview) -> Packets:
        self._unread += data
        if len(self._unread) < self._needed:
            return Packets([], b"", b"")
        stream, messages, others = bytes(self._unread), [], []
        acknowledgements: list[bytes] = []
        size, start, confirmed, self._needed = len(stream), 0, 0, 0
        while start + 2 <= size:
            length, body = stream[start + 1], start + 2
            if length > 127:
                length, body = _long_length(stream, start + 1)
            if (end := body + length) > size:
                self._needed = end - start
                break
            if (head := stream[start]) == _PUBACK[0]:
                confirmed += 1
            elif head & 0xF0 != _PUBLISH:
                others.append(stream[start:end])
            else:
                topic_end = payload = body + 2 + int.from_bytes(stream[body : body + 2])
                if head & 0b110:
                    payload += 2
                    acknowledgements += (_PUBACK, stream[topic_end:payload])
                if payload > end or head & 0b100:
                    raise ValueError("a message is malformed")
                # MQTT forbids a topic that is not UTF-8, but not every broker checks.
                try:
                    topic = stream[body + 2 : topic_end].decode()
                    messages.append(Message(topic, stream[payload:end], head & 1 == 1))
                except UnicodeDecodeError:
                    pass
            start = end
        del self._unread[:start]
        return Packets(messages, b"".join(acknowledgements), b"".join(others), confirmed)


def publish_packet(message: Message, number: int) -> bytes | None:
    """At QoS 1. None if MQTT has no such topic: RabbitMQ delivers `c*r` as `c+r`."""
    topic, payload = message.topic.encode(), message.payload
    if len(topic) > 65_535 or b"+" in topic or b"#" in topic:
        return None
    head, length = [_PUBLISH | 0b10 | message.retain], len(topic) + len(payload) + 4
    while length > 127:
        head.append(length & 127 | 128)
        length >>= 7
    head.append(length)
    return b"".join((bytes(head), len(topic).to_bytes(2), topic, number.to_bytes(2), payload))


def in_batches(topics: Sequence[str]) -> list[Sequence[str]]:
    size = _FILTERS_A_SUBSCRIBE
    return [topics[first : first + size] for first in range(0, len(topics), size)]


def _long_length(stream: bytes, first: int) -> tuple[int, int]:
    """A length of up to four bytes, and where it ends. One cut short asks for a byte more."""
    length = 0
    for count, byte in enumerate(stream[first : first + 4]):
        length |= (byte & 127) << 7 * count
        if byte < 128:
            return length, first + count + 1
    if len(stream) >= first + 4:
        raise ValueError("a packet's length is malformed")
    return 1, len(stream)

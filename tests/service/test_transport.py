"""The unit's reading of MQTT, against paho's writing of it, and against other servers."""

import asyncio
import contextlib
import itertools

import paho.mqtt.client as mqtt
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsu.mqtt import transport
from rsu.mqtt.endpoint import Endpoint
from rsu.mqtt.packets import PacketReader, publish_packet
from rsu.protocol import Message

PING_ANSWER = b"\xd0\x00"
TOPICS = st.text(st.characters(codec="utf-8", exclude_characters="+#"), min_size=1, max_size=70)
PAYLOADS = st.binary(max_size=200) | st.sampled_from([16_380, 70_000]).map(bytes)


class Wire(bytearray):
    """A socket that keeps what paho writes."""

    def send(self, data):
        self.extend(data)
        return len(data)

    def close(self):
        pass


@given(
    st.lists(st.tuples(TOPICS, PAYLOADS, st.integers(0, 1), st.booleans()), max_size=8), st.data()
)
def test_what_paho_writes_is_read_back_however_it_is_cut(sent, data):
    client, expected_acknowledgements = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2), b""
    wire = client._sock = Wire()
    for topic, payload, qos, retain in sent:
        number = client.publish(topic, payload, qos, retain).mid
        expected_acknowledgements += (b"\x40\x02" + number.to_bytes(2)) * qos
        wire += PING_ANSWER
    places = st.integers(0, len(wire)) | st.integers(0, min(6, len(wire)))
    cuts = [0, *sorted(data.draw(st.lists(places))), len(wire)]
    reader = PacketReader()
    read = [reader.feed(bytes(wire[a:b])) for a, b in itertools.pairwise(cuts)]
    assert [message for packets in read for message in packets.messages] == [
        Message(topic, payload, retain) for topic, payload, _, retain in sent
    ]
    assert b"".join(packets.acknowledgements for packets in read) == expected_acknowledgements
    assert b"".join(packets.others for packets in read) == PING_ANSWER * len(sent)


@given(TOPICS, PAYLOADS, st.booleans())
def test_a_message_is_written_as_paho_writes_it(topic, payload, retain):
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    wire = client._sock = Wire()
    number = client.publish(topic, payload, 1, retain).mid
    assert publish_packet(Message(topic, payload, retain), number) == wire


@pytest.mark.parametrize("topic", ["a/c+r", "a/#", "é" * 40_000], ids=["plus", "hash", "long"])
def test_a_topic_that_mqtt_lacks_is_not_written(topic):
    assert publish_packet(Message(topic, b""), 1) is None


@pytest.mark.parametrize(
    "data", [b"\x30\xff\xff\xff\xff\x01", b"\x30\x02\x00\x09", b"\x30\x00", b"\x34\x05\x00\x01a12"]
)
def test_a_malformed_packet_is_refused(data):
    with pytest.raises(ValueError, match="malformed"):
        PacketReader().feed(data)


@contextlib.asynccontextmanager
async def talking_to(answer):
    async def talk(reader, writer):
        await reader.read(1)
        writer.write(answer)
        await reader.read()
        writer.close()

    async with await asyncio.start_server(talk, "127.0.0.1", 0) as server:
        endpoint = Endpoint("127.0.0.1", server.sockets[0].getsockname()[1])
        connection = transport.Transport(endpoint, "unit", Message("will", b""), lambda _: None)
        try:
            yield connection
        finally:
            await connection.close()


@pytest.mark.parametrize("answer", [b"", b"HTTP/1.1 400 Bad Request\r\n" * 9, b"\xff" * 9])
async def test_a_server_that_is_no_broker_is_named(answer, monkeypatch):
    monkeypatch.setattr(transport, "ANSWER_S", 0.3)
    async with talking_to(answer) as connection:
        with pytest.raises(transport.NoConnection, match=r"cannot connect to mqtt://127\.0\.0\.1"):
            await connection.open([])


async def test_a_broker_that_falls_silent_is_given_up(monkeypatch):
    monkeypatch.setattr(transport, "KEEPALIVE_S", 1)
    async with talking_to(b"\x20\x02\x00\x00") as connection:
        await connection.open([])
        with pytest.raises(transport.NoConnection, match="lost the connection"):
            await connection.until(lambda: False)


async def test_the_wait_for_delivery_ends_though_more_is_always_under_way(broker):
    def send_another(_messages):
        busy.send(Message("load", b""))

    busy = transport.Transport(Endpoint.parse(broker.url), "busy", None, send_another)
    await busy.open([])
    async with asyncio.timeout(30):
        await busy.until_delivered()
    assert busy.acknowledged > 0 and busy.unacknowledged > 0
    await busy.close()

import asyncio

import pytest

from rsu.brokers.local import KINDS, free_port, local_broker
from rsu.errors import RunError
from rsu.mqtt.endpoint import Endpoint
from rsu.mqtt.link import Link
from rsu.protocol import Message
from tests.support import need_tool


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)


@pytest.mark.parametrize("kind", KINDS)
async def test_a_burst_arrives_whole_and_in_order(kind):
    if kind == "mosquitto":
        need_tool(kind)
    sent = [Message("a/b", b"%d" % number) for number in range(2500)]
    with local_broker(kind=kind) as broker:
        async with Link(Endpoint.parse(broker.url), ["a/+"]) as link:
            for message in sent:
                link.send(message)
            await link.flush()
            assert [await link.receive() for _ in sent] == sent
            assert link.dropped == 0


async def test_it_reconnects_and_resubscribes(broker, peer):
    async with Link(Endpoint.parse(broker.url), ["a"]) as link:
        broker.stop()
        broker.start()
        await until(lambda: link.connections == 2)
        peer().publish("a", b"again")
        assert await link.receive() == Message("a", b"again")


async def test_a_missing_broker_is_named():
    port = free_port()
    with pytest.raises(RunError, match=f"127.0.0.1:{port}: nothing listens"):
        async with Link(Endpoint.parse(f"mqtt://127.0.0.1:{port}")):
            pass


async def test_what_is_sent_with_no_connection_is_counted_and_not_sent_later(broker):
    async with Link(Endpoint.parse(broker.url), ["a"]) as link:
        broker.stop()
        link.send(Message("a", b"as the connection broke"))
        await link.flush()
        link.send(Message("a", b"stale"))
        broker.start()
        await until(lambda: link.connections == 2)
        link.send(Message("a", b"fresh"))
        assert (await link.receive()).payload == b"fresh"
        assert link.dropped in (1, 2)  # The first counts if the loss was known by then.


async def test_both_queues_are_bounded(broker, monkeypatch):
    monkeypatch.setattr("rsu.mqtt.link.MAX_QUEUED", 10)
    async with Link(Endpoint.parse(broker.url), ["a"]) as link:
        for _ in range(1500):
            link.send(Message("a", b""))
        assert link.dropped >= 490
        await until(lambda: link.dropped == 1490)
        assert len(list(iter(link.receive_nowait, None))) == 10


async def test_the_will_is_for_a_broken_connection_alone(broker, peer):
    endpoint, listener = Endpoint.parse(broker.url), peer("will")
    async with Link(endpoint, will=Message("will", b"left")):
        pass
    async with Link(endpoint, will=Message("will", b"broken")) as link:
        link.send(Message("too large for the broker", bytes(2**22)))
        assert listener.next().payload == b"broken"


async def test_a_retained_message_is_marked(broker, peer):
    peer().publish("a", b"old", retain=True)
    async with Link(Endpoint.parse(broker.url), ["a"]) as link:
        assert await link.receive() == Message("a", b"old", retain=True)
    with pytest.raises(RunError, match="closed"):
        await link.receive()


async def test_giving_up_on_a_silent_server_closes_the_socket(monkeypatch):
    monkeypatch.setattr("rsu.mqtt.connection.ANSWER_S", 0.5)
    accepted = asyncio.Queue()
    server = await asyncio.start_server(lambda *pair: accepted.put_nowait(pair), "127.0.0.1", 0)
    async with server:
        link = Link(Endpoint("127.0.0.1", server.sockets[0].getsockname()[1]))
        entering = asyncio.create_task(link.__aenter__())
        reader, writer = await accepted.get()
        assert await reader.readexactly(1) == b"\x10"  # CONNECT
        entering.cancel()
        async with asyncio.timeout(30):
            await reader.read()
        writer.close()

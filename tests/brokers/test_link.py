import asyncio

import pytest

from rsu.errors import RunError
from rsu.protocol import Message
from rsu.service.brokers import KINDS, free_port, local_broker
from rsu.service.endpoint import Endpoint
from rsu.service.link import Link
from tests.support import need_tool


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
    back = asyncio.Event()
    async with Link(Endpoint.parse(broker.url), ["a"], on_connect=back.set) as link:
        back.clear()
        broker.stop()
        broker.start()
        await back.wait()
        peer().publish("a", b"again")
        assert await link.receive() == Message("a", b"again")
        assert link.connections == 2


async def test_a_missing_broker_is_named():
    port = free_port()
    with pytest.raises(RunError, match=f"127.0.0.1:{port}: nothing listens"):
        async with Link(Endpoint.parse(f"mqtt://127.0.0.1:{port}")):
            pass

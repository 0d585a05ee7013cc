"""The unit and its vehicles on each broker that docs/brokers.md lists, and their quirks."""

import asyncio
import contextlib
import itertools
import time

import pytest

from rsu.brokers.local import LOOPBACK
from rsu.errors import RunError
from rsu.mqtt.endpoint import Endpoint
from rsu.mqtt.link import Link
from rsu.protocol import Message
from tests.brokers import support
from tests.service.support import GAP_MS, Hosted, Launched, ask, in_ms
from tests.support import rsu, rsu_json
from vehicle_agents import Client


@pytest.fixture(scope="module")
def rabbitmq(tmp_path_factory):
    with support.rabbitmq(tmp_path_factory.mktemp("rabbitmq")) as urls:
        yield urls


@pytest.fixture
def mosquitto(tmp_path):
    with support.mosquitto(tmp_path) as urls:
        yield urls


@pytest.fixture
def embedded(tmp_path):
    with support.embedded(tmp_path) as urls:
        yield urls


@pytest.mark.parametrize(
    ("kind", "scheme"),
    [
        *itertools.product(["mosquitto", "embedded", "rabbitmq"], ["mqtt", "ws"]),
        ("mosquitto", "wss"),
    ],
)
def test_a_fleet_is_served(kind, scheme, request, peer, tmp_path):
    urls = request.getfixturevalue(kind)
    flags = ["--broker", urls[scheme], "--intersection", f"over-{scheme}"]
    flags += ["--cafile", tmp_path / "ca.crt"] * (scheme == "wss")
    witness = peer("v2i/+/allocation/+", url=urls["mqtt"])
    (tmp_path / "trips.csv").write_text("vehicle,desired_ms\na,0\nb,0\nc,0\n")
    with contextlib.closing(Launched([*flags, "--state", tmp_path / "state"])) as unit:
        unit.event("serving")
        results = rsu_json("vehicles", *flags, "--demand", tmp_path / "trips.csv")
        unit.process.terminate()
        assert unit.event("stopped")["granted"] == 3
    assert (results["vehicles"], results["rejected"], results["violations"]) == (3, 0, 0)
    starts = {}
    while len(starts) < 3:
        grant = witness.expect(status="granted")
        starts[grant["vehicle"]] = grant["start"]
    assert all(b - a >= GAP_MS for a, b in itertools.pairwise(sorted(starts.values())))


@pytest.mark.parametrize(("scheme", "path"), [("mqtt", ""), ("ws", "/elsewhere")])
def test_an_address_that_takes_no_websocket_is_named(embedded, scheme, path, tmp_path):
    url = embedded[scheme].replace("mqtt://", "ws://") + path
    flags = ["--broker", url, "--intersection", "x"]
    for command in (
        ["serve", "--state", tmp_path / "state", "--connect-timeout-s", 1],
        ["vehicles"],
    ):
        assert "does it take WebSockets" in rsu(*command, *flags, status=1).stderr


def test_the_embedded_broker_carries_1000_intersections(embedded, serve, peer):
    names = [f"x{number}" for number in range(1000)]
    url, desired = embedded["mqtt"], in_ms(110_000)
    unit = serve(*(f for n in names for f in ("--intersection", n)), "--window-ms", 0, url=url)
    car = peer("v2i/+/allocation/+", url=url)
    for name in names:
        car.publish(f"v2i/{name}/report/car", {"seq": 1, "desired": desired}, wait=False)
    assert {car.expect(start=desired)["intersection"] for _ in names} == set(names)
    assert "warning" not in unit.log.read_text()
    assert "revoked: 1" in rsu("operate", "close", "--broker", url, "--intersection=x999").stdout


async def test_a_client_has_100_subscriptions_on_the_embedded_broker(embedded):
    sent = {Message(f"v2i/{number}/status", b"") for number in range(100)}
    async with Link(Endpoint.parse(embedded["mqtt"]), [m.topic for m in sent]) as link:
        for message in sent:
            link.send(message)
        assert {await link.receive() for _ in sent} == sent


@pytest.mark.parametrize("names", [["Main Street"], ["x", "Main Street"]])
def test_the_embedded_broker_is_said_to_take_no_space(embedded, names, tmp_path):
    flags = ["--broker", embedded["mqtt"], *(f"--intersection={name}" for name in names)]
    assert "takes no space" in rsu("serve", *flags, "--state", tmp_path / "s", status=1).stderr


async def test_a_space_serves_on_mosquitto_and_is_named_on_the_embedded_broker(broker, embedded):
    with contextlib.closing(Hosted(broker.url, intersections=["Main Street"])):
        async with Client(broker.url, "Main Street", "my car") as car:
            assert (await car.request(desired := in_ms(30_000))).start_ms == pytest.approx(
                desired, abs=200
            )
    with pytest.raises(RunError, match="takes no space"):
        async with Client(embedded["mqtt"], "x", "my car"):
            pass


async def test_names_that_rabbitmq_rewrites_stop_nobody_else(rabbitmq, peer, caplog, monkeypatch):
    monkeypatch.setattr("vehicle_agents.session.STATUS_WAIT_S", 0.2)
    url = rabbitmq["mqtt"]
    with contextlib.closing(Hosted(url)) as unit:
        unit.wait_ready()
        for name in ("c*r", "car.1"):
            async with Client(url, "x", name) as car:
                asking = asyncio.create_task(car.request(in_ms(30_000)))
                while f"no answer comes for {name!r}" not in caplog.text:
                    await asyncio.sleep(0.01)
                assert asking.cancel()
        assert ask(peer("v2i/x/allocation/+", url=url), "car", in_ms(30_000))["status"] == "granted"
        assert unit.error is None


async def test_a_name_that_is_answered_draws_no_warning(broker, caplog, monkeypatch):
    monkeypatch.setattr("vehicle_agents.session.STATUS_WAIT_S", 1)
    with contextlib.closing(Hosted(broker.url)):
        async with Client(broker.url, "x", "c*r. 1") as car:
            await car.request(in_ms(30_000))
            await asyncio.sleep(1.1)
    assert "no answer" not in caplog.text


async def test_a_listener_goes_on_after_a_topic_that_mqtt_forbids(rabbitmq):
    async with Link(Endpoint.parse(rabbitmq["mqtt"]), ["odd/+"]) as link:
        link.send(Message("odd/c*r", b""))
        while link.connections < 2:
            await asyncio.sleep(0.01)
        link.send(Message("odd/car", b""))
        assert await link.receive() == Message("odd/car", b"")
        began_s = time.process_time()
        await asyncio.sleep(0.5)
        assert time.process_time() - began_s < 0.1, "the old connection is spinning"


async def test_a_broker_that_takes_8_filters_a_packet_serves(broker, peer):
    """A stand-in for AWS IoT: a relay to Mosquitto that hangs up on more."""

    async def copy(reader, writer):
        while data := await reader.read(4096):
            writer.write(data)

    async def relay(reader, writer):
        answers, onward = await asyncio.open_connection(LOOPBACK, broker.port)
        back = asyncio.create_task(copy(answers, writer))
        with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                head = await reader.readexactly(2)
                while head[-1] > 127:
                    head += await reader.readexactly(1)
                length = sum((byte & 127) << 7 * at for at, byte in enumerate(head[1:]))
                body = await reader.readexactly(length)
                if head[0] == 0x82 and body.count(b"v2i/") > 8:
                    break
                onward.write(head + body)
        back.cancel()
        onward.close()
        writer.close()

    names = [f"x{number}" for number in range(9)]
    async with await asyncio.start_server(relay, LOOPBACK, 0) as server:
        url = f"mqtt://{LOOPBACK}:{server.sockets[0].getsockname()[1]}"
        unit = Hosted(url, intersections=names)
        try:
            await asyncio.to_thread(unit.wait_ready)
            async with Link(Endpoint.parse(url), [f"v2i/{n}/allocation/+" for n in names]) as link:
                link.send(Message("v2i/x8/report/car", b'{"seq":1,"desired":%d}' % in_ms(30_000)))
                assert b'"granted"' in (await link.receive()).payload
        finally:
            await asyncio.to_thread(unit.close)

"""Operators' commands at a live unit, and closures and blocks through all that can befall it."""

import asyncio
import contextlib
import getpass
import shlex
import shutil
import threading
import urllib.request

import pytest

from rsu.brokers.local import LOOPBACK, Broker, free_port
from rsu.brokers.secure import Setup
from rsu.errors import InputError
from rsu.layout import FOUR_WAY
from rsu.logs import Replay, open_log
from rsu.mqtt.endpoint import Endpoint
from rsu.mqtt.link import Link
from rsu.protocol.messages import MAX_SEQ
from rsu.service import lease, station
from rsu.service.commands import operate
from rsu.service.store import Store
from rsu.settings import Settings
from tests.fixtures import PATIENCE_S, Secured, unpack
from tests.service.support import ANSWERS, STATUS, Hosted, SetMachine, ask, in_ms, live_status
from tests.support import ROOT, need_tool, rsu, rsu_json

HOUR_MS = 3_600_000
SETTINGS = Settings(window_ms=0, layout=FOUR_WAY)


def command(url, action, **target):
    return asyncio.run(operate(Endpoint.parse(url), "x", action, **target))


def stall(client, vehicle, movement, wait):
    """Take a slot, and say `blocked` once it has begun."""
    wait(ask(client, vehicle, in_ms(0), movement=movement)["start"])
    assert ask(client, vehicle, 0, seq=2, type="blocked")["status"] == "blocked"


def replayed(path):
    replay = Replay(open_log(path))
    list(replay.outcomes())
    assert replay.compared > 0
    return replay.difference, replay.checker.violations


def test_a_block_and_a_closure_outlast_a_kill_and_show_in_events_and_metrics(
    broker, launch, peer, tmp_path
):
    place = ["--broker", broker.url, "--intersection", "x"]
    flags = [*place, "--state", tmp_path / "s", "--layout=four-way", "--window-ms=0"]

    def start(log):
        unit = launch(*flags, "--metrics-port=0", "--log-level=debug", "--record", tmp_path / log)
        return unit, unit.event("metrics")["url"]

    def shown(url):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(url) as page:
            values = dict(line.rsplit(" ", 1) for line in page.read().decode().splitlines())
        names = ("closed_movements", "blocked_vehicles", 'commands_total{action="close"}')
        names += ("refused_commands_total", 'answers_total{status="blocked"}')
        return [float(values[f"rsu_{name}"]) for name in names]

    (unit, url), client = start("first.log"), peer(ANSWERS, STATUS)
    unit.event("serving")
    assert shown(url) == [0, 0, 0, 0, 0]
    ask(client, "a", in_ms(60_000), movement="west-right")
    assert not {"hold_ms", "emergency", "probe"} & set(unit.event("answer"))
    said = rsu("operate", "close", *place, "--movement", "west-right").stdout
    assert said == "Done. Grants revoked: 1\nClosed now: west-right\nBlocked by: nobody\n"
    event = unit.event("command")
    assert (event["operator"], event["action"], event["revoked"]) == ("operator", "close", 1)
    assert unit.event("closed")["movements"] == ["west-right"]

    def until_begun(start_ms):
        while live_status(client)["now"] < start_ms:
            pass

    stall(client, "-it's", "north-straight", wait=until_begun)
    assert unit.event("blocked")["vehicles"] == ["-it's"]
    refused = rsu_json("operate", "revoke", "nobody", *place, status=1)
    assert (refused["status"], refused["blocked"]) == ("refused", ["-it's"])
    closed = len(refused["closed"])
    assert shown(url) == [closed, 1, 1, 1, 1] and closed > 1
    unit.close()

    unit, url = start("second.log")
    unit.event("serving")
    assert shown(url) == [closed, 1, 0, 0, 0]
    assert ask(client, "b", in_ms(60_000), movement="east-straight")["reason"] == "closed"
    advice = rsu("operate", "open", *place, "--movement=east-straight").stdout.splitlines()[-1]
    assert "Closed now: west-right\nBlocked by: nobody" in rsu(*shlex.split(advice)[1:]).stdout
    assert unit.event("cleared")["vehicles"] == ["-it's"]
    assert "east-straight" in unit.event("opened")["movements"]
    assert ask(client, "b", in_ms(60_000), seq=2, movement="east-straight")["status"] == "granted"
    unit.process.terminate()
    assert unit.process.wait() == 0
    assert replayed(tmp_path / "first.log") == replayed(tmp_path / "second.log") == (None, [])


@pytest.mark.parametrize("event", ["reboot", "restart", "running"])
def test_closures_and_blocks_outlast_a_clock_set_back(
    event, broker, host, peer, tmp_path, monkeypatch
):
    monkeypatch.setattr(station, "SETTLE_MS", 0)
    monkeypatch.setattr(lease, "LISTEN_S", 0)
    machine, client = SetMachine(), peer(ANSWERS)

    def start(**options):
        return host(settings=SETTINGS, machine=machine, **options)

    def now_ms():
        return in_ms(machine.skipped_ms + machine.step_ms)

    def skip(ms=1000):
        machine.skipped_ms += ms

    def answer(vehicle, movement, seq):
        said = ask(client, vehicle, now_ms() + 60_000, seq=seq, movement=movement)
        return said.get("reason", said["status"])

    unit = start()
    stall(client, "stuck", "north-straight", wait=lambda _: skip())
    before = command(broker.url, "close", movement="west-right")
    skip(200_000)
    if event != "running":
        unit.close()
    if event == "reboot":
        machine.reboot()
    machine.step_ms = -HOUR_MS
    if event != "running":
        unit = start(record=tmp_path / "after.log")
    watcher = peer(STATUS)
    while (status := live_status(watcher))["now"] > now_ms() + 60_000:
        pass
    assert (tuple(status["closed"]), status["blocked"]) == (before.closed, ["stuck"])
    assert answer("a", "east-straight", 1) == answer("b", "west-right", 1) == "closed"
    unit.close()

    # What was stored anew must do for the next start as well.
    unit = start(record=tmp_path / "last.log")
    assert answer("a", "east-straight", 2) == "closed"
    ask(client, "stuck", 0, seq=3, type="done")
    assert (answer("a", "east-straight", 3), answer("b", "west-right", 2)) == ("granted", "closed")
    assert command(broker.url, "open").closed == ()
    unit.close()
    for log in tmp_path.glob("*.log"):
        assert replayed(log) == (None, [])
    start()
    assert answer("b", "west-right", 3) == "granted"


def test_a_done_that_a_reboot_may_have_swallowed_is_still_awaited(host, peer, monkeypatch):
    monkeypatch.setattr(station, "SETTLE_MS", 0)
    machine, client = SetMachine(), peer(ANSWERS)
    options = {"settings": Settings(window_ms=0, done_within_ms=5000), "machine": machine}
    unit = host(**options)
    ask(client, "a", in_ms(30_000))
    unit.close()
    machine.reboot()
    machine.skipped_ms = 100_000
    host(**options)
    assert ask(client, "b", in_ms(130_000))["reason"] == "closed"
    ask(client, "a", 0, seq=2, type="done")
    assert ask(client, "b", in_ms(130_000), seq=2)["status"] == "granted"


def test_no_status_or_result_tells_of_a_closure_before_the_disk(host, peer, monkeypatch):
    host(intersections=["x", "y"])
    disk, write = threading.Event(), Store.write

    def slow_write(*arguments, **named):
        assert disk.wait(PATIENCE_S)
        write(*arguments, **named)

    monkeypatch.setattr(Store, "write", slow_write)
    client, beats = peer("v2i/+/status", "v2i/x/result/+"), 0
    client.publish("v2i/x/command/olga", {"seq": 1, "action": "close"})
    while beats < 3:
        message = client.next()
        assert "closed" not in unpack(message.payload)
        beats += message.topic == "v2i/y/status"
    disk.set()
    assert client.expect(STATUS, closed=["through"])


def test_a_command_is_resent_until_a_unit_comes_and_outnumbers_a_higher_seq(broker, host, peer):
    client, results = peer("v2i/x/command/+", "v2i/x/result/+"), []
    closing = threading.Thread(target=lambda: results.append(command(broker.url, "close")))
    closing.start()
    assert client.next().payload == client.next().payload
    host()
    closing.join()
    assert results[0].closed == ("through",)
    client.publish("v2i/x/command/operator", {"seq": 2**60, "action": "close"})
    result = command(broker.url, "open")
    assert (result.command.seq, result.closed) == (2**60 + 1, ())
    client.publish("v2i/x/command/operator", {"seq": MAX_SEQ, "action": "close"})
    flags = ["--broker", broker.url, "--intersection=x"]
    assert "highest `seq`" in rsu("operate", "open", *flags, status=1).stderr


def test_with_no_result_the_outcome_is_said_to_be_unknown(broker):
    flags = ["--broker", broker.url, "--intersection=x", "--timeout-s=0.1"]
    assert "may or may not have taken effect" in rsu("operate", "close", *flags, status=1).stderr
    assert "one movement" in rsu("operate", "close", *flags, *["--movement=a"] * 2, status=2).stderr


@pytest.mark.parametrize(
    ("action", "target"),
    [
        ("close", {"vehicle": "a"}),
        ("open", {"vehicle": "a", "movement": "m"}),
        ("open", {"vehicle": ""}),
        ("open", {"movement": ""}),
        ("open", {"movement": "\udc80"}),
        ("open", {"timeout_s": float("nan")}),
    ],
)
def test_a_faulty_command_is_never_sent(action, target, broker):
    with pytest.raises(InputError):
        command(broker.url, action, **target)


@pytest.mark.parametrize("hangs_up", [False, True])
async def test_a_broker_that_forbids_commands_stops_nobody(hangs_up, broker, peer, caplog):
    """A relay to Mosquitto that refuses as other brokers do: by a SUBACK, or by hanging up."""

    async def packet(reader):
        head = await reader.readexactly(2)
        while head[-1] > 127:
            head += await reader.readexactly(1)
        length = sum((byte & 127) << 7 * at for at, byte in enumerate(head[1:]))
        return head, await reader.readexactly(length)

    async def copy(reader, writer):
        while True:
            writer.write(b"".join(await packet(reader)))

    async def relay(reader, writer):
        answers, onward = await asyncio.open_connection(LOOPBACK, broker.port)
        back = asyncio.create_task(copy(answers, writer))
        with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                head, body = await packet(reader)
                if head[0] != 0x82 or b"/command/" not in body:
                    onward.write(head + body)
                elif hangs_up:
                    break
                else:
                    writer.write(b"\x90\x03" + body[:2] + b"\x80")
        back.cancel()
        onward.close()
        writer.close()

    async with await asyncio.start_server(relay, LOOPBACK, 0) as server:
        url = f"mqtt://{LOOPBACK}:{server.sockets[0].getsockname()[1]}"
        unit = Hosted(url)
        try:
            await asyncio.to_thread(unit.wait_ready)
            assert "serving without operators' commands" in caplog.text
            answer = await asyncio.to_thread(ask, peer(ANSWERS), "a", in_ms(30_000))
            assert answer["status"] == "granted"
            if not hangs_up:
                async with Link(Endpoint.parse(url), ["v2i/x/command/+"]):
                    assert "operators will not be heard" in caplog.text
        finally:
            await asyncio.to_thread(unit.close)


def test_a_set_up_of_the_first_release_serves_as_it_is_and_gains_an_operator(serve, peer, tmp_path):
    need_tool("mosquitto")
    folder = shutil.copytree(ROOT / "tests/release/94e4b30/broker", tmp_path / "broker")
    config, port = folder / "mosquitto.conf", free_port()
    text = config.read_text().replace(Setup(folder).setting("acl_file")[:-4], str(folder))
    text = text.replace("listener 8883", f"listener {port}")
    config.write_text(text.replace("user mosquitto", f"user {getpass.getuser()}"))
    with Broker("mosquitto", config, port=port, url=Setup(folder).url) as process:
        old = Secured(Setup(folder), process)
        serve(*old.flags("unit")[2:], "--window-ms=0", url=old.url, watch=old.login("observer"))
        ann = peer(ANSWERS, url=old.url, **old.login("ann"))
        assert ask(ann, "ann", in_ms(60_000))["status"] == "granted"
        rsu("broker", "add-account", folder, "olga", "--role", "operator")
        process.reload()
        place = ["--intersection", "x"]
        rsu("operate", "close", *old.flags("fleet"), *place, "--timeout-s=1", status=1)
        done = rsu_json("operate", "revoke", "--vehicle=ann", *old.flags("olga"), *place)
        assert (done["revoked"], done["closed"]) == (1, [])
        assert ann.expect(reason="revoked")

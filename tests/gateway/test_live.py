"""The command, between a real Mosquitto and `rsu serve`."""

import asyncio
import json
import subprocess
import sys
import time

import pytest

from rsu.brokers.accounts import Account
from rsu.files import save_layout
from rsu.gateway import driver
from rsu.gateway.lanes import save_lanes
from rsu.gateway.lights import colours_in
from rsu.gateway.options import Options
from rsu.mqtt.endpoint import Endpoint
from rsu.protocol import Message
from rsu.signals import Controller
from tests.fixtures import unpack
from tests.gateway import town
from tests.gateway.support import (
    IN,
    LANES_FILE,
    OUT,
    Road,
    bsm,
    hex_lines,
    most_slots_at_once,
    of_the_year,
    package,
    request,
    slot_of,
    told,
    tshark,
    unsigned,
)
from tests.service.support import SetMachine
from tests.support import ROOT, RSU, outside_data, rsu


@pytest.fixture
def gateway():
    """`gateway(*flags)` starts the command. Call what it returns to stop it and get its counts."""
    processes = []

    def start(*flags):
        command = [*RSU, "gateway", "--intersection", "x", "--json", *map(str, flags)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        processes.append(process := subprocess.Popen(command, **pipes))
        assert (line := process.stderr.readline()).startswith("translating"), line

        def stop():
            process.terminate()
            output, notes = process.communicate()
            assert process.returncode == 0, notes
            return json.loads(output) | {"notes": notes}

        return stop

    yield start
    for process in processes:
        process.kill()
        process.communicate()


@pytest.fixture(scope="module")
def tucson(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tucson")
    source = outside_data("v2x/mmitss/speedway-mountain.map.hex")
    rsu("gateway", "import-map", source, "--out", folder)
    return folder


def soon(ahead_s=60):
    return (int(time.time()) + ahead_s) * 1000


def next_grant(radio, topic=OUT):
    while told(payload := radio.next(topic).payload)["status"] != "granted":
        pass
    return payload


def test_two_srems_for_one_moment_are_granted_one_gap_apart_as_tshark_reads_them(
    broker, serve, gateway, peer, tmp_path
):
    serve("--window-ms", 500)
    stop = gateway("--broker", broker.url)
    radio, watcher, at = peer(OUT), peer("v2i/x/allocation/+"), soon()
    radio.publish(IN, b"\xff" * 20)
    for station in (1, 2):
        radio.publish(IN, request(station, package(at)))
    grants = {g["vehicle"]: g for g in (watcher.expect(status="granted") for _ in range(2))}
    assert sorted(grant["start"] for grant in grants.values()) == [at, at + 2100]
    for _ in range(2):
        fields = tshark(next_grant(radio), tmp_path)
        grant = grants.pop(f"v2x-{fields['stationID'][-1]}")
        read = [int(fields[name][-1]) for name in ("minute", "second", "duration")]
        assert read == [*of_the_year(grant["start"]), grant["end"] - grant["start"]]
        assert fields["status"][-1] == "4"
    counts = stop()
    assert (counts["undecodable"], counts["requests"], counts["slots"]) == (1, 2, 2)
    assert "undecodable on v2x/uper/in" in counts["notes"]


def test_the_tucson_bus_goes_through_gateway_mosquitto_and_unit(
    broker, serve, gateway, peer, tucson
):
    """As fast as it is answered. test_replay.py has the recorded pace."""
    serve("--layout", tucson / "layout.toml", "--window-ms", 0)
    flags = ["--lanes", tucson / "lanes.toml", "--arrival", "relative-s"]
    stop = gateway("--broker", broker.url, *flags)
    radio, watcher = peer(OUT), peer("v2i/x/report/+", "v2i/x/allocation/+")
    requests = hex_lines("mmitss/srmLog.txt")
    for index, payload in enumerate(requests):
        radio.publish(IN, payload)
        while told(radio.next().payload)["requester"]["sequenceNumber"] != payload[8] & 0x7F:
            pass
        if index == 0:
            assert told(next_grant(radio))["inboundOn"] == ("lane", 9)
    counts = stop()
    answered = counts["processing"] + counts["granted"] + sum(counts["rejected"].values())
    assert len(requests) == counts["requests"] == answered == 405
    traffic = [(message.topic, unpack(message.payload)) for message in watcher.drain()]
    assert {topic.split("/")[-1] for topic, _ in traffic} == {"v2x-0x43b7ba37"}
    assert most_slots_at_once(traffic) == 1


def test_the_tucson_bus_is_told_of_the_setting_that_it_needs():
    road = Road()
    answers = [road.hear(payload)[0]["status"] for payload in hex_lines("mmitss/srmLog.txt")]
    assert answers == ["rejected"] * 405
    (line,) = road.gateway.notes.take()
    assert line.endswith("--arrival relative-s")


def test_it_works_on_the_secured_broker_on_topics_of_its_choice(
    secured_broker, serve, gateway, peer
):
    url, login = secured_broker.url, secured_broker.login
    serve(*secured_broker.flags("unit")[2:], "--window-ms", 0, url=url, watch=login("observer"))
    gateway(*secured_broker.flags("gateway"), "--uper-in", "v2x/a/rx", "--uper-out", "v2x/a/tx")
    radio, at = peer("v2x/a/tx", "vanetza/in/ssem", url=url, **login("radio")), soon()
    radio.publish("v2x/a/rx", request(1, package(at), j2735=True))
    assert slot_of(told(next_grant(radio, "v2x/a/tx"))) == of_the_year(at)
    asked = {"id": {"id": 1}, "requestID": 1, "requestType": 1, "inBoundLane": {"lane": 1}}
    times = dict(zip(("minute", "second"), of_the_year(at), strict=True))
    body = {"second": 0, "requests": [{"request": asked, **times}]}
    body["requestor"] = {"id": {"stationID": 2}}
    radio.publish("vanetza/out/srem", json.dumps({"fields": {"srm": body}}))
    answers = [radio.expect("vanetza/in/ssem")["status"][0]["sigStatus"][0] for _ in range(2)]
    assert [answer["status"] for answer in answers] == [2, 4]
    assert slot_of(answers[1]) == of_the_year(at + 2100)


def test_a_request_outlasts_a_restart_of_the_broker(broker, serve, gateway, peer):
    gateway("--broker", broker.url)
    radio, at = peer(OUT), soon(90)
    radio.publish(IN, request(1, package(at)))
    assert told(radio.next().payload)["status"] == "processing"
    broker.stop()
    broker.start()
    radio.wait_subscribed()
    serve("--window-ms", 0)
    assert slot_of(told(next_grant(radio))) == of_the_year(at)


def test_the_examples_run(broker, serve, gateway):
    serve("--layout", "four-way", "--window-ms", 300)
    gateway("--broker", broker.url, "--lanes", LANES_FILE)
    command = [sys.executable, ROOT / "examples/gateway_request.py", "127.0.0.1", str(broker.port)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert sorted(line[:11] for line in lines[-2:]) == ["101 granted", "102 granted"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--uper-out", IN], "two uses"),
        (["--uper-in", "v2x/#"], "cannot stand in a topic level"),
        (["--uper-out", "v2i/x/report/ann"], "among the unit's"),
        (["--intersection", "y"], "one --intersection"),
        (["import-map", LANES_FILE, "--out", "."], "does not go before import-map"),
    ],
)
def test_a_wrong_flag_is_refused(broker, flags, cause):
    done = rsu("gateway", "--broker", broker.url, "--intersection", "x", *flags, status=2)
    assert cause in done.stderr


async def test_a_running_gateway_follows_its_system_clock_and_passes_on_a_revocation(
    broker, serve, peer, monkeypatch
):
    serve("--window-ms", 0)
    machine, stop, ready = SetMachine(), asyncio.Event(), asyncio.Event()
    monkeypatch.setattr(driver, "Machine", lambda: machine)
    radio, watcher, at = peer(OUT), peer("v2i/x/allocation/+"), soon()

    def play():
        radio.publish(IN, request(1, package(at)))
        minute, second = slot_of(told(next_grant(radio)))
        machine.step_ms = 2000
        new_minute, new_second = slot_of(told(next_grant(radio)))
        assert (new_minute - minute) * 60_000 + new_second - second == pytest.approx(2000, abs=5)
        revoked_s = time.monotonic()
        radio.publish("v2i/x/command/op", {"seq": 1, "action": "revoke"})
        assert told(radio.next(OUT).payload)["status"] == "processing"
        watcher.expect(reason="revoked")
        watcher.expect(status="granted")
        assert time.monotonic() - revoked_s > 2

    running = asyncio.create_task(
        driver.run_gateway(
            Options("x"), Endpoint.parse(broker.url), stop=stop, on_note=lambda _: ready.set()
        )
    )
    await ready.wait()
    try:
        await asyncio.to_thread(play)
    finally:
        stop.set()
        await running


def test_a_stock_vehicle_gets_a_green_through_the_secured_broker(
    secured_broker, serve, gateway, peer, tmp_path
):
    secured_broker.setup.add({"signals": Account("signals")})
    secured_broker.process.stop()
    secured_broker.process.start()
    made, url, login = town.without_crosswalks(), secured_broker.url, secured_broker.login
    save_lanes(made.lanes, lanes := tmp_path / "lanes.toml")
    save_layout(made.layout, layout := tmp_path / "layout.toml")
    serve(*secured_broker.flags("unit")[2:], "--layout", layout, url=url, watch=login("observer"))
    flags = ["--lanes", lanes, "--broadcast", "j2735", "--detections", "all"]
    gateway(*secured_broker.flags("gateway"), *flags)
    radio = peer(OUT, url=url, **login("radio"))
    # In this process, since `rsu signals` begins with a long red.
    cabinet = peer("v2i/x/held", "v2i/x/detection/+", url=url, **login("signals"))
    controller, deadline_s, colour = Controller(made.layout, "x"), time.monotonic() + 30, "red"
    while colour != "green" and time.monotonic() < deadline_s:
        if (payload := radio.next().payload)[1] == 19:
            colour, now_ms = colours_in(payload)[2], round(1000 * time.monotonic())
            radio.publish(IN, unsigned(bsm(b"abcd", town.at(2, -14), 0, heading=0)))
            heard = (Message(each.topic, each.payload) for each in cabinet.drain())
            said = [answer for message in heard for answer in controller.receive(message, now_ms)]
            for message in said + controller.advance(now_ms):
                cabinet.publish(message.topic, message.payload)
    assert colour == "green" and {colours_in(payload)[group] for group in (1, 3, 4)} == {"red"}

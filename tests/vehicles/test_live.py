"""Vehicles against `rsu serve`, through Mosquitto."""

import asyncio
import csv
import itertools
import socket
import subprocess
import sys
import time

import pytest

from rsu import RunError
from tests.support import ROOT, RSU, outside_data, rsu, rsu_json
from tests.vehicles.support import is_fcfs_equilibrium
from vehicle_agents import Client, Endpoint, Rejected, Trip, live
from vehicle_agents.session import lights_topics, open_session


def read_slots(path):
    rows = csv.DictReader(path.read_text().splitlines())
    return [{k: int(v) if k.endswith("_ms") else v for k, v in row.items()} for row in rows]


def test_example_vehicle_crosses(broker, serve, peer):
    serve()
    watcher = peer("v2i/x/allocation/car")
    command = [sys.executable, ROOT / "examples/vehicle.py", broker.url, "x", "car"]
    assert "crossing in" in subprocess.check_output(command, text=True)
    assert watcher.expect(status="granted")["seq"] < watcher.expect(status="released")["seq"]


async def test_client_allows_for_its_clock_being_an_hour_off(broker, serve, peer):
    serve("--window-ms", 0)
    watcher = peer("v2i/x/allocation/car")
    async with Client(broker.url, "x", "car", clock=lambda: time.time() - 3600) as car:
        desired_ms = car.now_ms() + 60_000
        slot = await car.request(desired_ms)
    assert 0 <= slot.start_ms - desired_ms <= 100
    on_the_wire = watcher.expect(status="granted")["start"]
    assert on_the_wire - slot.start_ms == pytest.approx(3_600_000, abs=1000)


async def test_client_resends_across_a_broker_restart(broker, serve):
    serve("--window-ms", 0)
    async with Client(broker.url, "x", "car", encoding="json") as car:
        await asyncio.to_thread(broker.stop)
        request = asyncio.create_task(car.request(car.now_ms() + 60_000))
        await asyncio.to_thread(broker.start)
        slot = await request
        assert slot.end_ms - slot.start_ms == 2000


async def test_client_raises_the_units_reason_and_can_ask_again(broker, serve):
    serve("--window-ms", 0, "--layout", "four-way")
    async with Client(broker.url, "x", "car") as car:
        with pytest.raises(Rejected, match="north-left") as caught:
            await car.request(car.now_ms() + 9000, movement="up")
        assert caught.value.reason == "unknown_movement"
        assert await car.request(car.now_ms() + 9000, movement="north-left")
        await car.cancel()


async def test_retained_status_is_not_taken_for_a_unit(broker, peer):
    peer().publish("v2i/x/status", b'{"online": true, "now": 5}', retain=True)
    with pytest.raises(RunError, match="no unit is serving 'x'"):
        async with Client(broker.url, "x", "car", wait_s=0.3):
            pass


@pytest.mark.parametrize("pair", [((19.0, 20.0), (18.5, 20.4)), ((19.7, 20.0), (18.0, 20.0))])
def test_two_best_responders_settle_on_an_equilibrium_of_fcfs(broker, serve, tmp_path, pair):
    serve("--policy", "fcfs", "--crossing-ms", 800)
    demand, slots = tmp_path / "demand.csv", tmp_path / "slots.csv"
    demand.write_text("earliest,desired\n" + "".join(f"{e},{d}\n" for e, d in pair))
    flags = ["--demand", demand, "--strategic", 1, "--slots", slots]
    rsu("vehicles", "--broker", broker.url, "--intersection", "x", *flags)
    rows = read_slots(slots)
    truths = [(row["earliest_ms"] // 100, row["desired_ms"] // 100) for row in rows]
    reports = [row["reported_desired_ms"] // 100 for row in rows]
    assert reports != [desired for _, desired in truths]
    assert is_fcfs_equilibrium(truths, reports, crossing=8)


def test_fleet_learns_a_layout_file_from_the_unit(broker, serve, tmp_path):
    serve("--layout", ROOT / "examples/arterial.toml", "--window-ms", 500)
    flags = ["--rate", 30_000, "--count", 12, "--strategic", 0.5, "--slots", tmp_path / "slots.csv"]
    results = rsu_json("vehicles", "--broker", broker.url, "--intersection", "x", *flags)
    assert (results["served"], results["violations"], results["layout"]) == (12, 0, "arterial")
    for a, b in itertools.combinations(read_slots(tmp_path / "slots.csv"), 2):
        if (a["movement"][1] in "26") != (b["movement"][1] in "26"):
            assert abs(a["start_ms"] - b["start_ms"]) >= 2100


def test_first_minute_of_recorded_arrivals_runs_live(broker, serve):
    demand = outside_data("arrivals/arterial.csv")
    times = sorted(float(row["desired"]) for row in csv.DictReader(demand.read_text().splitlines()))
    serve("--layout", ROOT / "examples/arterial.toml")
    flags = ["--demand", demand, "--duration", 60]
    results = rsu_json("vehicles", "--broker", broker.url, "--intersection", "x", *flags)
    assert results["served"] == sum(time < times[0] + 60 for time in times)
    assert results["violations"] == 0


def test_broker_that_cannot_be_reached_gets_a_sentence():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"mqtt://127.0.0.1:{closed.getsockname()[1]}"
        assert url in rsu("vehicles", "--broker", url, "--intersection", "x", status=1).stderr


def test_blind_fleet_runs_on_a_secured_broker_and_no_recording_holds_a_password(
    secured_broker, serve, tmp_path
):
    inside, outside = tmp_path / "inside.jsonl", tmp_path / "outside.jsonl"
    login, flags = secured_broker.login, secured_broker.flags
    unit_flags = [*flags("unit")[2:], "--record", inside, "--window-ms", 300]
    unit = serve(*unit_flags, url=secured_broker.url, watch=login("observer"))
    command = [*RSU, "record", outside, *map(str, flags("observer"))]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as tap:
        assert "Recording" in tap.stderr.readline()
        fleet = ["--rate", 9000, "--count", 4, "--strategic", 1, "--strategy", "blind"]
        results = rsu_json("vehicles", *flags("fleet"), "--intersection", "x", *fleet)
        for process in (tap, unit):
            process.terminate()
            process.wait()
    assert (results["by_strategy"]["blind"]["served"], results["violations"]) == (4, 0)
    for log in (inside, outside):
        text = log.read_text() + rsu("replay", log, "--messages").stdout
        assert "granted" in text
        assert not any(login(name)["password"] in text for name in ("unit", "observer", "fleet"))


def test_fleet_plays_detectors_and_lamps_for_rsu_signals(broker, serve, tmp_path):
    serve("--layout", "four-way")
    (demand := tmp_path / "demand.csv").write_text(
        "desired,movement,strategy\n0,north-straight,unconnected\n0.5,north-right,\n"
    )
    place = ["--broker", broker.url, "--intersection", "x"]
    with subprocess.Popen([*RSU, "signals", *place]) as lights:
        try:
            results = rsu_json("vehicles", *place, "--demand", demand, "--ahead-ms", 2000)
        finally:
            lights.kill()
    assert (results["served"], results["verdict"]) == (2, "safe")
    assert results["flows"]["by_kind"]["unconnected"]["served"] == 1


async def test_fleet_that_needs_lights_says_so_if_there_are_none(broker, serve, monkeypatch):
    serve("--layout", "four-way")
    monkeypatch.setattr(live, "_LIGHTS_WAIT_S", 0.5)
    trips = [Trip("old", 0, 0, "north-straight", "unconnected")]
    async with open_session(Endpoint.parse(broker.url), "x", lights_topics("x")) as session:
        with pytest.raises(RunError, match="start `rsu signals`"):
            await live.run_fleet(session, trips, detector="sim")

"""Logs of real runs through Mosquitto: by the unit, by `rsu record` and by mosquitto_sub."""

import asyncio
import base64
import contextlib
import json
import signal
import subprocess
import time

import msgpack
import pytest

from rsu.logs import Recorder, open_log
from rsu.mqtt.endpoint import Endpoint
from rsu.protocol import Message
from rsu.scheduling import POLICIES
from rsu.settings import Settings
from rsu.trips import Trip
from rsu.unit import Unit
from tests.fixtures import PATIENCE_S, unpack
from tests.logs.support import alter_grant, report, slot_rows
from tests.support import RSU, need_tool, rsu, rsu_json
from vehicle_agents.live import run_fleet
from vehicle_agents.session import open_channel_topics, open_session

QUICK = ["--crossing-ms", 400, "--window-ms", 900, "--lead-ms", 100]
PLACES = ["x", "y", "z"]


def now_ms():
    return round(time.time() * 1000)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


async def fleets(url):
    """At each intersection: pairs that tie, and then pairs with a best-responder."""
    trips = [
        Trip(
            f"v{n}", n // 2 * 600 - 500, n // 2 * 600, strategy=["honest", "strategic"][n in (4, 7)]
        )
        for n in range(8)
    ]

    async def fleet(name):
        outcomes = []
        async with open_session(Endpoint.parse(url), name, open_channel_topics(name)) as session:
            await run_fleet(
                session, trips, ahead_ms=6000, on_outcome=lambda _, o: outcomes.append(o)
            )
        return outcomes

    return [outcome for part in await asyncio.gather(*map(fleet, PLACES)) for outcome in part]


@contextlib.contextmanager
def recording(url, path, *flags):
    command = [*RSU, "record", "--broker", url, path, *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert b"Recording" in process.stderr.readline()
            yield process
        finally:
            process.kill()


def holds(path, topic):
    return lambda: topic.encode() in path.read_bytes()


@pytest.mark.parametrize("policy", POLICIES)
def test_a_live_run_replays_exactly_and_an_altered_grant_is_caught(broker, serve, tmp_path, policy):
    log, slots = tmp_path / "live.log", tmp_path / "slots.csv"
    places = [part for name in PLACES for part in ("--intersection", name)]
    unit = serve(*QUICK, *places, "--policy", policy, "--record", log)
    outcomes = asyncio.run(fleets(broker.url))
    unit.send_signal(signal.SIGTERM)
    assert unit.wait(PATIENCE_S) == 0

    result = rsu_json("replay", log, "--slots", slots)
    assert (result["identical"], result["violations"], result["cut_off"]) == (True, 0, False)
    assert result["compared"] >= 48
    heard = {(o.intersection, o.trip.vehicle, o.start_ms) for o in outcomes if o.start_ms}
    replayed = {(r["intersection"], r["vehicle"], int(r["start_ms"])) for r in slot_rows(slots)}
    assert heard <= replayed
    assert len(replayed) == 24
    assert {outcome.strategy for outcome in outcomes} == {"honest", "best-responder"}

    alter_grant(log, tmp_path / "altered", 5, start=lambda body: body["start"] + 100)
    assert rsu_json("replay", tmp_path / "altered", status=1)["identical"] is False


def test_a_unit_that_is_killed_and_restarted_leaves_two_exact_logs(serve, peer, tmp_path):
    vehicle, desired = peer("v2i/x/allocation/+"), now_ms() + 100_000
    for name in ("first", "second"):
        unit = serve(*QUICK, "--record", tmp_path / name)
        for who in ("kept", f"{name}-a", f"{name}-b"):
            vehicle.publish(f"v2i/x/report/{who}", {"seq": 1, "desired": desired})
        for _ in range(3):
            vehicle.expect(status="granted")
        wait_until(holds(tmp_path / name, f"report/{name}-b"))
        unit.kill()
        unit.wait()
        result = rsu_json("replay", tmp_path / name)
        assert (result["identical"], result["violations"], result["cut_off"]) == (True, 0, True)
    assert len(open_log(tmp_path / "second").records) == 3


def test_captures_by_the_real_mosquitto_sub_and_by_rsu_record(broker, serve, peer, tmp_path):
    forms = {"hex": "%U %t %x", "j": "%j", "J": "%J"}
    serve(*QUICK, "--policy", "fcfs", "--layout", "four-way")
    with contextlib.ExitStack() as stack:
        for name, form in forms.items():
            command = [need_tool("mosquitto_sub"), "-h", "127.0.0.1", "-p", str(broker.port)]
            file = stack.enter_context((tmp_path / name).open("wb"))
            tap = subprocess.Popen([*command, "-q", "1", "-t", "#", "-F", form], stdout=file)
            stack.enter_context(tap)
            stack.callback(tap.kill)
        recorder = stack.enter_context(recording(broker.url, tmp_path / "ours"))
        for name in forms:
            wait_until(holds(tmp_path / name, "v2i/x/status"))
        vehicle, desired, starts = peer("v2i/x/allocation/+"), now_ms() + 60_000, {}
        vehicle.publish("home/lamp", b'{"on": true}')
        for index, (name, arm) in enumerate(
            {"a b": "north", "c": "east", "packed": "south"}.items()
        ):
            body = {"seq": 1, "desired": desired + 100 * index, "movement": f"{arm}-straight"}
            vehicle.publish(f"v2i/x/report/{name}", body if name == "packed" else json.dumps(body))
            starts[name] = vehicle.expect(vehicle=name, status="granted")["start"]
        vehicle.publish("v2i/x/end", b"{}")
        for name in (*forms, "ours"):
            wait_until(holds(tmp_path / name, "v2i/x/end"))
        recorder.send_signal(signal.SIGINT)
        assert recorder.wait(PATIENCE_S) == 0

    for name in (*forms, "ours"):
        result = rsu_json("replay", tmp_path / name, "--slots", tmp_path / "slots.csv")
        read = {row["vehicle"]: int(row["start_ms"]) for row in slot_rows(tmp_path / "slots.csv")}
        binary = name in ("hex", "ours")
        assert read == {key: start for key, start in starts.items() if binary or key != "packed"}
        assert (result["violations"], result["unjudged"]) == (0, 0)
        assert result["skipped"] >= (1 if name == "ours" else 2)
        assert (result["settings"]["crossing_ms"], list(result["what_if"])) == (400, ["fcfs"])
        assert abs(result["end_ms"] - now_ms()) < 600_000
        assert any("-F '%U %t %x'" in note for note in result["notes"]) != binary


def test_record_marks_where_the_broker_was_away(broker, peer, tmp_path):
    log = tmp_path / "log"
    with recording(broker.url, log, "--intersection", "x", "--json") as recorder:
        vehicle = peer()
        vehicle.publish("v2i/y/report/elsewhere", b"")
        vehicle.publish("v2i/x/report/before", b"\0\xff")
        wait_until(holds(log, "before"))
        broker.stop()
        broker.start()
        peer().publish("v2i/x/report/after", b"\xc1", retain=True)
        wait_until(holds(log, "after"))
        recorder.terminate()
        summary = json.loads(recorder.communicate(timeout=PATIENCE_S)[0])
    lines = [json.loads(line) for line in log.read_text().splitlines()[1:]]
    assert [line["kind"] for line in lines] == ["seen", "gap", "seen", "end"]
    assert base64.b64decode(lines[0]["payload"]) == b"\0\xff"
    assert (summary["messages"], summary["gaps"]) == (2, 1)


def test_record_stops_by_itself_and_spares_an_older_log(broker, peer, tmp_path):
    log = tmp_path / "log"
    for name in "abc":
        peer().publish(f"v2i/{name}/status", b"{}", retain=True)
    assert rsu_json("record", "--broker", broker.url, log, "--count", 2)["messages"] == 2
    before = log.read_bytes()
    assert "exists" in rsu("record", "--broker", broker.url, "--out", log, status=2).stderr
    broker.stop()
    rsu("record", "--broker", broker.url, log, "--overwrite", "--duration", 0.1, status=1)
    assert log.read_bytes() == before


def test_reports_are_published_again_with_their_times_moved(broker, peer, tmp_path):
    first = report("a", 15_000, earliest=12_050.5, decide_by=3000, colour="red")
    as_json = Message("v2i/x/report/b", b'{"seq":4,"desired":30000}')
    junk = Message("v2i/x/report/c", b"\xc1")
    unit = Unit(Settings(), ["x", "y"])
    with Recorder(tmp_path / "log", unit):
        for time_ms, message in [(0, first), (2000, first), (10_000, as_json), (10_000, junk)]:
            unit.receive(message, time_ms)
        unit.receive(report("d", 30_000, at="y"), 10_000)
    listener, began_ms = peer("#"), now_ms()
    flags = ["--broker", broker.url, "--speed", 20, "--intersection", "x"]
    assert rsu_json("replay", tmp_path / "log", *flags)["published"] == 4
    a, again, b, c = (listener.next() for _ in range(4))
    moved = msgpack.unpackb(a.payload)
    shift_ms = moved["desired"] - 15_000
    assert began_ms <= shift_ms <= now_ms() + 100
    assert shift_ms % 100 == 0
    assert moved == {
        "seq": 1,
        "desired": shift_ms + 15_000,
        "earliest": shift_ms + 12_050.5,
        "decide_by": shift_ms + 3000,
        "colour": "red",
    }
    assert again.payload == a.payload
    # It goes out half a second after the first, and still asks 20 s ahead.
    assert json.loads(b.payload) == unpack(b.payload) == {"seq": 4, "desired": shift_ms + 20_500}
    assert (c.topic, c.payload) == junk[:2]

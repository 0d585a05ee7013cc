"""Real clients on a real Mosquitto. A check takes 25 s of waiting, so a test runs several."""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from rsu.conformance import RULES
from rsu.conformance.driver import Program
from tests.fixtures import unpack
from tests.support import ROOT, RSU, missing, need_tool, rsu

EXAMPLES = ROOT / "examples" / "vehicles"
PYTHON = [sys.executable, EXAMPLES / "vehicle.py"]
TRIP = ["{broker}", "{intersection}", "{vehicle}", "1"]
TROUBLE = ["revoked", "clock", "late-status"]
LIBRARY_CAR = """
import asyncio, os
from vehicle_agents import Client, Revoked

async def main():
    place = (os.environ[f"RSU_{name}"] for name in ("BROKER", "INTERSECTION", "VEHICLE"))
    async with Client(*place, wait_s=60) as car:
        while True:
            slot = await car.request(car.now_ms() + 1000)
            try:
                await car.wait_until(slot.start_ms)
                break
            except Revoked:
                continue
        await car.wait_until(slot.end_ms)
        await car.done()

asyncio.run(main())
"""


@pytest.fixture
def examples():
    for tool in ("mosquitto_pub", "jq"):
        need_tool(tool)
    if not (EXAMPLES / "node_modules" / "mqtt").exists():
        missing("MQTT.js (npm install, in examples/vehicles)")
    return {
        "python": PYTHON,
        "shell": ["sh", EXAMPLES / "vehicle.sh"],
        "javascript": [need_tool("node"), EXAMPLES / "vehicle.mjs"],
    }


def run(*command):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)


def timed(*command):
    """Each line that it prints, and the true time at which that came."""
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as process:
        return {line.strip(): time.time() * 1000 for line in process.stdout}


def side_by_side(commands, run=run):
    with ThreadPoolExecutor(len(commands)) as pool:
        return dict(zip(commands, pool.map(lambda c: run(*c), commands.values()), strict=True))


def not_passed(output):
    rules = json.loads(output)["rules"]
    assert [rule["rule"] for rule in rules] == list(RULES)
    return {rule["rule"]: rule["result"] for rule in rules if rule["result"] != "pass"}


def check_a_fleet_started_by_hand(secured_broker):
    command = [*RSU, "check-vehicle", "--json", *secured_broker.flags("unit")]
    fleet = ["--intersection", "check", "--count", 1, "--ahead-ms", 1000, "--prefix", "same-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as c:
        for line in c.stderr:
            if "start your client" in line:
                run(*RSU, "vehicles", *secured_broker.flags("fleet"), *fleet)
        return subprocess.CompletedProcess(command, c.wait(), c.stdout.read())


def test_our_vehicles_pass_and_broken_copies_fail(examples, secured_broker, tmp_path):
    def broken(name, right, wrong):
        source = (EXAMPLES / "vehicle.py").read_text()
        assert right in source
        (tmp_path / f"{name}.py").write_text(source.replace(right, wrong))
        return [sys.executable, tmp_path / f"{name}.py", *TRIP]

    clients = {name: [*command, *TRIP] for name, command in examples.items()}
    clients["library"] = [sys.executable, "-c", LIBRARY_CAR]
    clients["any seq"] = broken("any", 'answer.get("seq") == self.seq and ', "")
    clients["retains"] = broken("retains", "payload, qos=1", "payload, qos=1, retain=True")
    clients["by status"] = broken("status", "(hold_ms - low - high) / 2", "-vehicle.guess_ms")
    clients["heedless"] = broken("heedless", '(entry_ms, ["rejected"])', "(entry_ms, [])")
    check = [*RSU, "check-vehicle", "--json", "--"]
    with ThreadPoolExecutor() as pool:
        fleet = pool.submit(check_a_fleet_started_by_hand, secured_broker)
        checks = side_by_side({name: [*check, *words] for name, words in clients.items()})
    checks["fleet"] = fleet.result()
    assert {name: (c.returncode, not_passed(c.stdout)) for name, c in checks.items()} == {
        "python": (0, {}),
        "shell": (0, {}),
        "javascript": (0, {}),
        "library": (0, {}),
        "fleet": (0, dict.fromkeys(["entry", *TROUBLE], "unseen")),
        "any seq": (1, {"old-seq": "fail", "entry": "fail"} | dict.fromkeys(TROUBLE, "untested")),
        "by status": (1, {"late-status": "fail"}),
        "heedless": (0, {"revoked": "lacks"}),
        "retains": (1, {"valid": "fail"}),
    }


def test_the_examples_enter_in_their_slots_over_a_slow_downlink(examples, serve, peer, relay):
    serve("--layout", "four-way", "--window-ms", 200, "--crossing-ms", 400)
    observer, url = peer("v2i/x/allocation/+"), relay(delay_s=0.3).url
    movements = dict(zip(examples, ["north-left", "east-straight", "south-straight"], strict=True))
    trips = side_by_side(
        {name: [*examples[name], url, "x", name, 5, movements[name]] for name in examples}, timed
    )
    answers = [unpack(message.payload) for message in observer.drain()]
    grants = {answer["vehicle"]: answer for answer in answers if answer["status"] == "granted"}
    for name, lines in trips.items():
        grant = grants[name]
        assert list(lines) == ["granted {start} {end}".format(**grant), "crossing", "done"]
        assert -50 <= lines["crossing"] - grant["start"] <= grant["hold_ms"] + 50, name


@pytest.mark.parametrize("pack", [json.dumps, dict], ids=["json", "msgpack"])
def test_the_examples_stop_when_another_client_takes_their_name(
    examples, broker, serve, peer, pack
):
    serve("--window-ms", 0)
    other = peer("v2i/x/allocation/+")
    with ThreadPoolExecutor() as pool:
        commands = {name: [*examples[name], broker.url, "x", name, 60] for name in examples}
        trips, seqs = pool.submit(side_by_side, commands), {}
        while len(seqs) < len(examples):
            grant = other.expect(status="granted")
            seqs[grant["vehicle"]] = grant["seq"]
        for name, seq in seqs.items():
            other.publish(f"v2i/x/report/{name}", pack({"seq": seq + 9, "type": "cancel"}))
    for trip in trips.result().values():
        assert trip.returncode == 1 and "another client" in trip.stderr
        assert "crossing" not in trip.stdout


def test_a_client_is_ended_where_there_are_no_process_groups(monkeypatch):
    monkeypatch.delattr(os, "killpg")
    before = set(psutil.Process().children())
    program = Program(["sleep", "100"], {})
    program.start()
    (child,) = set(psutil.Process().children()) - before
    program.stop()
    assert not child.is_running()


def test_it_will_not_play_an_intersection_that_is_served(broker, serve):
    serve()
    done = rsu("check-vehicle", "--broker", broker.url, "--intersection", "x", status=2)
    assert "a unit is serving 'x'" in done.stderr


def test_a_client_that_ends_at_once_does_not_pass():
    done = rsu("check-vehicle", "--", "sh", "-c", "exit 7", status=1)
    assert "ended with status 7" in " ".join(done.stdout.split())
    assert "does not pass: 14 untested" in done.stdout


def test_a_command_that_cannot_start_is_named():
    assert "cannot start 'no such'" in rsu("check-vehicle", "--", "no such", status=2).stderr


@pytest.mark.parametrize("shell", ["", "trap '' INT;"], ids=["foreground", "background"])
def test_a_stopped_check_leaves_no_process_and_does_not_pass(shell):
    command = ["sh", "-c", f'{shell} exec "$@"', "sh"]
    command += [*RSU, "check-vehicle", "--", "sh", "-c", "sleep 100 & echo up; wait"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as c:
        assert "up\n" in c.stderr
        family = psutil.Process(c.pid).children(recursive=True)
        c.terminate()
        # The pipes close only when every process that holds them has gone.
        assert "the check was stopped" in c.communicate(timeout=30)[0]
    assert c.returncode == 1
    assert len(family) == 4

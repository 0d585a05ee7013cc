"""Real clients on a real Mosquitto. A check takes 15 s of waiting, so a test runs several."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import psutil
import pytest

from rsu.conformance import RULES
from tests.support import ROOT, RSU, missing, need_tool, rsu

EXAMPLES = ROOT / "examples" / "vehicles"
PYTHON = [sys.executable, EXAMPLES / "vehicle.py"]
TRIP = ["{broker}", "{intersection}", "{vehicle}", "1"]
LIBRARY_CAR = """
import asyncio, os
from vehicle_agents import Client

async def main():
    place = (os.environ[f"RSU_{name}"] for name in ("BROKER", "INTERSECTION", "VEHICLE"))
    async with Client(*place, wait_s=60) as car:
        slot = await car.request(car.now_ms() + 1000)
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


def side_by_side(commands):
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
        "fleet": (0, {"entry": "unseen"}),
        "any seq": (1, {"old-seq": "fail", "entry": "fail"}),
        "retains": (1, {"valid": "fail"}),
    }


def test_the_examples_share_a_real_unit(examples, broker, serve, peer):
    serve("--layout", "four-way", "--window-ms", 200, "--crossing-ms", 400)
    observer = peer("v2i/x/allocation/+")
    movements = dict(zip(examples, ["north-left", "east-straight", "south-straight"], strict=True))
    trips = side_by_side(
        {name: [*examples[name], broker.url, "x", name, 3, movements[name]] for name in examples}
    )
    slots = {}
    while len(slots) < len(trips):
        grant = observer.expect(status="granted")
        slots[grant["vehicle"]] = (grant["start"], grant["end"])
    for name, trip in trips.items():
        assert trip.stdout == "granted {} {}\ncrossing\ndone\n".format(*slots[name]), trip.stderr
    assert all(first[1] <= second[0] for first, second in pairwise(sorted(slots.values())))


def test_it_will_not_play_an_intersection_that_is_served(broker, serve):
    serve()
    done = rsu("check-vehicle", "--broker", broker.url, "--intersection", "x", status=2)
    assert "a unit is serving 'x'" in done.stderr


def test_a_client_that_ends_at_once_does_not_pass():
    done = rsu("check-vehicle", "--", "sh", "-c", "exit 7", status=1)
    assert "ended with status 7" in " ".join(done.stdout.split())
    assert "does not pass: 11 untested" in done.stdout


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

import json
import os
import re
import signal
import subprocess
import sys
import urllib.request

import psutil
import pytest
from msgspec.structs import replace

from rsu import Settings, Unit
from rsu.layout import FOUR_WAY
from rsu.studies.audit.streams import tactics_for
from rsu.studies.lesson import find_lesson
from tests.support import RSU, need_tool, rsu, rsu_json
from tests.views.support import frame
from vehicle_agents import Claim, Mix, Poisson, Strategy, simulate


def start(*flags):
    # `true` stands in for the browser that --watch opens.
    environment = os.environ | {"BROWSER": "true"}
    command = [*RSU, "demo", *map(str, flags)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment)


def read_until(process, words):
    lines = []
    for line in process.stdout:
        lines.append(line)
        if words in line:
            return lines
    raise AssertionError(f"{words!r} never came: {lines}")


def test_demo_shows_grants_compares_policies_and_leaves_only_its_files(tmp_path):
    need_tool("mosquitto")
    (tmp_path / "report.html").write_text("mine")
    with start("--out", tmp_path) as demo:
        lines = read_until(demo, "granted")
        children = psutil.Process(demo.pid).children(recursive=True)
        text = "".join(lines) + demo.stdout.read()
    assert demo.returncode == 0
    assert children and not any(child.is_running() for child in children)
    assert lines[0].startswith("Mosquitto") and text.count(" granted ") == 12
    assert all(
        f"\n{policy} " in text for policy in ("fcfs", "mechanism", "serial", "vcg", "rolling")
    )
    assert "Each of 12 vehicles then lied" in text
    assert (tmp_path / "report.html").read_text() == "mine"
    assert "best-responder" in (tmp_path / "report-2.html").read_text()
    assert json.dumps(rsu_json("replay", tmp_path / "demo-2.jsonl")).count("best-responder")


def test_settled_demo_counts_bills_and_ends_with_a_lie_that_bills_undo():
    said = rsu("demo", "--settle", "--seed=1", "--window-ms=1000").stdout
    rows = {line.split()[0]: line.split() for line in said.splitlines() if line[:7] == "serial "}
    assert "with bills for payments" in said and float(rows["serial"][-1]) > 0
    assert re.search(r"The lie gains [\d.]+ s² under mechanism, and .* with bills.\n$", said)


def test_lesson_is_what_whole_simulations_give():
    settings = Settings(layout=FOUR_WAY, seed=1)
    trips = list(Poisson(settings, 3000, 10))
    example = find_lesson(settings, trips).example
    (tactic,) = [tactic for tactic in tactics_for(settings) if str(tactic) == example.lie]

    def lie(view):
        desired_ms = view.trip.desired_ms + tactic.shift_ms
        earliest_ms = desired_ms if tactic.earliest == "desired" else view.trip.earliest_ms
        return Claim(min(earliest_ms, desired_ms), desired_ms)

    def burden(policy, strategy):
        ends, billed = [], policy == "rolling"
        simulate(
            Unit(replace(settings, policy=policy), ["sim"]),
            [t._replace(strategy=strategy) if t.vehicle == example.vehicle else t for t in trips],
            mix=Mix(0, Strategy("liar", lie)),
            settle=billed,
            on_outcome=None if billed else lambda _, outcome: ends.append(outcome),
            on_billed=(lambda outcome, _: ends.append(outcome)) if billed else None,
        )
        (end,) = [outcome for outcome in ends if outcome.trip.vehicle == example.vehicle]
        return ((end.start_ms - end.trip.desired_ms) / 1000) ** 2 + (end.payment or 0)

    gains = [burden(policy, None) - burden(policy, "liar") for policy in ("mechanism", "rolling")]
    assert gains == pytest.approx([example.mechanism.gain_s2, example.rolling.gain_s2], abs=1e-5)
    assert gains[0] > 0 >= round(gains[1], 5)
    assert find_lesson(settings, []).example is find_lesson(settings, trips[:1]).example is None


def test_watched_demo_serves_its_page_until_interrupted():
    with start("--watch", "--window-ms", 300) as demo:
        url = read_until(demo, "live page")[-1].split(" at ")[1].split(". ")[0]
        read_until(demo, "best-responder")
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
            assert b"<canvas" in page.read()
        marked = {it["name"]: it["strategic"] for it in frame(url)["place"]["vehicles"]}
        assert (marked["v2"], marked["v3"]) == (False, True)
        demo.send_signal(signal.SIGINT)
        assert "Violations of the safety rules: 0" in demo.stdout.read()
    assert demo.returncode == 0


def test_demo_with_lights_gets_everybody_across_and_its_log_repeats(tmp_path):
    # Fewer vehicles than usual, since it runs in real time.
    fewer = "from rsu.studies import demo; demo._VEHICLES, demo._LIT_SPAN_MS = 2, 2000; "
    command = [
        sys.executable,
        "-c",
        fewer + "import runpy; runpy.run_module('rsu', None, '__main__')",
    ]
    flags = ["--connected=0.5", "--pedestrians=300", "--seed=1", "--json", "--out", tmp_path]
    live = json.loads(subprocess.check_output([*command, "demo", *flags]))
    for results in (live, *live["policies"].values()):
        kinds = results["flows"]["by_kind"]
        assert (results["served"], results["verdict"]) == (2, "safe")
        assert (kinds["unconnected"]["served"], kinds["pedestrian"]["served"]) == (1, 1)
    assert "identical" in rsu("replay", live["log"]).stdout

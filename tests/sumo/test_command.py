"""`rsu sumo` as a user runs it."""

import json
import os
import subprocess
import sys
import xml.etree.ElementTree as ET
from statistics import fmean

import pytest
from click.testing import CliRunner

from rsu.cli.sumo import command
from rsu.errors import InputError
from rsu.files import load_layout
from rsu.sumo.tools import run_tool
from tests.sumo.scenes import config, crossroads, generated
from tests.support import need_tool, rsu, rsu_json

CROSS = "--grid --grid.number 1 --grid.attach-length 100"
PAIR = "--grid --grid.x-number 2 --grid.y-number 1 --grid.length 120 --grid.attach-length 80"


def refusal(*arguments):
    with pytest.raises(InputError) as caught:
        CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
    return str(caught.value)


def test_out_keeps_a_run_that_can_be_checked_and_replayed(tmp_path):
    out = tmp_path / "a run"
    result = rsu_json("sumo", "--duration", 60, "--seed", 1, "--out", out)
    trips = ET.parse(out / "tripinfo.xml").findall("tripinfo")
    delays = [float(trip.get("timeLoss")) + float(trip.get("departDelay")) for trip in trips]
    assert result["arrived"] == result["entries"] == len(trips) > 15
    assert result["mean_delay_s"] == pytest.approx(fmean(delays), abs=0.001)
    assert json.loads((out / "summary.json").read_text()) == result
    assert 'collision.check-junctions value="true"' in (out / "collisions.xml").read_text()
    assert "centre" in (out / "report.html").read_text()
    assert len(load_layout(str(out / "layout.toml")).movements) == 12
    rsu("replay", out / "log.jsonl")
    assert "--overwrite" in refusal("--out", out)
    again = rsu_json("sumo", out / "four-arm.sumocfg", "--seed", 1, "--out", out, "--overwrite")
    assert again["mean_delay_s"] == result["mean_delay_s"]


def test_compare_runs_every_rival_on_the_same_demand(tmp_path):
    flags = ["--duration", 60, "--seed", 1, "--seeds", 2, "--compare"]
    result = rsu_json("sumo", *flags, cwd=tmp_path)
    rivals = result["rivals"]
    assert [run["seed"] for run in result["runs"]] == [1, 2]
    assert len(rivals) == 7
    assert {rival["arrived"] for rival in rivals.values()} == {result["arrived"]}
    assert len({rival["mean_delay_s"] for rival in rivals.values()}) == 7
    best_s = rivals[result["best_signal"]]["mean_delay_s"]
    assert result["delay_saved"] == pytest.approx(1 - result["mean_delay_s"] / best_s, abs=0.001)
    assert rivals["no control"]["mean_delay_s"] < best_s
    assert (tmp_path / result["plot"]).read_bytes().startswith(b"\x89PNG")


def test_no_slots_exits_with_1_and_names_a_pair():
    done = rsu("sumo", "--duration", 90, "--rate", 2500, "--seed", 1, "--no-slots", status=1)
    assert "overlap at" in done.stdout
    assert "SUMO found colliding pairs" in done.stdout


def test_junction_takes_one_without_a_signal_and_leaves_the_other_signal_alone(tmp_path):
    path = generated(tmp_path, f"{PAIR} --tls.set B0", period_s=3)
    result = rsu_json("sumo", path, "--junction", "A0", "--seed", 1)
    assert result["junctions"] == ["A0"]
    assert 0 < result["entries"] < result["arrived"] == 30
    assert result["p95_delay_s"] > 20


def test_several_junctions_get_a_layout_each(tmp_path):
    path = generated(tmp_path, f"{PAIR} --tls.set A0,B0")
    assert "folder" in refusal(path, "--save-layout", tmp_path / "one.toml")
    saved = rsu_json("sumo", path, "--save-layout", tmp_path / "layouts")["layouts"]
    assert [load_layout(each["file"]).name for each in saved] == ["A0", "B0"]


def test_broker_runs_against_a_separate_unit(tmp_path, broker, serve):
    routes = "".join(
        f'<trip id="{a}" depart="0" departPos="-70" arrivalPos="30" from="from-{a}" to="to-{b}"/>'
        for a, b in (("north", "south"), ("east", "west"), ("south", "west"), ("west", "east"))
    )
    path, layout, out = crossroads(tmp_path, routes=routes), tmp_path / "x.toml", tmp_path / "out"
    assert "--intersection centre" in rsu("sumo", path, "--save-layout", layout).stdout
    serve("--layout", layout, "--policy", "fcfs", intersection="centre")
    result = rsu_json("sumo", path, "--broker", broker.url, "--out", out)
    assert (result["policy"], result["arrived"], result["entries"]) == ("fcfs", 4, 4)
    assert (result["faults"], result["verdict"]) == ([], "safe")
    assert (out / "report.html").exists()
    done = rsu("sumo", path, "--broker", broker.url, "--margin-ms", 900, status=2)
    assert "another layout" in done.stderr


def test_gui_gives_the_same_run(tmp_path):
    flags = ["sumo", crossroads(tmp_path, 3000, 6), "--seed", "1"]
    screen = [need_tool("xvfb-run"), "-a", sys.executable, "-m", "rsu"]
    shown = subprocess.run([*screen, *flags, "--gui", "--json"], capture_output=True, check=True)
    assert json.loads(shown.stdout) == rsu_json(*flags)


def test_gui_without_a_display_is_refused():
    without = {name: value for name, value in os.environ.items() if name != "DISPLAY"}
    assert "display" in rsu("sumo", "--gui", status=2, env=without).stderr


def test_without_the_extra_it_says_how_to_install_it():
    code = "import sys; sys.modules['libsumo'] = None; from rsu.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", code, "sumo"], capture_output=True, text=True)
    assert done.returncode == 2
    assert "pip install '.[sumo]'" in done.stderr


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--tls.set A0 --no-internal-links", "no internal lanes"),
        ("--tls.set A0 --default.allow tram", "rail"),
        ("", "no signalised junction"),
    ],
)
def test_a_network_that_cannot_be_run_safely_is_refused_by_name(tmp_path, options, cause):
    run_tool("netgenerate", *f"{CROSS} {options}".split(), "-o", tmp_path / "n.net.xml")
    assert cause in refusal(config(tmp_path, "n.net.xml"))


def test_a_level_crossing_is_refused_by_name(tmp_path):
    crossroads(tmp_path)
    (tmp_path / "n.xml").write_text('<nodes><node id="centre" type="rail_crossing"/></nodes>')
    rails = "".join(
        f'<edge id="{way}-{arm}" allow="rail"/>'
        for way in ("from", "to")
        for arm in ("east", "west")
    )
    (tmp_path / "e.xml").write_text(f"<edges>{rails}</edges>")
    patches = ["-n", tmp_path / "n.xml", "-e", tmp_path / "e.xml"]
    run_tool("netconvert", "-s", tmp_path / "four-arm.net.xml", *patches, "-o", tmp_path / "r.xml")
    assert "'centre' is a rail crossing" in refusal(config(tmp_path, "r.xml"))


@pytest.mark.parametrize(
    ("scene", "cause"),
    [
        ({"routes": '<trip id="t" depart="0" from="nowhere" to="to-west"/>'}, "nowhere"),
        ({"routes": "<trip"}, "four-arm.rou.xml"),
        ({"mesosim": "true"}, "mesoscopic"),
        ({"no-such-option": "1"}, "no-such-option"),
        (
            {
                "routes": '<vType id="tram" vClass="tram"/>'
                '<trip id="t" type="tram" depart="0" from="from-east" to="to-west"/>'
            },
            "crossed by a rail vehicle",
        ),
    ],
)
def test_a_faulty_scenario_is_refused_with_its_cause(tmp_path, scene, cause):
    assert cause in refusal(crossroads(tmp_path, **scene))


def test_wrong_files_and_names_are_refused(tmp_path):
    assert "ones are: centre" in refusal(crossroads(tmp_path), "--junction", "middle")
    assert "is a network" in refusal(tmp_path / "four-arm.net.xml")
    assert "gone.xml" in refusal(config(tmp_path, "gone.xml"))
    assert "--rate" in refusal(tmp_path / "four-arm.sumocfg", "--rate", 100)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--layout single", "does not say what its roads are like"),
        ("--layout four-arm --lanes 2", "--layout or --lanes"),
        ("--layout four-arm --pedestrians 10", "crossings"),
        ("--pedestrians nan", "pedestrians"),
        ("--demand x.csv --rate 5", "--demand or --rate"),
        ("--date-order day-first", "--demand"),
        ("--rate nan", "rate"),
        ("--duration 0", "--duration"),
        ("--plot x.png", "--compare"),
        ("--compare --plot x.bmp", ".png"),
        ("--seeds 2 --slots x.csv", "one seed"),
        ("--no-slots --loss 0.1", "--no-slots"),
        ("--broker mqtt://127.0.0.1:1 --loss 0.1", "--loss"),
        ("--broker mqtt://127.0.0.1:1 --window-ms 0", "window_ms"),
        ("--intersection a/b", "topic"),
        ("--horizon-ms 2000", "horizon"),
        ("--stalls 2", "stalls"),
        ("--stall-ms 5000", "--stalls"),
        ("--stalls 0.1 --compare", "--stalls"),
        ("--connected nan", "--connected"),
        ("--connected 0 --loss 0.1", "nobody reports"),
        ("--shares 0.5", "--compare"),
        ("--compare --shares 0.5,half", "from 0 to 1"),
        ("--compare --shares 50", "from 0 to 1"),
        ("--compare --shares 0.5 --no-slots", "in process"),
        ("--no-turn-limit", "turning speeds"),
        ("--join-m nan", "--join-m"),
        ("--max-slot-ms 5000", "--max-slot-ms"),
        ("--done-within-ms 100", "--done-within-ms"),
    ],
)
def test_a_flag_that_cannot_be_honoured_is_refused(flags, cause):
    assert cause in refusal(*flags.split())

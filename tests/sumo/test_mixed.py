"""People, bicycles and drivers who cannot report, and the judges that watch them."""

import math
import subprocess
import xml.etree.ElementTree as ET
from collections import Counter
from dataclasses import replace
from statistics import fmean

import libsumo
import pytest

from rsu.heads import Heads
from rsu.protocol.lights import Aspects, Green
from rsu.settings import Settings
from rsu.sumo.scenario import four_arm
from rsu.sumo.study import prepare
from rsu.trips import kind_of
from tests.sumo.scenes import crossroads, flow, street, study_of
from tests.support import RSU, rsu, rsu_json
from vehicle_agents.sumo.bystanders import Bystanders
from vehicle_agents.sumo.cabinet import Cabinet
from vehicle_agents.sumo.run import Options, run

RECKLESS = """<vType id="DEFAULT_VEHTYPE" jmIgnoreFoeProb="1" jmIgnoreFoeSpeed="99"
    jmIgnoreJunctionFoeProb="1"/>"""
NODES = {"c": (0, 0, "traffic_light"), "n": (0, 90, ""), "e": (90, 0, ""), "w": (-90, 0, "")}
EDGES = dict.fromkeys(("nc", "cn", "ec", "ce", "wc", "cw"), 'speed="13.89"')
PEOPLE = """<personFlow id="p" begin="0" end="40" period="{}" departPos="-6">
    <walk from="nc" to="cn" arrivalPos="6"/></personFlow>"""


def corner(folder, routes, flags=""):
    """With netconvert's own corners and crossings, where people wait in the way of a right turn."""
    flags += " --sidewalks.guess --crossings.guess --no-turnarounds"
    return street(folder, NODES, EDGES, routes, flags=flags)


def drive(study, folder, **options):
    return run(study, Settings(seed=1), folder, Options(**options))


@pytest.fixture
def blind(monkeypatch):
    monkeypatch.setattr(Bystanders, "danger_m", lambda *_: math.inf)


@pytest.fixture
def stuck_on_green(monkeypatch):
    """Lamps that have asked the unit for nothing."""

    def exchange(cabinet, detection, now_ms):
        names = Heads(cabinet._radio.site.layout).names
        return Aspects(now_ms, dict.fromkeys(names, (Green(0, 10**9, 10**9),)))

    monkeypatch.setattr(Cabinet, "exchange", exchange)


def test_slots_riders_drivers_and_people_share_a_junction(tmp_path):
    study = prepare(four_arm(tmp_path, 900, 150, pedestrians_per_hour=200), tmp_path, connected=0.7)
    outcomes, modes = [], set()

    def look(_):
        others = (n for n in libsumo.vehicle.getIDList() if not study.is_connected(n, 1))
        for name in others:
            api = libsumo.vehicle
            free = api.getSpeed(name) == api.getSpeedWithoutTraCI(name)
            modes.add((api.getSpeedMode(name), api.getLaneChangeMode(name), free))

    summary = drive(study, tmp_path, on_outcome=outcomes.append, on_progress=look)
    assert (summary.faults, summary.verdict, summary.entries_on_red) == ([], "safe", 0)
    assert modes == {(31, 1621, True)}
    kinds = Counter(map(kind_of, outcomes))
    assert len(kinds) == 4
    assert kinds["slot"] == summary.entries
    assert kinds["rider"] + kinds["unconnected"] == summary.entries_by_lamp
    trips = ET.parse(tmp_path / "tripinfo.xml")
    others = [t for t in trips.findall("tripinfo") if not study.is_connected(t.get("id"), 1)]
    delays = [float(trip.get("timeLoss")) + float(trip.get("departDelay")) for trip in others]
    assert summary.mean_unconnected_delay_s == pytest.approx(fmean(delays), abs=0.001)
    waits = [float(person.get("waitingTime")) for person in trips.findall("personinfo")]
    assert (summary.pedestrians, summary.max_wait_s) == (kinds["pedestrian"], max(waits))


def test_people_due_after_the_end_are_left_out_and_the_others_get_across(tmp_path):
    study = study_of(corner(tmp_path, PEOPLE.format(4)), tmp_path, duration_s=10)
    summary = drive(study, tmp_path)
    assert (summary.pedestrians, summary.faults) == (3, [])


def test_vehicles_keep_off_people_at_a_tight_corner(tmp_path, request):
    study = study_of(corner(tmp_path, flow("ncw", 4) + PEOPLE.format(13)), tmp_path)
    assert study.has_lights(study.sites[0])
    summary = drive(study := replace(study, approaches={}), tmp_path)
    assert (summary.faults, summary.entries) == ([], 10)
    request.getfixturevalue("blind")
    assert any("'p." in fault and "overlap" in fault for fault in drive(study, tmp_path).faults)


def test_bicycles_cross_by_slots_and_by_the_lights(tmp_path):
    kind = '<vType id="DEFAULT_VEHTYPE" vClass="bicycle"/>'
    routes = kind + flow("wce", 7) + flow("ecn", 9) + flow("nce", 11) + PEOPLE.format(25)
    study = study_of(corner(tmp_path, routes, "--bikelanes.guess"), tmp_path, connected=0.8)
    summary = drive(study, tmp_path)
    assert (summary.faults, summary.arrived) == ([], 15)
    assert min(summary.entries, summary.entries_by_lamp) > 0


def test_a_walk_that_holds_no_ground_fails_under_every_judge(tmp_path, blind, stuck_on_green):
    flags = "--default.junctions.radius 10 --default.crossing-width 2.5"
    routes = RECKLESS + flow("ecn", 3) + flow("nce", 3) + PEOPLE.format(2)
    study = study_of(corner(tmp_path, routes, flags), tmp_path)
    summary = drive(study, tmp_path)
    assert not study.has_lights(study.sites[0])
    assert summary.entries_against_lamps == summary.entries > 0
    assert min(summary.collisions, summary.overlaps) > 0
    crashes = ET.parse(tmp_path / "collisions.xml").findall("collision")
    assert any(crash.get("victim").startswith("p.") for crash in crashes)
    assert any("entered on a slot while :c_c" in fault for fault in summary.faults)


def test_two_unconnected_drivers_who_collide_are_counted_apart(tmp_path, stuck_on_green):
    study = study_of(crossroads(tmp_path, 3000, 40, RECKLESS), tmp_path, connected=0)
    summary = drive(study, tmp_path)
    assert min(summary.collisions_by_lamp, summary.overlaps_by_lamp) > 0
    assert (summary.collisions, summary.overlaps, summary.faults) == (0, 0, [])


def test_slots_against_a_green_fail_the_run(tmp_path, blind, stuck_on_green, monkeypatch):
    monkeypatch.setattr("vehicle_agents.sumo.riding.Riding._has_green", lambda *_: False)
    study = study_of(crossroads(tmp_path, 3000, 120, RECKLESS), tmp_path, connected=0.6)
    summary = drive(study, tmp_path)
    assert min(summary.entries_against_lamps, summary.collisions, summary.overlaps) > 0
    assert any("entered on a slot while" in fault for fault in summary.faults)


def test_a_green_shuts_the_ground_that_a_change_of_lane_could_reach(tmp_path):
    study = prepare(four_arm(tmp_path, 1000, 120, lanes=2), tmp_path, connected=0.75)
    heads, changes = Heads(study.sites[0].layout), set()
    # This one only turns into the lane beside that head's way out.
    assert "from-east_0>to-north_0" in heads.further["from-south_1"]
    assert heads.share("from-north_1", "from-south_0")
    assert heads.clash("from-north_0", "from-east_0")

    def swerve(_):
        api = libsumo.vehicle
        for name in set(api.getIDList()) - changes:
            road = api.getRoadID(name)
            inside = road.startswith(":") and libsumo.edge.getLaneNumber(road) == 2
            if not study.is_connected(name, 1) and (inside or road.startswith("to-")):
                changes.add(name)
                api.setLaneChangeMode(name, 0b1000000000)
                api.changeLane(name, 1 - api.getLaneIndex(name), 3)

    summary = drive(study, tmp_path, on_progress=swerve)
    assert summary.faults == []
    assert min(len(changes), summary.entries) > 5


def test_shares_are_run_and_drawn_and_the_log_is_judged_safe(tmp_path):
    flags = ["--duration", 30, "--seed", 1, "--connected", 0.5, "--compare", "--shares", 1]
    result = rsu_json("sumo", *flags, "--pedestrians", 400, "--out", tmp_path)
    none, half, everybody = result["shares"]
    assert [none["connected"], half["connected"], everybody["connected"]] == [0, 0.5, 1]
    assert none["mean_delay_s"] == result["rivals"]["own lights"]["mean_delay_s"]
    assert (none["entries"], everybody["entries_by_lamp"]) == (0, 0)
    assert half["mean_delay_s"] == result["mean_delay_s"]
    assert {rival["pedestrians"] for rival in result["rivals"].values()} == {result["pedestrians"]}
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")
    assert "safe" in rsu("replay", tmp_path / "log.jsonl", "--strict").stdout


def test_broker_runs_against_separate_lights(tmp_path, broker, serve):
    trip = '<trip id="a" depart="0" departPos="-9" arrivalPos="9" from="from-north" to="to-south"/>'
    flags, layout = [crossroads(tmp_path, routes=trip), "--connected", 0], tmp_path / "x.toml"
    assert "rsu signals" in rsu("sumo", *flags, "--save-layout", layout).stdout
    serve("--layout", layout, intersection="centre")
    command = [*RSU, "signals", "--broker", broker.url, "--intersection", "centre"]
    command += ["--blind-green-ms", "1000", "--min-green-ms", "2000"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as lights:
        try:
            result = rsu_json("sumo", *flags, "--broker", broker.url)
        finally:
            lights.terminate()
    assert (result["entries_by_lamp"], result["faults"], result["verdict"]) == (1, [], "safe")

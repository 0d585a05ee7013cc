"""Junctions with awkward surroundings, and what a run says when it cannot go on."""

import json
import os
import re
import subprocess
import sys
import xml.etree.ElementTree as ET

import libsumo
import pytest

from benchmarks.support.streets import awkward
from rsu.errors import InputError
from rsu.settings import Settings
from rsu.sumo.comparison import pooled
from rsu.sumo.rivals import Rivals
from tests.sumo.scenes import assert_safe, config, crossroads, drive, flow, street, study_of
from tests.support import rsu
from vehicle_agents.sumo import queues
from vehicle_agents.sumo.driver import Driver
from vehicle_agents.sumo.drivers import Drivers
from vehicle_agents.sumo.lookout import Lookout
from vehicle_agents.sumo.run import run

SIGNAL = "traffic_light"
CROSS = {"c": (0, 0, SIGNAL), "n": (0, 120, ""), "s": (0, -120, "")}
ACROSS = {"nc": "", "cs": ""}


@pytest.mark.parametrize("seed", range(4))
def test_a_generated_network_is_safe(tmp_path, seed):
    assert_safe(drive(awkward(tmp_path, seed), tmp_path), tmp_path, at_least=5)


def test_a_slot_holds_when_sumo_takes_the_twin_link_at_the_last_moment(tmp_path, monkeypatch):
    # The lane drop comes within SUMO's sight only on the short last one.
    far = "01234567"
    nodes = CROSS | {"v": (-180, 0, ""), "w": (-140, 0, ""), "a": (-12, 0, "")}
    nodes |= {name: (70 * (1 + index), 0, "") for index, name in enumerate(far)}
    edges = ACROSS | {"vw": "", "wa": "", "ac": "", "67": ""}
    edges |= {a + b: 'numLanes="2"' for a, b in zip("c" + far[:-2], far[:-1], strict=True)}
    links = "".join(
        f'<connection from="{a}" to="{b}" fromLane="{i}" toLane="{j}"/>'
        for a, b, i, j in (("ac", "c0", 0, 0), ("ac", "c0", 0, 1), ("56", "67", 1, 0))
    )
    path = street(tmp_path, nodes, edges, flow(f"vwac{far}", 3) + flow("ncs", 2.5), links)
    for join_m in (0, 7.5):
        assert_safe(drive(path, tmp_path, join_m=join_m), tmp_path, at_least=30)
    monkeypatch.setattr(
        Driver, "_follow", lambda d, _, c, new: new.way is c.course.way or d._give_up()
    )
    assert drive(path, tmp_path, join_m=0).entries_without_grant > 0


def test_a_new_route_waits_for_one_that_cannot_stop(tmp_path, monkeypatch):
    nodes = CROSS | {"w": (-120, 0, ""), "e": (120, 0, "")}
    edges = ACROSS | {"wc": "", "ce": "", "es": "", "sx": ""}
    path = street(tmp_path, nodes | {"x": (0, -200, "")}, edges, flow("wcesx", 4) + flow("ncs", 3))
    step, diverted = Drivers.step, set()

    def divert(drivers, now_ms):
        for name in set(libsumo.lane.getLastStepVehicleIDs("wc_0")) - diverted:
            if libsumo.vehicle.getLanePosition(name) > libsumo.lane.getLength("wc_0") - 4:
                libsumo.vehicle.setRoute(name, ["wc", "cs", "sx"])
                diverted.add(name)
        step(drivers, now_ms)

    monkeypatch.setattr(Drivers, "step", divert)
    assert_safe(drive(path, tmp_path), tmp_path, at_least=20)
    trips = ET.parse(tmp_path / "tripinfo.xml").findall("tripinfo")
    assert len(diverted) == sum(float(trip.get("routeLength")) > 400 for trip in trips) == 10


@pytest.mark.parametrize("join_m", [0, 7.5])
def test_a_yield_just_beyond_the_junction_is_passed(tmp_path, join_m):
    nodes = CROSS | {"w": (-120, 0, ""), "y": (10, 0, ""), "e": (120, 0, ""), "m": (10, -120, "")}
    edges = ACROSS | {"wc": "", "cy": 'length="0.1" priority="1"'}
    edges |= dict.fromkeys(("my", "ye"), 'priority="7"')
    path = street(tmp_path, nodes, edges, flow("wcye", 8) + flow("mye", 9) + flow("ncs", 7))
    (site,) = study_of(path, tmp_path, join_m=join_m).sites
    assert list(site.junction.signals) == (["c", "y"] if join_m else ["c"])
    assert_safe(drive(path, tmp_path, join_m=join_m), tmp_path, at_least=11)


def test_junctions_stay_apart_if_a_trip_begins_between_them(tmp_path):
    nodes = CROSS | {"w": (-120, 0, ""), "y": (14, 0, SIGNAL), "e": (120, 0, "")}
    edges = ACROSS | {"wc": "", "cy": 'length="6"', "ye": ""}
    for routes, sites in ((flow("wcye", 9), 1), ('<trip id="t" depart="0" from="cy" to="ye"/>', 2)):
        assert len(study_of(street(tmp_path, nodes, edges, routes), tmp_path).sites) == sites


def test_a_queue_has_the_order_in_which_a_merge_lets_vehicles_come(tmp_path, monkeypatch):
    nodes = CROSS | {"w": (-150, 0, ""), "m": (-24, 0, ""), "j": (-24, 60, ""), "e": (120, 0, "")}
    edges = ACROSS | {"jm": 'priority="1"', "ce": ""} | dict.fromkeys(("wm", "mc"), 'priority="7"')
    edges |= dict.fromkeys(("cm", "mw"), 'priority="7" numLanes="4"')
    routes = flow("wmce", 4.3, end_s=60) + flow("jmce", 6.1, end_s=60) + flow("ncs", 1.7, end_s=60)
    # With this seed, a vehicle enters the merge first from further back.
    study, settings = study_of(street(tmp_path, nodes, edges, routes), tmp_path), Settings(seed=35)
    ours = run(study, settings, tmp_path)
    assert_safe(ours, tmp_path, at_least=55)
    monkeypatch.setattr(queues, "_order_at_merges", lambda *_: None)
    assert ours.mean_delay_s < run(study, settings, tmp_path).mean_delay_s - 1


def test_a_list_of_files_may_have_spaces(tmp_path):
    crossroads(tmp_path, routes='<trip id="a" depart="0" from="from-north" to="to-south"/>')
    more = tmp_path / "more.rou.xml"
    more.write_text('<routes><trip id="b" depart="0" from="from-east" to="to-west"/></routes>')
    for second in (more.name, more):
        path = config(tmp_path, "four-arm.net.xml", f"four-arm.rou.xml, {second}")
        assert drive(path, tmp_path).arrived == 2


def pair(folder, apart_m, routes, flags="", more=""):
    """Two signals `c` and `d` on a road from `w` to `e`, each with a road to the south."""
    nodes = {"w": (-100, 0, ""), "c": (0, 0, SIGNAL), "s": (0, -100, "")}
    nodes |= {"d": (apart_m, 0, SIGNAL), "t": (apart_m, -100, ""), "e": (apart_m + 100, 0, "")}
    edges = {name: "" for road in ("wc", "cs", "cd", "de") for name in (road, road[::-1])}
    return street(folder, nodes, edges | {"dt": more, "td": more}, routes, flags=flags)


def test_a_lock_ends_the_run_within_minutes_and_says_who_waits_for_whom(tmp_path, monkeypatch):
    monkeypatch.setattr(Lookout, "may_lock", lambda *_: False)
    path = pair(tmp_path, 15, flow("wcde", 4) + flow("tdcs", 4))
    summary = drive(path, tmp_path, join_m=0)
    (lock,) = (fault for fault in summary.faults if "is locked" in fault)
    assert int(re.search(r"at (\d+) s", lock)[1]) < 200
    waiting, awaited = zip(*re.findall(r"'([^']+)' on [^']+'([^']+)'", lock), strict=True)
    assert len(waiting) > 1
    assert set(waiting) == set(awaited)
    assert (summary.teleports, summary.mean_delay_s) == (0, None)
    assert pooled([summary, drive(path, tmp_path)]).mean_delay_s is None


def test_a_queue_behind_a_long_stop_is_no_lock(tmp_path):
    stop = """<vehicle id="bus" depart="0"><route edges="wc cd"/>
        <stop lane="cd_0" endPos="6" duration="200"/></vehicle>"""
    summary = drive(pair(tmp_path, 80, stop + flow("wcde", 10, 1)), tmp_path)
    assert_safe(summary, tmp_path, at_least=5)


@pytest.mark.parametrize(
    ("more", "tram", "cause"),
    [
        ('allow="tram"', "", "has rail tracks"),
        (
            "",
            '<vType id="t" vClass="tram"/><trip id="t" type="t" depart="0" from="td" to="de"/>',
            "rail vehicle",
        ),
    ],
)
def test_a_junction_that_cannot_be_driven_keeps_its_signal(tmp_path, more, tram, cause):
    path = pair(tmp_path, 90, tram + flow("wcde", 6, end_s=90), more=more)
    done = rsu("sumo", path, "--seed", 1, "--json")
    result = json.loads(done.stdout)
    assert (result["junctions"], result["entries"]) == (["c"], 15)
    assert cause in result["kept_signals"]["d"]
    assert "'d' keeps its signal" in done.stderr
    with pytest.raises(InputError, match=cause):
        study_of(path, tmp_path, junctions=["c", "d"])


def test_one_that_shares_its_signal_with_such_a_junction_keeps_it_too(tmp_path):
    path = pair(tmp_path, 30, "", "--tls.join --tls.join-dist 50", 'allow="tram"')
    with pytest.raises(InputError, match="'d' has rail tracks"):
        study_of(path, tmp_path)


def test_slots_and_rivals_get_turning_speeds_and_the_same_top_speeds(tmp_path):
    routes = '<vType id="DEFAULT_VEHTYPE" speedFactor="0.8" speedDev="0"/>'
    routes += flow("wcs", 3) + flow("scw", 3)
    pair(tmp_path, 200, routes, "--junctions.limit-turn-speed -1")
    path = config(tmp_path, "street.net.xml", "street.rou.xml", **{"fcd-output": "fcd.xml"})

    def fastest():
        seen = [
            (v.get("lane"), float(v.get("speed")))
            for v in ET.parse(tmp_path / "fcd.xml").iter("vehicle")
        ]
        return max(s for lane, s in seen if lane[0] == ":"), max(s for _, s in seen)

    study = study_of(path, tmp_path)
    run(study, Settings(seed=1), tmp_path)
    turn, top = fastest()
    assert turn < 7.5
    assert top == pytest.approx(0.8 * 13.89, abs=0.01)
    Rivals(study, tmp_path).run("actuated signal", 1)
    assert fastest() == pytest.approx((turn, top), abs=0.5)
    run(study_of(path, tmp_path, limit_turns=False), Settings(seed=1), tmp_path)
    assert fastest()[0] > 10


def test_the_measures_agree_with_a_calculation(tmp_path):
    """Two cars pass straight across at a steady 10 m/s, and a third makes a scheduled stop."""
    routes = '<vType id="DEFAULT_VEHTYPE" maxSpeed="10" speedDev="0"/>' + "".join(
        f'<trip id="{a}" depart="{depart}" departSpeed="max" '
        f'from="from-{a}" to="to-{b}">{stop}</trip>'
        for a, b, depart, stop in (
            ("north", "south", 0, ""),
            ("west", "east", 2, ""),
            ("south", "north", 60, '<stop lane="to-north_0" endPos="100" duration="5"/>'),
        )
    )
    floor = Rivals(study_of(crossroads(tmp_path, routes=routes), tmp_path), tmp_path).run(
        "no control", 1
    )
    # Their lanes cross 1.6 m past the centre for the first, and 1.6 m before it for the second.
    assert floor.min_encroachment_s == pytest.approx(2 - (3.2 + 5 + 2 * 1.8) / 10, abs=0.06)
    assert (floor.close_encroachments, floor.hard_brakings) == (1, 1)
    assert 50 < floor.mean_co2_g < 200


def test_libsumos_warning_about_pyarrow_reaches_nobody(tmp_path, monkeypatch):
    about = tmp_path / "pyarrow-1.0.0.dist-info"
    about.mkdir()
    (about / "METADATA").write_text("Name: pyarrow\nVersion: 1.0.0\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    alone = subprocess.run([sys.executable, "-c", "import libsumo"], capture_output=True, text=True)
    assert "pyarrow" in alone.stdout
    done = rsu("sumo", "--duration", 10, "--seed", 1, "--json")
    assert json.loads(done.stdout)["verdict"] == "safe"
    assert "pyarrow" not in done.stderr


def test_junctions_are_one_though_a_route_must_change_lane_between_them(tmp_path):
    nodes = CROSS | {"w": (-120, 0, ""), "y": (20, 0, SIGNAL), "e": (120, 0, ""), "m": (20, 99, "")}
    edges = ACROSS | {"wc": "", "cy": 'length="0.5" numLanes="2"', "ye": "", "ym": ""}
    links = "".join(
        f'<connection from="{a}" to="{b}" fromLane="{i}" toLane="0"/>'
        for a, b, i in (("wc", "cy", 0), ("cy", "ye", 0), ("cy", "ym", 1))
    )
    path = street(tmp_path, nodes, edges, flow("wcye", 7) + flow("wcym", 5) + flow("ncs", 4), links)
    # A programme of the scenario's own must still fit its signal.
    own = ET.parse(tmp_path / "street.net.xml").find("tlLogic[@id='c']")
    own.set("programID", "own")
    path = config(tmp_path, "street.net.xml", "street.rou.xml", ET.tostring(own, "unicode"))
    study = study_of(path, tmp_path)
    assert [list(site.junction.signals) for site in study.sites] == [["c", "y"]]
    assert study.shipped.net == tmp_path / "street.net.xml"
    summary = run(study, Settings(seed=1), tmp_path)
    assert_safe(summary, tmp_path, at_least=24)
    assert summary.mean_stops < 0.1


def test_one_that_has_long_had_no_room_draws_up_to_the_line(tmp_path, monkeypatch):
    stop = """<vehicle id="bus" depart="0"><route edges="wc cd"/>
        <stop lane="cd_0" endPos="6" duration="60"/></vehicle>"""
    step, short_m = Drivers.step, {}

    def measure(drivers, now_ms):
        step(drivers, now_ms)
        if "wcde.0" in libsumo.lane.getLastStepVehicleIDs("wc_0"):
            place_m = libsumo.vehicle.getLanePosition("wcde.0")
            short_m[now_ms] = libsumo.lane.getLength("wc_0") - place_m

    monkeypatch.setattr(Drivers, "step", measure)
    summary = drive(pair(tmp_path, 80, stop + flow("wcde", 60, 10)), tmp_path)
    assert_safe(summary, tmp_path, at_least=3)
    assert short_m[22_000] > 15
    assert 0 < short_m[50_000] < 2

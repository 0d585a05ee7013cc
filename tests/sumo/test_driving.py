"""Vehicles keep their slots in real SUMO, and the judges notice when they do not."""

import csv
import xml.etree.ElementTree as ET

import pytest

from rsu.settings import Settings
from rsu.sumo.rivals import Rivals
from tests.sumo.scenes import assert_safe, config, crossroads, drive, generated, study_of
from tests.support import outside_data, rsu
from vehicle_agents.mix import Mix
from vehicle_agents.network import Impairment
from vehicle_agents.strategies import Claim, Strategy, blind
from vehicle_agents.sumo.crossing import Crossing
from vehicle_agents.sumo.lookout import Lookout
from vehicle_agents.sumo.run import run

BLOCKER = """<vehicle id="blocker" depart="{depart}"><route edges="{edges}"/>
    <stop lane="to-south_0" endPos="{place}" duration="60"/></vehicle>"""


def test_no_slots_fails_both_judges(tmp_path):
    summary = drive(crossroads(tmp_path), tmp_path, slots=False)
    assert summary.collisions > 0
    assert summary.overlaps > 0
    assert summary.entries_without_grant == summary.entries == summary.vehicles
    assert summary.faults


@pytest.mark.parametrize("policy", ["mechanism", "fcfs", "serial", "vcg", "rolling"])
def test_every_policy_is_safe(tmp_path, policy):
    summary = drive(crossroads(tmp_path), tmp_path, policy=policy)
    assert_safe(summary, tmp_path, at_least=40)
    assert summary.mean_slot_error_s < 0.1


def test_sumos_own_trace_has_each_front_at_the_line_at_its_start(tmp_path):
    path = crossroads(tmp_path, 1500, 60, **{"fcd-output": "fcd.xml"})
    rsu("sumo", path, "--seed", 1, "--slots", tmp_path / "slots.csv")
    entered_s = {}
    for step in ET.parse(tmp_path / "fcd.xml").iter("timestep"):
        for vehicle in step:
            if vehicle.get("lane").startswith(":centre"):
                entered_s.setdefault(vehicle.get("id"), float(step.get("time")))
    with (tmp_path / "slots.csv").open() as file:
        rows = {row["vehicle"]: row for row in csv.DictReader(file)}
    assert len(rows) > 15
    assert rows.keys() == entered_s.keys()
    for name, row in rows.items():
        assert -0.1 <= entered_s[name] - int(row["start_ms"]) / 1000 <= 0.4
        assert int(row["earliest_ms"]) <= min(int(row["desired_ms"]), int(row["start_ms"]))


def test_a_run_repeats_with_its_seed(tmp_path):
    path, lossy = crossroads(tmp_path, duration_s=40), Impairment(0.1, 50, 50)
    assert drive(path, tmp_path, impairment=lossy) == drive(path, tmp_path, impairment=lossy)


@pytest.mark.parametrize("link", [Impairment(0.2, 200), Impairment(0.5, 100, 900)], ids=str)
def test_loss_and_delay_are_safe(tmp_path, link):
    assert_safe(drive(crossroads(tmp_path), tmp_path, impairment=link), tmp_path, at_least=40)


@pytest.mark.parametrize(
    "mix",
    [
        Mix(1.0),
        Mix(1.0, blind(400)),
        Mix(0.5, Strategy("rash", lambda view: Claim(*[view.trip.earliest_ms - 2000] * 2))),
    ],
    ids=lambda mix: mix.strategy.name,
)
def test_strategic_vehicles_are_safe(tmp_path, mix):
    outcomes = []
    summary = drive(crossroads(tmp_path, 1500, 60), tmp_path, mix=mix, on_outcome=outcomes.append)
    assert_safe(summary, tmp_path, at_least=20)
    assert mix.strategy.name in {outcome.strategy for outcome in outcomes}


@pytest.mark.parametrize(
    "block",
    [
        BLOCKER.format(depart=20, edges="from-north to-south", place=12),
        BLOCKER.format(depart=30, edges="to-south", place=30),
        """<variableSpeedSign id="sign" lanes="to-south_0">
            <step time="35" speed="0"/><step time="95" speed="13.89"/></variableSpeedSign>""",
    ],
    ids=["a vehicle stops", "a vehicle pulls out", "the lane closes"],
)
def test_a_blocked_exit_is_safe(tmp_path, block):
    summary = drive(crossroads(tmp_path, additional=block), tmp_path)
    assert_safe(summary, tmp_path, at_least=40)
    assert summary.p95_delay_s > 30


def test_a_blocked_exit_is_not_safe_for_vehicles_that_do_not_look(tmp_path, monkeypatch):
    monkeypatch.setattr(Lookout, "has_room", lambda *_: True)
    monkeypatch.setattr(Lookout, "danger_m", lambda *_: float("inf"))
    block = BLOCKER.format(depart=20, edges="from-north to-south", place=12)
    assert drive(crossroads(tmp_path, additional=block), tmp_path).overlaps > 0


def test_a_vehicle_that_does_not_wait_is_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(Crossing, "holding_speed", lambda _: 50.0)
    summary = drive(crossroads(tmp_path, duration_s=40), tmp_path, impairment=Impairment(0.9))
    assert 0 < summary.entries_without_grant <= summary.entries == summary.vehicles


def test_a_vehicle_that_departs_fast_at_the_line_waits_for_its_grant(tmp_path):
    routes = "".join(
        f'<flow id="{a}" from="from-{a}" to="to-{b}" end="30" period="5" departPos="-8" '
        'departSpeed="max"/>'
        for a, b in (("north", "south"), ("east", "west"))
    )
    assert_safe(drive(crossroads(tmp_path, routes=routes), tmp_path), tmp_path, at_least=12)


@pytest.mark.parametrize(
    ("options", "traffic"),
    [
        (
            "--grid --grid.number 2 --grid.length 100 --grid.attach-length 100 "
            "--tls.set A0,A1,B0,B1",
            {"fringe": 3},
        ),
        (
            "--grid --grid.number 1 --grid.attach-length 150 -L 2 --lefthand --tls.set A0 "
            "--turn-lanes 1 --turn-lanes.length 40",
            {"mixed": True},
        ),
        (
            "--grid --grid.x-number 2 --grid.y-number 1 --grid.length 25 --grid.attach-length 40 "
            "--tls.set A0,B0",
            {"period_s": 2.5},
        ),
    ],
    ids=["four junctions", "left-hand, lanes and long vehicles", "short approaches"],
)
def test_other_networks_are_safe(tmp_path, options, traffic):
    assert_safe(drive(generated(tmp_path, options, **traffic), tmp_path), tmp_path, at_least=30)


def test_a_turning_lorry_waits_for_a_vehicle_that_stands_in_its_sweep(tmp_path):
    routes = """<vType id="semi" vClass="trailer"/>
        <vehicle id="stands" depart="0"><route edges="from-west to-east"/>
            <stop lane="from-west_0" duration="30"/></vehicle>
        <trip id="turns" type="semi" depart="10" from="from-south" to="to-west"/>"""
    outcomes = []
    summary = drive(crossroads(tmp_path, routes=routes), tmp_path, on_outcome=outcomes.append)
    assert_safe(summary, tmp_path, at_least=2)
    assert [outcome.trip.vehicle for outcome in outcomes] == ["stands", "turns"]


def test_stops_and_parking_on_both_sides_of_the_junction_are_safe(tmp_path):
    stops = """<vType id="bus" vClass="bus"/>
        <vehicle id="bus" type="bus" depart="5"><route edges="from-north to-south"/>
            <stop lane="from-north_0" endPos="-3" duration="10"/>
            <stop lane="to-south_0" endPos="8" duration="10"/></vehicle>
        <vehicle id="parker" depart="5"><route edges="from-east to-west"/>
            <stop lane="from-east_0" endPos="-10" duration="10" parking="true"/>
            <stop lane="to-west_0" endPos="4" duration="400" parking="true"/></vehicle>"""
    summary = drive(crossroads(tmp_path, additional=stops), tmp_path)
    assert_safe(summary, tmp_path, at_least=40)


@pytest.mark.parametrize("join_m", [0, 7.5])
def test_junctions_closer_than_a_vehicles_length_do_not_lock_each_other(tmp_path, join_m):
    options = "--grid --grid.x-number 2 --grid.y-number 1 --grid.length 16 --grid.attach-length 80"
    path = generated(tmp_path, f"{options} --tls.set A0,B0 --tls.join", period_s=3)
    assert_safe(drive(path, tmp_path, join_m=join_m), tmp_path, at_least=30)


def test_a_timetable_cannot_bring_the_signal_back(tmp_path):
    programmes = """
        <tlLogic id="centre" programID="shut" type="static" offset="0">
            <phase duration="999" state="rrrrrrrrrrrr"/></tlLogic>
        <WAUT id="day" refTime="0" startProg="0"><wautSwitch time="20" to="shut"/></WAUT>
        <wautJunction wautID="day" junctionID="centre"/>"""
    path = crossroads(tmp_path, 1000, 60, additional=programmes)
    summary = drive(path, tmp_path)
    assert_safe(summary, tmp_path, at_least=10)
    assert summary.mean_delay_s < 5
    rival = Rivals(study_of(path, tmp_path), tmp_path).run("actuated signal", 1)
    assert (rival.arrived, rival.teleports) == (summary.arrived, 0)


def test_the_scenarios_end_closes_the_demand_and_not_the_run(tmp_path):
    routes = """<flow id="f" from="from-north" to="to-south" period="10" end="500"/>
        <trip id="late" depart="200" from="from-east" to="to-west"/>"""
    summary = drive(crossroads(tmp_path, routes=routes, end=35), tmp_path)
    assert summary.vehicles == summary.arrived == 4


def test_beyond_saturation_rounds_beat_single_slots_and_the_signals(tmp_path):
    four = crossroads(tmp_path, 4400, 150)
    study = study_of(four, tmp_path)
    ours, rivals = run(study, Settings(seed=1), tmp_path), Rivals(study, tmp_path)
    assert_safe(ours, tmp_path, at_least=150)
    one_by_one = run(study, Settings(seed=1, window_ms=0), tmp_path)
    assert ours.mean_delay_s < 0.8 * one_by_one.mean_delay_s
    for name in rivals.signals:
        rival = rivals.run(name, 1)
        assert rival.vehicles == ours.vehicles
        assert ours.mean_delay_s < rival.mean_delay_s


@pytest.mark.parametrize("name", ["cologne1", "ingolstadt1"])
def test_five_minutes_of_a_real_junction(tmp_path, name):
    study = study_of(outside_data(f"sumo/{name}/{name}.sumocfg"), tmp_path, duration_s=300)
    ours, rivals = run(study, Settings(seed=1), tmp_path), Rivals(study, tmp_path)
    assert_safe(ours, tmp_path, at_least=100)
    assert ours.vehicles == study.vehicles
    assert ours.mean_delay_s < 0.6 * min(rivals.run(s, 1).mean_delay_s for s in rivals.signals)


def test_a_vehicle_that_never_arrives_fails_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr("rsu.sumo.engine.GIVE_UP_MS", 100_000)
    routes = """<vehicle id="idle" depart="0"><route edges="to-east"/>
        <stop lane="to-east_0" duration="1e6"/></vehicle>"""
    summary = drive(crossroads(tmp_path, routes=routes), tmp_path)
    assert summary.faults == ["vehicles did not arrive: 1"]


def test_a_scenario_with_no_vehicles_has_no_delay(tmp_path):
    crossroads(tmp_path)
    summary = drive(config(tmp_path, "four-arm.net.xml"), tmp_path)
    assert (summary.vehicles, summary.mean_delay_s, summary.faults) == (0, None, [])

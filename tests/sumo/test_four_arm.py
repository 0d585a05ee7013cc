"""A spec and a demand file in SUMO, judged by SUMO's own files."""

import xml.etree.ElementTree as ET
from itertools import combinations

import pytest
import sumolib

from rsu.errors import InputError
from rsu.four_arm import build_layout, read_spec
from rsu.sumo.engine import running
from rsu.sumo.scenario import four_arm
from rsu.trips import Trip
from tests.core.test_four_arm import junctions, meeting
from tests.support import rsu_json

TURNS = {"l": "left", "s": "straight", "r": "right", "L": "left", "R": "right"}


def check_network(junction, folder):
    scenario = four_arm(folder, junction=junction, timed=True)
    net = sumolib.net.readNet(str(scenario.net), withInternal=True, withPedestrianConnections=True)
    node, found = net.getNode("centre"), {}
    for link in node.getConnections():
        if link.getFrom().getID().startswith("from-") and link.getFromLane().allows("passenger"):
            lanes = [lane for lane in link.getFrom().getLanes() if lane.allows("passenger")]
            arm, turn = link.getFrom().getID()[5:], TURNS[link.getDirection()]
            found[arm, turn, lanes.index(link.getFromLane())] = link
    assert set(found) == {(link.arm, link.turn, link.lane) for link in junction.links}
    crossed = [e.getCrossingEdges() for e in net.getEdges() if e.getFunction() == "crossing"]
    arms = [edges[0].getID().split("-")[1] for edges in crossed]
    assert sorted(arms) == sorted(junction.crossings.values())
    ours = meeting(build_layout(junction))
    for pair in combinations(junction.links, 2):
        a, b = (found[link.arm, link.turn, link.lane] for link in pair)
        if a.getToLane() == b.getToLane():
            assert frozenset(link.name for link in pair) in ours
    for (arm, _, _), link in found.items():
        (x0, y0), (x1, y1) = link.getFromLane().getShape()[-2:]
        if link.getFromLane().getIndex() == 0 and not junction.turn_lanes(arm, junction.far):
            x, y = node.getCoord()
            on_the_left = (x1 - x0) * (y1 - y) - (y1 - y0) * (x1 - x) > 0
            assert on_the_left == junction.left_hand


def test_the_network_has_the_lanes_turns_and_crossings_of_the_spec(tmp_path):
    for junction in junctions(8):
        check_network(junction, tmp_path)


def test_a_demand_file_is_driven_by_slots_and_by_the_rivals(tmp_path):
    rows = [
        ("car one", 100, "north-straight", ""),
        ("car one", 104, "north-straight", ""),
        ("lorry", 101, "east-right", 16.5),
        ("bike", 102, "south-right", 2),
        ("late", 400, "south-right", ""),
    ]
    lines = ["vehicle,desired,movement,length_m", *(",".join(map(str, row)) for row in rows)]
    (tmp_path / "d.csv").write_text("\n".join(lines))
    flags = ["--layout", "four-arm:lanes=2,left-hand,no-west", "--demand", "d.csv"]
    flags += ["--duration", 60, "--seed", 1, "--compare", "--out", "run"]
    result = rsu_json("sumo", *flags, cwd=tmp_path)
    assert {run["arrived"] for run in (result, *result["rivals"].values())} == {4}
    trips = ET.parse(tmp_path / "run/tripinfo.xml").findall("tripinfo")
    assert {t.get("id"): (t.get("vType"), t.get("departLane")) for t in trips} == {
        "car_one": ("passenger-5", "from-north_0"),
        "car_one~2": ("passenger-5", "from-north_1"),
        "lorry": ("trailer-16.5", "from-east_1"),
        "bike": ("bicycle-2", "from-south_1"),
    }


def walks(scenario, folder):
    """Each person's crossings, by their arms."""
    crossed = {}
    with running(scenario, 1, folder) as engine:
        while engine.api.simulation.getMinExpectedNumber():
            engine.api.simulationStep(engine.api.simulation.getTime() + 1)
            for name in engine.api.person.getIDList():
                if "_c" in (edge := engine.api.person.getRoadID(name)):
                    crossed.setdefault(name, set()).add(edge)
    net = sumolib.net.readNet(str(scenario.net), withInternal=True)
    return {
        name: {e.getID().split("-")[1] for c in edges for e in net.getEdge(c).getCrossingEdges()}
        for name, edges in crossed.items()
    }


@pytest.mark.parametrize("items", ["lanes=2,left-hand", "no-north-entry,no-east-exit"])
def test_people_walk_over_their_own_crossing_and_no_other(tmp_path, items):
    junction = read_spec(f"four-arm:crossings,{items}")
    names = [name for name in junction.crossings for _ in range(4)]
    trips = [Trip(f"{name}-{n}", 0, 0, name) for n, name in enumerate(names)]
    trips.append(Trip("car", 0, 0, junction.links[0].name))
    found = walks(four_arm(tmp_path, junction=junction, trips=trips), tmp_path)
    assert found == {trip.vehicle: {trip.vehicle.split("-")[0]} for trip in trips[:-1]}


def test_made_up_people_come_at_their_rate(tmp_path):
    found = walks(four_arm(tmp_path, 1, 100, pedestrians_per_hour=1800), tmp_path)
    assert 30 < len(found) < 75
    assert all(arms == {name.split("-")[0]} for name, arms in found.items())


@pytest.mark.parametrize(
    ("trips", "cause"),
    [
        ([Trip("a", 0, 0, "north-left", length_m=27)], "'a' is 27 m long"),
        ([Trip("a", 0, 0, "north-crossing")], "only pedestrians"),
        ([Trip("a", 0, ms, "north-left") for ms in (0, 90_000_000)], "--duration"),
    ],
)
def test_trips_that_sumo_cannot_drive_are_refused(tmp_path, trips, cause):
    with pytest.raises(InputError, match=cause):
        four_arm(tmp_path, junction=read_spec("four-arm:crossings"), trips=trips)


def test_the_fixed_plan_gives_the_busy_road_its_time_and_beats_the_default(tmp_path):
    names = ["north-straight"] * 4 + ["east-straight"]
    trips = [Trip(f"v{n}", 0, n * 2400, names[n % 5]) for n in range(80)]
    delays_s = []
    for timed in (False, True):
        scenario = four_arm(tmp_path, trips=trips, timed=timed)
        with running(scenario, 1, tmp_path) as engine:
            engine.api.simulationStep(400)
        arrived = ET.parse(tmp_path / "tripinfo.xml").findall("tripinfo")
        assert len(arrived) == len(trips)
        delays_s.append(sum(float(trip.get("timeLoss")) for trip in arrived))
    north_s, _, east_s, _ = (int(p.get("duration")) for p in ET.parse(scenario.net).iter("phase"))
    assert north_s > 2.5 * east_s >= 12.5
    assert delays_s[1] < 0.7 * delays_s[0]


def test_a_lorry_gets_a_wider_corner_and_a_crowd_a_wider_sidewalk(tmp_path):
    def sizes(**traffic):
        net = sumolib.net.readNet(str(four_arm(tmp_path, **traffic).net))
        edge = net.getEdge("from-north")
        return round(250 - edge.getLength(), 1), edge.getLane(0).getWidth()

    trips = ([Trip("a", 0, 0, "north-left", length_m=m)] for m in (6, 12, 25))
    assert [sizes(trips=one)[0] for one in trips] == [7.2, 15.2, 18.2]
    assert [sizes(pedestrians_per_hour=rate)[1] for rate in (300, 3000)] == [2, 4]

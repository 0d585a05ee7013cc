"""MAP and MAPEM to a lane file and a layout, and the lane file's own faults."""

import math
import subprocess
import sys
from itertools import pairwise, permutations

import pytest

from rsu.errors import InputError
from rsu.files import load_layout
from rsu.gateway.lanes import load_lanes
from rsu.layout import FOUR_WAY
from rsu.scheduling import Separation
from rsu.settings import Settings
from tests.gateway.support import ITS_IS, LANES, NOW, Road, frame
from tests.support import outside_data, rsu, rsu_json

# The example's junction: where each lane meets it, in centimetres east and north.
ENDS = {
    1: (-200, 800),
    2: (200, 800),
    3: (800, 200),
    4: (800, -200),
    5: (200, -800),
    6: (-200, -800),
    7: (-800, -200),
    8: (-800, 200),
}


def junction(number=1):
    lanes = []
    for lane, (x, y) in ENDS.items():
        away = {"x": 5 * x, "y": 0} if abs(x) > abs(y) else {"x": 0, "y": 5 * y}
        nodes = [{"delta": ("node-XY6", step)} for step in ({"x": x, "y": y}, away)]
        attributes = {
            "directionalUse": (2 if lane % 2 else 1, 2),
            "sharedWith": (0, 10),
            "laneType": ("vehicle", (0, 8)),
        }
        lanes.append({"laneID": lane, "laneAttributes": attributes, "nodeList": ("nodes", nodes)})
        if lane % 2:
            lanes[-1]["connectsTo"] = [
                {"connectingLane": {"lane": to}, "connectionID": 10 * lane + to}
                for to in LANES.lanes[lane].to
            ]
    origin = {"lat": 500_000_000, "long": 80_000_000}
    return {"id": {"id": number}, "revision": 0, "refPoint": origin, "laneSet": lanes}


def mapem(*junctions, j2735=False):
    body = ITS_IS.DSRC.MapData.to_uper({"msgIssueRevision": 0, "intersections": list(junctions)})
    return frame(18, body) if j2735 else bytes([2, 5, 0, 0, 0, 1]) + body


def imported(folder, content, *flags):
    (folder / "map").write_bytes(content)
    result = rsu_json("gateway", "import-map", folder / "map", "--out", folder / "out", *flags)
    return load_lanes(folder / "out/lanes.toml"), load_layout(result["layout_file"]), result


@pytest.mark.parametrize(
    "content",
    [mapem(junction()), mapem(junction(), j2735=True).hex(" ").encode("utf-16")],
    ids=["etsi bytes", "j2735 text"],
)
def test_a_map_of_four_way_has_its_stop_lines_and_conflicts(tmp_path, content):
    lanes, layout, _ = imported(tmp_path, content)
    assert (lanes.junction_id, lanes.exits) == (1, LANES.exits)
    names = {}
    for number, lane in LANES.lanes.items():
        assert lanes.lanes[number].stop_line == pytest.approx(lane.stop_line, abs=1e-6)
        assert lanes.lanes[number].heading_deg == lane.heading_deg
        names |= {lanes.lanes[number].to[to]: name for to, name in lane.to.items()}
    meet = {frozenset((zone.first, zone.second)) for zone in layout.zones}
    for a, b in permutations(names, 2):
        if names[b] in FOUR_WAY.movements[names[a]].conflicts:
            assert {a, b} in meet and {f"{a[0]}-any", b} in meet
    assert {"1-6", "5-2"} not in meet

    road = Road(lanes=lanes, settings=Settings(layout=layout))
    road.ask(1, NOW + 20_000, lane=1)
    road.ask(2, NOW + 20_000, lane=("connection", 38))
    assert [answer["status"] for answer in road.wait(5000)] == ["granted"] * 2
    assert [report["movement"] for report in road.reports] == ["1-any", "3-8"]


def place(path, metres):
    for a, b in pairwise(path):
        if metres <= (step := math.dist(a, b)):
            return [a[k] + (b[k] - a[k]) * metres / step for k in (0, 1)]
        metres -= step
    return None


@pytest.mark.parametrize("real", [False, True], ids=["four-way", "tucson"])
def test_when_a_vehicle_may_start_the_one_before_has_left_its_path(tmp_path, real):
    content = mapem(junction())
    if real:
        content = outside_data("v2x/mmitss/speedway-mountain.map.hex").read_bytes()
    lanes, layout, _ = imported(tmp_path, content, "--speed-mps", 4, "--length-m", 18)
    separation = Separation(layout, 100, 2000)
    ways = {name: [name] for name in layout.movements}
    ways |= {lane.movement: list(lane.to.values()) for lane in lanes.lanes.values()}
    ground = {
        name: [(m, at) for m in range(80) if (at := place(movement.path, m))]
        for name, movement in layout.movements.items()
    }
    for a, b in permutations(layout.movements, 2):
        if layout.movements[a].lane != layout.movements[b].lane:
            ticks = separation.ticks(separation.body(a), separation.body(b))
            # It starts a second late and from rest, and takes 4 s and 8 m to reach 4 m/s.
            tail_m = 8 + 4 * (ticks / 10 - 1 - 4) - 18
            ahead = [at for way in ways[a] for m, at in ground[way] if m >= tail_m]
            theirs = [at for way in ways[b] for _, at in ground[way]]
            assert all(math.dist(p, q) > 2.55 for p in ahead for q in theirs), (a, b)


def test_lanes_by_offset_or_by_degrees_are_placed_and_unknown_ways_are_named(tmp_path):
    changed = junction(9)
    one, _, three, _, five, *_ = changed["laneSet"]
    offsets = {"offsetXaxis": ("small", -400), "offsetYaxis": ("small", 0)}
    one["nodeList"] = ("computed", {"referenceLaneId": 2, **offsets})
    points = [{"lat": lat, "lon": 80_000_280} for lat in (499_999_280, 499_990_000)]
    five["nodeList"] = ("nodes", [{"delta": ("node-LatLon", point)} for point in points])
    three["connectsTo"][0]["remoteIntersection"] = {"id": 10}
    lanes, _, result = imported(tmp_path, mapem(junction(), changed), "--junction-id", 9)
    for number in (1, 5):
        expected = LANES.lanes[number]
        assert lanes.lanes[number].stop_line == pytest.approx(expected.stop_line, abs=1e-6)
        assert lanes.lanes[number].heading_deg == expected.heading_deg
    assert result["left_out"] == ["lane 3 leads to 6, not drawn at this junction"]
    assert (lanes.lanes[3].movement, sorted(lanes.lanes[3].to)) == (None, [2, 8])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (mapem(junction(), junction(2)), "1, 2: choose one with --junction-id"),
        (mapem(junction())[:60], "no whole MapData"),
        (frame(29, bytes(20)), "a J2735 message of type 29"),
        (bytes(2**21 + 1), "limit of 2"),
    ],
    ids=["several", "cut", "srm", "large"],
)
def test_a_bad_map_is_refused_and_nothing_is_written(tmp_path, content, cause):
    (tmp_path / "map").write_bytes(content)
    done = rsu("gateway", "import-map", tmp_path / "map", "--out", tmp_path / "out", status=2)
    assert cause in done.stderr
    assert not (tmp_path / "out").exists()


def test_an_import_keeps_files_that_exist(tmp_path):
    (tmp_path / "map").write_bytes(mapem(junction()))
    (tmp_path / "layout.toml").write_text("mine")
    done = rsu("gateway", "import-map", tmp_path / "map", "--out", tmp_path, status=2)
    assert "--overwrite" in done.stderr
    assert (tmp_path / "layout.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("version = 2\nnew = 1", "line 1.*has version 2; this release reads 1"),
        ("[lanes.1]\nmovment = 'a'", "movment"),
        ("[lanes.north]", "Expected `int`"),
        ("[lanes.1]\nstop_line = [95, 0]", "stop_line"),
        ("[lanes.1]\nheading_deg = 5", "needs a `stop_line`"),
        ("exits = [1]\n[lanes.1]", "lane 1 is among both"),
    ],
)
def test_a_bad_lane_file_is_refused_by_name(tmp_path, text, cause):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError, match=rf"mine\.toml.*{cause}"):
        load_lanes(tmp_path / "mine.toml")


def test_without_the_extra_the_command_says_how_to_install_it():
    script = "import sys; sys.modules['pycrate_asn1dir'] = None; from rsu.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", script, "gateway"], capture_output=True, text=True)
    assert (done.returncode, "pip install '.[v2x]'" in done.stderr) == (2, True)

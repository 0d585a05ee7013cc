"""What real maps hold: their forms, waiting lanes, crosswalks and signal groups."""

import json
from itertools import permutations

import pytest

from tests.gateway.support import ITS_IS, NOW, Road
from tests.gateway.town import LANES, geometry, imported, mapem
from tests.support import outside_data

# isort: split
from rsu.errors import InputError
from rsu.gateway.mapfiles import read_map
from rsu.heads import Heads
from rsu.scheduling import Separation
from rsu.settings import Settings


def real(name):
    return imported(read_map(outside_data(f"v2x/maps/{name}")))


def gap_s(made, first, second, length_m=None):
    separation = Separation(made.layout, 100, 2000)
    return separation.ticks(separation.body(first, length_m), separation.body(second)) / 10


def as_xml(name, value, kind):
    """XER with a namespace, as German planning tools write it."""
    if kind.TYPE == "SEQUENCE OF":
        inner = "".join(as_xml("Item", item, kind._cont) for item in value)
    elif kind.TYPE in ("SEQUENCE", "CHOICE"):
        parts = dict([value]) if kind.TYPE == "CHOICE" else value
        inner = "".join(as_xml(key, part, kind._cont[key]) for key, part in parts.items())
    else:
        inner = f"{value[0]:0{value[1]}b}" if kind.TYPE == "BIT STRING" else value
    return f"<d:{name}>{inner}</d:{name}>"


def town_xml():
    body = as_xml(
        "map", {"msgIssueRevision": 0, "intersections": [geometry()]}, ITS_IS.DSRC.MapData
    )
    body = body.replace("<d:revision>", "<d:name>Köln</d:name><d:extra/><d:revision>")
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<d:MAPEM xmlns:d="urn:x">{body}</d:MAPEM>'


@pytest.mark.parametrize(
    "content",
    [
        town_xml().encode("utf-8-sig"),
        town_xml().encode("utf-16"),
        f"payload high-street {mapem().hex().upper()}\r\n".encode(),
        mapem(geometry(list(LANES)[:9]), geometry(list(LANES)[9:])),
    ],
    ids=["xml", "xml in utf-16", "payload", "two parts"],
)
def test_each_form_of_a_map_gives_the_same(tmp_path, content):
    (tmp_path / "map").write_bytes(content)
    assert imported(read_map(tmp_path / "map")) == imported()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (town_xml()[:500], "XML is broken.*line 2"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a/>', "DOCTYPE"),
        ("<SPATEM/>", "no element <map>"),
        (town_xml().replace(">350<", ">wide<"), "<laneWidth> cannot hold 'wide'"),
        (town_xml().replace(">350<", ">-1<"), "laneWidth"),
        ('{"intersections": [{"laneSet": 5}]}', "`laneSet` cannot be '5'"),
        ('{"a":' * 5000, "nested too deeply"),
        ("0012 zz", "as hex it has 'z'"),
    ],
    ids=lambda value: value[:20],
)
def test_a_broken_document_is_refused_by_its_cause(tmp_path, text, cause):
    (tmp_path / "map").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=cause):
        read_map(tmp_path / "map")


def test_a_map_with_no_geometry_has_every_movement_conflict_with_every_other(tmp_path):
    def lane(number, *to):
        node = {"delta": {"node-LatLon": {"lat": 50.0, "lon": 8.0}}}
        use = {"ingressPath": not to, "egressPath": bool(to)}
        attributes = {"directionalUse": use, "sharedWith": {}, "laneType": {"vehicle": {}}}
        links = {"connectsTo": [{"connectingLane": {"lane": n}} for n in to]} if to else {}
        fields = {"laneID": number, "laneAttributes": attributes, "nodeList": {"nodes": [node] * 2}}
        return fields | links

    junction = {"id": {"id": 1}, "revision": 0, "refPoint": {"lat": 50.0, "long": 8.0}}
    junction["laneSet"] = [lane(1, 2), lane(2), lane(3, 4), lane(4)]
    body = {"msgIssueRevision": 0, "intersections": [junction]}
    (tmp_path / "map").write_text(json.dumps({"fields": {"map": body}}))
    made = imported(read_map(tmp_path / "map"))
    assert made.lanes.exits == (2, 4) and gap_s(made, "1-2", "3-4") > 10
    assert "swapped" in made.assumed[0] and "1-2: no geometry" in made.assumed[1]


@pytest.mark.parametrize("length_m", [12, 30])
@pytest.mark.parametrize("name", [None, "speedway-cherry.hex"])
def test_a_vehicle_starts_only_when_the_one_before_in_its_lane_has_left(name, length_m):
    made = real(name) if name else imported()
    for lane in made.lanes.lanes.values():
        for first in lane.to.values():
            path = made.layout.movements[first].path
            across_m = abs(complex(*path[-1]) - complex(*path[0]))
            for second in lane.to.values():
                # It starts a second late and from rest, and takes 6 s and 18 m to reach 6 m/s.
                tail_m = 18 + 6 * (gap_s(made, first, second, length_m) - 1 - 6) - length_m
                assert tail_m > (across_m if first == second else 2.5)


def test_a_waiting_lane_is_part_of_the_junction():
    made = imported()
    assert made.lanes.lanes[7].to == {4: "7-4", 2: "7-2", 13: "7-2"}
    # 1-6 passes the lane itself, but not the path on from it.
    assert min(x for x, _ in made.layout.movements["13-2"].path) > 1
    assert gap_s(made, "13-2", "1-6") and gap_s(made, "1-6", "13-2")


def test_crosswalks_are_movements_and_signal_groups_are_heads():
    made = imported()
    heads = Heads(made.layout)
    assert made.layout.movements["walk-20-21"].path in (
        ((-10, -5), (-10, 5)),
        ((-10, 5), (-10, -5)),
    )
    driven = {name for lane in made.lanes.lanes.values() for name in lane.to.values()}
    assert driven & heads.shuts["walk-group-6"] == {"7-4", "7-2", "1-8", "3-8", "9-8"}
    assert driven & heads.shuts["walk-group-7"] == {
        "1-6",
        "1-8",
        "5-2",
        "7-2",
        "9-2",
        "11-12",
        "13-2",
    }
    assert {group: heads.lanes[head] for group, (head,) in made.lanes.groups.items()} == {
        1: ("1",),
        2: ("5", "9", "11"),
        3: ("3",),
        4: ("7", "13"),
        5: ("7", "13"),
        6: ("walk-20-21",),
        7: ("walk-22",),
    }


@pytest.mark.parametrize("name", ["hamburg-42", "munich-644"])
def test_a_real_map_in_xml_is_the_same_as_in_uper(name):
    xml, hexadecimal = real(f"{name}.xml"), real(f"{name}.hex")
    assert (xml.layout, xml.lanes.lanes) == (hexadecimal.layout, hexadecimal.lanes.lanes)


@pytest.mark.parametrize(
    ("name", "lanes", "crosswalks"),
    [
        ("hamburg-42.hex", 11, 9),
        ("munich-644.hex", 7, 4),
        ("ecr-page-mill.map.payload", 20, 4),
        ("page-mill-two-parts.hex", 20, 4),
        ("vanetza-out_mapem.json", 8, 0),
    ],
)
def test_real_maps_are_read_whole(name, lanes, crosswalks):
    made = real(name)
    walks = [way for way in made.layout.movements.values() if way.crossing]
    assert (len(made.lanes.lanes), len(walks), made.left_out) == (lanes, crosswalks, [])


def test_a_german_bus_asks_by_approaches():
    made = real("hamburg-42.hex")
    road = Road(lanes=made.lanes, settings=Settings(layout=made.layout))
    road.ask(1, NOW + 20_000, junction=42, lane=("approach", 3), to=("approach", 2))
    assert (road.reports[0]["movement"], road.wait(5000)[0]["status"]) == ("1-6", "granted")


def test_munichs_waiting_lane_is_kept_clear_and_leads_on():
    made = real("munich-644.hex")
    assert all(gap_s(made, *pair) for pair in permutations(["13-2", "5-8"]))
    assert made.lanes.lanes[7].to[2] == "7-2"

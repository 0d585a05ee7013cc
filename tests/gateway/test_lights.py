"""SPaT and MAP out, as tshark and pycrate read them, against what the unit has granted."""

import json

import pytest
from msgspec.structs import replace

from tests.gateway.support import ITS_IS, NOW, hex_lines, tshark
from tests.gateway.town import Town, geometry, imported, mapem

# isort: split
from rsu.errors import InputError
from rsu.gateway.lanes import LaneMap
from rsu.gateway.lights import colours_in
from rsu.gateway.mapfiles import read_map
from rsu.gateway.options import Options
from rsu.gateway.translator import Translator
from rsu.protocol import Message, encode
from rsu.protocol.lights import Aspects, Detection, Green, Held, Holding

RED, GREEN, AMBER = 3, 5, 7


def spats(town):
    return [(ms, m.payload) for ms, m in town.radio if m.payload[:2] == b"\x02\x04"]


@pytest.fixture(scope="module")
def lit():
    """A car that sends only CAMs waits in lane 9, and then one in lane 3. Nobody is on foot."""
    town = Town(lights=True, detections="all", broadcast=("etsi",), station_id=77)
    buttons = Detection(lanes=("walk-20-21", "walk-22"))
    for step in range(40):
        town.roadside.carry([Message("v2i/x/detection/buttons", encode(buttons))])
        town.cam(*((1, (2, -11), 0, 0) if step < 10 else (2, (13, 2), 0, 270)))
        town.wait(500)
    return town


def test_tshark_reads_green_just_where_the_unit_granted_it_and_the_lamps_show_it(lit, tmp_path):
    sent, groups = spats(lit), imported().lanes.groups
    fields = tshark([payload for _, payload in sent], tmp_path)
    assert set(fields["stationID"]) == {"77"}
    states = zip(fields["signalGroup"], fields["eventState"], fields["minEndTime"], strict=True)
    holds = {(h["head"], h["start"]): h for held in lit.said("held") for h in held.get("holds", ())}
    heads = [(ms, body.get("heads", {})) for ms, topic, body in lit.wire if topic == "heads"]
    shown = {group: [] for group in groups}
    for ms, _ in sent:
        # A lease of this very millisecond may have come before the SPaT or after it.
        before = [said for then_ms, said in heads if then_ms < ms][-1:] or [{}]
        leases = before + [said for then_ms, said in heads if then_ms == ms]
        for _ in groups:
            group, state, mark = map(int, next(states))
            (head,) = groups[group]
            ends = [
                max((g["green_until"] for g in said.get(head, ()) if g["start"] <= ms), default=0)
                for said in leases
            ]
            ends += [end - 1 for end in ends]  # A lamp may reckon the time a little ahead.
            assert (state == GREEN) in [end > ms for end in ends]
            if state == GREEN:
                assert mark in [end % 3_600_000 // 100 for end in ends]
                assert any(
                    h["head"] == head and h["start"] <= ms < h["until"] for h in holds.values()
                )
            shown[group] += [state] * (shown[group][-1:] != [state])
    assert shown[2][:4] == [RED, GREEN, AMBER, RED] and GREEN in shown[3]
    assert shown[1] == shown[4] == [RED]
    assert lit.checker.verdict == "safe"


def test_tshark_reads_the_map_that_was_imported(lit, tmp_path):
    maps = [m.payload for _, m in lit.radio if m.payload[:2] == b"\x02\x05"]
    assert len(maps) == 21 and maps[0][6:] == mapem()[6:]
    fields = tshark(maps[0], tmp_path)
    assert fields["laneID"] == [str(lane["laneID"]) for lane in geometry()["laneSet"]]
    assert set(map(int, fields["signalGroup"])) == colours_in(spats(lit)[0][1]).keys()
    assert fields["revision"] == tshark(spats(lit)[0][1], tmp_path)["revision"] == ["3"]


def test_a_vehicles_slot_is_no_green():
    town = Town(broadcast=("etsi",))
    assert town.ask(1, at=NOW + 1000, to=2)["status"] == "granted"
    town.wait(3000)
    assert {colour for _, p in spats(town) for colour in colours_in(p).values()} == {"red"}


@pytest.mark.parametrize(
    ("until_ms", "colours"),
    [(None, ["red"]), (9000, ["red", "green", "amber", "red"]), (2000, ["red", "green", "amber"])],
)
@pytest.mark.parametrize("unit_ahead_ms", [0, 3_600_000])
def test_a_lease_counts_only_within_a_hold_and_runs_out_by_itself(until_ms, colours, unit_ahead_ms):
    town, zero = Town(broadcast=("etsi",)), NOW + unit_ahead_ms
    holds = (Holding("group-2", zero, zero + until_ms, zero + 11_000),) if until_ms else ()
    town.gateway.receive(Message("v2i/x/held", encode(Held(zero, holds=holds))), NOW)
    lease = {"group-2": (Green(zero + 1000, zero + 3000, zero + 6000),)}
    for _ in range(3):
        aspects = Aspects(town.now + unit_ahead_ms, lease)
        town.gateway.receive(Message("v2i/x/heads", encode(aspects)), town.now)
        town.wait(400)
    town.wait(1500 if until_ms == 2000 else 6000)
    shown = [colours_in(payload)[2] for _, payload in spats(town)]
    assert [c for k, c in enumerate(shown) if shown[k - 1 : k] != [c]] == colours
    assert shown.count("green") == {None: 0, 9000: 20, 2000: 10}[until_ms]


def test_a_vehicle_behind_one_that_goes_by_the_lights_gets_no_slot():
    town = Town(lights=True, detections="all")
    for _ in range(8):
        town.cam(1, (2, -11), 0)
        town.wait(300)
    assert town.ask(2, (2, -20), 0, 0, to=2)["status"] == "processing"
    assert not town.reports


def test_the_other_forms_say_the_same(tmp_path):
    town = Town(broadcast=("etsi", "j2735", "vanetza"))
    town.wait(0)
    etsi_map, j2735_map, json_map, etsi, j2735, as_json = (message for _, message in town.radio)
    assert j2735.payload == bytes([0, 19, len(etsi.payload) - 6]) + etsi.payload[6:]
    assert (json_map.topic, as_json.topic) == ("vanetza/in/mapem", "vanetza/in/spatem")
    (junction,) = json.loads(as_json.payload)["intersections"]
    assert junction["status"]["failureMode"] and not junction["status"]["off"]
    event = {"eventState": RED, "timing": {"minEndTime": 0}}
    assert junction["states"][0] == {"signalGroup": 1, "state-time-speed": [event]}
    (drawn,) = json.loads(json_map.payload)["intersections"]
    assert drawn["refPoint"] == {"lat": 50, "long": 8}
    use = drawn["laneSet"][0]["laneAttributes"]["directionalUse"]
    assert use == {"ingressPath": True, "egressPath": False}
    (tmp_path / "map").write_bytes(json_map.payload)
    assert read_map(tmp_path / "map") == etsi_map.payload
    # J2735 counts longitudes from one step further east.
    ITS_IS.DSRC.MapData.from_uper(j2735_map.payload[4:])
    assert ITS_IS.DSRC.MapData.get_val()["intersections"][0]["refPoint"]["long"] == 79_999_999
    assert imported(j2735_map.payload).lanes == imported().lanes


def test_a_real_j2735_map_goes_out_byte_for_byte():
    (payload,) = hex_lines("mmitss/speedway-mountain.map.hex")
    town = Town(imported(payload), broadcast=("j2735",))
    town.wait(0)
    assert town.radio[0][1].payload == payload


def test_a_real_spatem_is_read_as_tshark_reads_it(tmp_path):
    (payload,) = hex_lines("etsi-uper/spatem-frame.hex")
    fields, names = tshark(payload, tmp_path), {"3": "red", "5": "green", "6": "green", "0": None}
    ITS_IS.DSRC.SPAT.from_uper(payload[6:])
    events = [len(s["state-time-speed"]) for s in ITS_IS.DSRC.SPAT()["intersections"][0]["states"]]
    theirs = {
        int(group): names[fields["eventState"][sum(events[:index])]]
        for index, group in enumerate(fields["signalGroup"])
    }
    assert colours_in(payload) == theirs and len(set(theirs.values())) == 3


@pytest.mark.parametrize(
    ("lanes", "cause"),
    [
        (LaneMap(), "needs a lane file with a `map`"),
        (LaneMap(map="0205ff"), "is no MAPEM"),
        (replace(imported().lanes, junction_id=2), "another junction"),
    ],
    ids=["none", "broken", "another"],
)
def test_a_map_that_cannot_be_broadcast_is_refused(lanes, cause):
    with pytest.raises(InputError, match=cause):
        Translator(Options("x", lanes, broadcast=("etsi",)), NOW)

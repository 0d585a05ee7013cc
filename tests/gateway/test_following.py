"""Vehicles on the map: their lanes, order and pseudonyms, and the ground that they block."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.gateway.support import (
    CANCEL,
    LANES,
    NOW,
    Road,
    bsm,
    cam,
    package,
    request,
    south_of_line,
    unsigned,
)
from tests.gateway.town import Town, at, start_of

# isort: split
from rsu.gateway import uper
from rsu.layout import FOUR_WAY
from rsu.settings import Settings

SOON = NOW + 20_000


@settings(max_examples=60)
@given(
    st.integers(-899_999_999, 899_999_999),
    st.integers(-1_799_999_999, 1_799_999_999),
    st.integers(0, 8190),
    st.integers(0, 3599),
    st.integers(1, 400),
    st.booleans(),
)
def test_cams_and_bsms_are_read_with_or_without_a_wrapper(lat, lon, speed, heading, length, wrap):
    position, fields = (lat / 1e7, lon / 1e7), {"length": length / 10, "heading": heading / 10}
    for payload, sender in (
        (cam(7, position, speed / 50, **fields), "v2x-7"),
        (bsm(b"\x00abc", position, speed / 50, **fields), "v2x-0x00616263"),
    ):
        read = uper.decode(unsigned(payload + bytes(130)) if wrap else payload)
        assert (read.sender, read.position) == (sender, position)
        assert read[4:7] == pytest.approx((speed / 50, length / 10, heading / 10))


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"\x03\x81\x00" + bytes(90), "signed or encrypted"),
        (unsigned(cam(1, at(0, 0), 1))[:-1], "declares more bytes"),
        (cam(1, at(0, 0), 1)[:-2], "no whole CAM"),
        (bytes([0, 20, 30]) + bytes(30), "no whole BSM"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_beacon_is_named(payload, cause):
    town = Town()
    town.hear(payload)
    assert cause in town.gateway.notes.take()[0]


@pytest.mark.parametrize(
    ("point", "heading", "kind", "expected"),
    [
        ((2, -110), 0, 5, ("9", 100)),
        ((3.4, -30), 10, 5, ("9", 20)),
        ((60, -50), 270, 5, ("5", 87.6)),
        ((8.5, -20), 0, 2, ("11", 10)),
        ((8.5, -20), 0, 5, ("5", 10)),
        ((2, -110), 180, 5, None),
        ((2, -110), 90, 5, None),
        ((2, 40), 0, 5, None),
        ((20, -110), 0, 5, None),
        ((2, -110), 0, 1, None),
    ],
)
def test_a_cam_is_a_detection_in_the_lane_that_it_fits(point, heading, kind, expected):
    town = Town()
    town.cam(1, point, 1, heading, kind=kind)
    town.wait(100)
    seen = [(s["lane"], s["distance_m"]) for d in town.said("detection/v2x") for s in d["seen"]]
    assert seen == (
        [] if expected is None else [(expected[0], pytest.approx(expected[1], abs=0.3))]
    )


def test_a_bsm_tells_of_the_middle_and_a_missing_heading_comes_from_the_track():
    town = Town()
    town.hear(bsm(b"abcd", at(2, -110), 10, length=12, heading=0, made=NOW))
    assert town.gateway.track("v2x-0x61626364").place.distance_m == pytest.approx(94, abs=0.1)
    for north_m in (-60, -64):
        town.hear(cam(2, at(1, north_m), 10, made=town.now))
        town.wait(400)
    assert town.gateway.track("v2x-2").place is None


@pytest.mark.parametrize(("detections", "lanes"), [("seen", 1), ("all", 7), ("off", None)])
def test_it_claims_to_watch_only_lanes_in_which_it_would_see_everybody(detections, lanes):
    town = Town(detections=detections)
    town.drive(1, (2, -100), 10, 3)
    assert {len(d["lanes"]) for d in town.said("detection")} == ({lanes} - {None})


@pytest.mark.parametrize(
    ("fields", "movement", "corrected"),
    [
        ({"lane": 5, "to": 4, "point": (60, -50), "heading": 270}, "5-4", 0),
        ({"lane": 3, "point": (2, -60)}, "9-any", 1),
        ({"lane": 2, "to": 8, "point": (2, -60)}, "9-8", 1),
        ({"lane": 5, "to": 2, "point": (2, -30)}, "9-2", 1),
        ({"lane": 5, "to": 2, "point": (3.5, -30)}, "5-2", 0),
        ({"lane": 5, "to": 4, "point": (2, -30)}, "5-4", 0),  # It has yet to change lane.
        ({"lane": 9, "to": 2, "point": (2, -400)}, "9-2", 0),
        ({"lane": ("approach", 3), "to": ("approach", 2)}, "5-4", 0),
        ({"lane": ("approach", 3), "to": ("approach", 2), "role": "cyclist"}, "11-4", 0),
        ({"lane": ("approach", 3), "to": ("approach", 1)}, "approach-3-1", 0),
        ({"lane": ("approach", 3), "to": ("approach", 1), "point": (2, -60)}, "9-2", 0),
        ({"lane": ("approach", 3), "point": (2, -300)}, "approach-3-any", 0),
        ({"lane": ("approach", 3)}, "approach-3-any", 0),
        ({"lane": ("approach", 4), "to": ("approach", 1)}, "7-2", 0),
        ({"lane": 7, "to": 13}, "7-2", 0),
        ({"lane": 13, "to": 2, "point": (1, 0.8), "heading": 60}, "13-2", 0),
    ],
)
def test_a_request_is_served_on_the_lane_that_it_is_in(fields, movement, corrected):
    town = Town()
    assert town.ask(1, at=SOON, **{"speed": 8, "heading": 0} | fields)["status"] == "granted"
    assert (town.reports[-1]["movement"], town.counts.corrected) == (movement, corrected)


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"point": (2, 40)}, "past_stop_line"),
        ({"point": (2, 110)}, "past_stop_line"),
        ({"point": (2, 110), "heading": None}, "past_stop_line"),
        ({"point": (-2, -110), "heading": 180}, "past_stop_line"),
        ({"point": (2, -400), "heading": 180}, "off_lane"),
        ({"point": (-60, -110)}, "off_lane"),
        ({"point": (100, 2), "heading": 270, "to": 2}, "off_lane"),
        ({"to": ("approach", 2)}, "unknown_lane"),
    ],
)
def test_a_vehicle_that_is_not_coming_gets_no_slot(fields, reason):
    town = Town()
    assert town.ask(1, at=SOON, **{"speed": 8, "heading": 0} | fields)["status"] == "rejected"
    assert (town.counts.rejected, town.reports) == ({reason: 1}, [])


@pytest.mark.parametrize("heading", [0, None])
def test_nor_does_it_with_a_lane_file_that_has_no_shapes(heading):
    road, where = Road(lanes=LANES), south_of_line(-120)
    road.hear(request(1, package(SOON, to=2), position=where, speed=10, heading=heading))
    assert road.gateway.counts.rejected == {"past_stop_line": 1}


@pytest.mark.parametrize("window_ms", [0, 5000])
def test_the_vehicle_at_the_line_goes_before_one_that_asked_first(window_ms):
    town = Town(unit={"window_ms": window_ms})
    town.ask(1, (2, -130), 10, 0, to=2)
    town.wait(500)
    town.ask(2, (2, -12), 0, 0, to=2)
    town.wait(8000)
    assert NOW < start_of(town.status(2)) < NOW + 6000 < start_of(town.status(1))
    if not window_ms:
        # Its first slot was taken back, and its ground kept while it was told so.
        statuses = [each["status"] for each in town.statuses(1)]
        assert statuses[statuses.index("granted") + 1 :].count("processing") >= 9
    assert town.checker.verdict == "safe"


def test_a_lane_file_with_no_shapes_gives_that_order_too():
    road = Road(lanes=LANES, settings=Settings(layout=FOUR_WAY))
    road.ask(1, to=2, position=south_of_line(120), speed=10)
    road.ask(2, to=2, position=south_of_line(2), speed=0)
    assert [answer["requester"]["id"][1] for answer in road.wait(6000) if "second" in answer] == [
        2,
        1,
    ]


@pytest.mark.parametrize("seed", range(3))
def test_a_queue_ends_up_in_its_order_however_it_asks(seed):
    town, stations = Town(), list(range(5))
    random.Random(seed).shuffle(stations)
    for _ in range(6):
        for station in stations:
            town.ask(station, (2, -60 - 8 * station), 0, 0, at=NOW + 40_000, to=2)
            town.wait(400)
    starts = [start_of(town.status(station)) for station in range(5)]
    assert starts == sorted(starts) and starts[0] == NOW + 40_000


def test_a_new_pseudonym_is_the_same_vehicle_with_the_same_slot():
    town = Town()
    point = town.drive(1, (2, -150), 10, 5)
    slot = start_of(town.ask(1, to=2))
    point = town.drive(2, point, 10, 5)
    assert start_of(town.ask(2, to=2, number=9)) == slot
    town.drive(2, point, 10, 5)
    assert {topic for _, topic, _ in town.wire if "report" in topic} == {"report/v2x-1"}
    assert {len(each["seen"]) for each in town.said("detection")} == {1}
    assert town.counts.pseudonym_changes == 1


@pytest.mark.parametrize(
    ("shift", "fields"), [((0, -6), {}), ((3.5, 0), {}), ((0, 0), {"length": 12})]
)
def test_a_neighbour_is_not_taken_for_it(shift, fields):
    town = Town()
    east_m, north_m = town.drive(1, (2, -40), 10, 5)
    town.cam(2, (east_m + shift[0], north_m + shift[1]), 10, **fields)
    assert town.counts.pseudonym_changes == 0


def test_two_that_were_taken_for_one_do_not_share_a_slot():
    town = Town()
    point = town.drive(1, (2, -150), 10, 5)
    slot = start_of(town.ask(1, to=2))
    town.cam(2, point, 10)
    town.ask(2, to=2)
    town.drive(1, point, 10, 1)
    assert town.status(2)["status"] == "processing"
    town.cam(2, (2, -140), 10)
    assert start_of(town.ask(1, to=2)) == slot < start_of(town.ask(2, to=2))
    assert town.counts.pseudonym_changes == 0


@pytest.mark.parametrize("asks", [True, False])
def test_a_vehicle_that_stands_inside_blocks_its_ground_until_it_has_left(asks):
    town = Town()
    if asks:
        town.ask(1, (2, -30), 10, 0, to=2)
    point = town.drive(1, (2, -30), 10, 15)
    assert town.ask(2, at=NOW + 30_000, lane=3, to=8)["status"] == "granted"
    town.drive(1, point, 0, 10)
    assert not town.blocked
    town.drive(1, point, 0, 20)
    assert (len(town.blocked), town.counts.blocked) == (1, 1)
    assert town.status(2)["status"] == "processing"
    town.wait(100_000)  # Silence is no sign that it has gone.
    assert town.blocked
    point = town.drive(1, point, 5, 14)
    assert town.blocked, "its tail is still inside"
    town.drive(1, point, 5, 5)
    assert not town.blocked
    assert town.ask(2, at=town.now + 20_000, lane=3, to=8)["status"] == "granted"
    assert town.checker.verdict == "safe"


def test_a_vehicle_that_crosses_in_its_slot_is_granted_all_the_way_and_blocks_nothing():
    town, point = Town(), (2, -70)
    while point[1] < 13:
        town.ask(1, point, 10, 0, lane=9 if point[1] < -9 else 3, to=2)
        point = town.drive(1, point, 10, 1)
    town.drive(1, point, 10, 30)
    assert {each["status"] for each in town.statuses(1)[1:]} == {"granted"}
    assert [body.get("type") for body in town.said("report")] == [None, "done"]


def test_a_vehicle_that_crossed_early_gives_its_slot_back():
    town = Town()
    town.ask(1, (2, -30), 10, 0, at=NOW + 40_000, to=2)
    town.drive(1, (2, -30), 10, 30)
    assert town.said("report")[-1]["type"] == "cancel"


@pytest.mark.parametrize(
    ("options", "holds_ms"),
    [
        ({}, [0, 10_000, 20_000, 20_000]),
        ({"max_hold_ms": 0}, [0, 0, 0, 0]),
        ({"unit": {"max_slot_ms": 16_000}}, [0, 8000, 8000, 8000]),
    ],
)
def test_slots_widen_for_a_vehicle_that_lets_them_pass_at_the_line(options, holds_ms):
    town = Town(**options)
    while len(town.reports) < 4:
        town.ask(1, (2, -9), 0, 0, to=2)
        town.wait(1000)
    assert [report.get("hold_ms", 0) for report in town.reports] == holds_ms
    assert not town.counts.rejected and not town.counts.blocked


@pytest.mark.parametrize(
    ("role", "options", "expected"),
    [
        ("ambulance", {}, {}),
        ("transit", {}, {}),
        ("ambulance", {"allow_emergency": True}, {"emergency": True}),
        ("emergency", {"allow_emergency": True, "transit_weight": 3}, {"emergency": True}),
        ("publicTransport", {"allow_emergency": True, "transit_weight": 3}, {"weight": 3}),
        ("transit", {"transit_weight": 30}, {"weight": 10}),
        ("truck", {"allow_emergency": True, "transit_weight": 3}, {}),
    ],
)
def test_a_role_counts_only_where_the_operator_allows_it(role, options, expected):
    town = Town(unit={"policy": "rolling"}, **options)
    town.ask(1, at=SOON, to=2, role=role)
    assert {k: v for k, v in town.reports[0].items() if k in ("emergency", "weight")} == expected


@pytest.mark.parametrize("allowed", [("v2x-*",), ()])
def test_an_emergency_vehicle_goes_first_or_the_operator_is_told_why_not(allowed):
    town = Town(allow_emergency=True, unit={"emergency": allowed})
    town.ask(1, at=SOON, lane=3, to=8)
    town.ask(2, at=SOON, to=2, role="fire")
    town.wait(5000)
    assert (start_of(town.status(2)) == SOON) == bool(allowed)
    assert any("--emergency 'v2x-*'" in line for line in town.gateway.notes.take()) != bool(allowed)


def test_a_plan_is_booked_as_it_stands():
    town = Town(arrival="planned", unit={"window_ms": 5000})
    assert town.ask(1, (2, -100), 8, 0, at=SOON, to=2)["status"] == "rejected"
    assert start_of(town.ask(1, (2, -100), 8, 0, at=NOW + 1500, to=2, duration=750)) == NOW + 1500
    assert (town.reports[-1]["speed_mps"], town.reports[-1]["length_m"]) == (8, 6)
    assert start_of(town.ask(1, (2, -100), 8, 0, at=NOW + 1800, to=2, duration=750)) == NOW + 1800
    town.ask(1, kind=CANCEL)
    assert town.said("report")[-1]["type"] == "cancel"

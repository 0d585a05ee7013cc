"""Requests in, slots out: what the gateway books, keeps and gives back."""

import random

import pytest

from rsu.layout import FOUR_WAY
from rsu.protocol import Allocation, Message, encode
from rsu.settings import Settings
from tests.gateway.support import (
    CANCEL,
    LANES,
    NOW,
    UPDATE,
    Road,
    cam,
    of_the_year,
    package,
    request,
    slot_of,
    south_of_line,
    status_message,
)

AT = NOW + 20_000


def granted(**options):
    """A road on which station 7 holds the slot at AT."""
    road = Road(**options)
    assert road.ask(7, AT, to=2)["status"] == "processing"
    (answer,) = road.wait(5000)
    assert (answer["status"], slot_of(answer)) == ("granted", of_the_year(AT))
    return road


def four_way():
    return {"lanes": LANES, "settings": Settings(layout=FOUR_WAY)}


def kinds(road):
    sent = [body for topic, body in road.traffic if "/report/" in topic and body["seq"]]
    return [body.get("type", "report") for body in sent]


@pytest.mark.parametrize("j2735", [False, True])
@pytest.mark.parametrize("station", [4_000_000_000, b"\x00\xab\x00\x01"])
def test_answer_is_in_kind_and_names_the_request(j2735, station):
    road = Road(station_id=0x01020304)
    road.hear(request(station, package(AT, to=2, number=9, junction=55), j2735=j2735, sequence=31))
    (answer,) = road.wait(5000)
    assert answer == {
        "requester": {
            "id": ("entityID" if isinstance(station, bytes) else "stationID", station),
            "request": 9,
            "sequenceNumber": 31,
            "role": "publicTransport",
        },
        "inboundOn": ("lane", 5),
        "outboundOn": ("lane", 2),
        "minute": of_the_year(AT)[0],
        "second": 20_000,
        "duration": 2000,
        "status": "granted",
    }
    payload = road.radio[-1].payload
    assert payload.startswith(b"\x00\x1e" if j2735 else b"\x02\x0a\x01\x02\x03\x04")
    assert status_message(payload)["status"][0]["id"] == {"id": 55}


def test_repeats_with_a_wobbling_time_are_one_report_and_keep_the_grant():
    road, wobble = Road(), random.Random(1)
    answers = []
    while road.now < AT:
        answers.append(road.ask(7, AT + wobble.randrange(-450, 450)))
        road.wait(143)
    (grant,) = road.grants
    assert len(road.reports) == 1
    assert {slot_of(a) for a in answers[40:]} == {of_the_year(grant["start"])}


def test_a_vehicle_that_adapts_to_its_slot_keeps_it():
    road = Road()
    for station in (1, 2, 3):
        road.ask(station, AT)
    road.wait(5000)
    last = max(road.grants, key=lambda grant: grant["start"])
    assert last["start"] == AT + 4200
    answer = road.ask(int(last["vehicle"].removeprefix("v2x-")), AT + 4200, kind=UPDATE)
    assert (slot_of(answer), len(road.reports)) == (of_the_year(AT + 4200), 3)


@pytest.mark.parametrize("shift_ms", [-6000, 1100, 6000])
def test_an_update_moves_the_slot(shift_ms):
    road = granted()
    first, second = road.hear(request(7, package(AT + shift_ms, kind=UPDATE)))
    assert (first["status"], "second" in first) == ("processing", False)
    assert slot_of(second) == of_the_year(AT + shift_ms)
    assert [record.start_ms for record in road.unit.records()] == [AT + shift_ms]


def test_a_change_of_lane_is_booked_again():
    road = granted(**four_way())
    road.ask(7, AT, to=4)
    assert [report["movement"] for report in road.reports] == ["south-straight", "south-right"]


def test_a_cancellation_frees_the_slot_and_a_stray_one_does_not():
    road = granted()
    assert road.ask(7, kind=CANCEL, number=2) is road.ask(8, kind=CANCEL) is None
    assert kinds(road) == ["report"]
    assert road.ask(7, kind=CANCEL) is None
    road.ask(8, AT)
    assert slot_of(road.wait(5000)[0]) == of_the_year(AT)
    assert road.gateway.counts.ignored == {"nothing_to_cancel": 2}
    road.assert_accounted_for()


def test_one_message_may_cancel_and_ask_but_gets_one_slot():
    road = granted()
    later = [package(AT + 9000, number=2), package(AT + 15_000, number=3), package(kind=CANCEL)]
    answers = road.hear(request(7, *later)) + road.wait(6000)
    last = {answer["requester"]["request"]: answer["status"] for answer in answers}
    assert last == {2: "granted", 3: "rejected"}
    assert [record.start_ms for record in road.unit.records()] == [AT + 9000]


@pytest.mark.parametrize("after_ms", [-1500, 300])
@pytest.mark.parametrize("restart", [False, True])
def test_a_slot_that_may_be_in_use_goes_to_nobody_else(after_ms, restart):
    road = granted(**four_way())
    road.wait(AT + after_ms - road.now)
    if restart:
        road.restart_gateway()
    assert road.ask(7, AT + 400, to=8)["status"] == "processing"
    road.ask(8, AT, lane=3, to=8)
    road.wait(6000)
    starts = [(grant["vehicle"], grant["start"]) for grant in road.grants]
    assert starts[-2:] == [("v2x-8", AT + 2100), ("v2x-7", AT + 4200)]


def test_a_cancellation_while_crossing_keeps_others_away():
    road = granted()
    road.wait(AT + 200 - road.now)
    road.ask(7, kind=CANCEL)
    assert slot_of(road.ask(8, road.now)) == of_the_year(AT + 2100)


def test_repeating_a_request_after_its_slot_books_nothing():
    road = granted()
    road.wait(AT + 2500 - road.now)
    assert road.ask(7, AT)["status"] == "rejected"
    assert kinds(road) == ["report", "done"]
    assert road.ask(7, road.now + 500)["status"] == "granted"


def test_a_refused_request_leaves_the_slot_alone():
    road = granted(**four_way())
    assert road.ask(7, AT, lane=99)["status"] == "rejected"
    assert slot_of(road.ask(7, AT, to=2)) == of_the_year(AT)
    assert kinds(road) == ["report"]


def test_a_request_that_was_overtaken_does_not_undo_the_update():
    road = Road()
    road.hear(request(7, package(AT + 9000, kind=UPDATE), sent=NOW))
    assert road.hear(request(7, package(AT), sent=NOW - 300)) == []
    assert [report["desired"] for report in road.reports] == [AT + 9000]


def test_requests_for_other_junctions_are_left_to_them():
    road = Road(**four_way())
    answers = road.hear(request(7, package(AT, junction=2, to=2), package(AT + 9000, to=2)))
    assert (len(answers), road.reports[0]["desired"]) == (1, AT + 9000)
    anywhere = granted()
    assert anywhere.ask(7, AT + 30_000, junction=2) is None
    assert anywhere.gateway.counts.ignored == {"other_junction": 1}


def test_a_rejection_stands_and_is_tried_again_once_a_second():
    road, answers = Road(), []
    for _ in range(80):
        answers.append(road.ask(7, NOW + 123_000)["status"])
        road.wait(125)
    assert list(dict.fromkeys(answers)) == ["rejected", "processing", "granted"]
    assert road.gateway.counts.unit_rejections == {"beyond_horizon": 3}
    road.assert_accounted_for()


def test_a_layout_with_movements_asks_for_a_lane_file():
    road = Road(settings=Settings(layout=FOUR_WAY))
    assert road.ask(7, AT)["status"] == "rejected"
    assert "--lanes" in road.gateway.notes.take()[0]


@pytest.mark.parametrize("direction", ["/report/", "/allocation/"])
@pytest.mark.parametrize("at", [AT, NOW + 1000])
def test_one_request_is_resent_until_it_is_granted(direction, at):
    road = Road()
    road.lose = lambda message: direction in message.topic and road.now < NOW + 4000
    road.ask(7, at)
    assert [answer["status"] for answer in road.wait(12_000)] == ["granted"]
    assert "no unit answers" in road.gateway.notes.take()[0]


def test_an_answer_to_an_older_report_is_not_passed_on():
    road = granted()
    (old,) = road.grants
    road.lose = lambda message: True
    road.ask(7, AT + 9000, kind=UPDATE)
    late = Message("v2i/x/allocation/v2x-7", encode(Allocation(**old)))
    assert road.gateway.receive(late, road.now) == []
    assert road.ask(7, AT + 9000, kind=UPDATE)["status"] == "processing"


@pytest.mark.parametrize("clock_step_ms", [0, -30_000])
def test_seq_grows_across_a_restart(clock_step_ms):
    road = granted()
    road.now += clock_step_ms
    road.restart_gateway()
    road.ask(7, AT + 9000)
    road.wait(2000)
    first, *_, last = road.grants
    assert last["seq"] > first["seq"]
    assert slot_of(road.ask(7, AT + 9000)) == of_the_year(AT + 9000)


def test_memory_is_bounded_and_given_back():
    road = Road(max_stations=20)
    for station in range(50):
        road.hear(cam(station, south_of_line(50), 10))
        road.ask(station, AT)
    assert road.gateway.remembered == (20, 20)
    assert road.gateway.counts.rejected == {"full": 30}
    assert len(road.gateway.notes.take()) == 1
    road.wait(130_000)
    assert road.gateway.remembered == (0, 0)


@pytest.mark.parametrize("seed", range(4))
def test_no_two_stations_are_told_overlapping_slots_whatever_is_lost(seed):
    """Judged on the radio alone, by each station's newest status."""
    chance, road = random.Random(seed), Road()
    road.lose = lambda message: chance.random() < 0.25
    wishes, held, most = {}, {}, 0
    for _ in range(700):
        station, roll = chance.randrange(6), chance.random()
        if roll < 0.01:
            road.restart_gateway()
        if roll < 0.15 or station not in wishes:
            wishes[station] = road.now + chance.randrange(12_000)
        cancels = roll > 0.96
        if cancels:
            held.pop(station, None)
        fields = {"kind": CANCEL} if cancels else {"at": wishes[station]}
        for answer in road.hear(request(station, package(**fields))) + road.wait(100):
            held.pop(answer["requester"]["id"][1], None)
            if answer["status"] == "granted":
                held[answer["requester"]["id"][1]] = answer["minute"] * 60_000 + answer["second"]
            starts = sorted(held.values())
            assert all(starts[k] - starts[k - 1] >= 2100 for k in range(1, len(starts)))
            most = max(most, len(held))
    assert most >= 4
    road.assert_accounted_for()

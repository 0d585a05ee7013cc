"""Wrong clocks, slow links, revocations and closures, judged by what the stations are told."""

import pytest

from rsu.protocol import Message, encode
from rsu.protocol.messages import Command
from rsu.settings import Settings
from tests.gateway.support import CANCEL, NOW, Road, of_the_year, slot_of
from tests.gateway.test_booking import AT, four_way, granted, kinds


def order(road, action, **fields):
    """An operator's command. Returns the statuses that go out at once."""
    command = Message("v2i/x/command/op", encode(Command(road.now, action, **fields)))
    before = len(road.radio)
    road.carry(road.unit.receive(command, road.now + road.unit_ahead_ms))
    return road.told_since(before)


def start_of(answer):
    minute, second = slot_of(answer)
    return NOW + (minute - of_the_year(NOW)[0]) * 60_000 + second


@pytest.mark.parametrize("ahead_ms", [2000, -2000, 3_600_000, -3_600_000])
def test_stations_are_told_their_own_time_whatever_the_units_clock(ahead_ms):
    road = Road(unit_ahead_ms=ahead_ms)
    road.ask(7, AT)
    assert [start_of(answer) for answer in road.wait(6000)] == [AT]
    assert road.grants[-1]["start"] == AT + ahead_ms


@pytest.mark.parametrize("tick_ms", [100, 20])
@pytest.mark.parametrize("delay_ms", [50, 300])
def test_what_a_slow_link_leaves_in_doubt_is_held(tick_ms, delay_ms):
    road = Road(settings=Settings(tick_ms=tick_ms), downlink_ms=delay_ms)
    road.carry(road.unit.announce(road.now))
    road.wait(delay_ms)
    road.ask(7, AT)
    (answer,) = road.wait(12_000)
    grant, margin_ms = road.grants[-1], tick_ms // 2
    assert grant.get("hold_ms", 0) + 2 * margin_ms >= delay_ms
    assert -margin_ms <= start_of(answer) - grant["start"] <= grant.get("hold_ms", 0) + margin_ms


@pytest.mark.parametrize("step_ms", [2000, -2000])
def test_a_step_of_the_system_clock_moves_no_slot(step_ms):
    road = granted()
    before = len(road.radio)
    road.carry(road.gateway.follow(step_ms, road.now))
    assert [start_of(answer) for answer in road.told_since(before)] == [AT + step_ms]
    road.ask(8, AT + step_ms)
    assert [start_of(answer) for answer in road.wait(6000)] == [AT + step_ms + 2100]
    road.wait(AT + 1900 - road.now)
    assert "done" not in kinds(road)
    road.wait(100)
    assert "done" in kinds(road)


def test_a_revoked_station_is_told_at_once_and_often_before_its_ground_is_given_away():
    road = granted()
    assert [answer["status"] for answer in order(road, "revoke", vehicle="v2x-7")] == ["processing"]
    assert [answer["status"] for answer in road.wait(1950)] == ["processing"] * 9
    assert kinds(road) == ["report"]
    assert start_of(road.wait(5000)[-1]) == AT


def test_a_station_that_may_be_unable_to_stop_keeps_its_ground_and_then_asks_again():
    road = granted(**four_way())
    road.wait(AT - 2900 - road.now)
    assert order(road, "revoke", vehicle="v2x-7")[0]["status"] == "processing"
    road.ask(7, AT + 9000, to=2)
    road.wait(2200)
    road.ask(8, AT, lane=3, to=8)
    road.wait(200)
    assert start_of(road.ask(8, AT, lane=3, to=8)) >= AT + 2100
    assert start_of(road.wait(9000)[-1]) == AT + 9000


def test_a_restarted_gateway_gives_a_revoked_station_time_to_stop():
    road = granted()
    road.wait(AT - 2500 - road.now)
    order(road, "revoke", vehicle="v2x-7")
    road.restart_gateway()
    assert road.ask(7, AT)["status"] == "processing"
    road.wait(2500)
    assert kinds(road) == ["report"]


def test_stations_wait_out_a_long_closure_in_their_order():
    road = Road(**four_way())
    for station in (1, 2, 3):
        road.ask(station, AT, to=2)
    road.wait(6000)
    order(road, "close")
    for _ in range(9):
        road.wait(10_000)
        assert {road.ask(station, AT, to=2)["status"] for station in (3, 2, 1)} == {"processing"}
    order(road, "open")
    starts = {answer["requester"]["id"][1]: start_of(answer) for answer in road.wait(4000)}
    assert road.now - 4000 < starts[1] < starts[2] < starts[3]
    road.assert_accounted_for()


def test_a_sooner_slot_is_taken_only_after_the_station_was_told():
    road = Road()
    for station in range(5):
        road.ask(station, AT)
    road.wait(5000)
    *ahead, last = (int(g["vehicle"][4:]) for g in sorted(road.grants, key=lambda g: g["start"]))
    before, reports = len(road.radio), len(road.reports)
    for station in reversed(ahead):
        road.ask(station, kind=CANCEL)
    road.wait(1900)
    assert {answer["status"] for answer in road.told_since(before)} == {"processing"}
    assert len(road.reports) == reports
    (answer,) = [answer for answer in road.wait(6000) if answer["status"] == "granted"]
    assert (answer["requester"]["id"][1], start_of(answer)) == (last, AT)


@pytest.mark.parametrize("event", [None, "revoked", "restart", "restart and cancel"])
def test_a_unit_that_needs_each_done_is_never_left_waiting(event):
    road = granted(settings=Settings(done_within_ms=200))
    road.wait(AT - 1000 - road.now)
    if event == "revoked":
        order(road, "revoke", vehicle="v2x-7")
    elif event is not None:
        road.restart_gateway()
        road.ask(7, AT)
    if event == "restart and cancel":
        road.ask(7, kind=CANCEL)
    for _ in range(80):
        road.wait(100)
        assert b"blocked" not in road.unit.announce(road.now)[0].payload

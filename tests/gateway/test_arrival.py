"""Times, positions and lanes: what a request comes to mean."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsu.gateway.lanes import Lane, LaneMap
from rsu.gateway.times import from_unix_ms, to_unix_ms
from tests.gateway.support import (
    LANES,
    NOW,
    Road,
    cam,
    of_the_year,
    package,
    request,
    slot_of,
    south_of_line,
    unix_ms,
)

UNAVAILABLE = (90.0000001, 180.0000001)


def asked(road):
    """The last report's (earliest, desired), in seconds from NOW."""
    report = road.reports[-1]
    return pytest.approx(
        [(report[name] - NOW) / 1000 for name in ("earliest", "desired")], abs=0.01
    )


@given(st.integers(unix_ms(2004, 1, 1), unix_ms(2104, 1, 1)), st.integers(-(10**10), 10**10))
def test_a_time_of_the_year_finds_its_year(now_ms, ahead_ms):
    fields = of_the_year(now_ms + ahead_ms)
    assert from_unix_ms(now_ms + ahead_ms) == fields
    assert to_unix_ms(*fields, now_ms) == now_ms + ahead_ms


@pytest.mark.parametrize(("year", "last_minute"), [(2031, 525_599), (2032, 527_039)])
def test_slots_run_across_the_years_end(year, last_minute):
    midnight = unix_ms(year + 1, 1, 1)
    road = Road(now=midnight - 10_000)
    road.ask(1, minute=last_minute, second=57_000)
    road.ask(2, minute=0, second=4000)
    assert [report["desired"] for report in road.reports] == [midnight - 3000, midnight + 4000]
    assert [slot_of(answer) for answer in road.wait(12_000)] == [(last_minute, 57_000), (0, 4000)]
    road.ask(3, minute=last_minute, second=59_000)
    assert road.reports[-1]["desired"] == midnight - 1000


def test_a_leap_second_runs_into_the_next_minute():
    road = Road(now=unix_ms(2016, 12, 31, 23, 59, 50))
    road.ask(1, minute=527_039, second=60_500)
    assert road.reports[0]["desired"] == unix_ms(2017, 1, 1) + 500


@pytest.mark.parametrize("minute", [{}, {"minute": 527_040}])
@pytest.mark.parametrize(("second", "ahead_s"), [(30_000, 30), (55_000, -5)])
def test_a_second_with_no_minute_is_the_coming_one(minute, second, ahead_s):
    road = Road()
    road.ask(1, second=second, **minute)
    assert asked(road) == [ahead_s, ahead_s]


@pytest.mark.parametrize("arrival", ["absolute", "relative-ms"])
@pytest.mark.parametrize(
    "times", [{}, {"minute": 5}, {"minute": 5, "second": 65_535}, {"second": 61_000}]
)
def test_a_missing_time_comes_from_the_position_or_is_rejected(times, arrival):
    road = Road(lanes=LANES, arrival=arrival)
    assert road.ask(1, to=2, **times)["status"] == "rejected"
    assert road.gateway.counts.rejected == {"no_arrival_time": 1}
    road.ask(1, to=2, position=south_of_line(150), speed=10, **times)
    assert asked(road) == [15, 15]


@pytest.mark.parametrize(("second", "setting"), [(9, "relative-s"), (9000, "relative-ms")])
def test_a_relative_time_is_rejected_with_the_setting_that_reads_it(second, setting):
    road = Road()
    assert road.ask(1, minute=0, second=second)["status"] == "rejected"
    assert road.gateway.notes.take()[0].endswith(f"--arrival {setting}")
    road = Road(arrival=setting)
    road.ask(1, minute=0, second=second)
    assert asked(road) == [9, 9]
    assert road.ask(2, NOW)["status"] == "rejected"
    assert road.gateway.notes.take()[0].endswith("--arrival absolute")


@pytest.mark.parametrize(
    ("metres", "speed", "expected"),
    [
        (150, 15, [10, 20]),
        (300, 10, [30, 30]),  # It cannot keep its word.
        (18, 0, [6, 20]),  # From rest at 1 m/s².
        (72, 0, [13, 20]),  # 8 s for the 32 m up to 8 m/s, then 5 s.
        (-3, 0, [0, 20]),
        (150, 163.82, [20, 20]),  # Unavailable.
        (150, None, [20, 20]),
    ],
)
def test_earliest_comes_from_position_and_speed(metres, speed, expected):
    road = Road(lanes=LANES)
    road.ask(1, NOW + 20_000, to=2, position=south_of_line(metres), speed=speed)
    assert asked(road) == expected


def test_earliest_is_the_requested_time_with_no_stop_line_or_no_position():
    for road, position in ((Road(), south_of_line(150)), (Road(lanes=LANES), UNAVAILABLE)):
        road.ask(1, NOW + 20_000, to=2, position=position, speed=15)
        assert asked(road) == [20, 20]


@pytest.mark.parametrize(("age_ms", "earliest_s"), [(800, 9.2), (33_000, 10), (-5000, 10)])
def test_a_stamp_dates_a_position_only_if_it_is_likely(age_ms, earliest_s):
    road, wish = Road(lanes=LANES), package(NOW + 20_000, to=2)
    road.hear(request(1, wish, sent=NOW - age_ms, position=south_of_line(150), speed=15))
    assert asked(road) == [earliest_s, 20]
    road.hear(cam(2, south_of_line(150), 15, length=18.7, made=NOW - age_ms))
    road.hear(request(2, wish))
    assert asked(road) == [earliest_s, 20]
    assert road.reports[-1]["length_m"] == 18.7


def test_a_cam_fills_in_only_what_its_own_station_left_out():
    road = Road(lanes=LANES)
    road.hear(cam(77, south_of_line(300), 15))
    road.hear(cam(3, UNAVAILABLE, 163.83))
    for station, fields, earliest_s in (
        (b"abcd", {"position": south_of_line(150)}, 10),  # Its header says 77.
        (2, {"position": south_of_line(150)}, 25),
        (3, {"position": south_of_line(150)}, 25),
    ):
        road.ask(station, NOW + 25_000, to=2, **fields)
        assert asked(road) == [earliest_s, 25]
        assert "length_m" not in road.reports[-1]
    road.wait(3100)
    road.ask(77, NOW + 25_000, to=2)
    assert asked(road) == [25, 25]


def test_a_vehicle_that_falls_behind_gets_a_slot_that_it_can_reach():
    road = Road(lanes=LANES)
    road.ask(1, NOW + 10_000, to=2, position=south_of_line(150), speed=15)
    road.wait(5000)
    answer = road.ask(1, NOW + 10_000, to=2, position=south_of_line(99.5), speed=10)
    assert slot_of(answer) == of_the_year(NOW + 15_000)


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"lane": 2}, "exit_lane"),
        ({"lane": 9}, "unknown_lane"),
        ({"to": 6}, "unknown_lane"),
        ({"lane": ("approach", 3)}, "unknown_lane"),
        ({}, "ambiguous_lane"),
        ({"to": 2, "kind": "priorityRequestTypeReserved"}, "unknown_type"),
        ({"to": 2, "position": south_of_line(-20)}, "past_stop_line"),
        ({"to": 2, "position": south_of_line(5, east_m=30)}, "off_lane"),
        ({"to": 2, "position": (0, 0), "speed": 10}, "off_lane"),
    ],
)
def test_a_request_that_cannot_be_placed_is_rejected(fields, reason):
    road = Road(lanes=LANES)
    assert road.ask(1, NOW + 20_000, **fields)["status"] == "rejected"
    assert (road.gateway.counts.rejected, road.traffic) == ({reason: 1}, [])
    assert road.gateway.notes.take()[0].startswith("v2x-1 rejected: ")


@pytest.mark.parametrize(
    ("lane", "to", "movement"),
    [
        (1, None, "a-any"),
        (1, 9, "a-right"),
        (1, ("approach", 4), "a-any"),
        (("connection", 30), None, "a-right"),
        (("approach", 1), 7, "b"),
        (("approach", 1), None, None),
        (("approach", 2), 200, "c"),
    ],
)
def test_lanes_approaches_and_connections_name_movements(lane, to, movement):
    lanes = {
        1: Lane("a-any", {8: "a-straight", 9: "a-right"}, {30: "a-right"}, approach=1),
        2: Lane("b", {7: "b"}, approach=1),
        3: Lane("c", approach=2),
    }
    road = Road(lanes=LaneMap(lanes=lanes))
    road.ask(1, NOW + 20_000, lane=lane, to=to)
    assert [report["movement"] for report in road.reports] == ([movement] if movement else [])


def test_the_same_id_in_another_region_is_another_junction():
    road = Road(lanes=LaneMap(junction_id=1, region=5))
    for station, region in enumerate((4, 5)):
        wish = package(NOW + 20_000)
        wish["request"]["id"]["region"] = region
        assert len(road.hear(request(station, wish))) == station

"""What the live page is told, from messages in any order and of any content."""

import json
import random
import tempfile

import msgspec
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from rsu.logs import SafetyChecker, open_log
from rsu.protocol import Message
from rsu.settings import Settings
from rsu.views import board as board_module
from rsu.views import playback
from rsu.views.board import Board
from rsu.views.frames import Query, frame_of
from rsu.views.report import write_report
from tests.views.support import answer, grant, report, status, write_capture, write_log

EPOCH_MS = 1_800_000_000_000


def shown(timed, now_ms):
    board = Board()
    for time_ms, message in timed:
        board.see(time_ms, message)
    return frame_of(board, now_ms, Query(), SafetyChecker(Settings()), lambda _: Settings(), True)


def test_resends_are_neither_revisions_nor_new_grants():
    messages = [report("a", 9000)] * 2 + [grant("a", 9000), report("a", 9000), grant("a", 9000)]
    late = answer("a", "pending", decide_at=500)
    place = shown(enumerate([*messages, late]), 10).place
    assert (place.revisions, place.grants, place.holding, place.waiting) == (0, 1, 1, 0)


def test_a_newer_message_voids_a_grant():
    granted = [report("a", 9000), grant("a", 9000)]
    place = shown(enumerate([*granted, report("a", 7000, seq=2)]), 10).place
    assert [(v.waiting, v.start, v.asked, v.desired) for v in place.vehicles] == [
        (True, None, 9000, 7000)
    ]
    cancel = report("a", None, seq=2, type="cancel")
    assert shown(enumerate([*granted, cancel]), 10).place.vehicles == []


def test_a_second_trip_is_no_revision():
    timed = [(0, report("a", 9000)), (1, grant("a", 9000)), (20_000, report("a", 30_000, seq=2))]
    assert shown(timed, 20_000).place.revisions == 0


def test_a_grant_that_overtakes_its_report_is_joined_to_it():
    [vehicle] = shown(enumerate([grant("a", 9000), report("a", 8000)]), 10).place.vehicles
    assert (vehicle.desired, vehicle.start) == (8000, 9000)


@pytest.mark.parametrize(
    ("timed", "health"),
    [
        ([(0, report("a", 9000))], "unheard"),
        ([(9000, status(9000))], "online"),
        ([(1000, status(1000))], "stale"),
        ([(9000, status(1000, retain=True))], "stale"),
        ([(9000, status(-3_600_000))], "online"),
        ([(9000, status(9000)), (9500, status(None, online=False))], "offline"),
    ],
)
def test_the_units_health(timed, health):
    assert shown(timed, 10_000).place.health == health


def test_times_are_on_the_units_clock():
    assert shown([(1000, status(3_601_000))], 1500).place.now_ms == 3_601_500


def test_vehicles_are_forgotten_and_limits_are_told(monkeypatch):
    monkeypatch.setattr(board_module, "MAX_VEHICLES", 100)
    steady = [(n * 2000, report(f"v{n}", n * 2000 + 9000)) for n in range(1000)]
    assert shown(steady, 2_000_000).skipped == 0
    assert shown([(0, message) for _, message in steady], 0).skipped == 900


def test_seeking_gives_what_playing_straight_through_gives(tmp_path, monkeypatch):
    rng = random.Random(1)
    timed = [
        (n * 700, report(f"v{n // 2}", n * 700 + rng.randint(5000, 9000), seq=n))
        for n in range(300)
    ]
    log = open_log(write_log(tmp_path / "a.log", timed, policy="fcfs"))
    times = [rng.randrange(220_000) for _ in range(60)] + [time_ms for time_ms, _ in timed[:60]]
    with tempfile.TemporaryFile() as one, tempfile.TemporaryFile() as many:
        straight = playback.Playback(log, one, lambda _: None)
        expected = {at: straight.frame(Query(at=at)) for at in sorted(times)}
        monkeypatch.setattr(playback, "_CHAPTER_MESSAGES", 1)
        chaptered = playback.Playback(log, many, lambda _: None)
        assert {at: chaptered.frame(Query(at=at)) for at in times} == expected
    assert len({frame.place.grants for frame in expected.values()}) > 30


numbers = st.sampled_from([0, -1, 2**63 - 1, 10**30, 10**400, 1e20, 0.5, EPOCH_MS, EPOCH_MS + 9000])
words = st.sampled_from(["", "north-left", "\x1b[0m", "é" * 300])
bodies = st.fixed_dictionaries(
    {
        "v": st.just(1),
        "seq": st.integers(0, 1),
        "online": st.booleans(),
        "status": st.sampled_from(["pending", "granted", "granted", "rejected", "released"]),
        "intersection": st.just("x"),
        "vehicle": st.just("a"),
        "desired": numbers,
    },
    optional=dict.fromkeys(["start", "end", "now", "decide_at", "window_ms", "payment"], numbers)
    | dict.fromkeys(["movement", "reason", "layout", "policy"], words),
)
topics = st.sampled_from(["report/a", "allocation/a", "report/", "status", "layout"])
GRANTED = {"v": 1, "intersection": "x", "vehicle": "a", "seq": 0, "status": "granted"}


def as_json(topic, body):
    return Message(f"v2i/x/{topic}", json.dumps(body).encode())


@settings(max_examples=25)
@given(st.lists(st.builds(as_json, topics, bodies), max_size=12))
@example([as_json("allocation/a", GRANTED | {"start": 10**400})])
@example([as_json("allocation/a", GRANTED | {"start": EPOCH_MS, "end": 10**400})])
@example([as_json("allocation/a", GRANTED | {"start": 2**61})])
def test_no_content_of_a_capture_breaks_either_page(tmp_path_factory, captured):
    folder = tmp_path_factory.mktemp("odd")
    timed = enumerate([report("a", EPOCH_MS + 9000, seq=0), *captured], EPOCH_MS)
    log = write_capture(folder / "odd.txt", timed)
    assert write_report(log, folder / "odd.html", compare=False).recorded.vehicles >= 1
    with tempfile.TemporaryFile() as spool:
        frame = playback.Playback(open_log(log), spool, lambda _: None).frame(Query(at=2**61))
    assert "\\u001b" not in msgspec.json.encode(frame).decode()

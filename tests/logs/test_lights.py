"""Logs with lights: they repeat, export, settle, and run as what-ifs."""

import json

import pytest

from rsu import Message, Settings, Unit
from rsu.logs import Log, Recorder, Replay, WhatIf
from rsu.logs.bills import settle
from rsu.logs.export import export
from tests.core.lit import STREET, LitTraffic, hold_message


@pytest.mark.parametrize("seed", range(6))
def test_each_life_of_a_unit_repeats_and_is_safe_under_another_policy(seed, tmp_path):
    LitTraffic(seed, tmp_path).run()
    for path in tmp_path.iterdir():
        replay = Replay(Log(path), [WhatIf({"policy": "serial"})])
        list(replay.outcomes())
        assert (replay.repeated, replay.difference, replay.violations) == (True, None, [0, 0])
        assert all(bill.intersection == "x" for bill in settle(Log(path)))


def report(name, desired, movement, seq=1):
    fields = {"seq": seq, "desired": desired, "movement": movement}
    return Message(f"v2i/x/report/{name}", json.dumps(fields).encode())


@pytest.fixture
def log(tmp_path):
    """`a` puts a green back to 4100, which is cut to end at 12000. `b` goes behind that."""
    unit = Unit(Settings(layout=STREET, window_ms=0), ["x"])
    with Recorder(tmp_path / "run.log", unit):
        unit.receive(report("a", 2000, "side-a"), 0)
        wish = {"head": "north", "earliest": 0, "hold_ms": 60_000, "open": True}
        unit.receive(hold_message(1, [wish]), 100)
        unit.receive(Message("v2i/x/detection/loop", b'{"pressed": ["kerb"]}'), 200)
        cut = {"head": "north", "start": 4100, "until": 12_000}
        unit.receive(hold_message(2, shorten=[cut]), 9000)
        unit.receive(report("b", 10_000, "side-a"), 9100)
    return Log(tmp_path / "run.log")


def test_what_if_cuts_the_green_although_it_starts_at_another_time(log):
    replay = Replay(log, [WhatIf({"crossing_ms": 3000})])
    starts = {
        real.trip.vehicle: (real.start_ms, other.start_ms) for real, other in replay.outcomes()
    }
    assert starts == {"a": (2000, 2000), "b": (14_100, 15_100)}


def test_bill_does_not_charge_for_a_green_that_only_the_real_run_cut(log):
    assert {bill.vehicle: (bill.bill, bill.cut) for bill in settle(log)}["a"] == (0, False)


def test_export_names_each_kind_and_the_detector(log, tmp_path):
    export(log, log.messages(), tmp_path / "run.jsonl")
    rows = [json.loads(line) for line in (tmp_path / "run.jsonl").read_text().splitlines()]
    by_kind = {row["kind"]: row for row in rows}
    assert by_kind["held"]["payload"]["holds"][0]["until"] == 12_000
    assert (by_kind["detection"]["vehicle"], by_kind["detection"]["detector"]) == (None, "loop")
    assert export(log, log.messages(), tmp_path / "run.mcap") == len(rows)

import json

import msgpack
import pytest

from rsu import InputError, Message, Settings, Unit
from rsu.layout import FOUR_WAY
from rsu.scheduling import Plan, Policy
from rsu.scheduling.rounds import MAX_ROUND
from tests.core.support import T0, Bench


def test_report_is_pending_at_once_and_granted_at_its_deadline():
    bench = Bench()
    head = {"v": 1, "intersection": "x", "vehicle": "a", "seq": 1}
    assert bench.send("a", desired=15_000) == [head | {"status": "pending", "decide_at": 5000}]
    assert bench.wait(4999) == []
    assert bench.wait(5000) == [head | {"status": "granted", "start": 15_000, "end": 17_000}]


@pytest.mark.parametrize(
    ("fields", "decide_at"),
    [({"earliest": 3000}, 2500), ({"decide_by": 700}, 700), ({"decide_by": 9000}, 5000)],
)
def test_deadline_is_the_first_of_window_lead_and_decide_by(fields, decide_at):
    assert Bench().send("a", desired=15_000, **fields)[0]["decide_at"] == decide_at


def test_revision_does_not_restart_the_window():
    bench = Bench()
    bench.send("a", desired=15_000)
    bench.wait(4000)
    assert bench.send("a", 2, desired=16_000)[0]["decide_at"] == 5000
    assert bench.starts(5000) == {"a": 16_000}


@pytest.mark.parametrize(
    ("times", "start"),
    [
        ({"desired": 10_049, "earliest": 9000}, 10_000),
        ({"desired": 10_051.5, "earliest": 9000}, 10_100),
        ({"desired": 10_001}, 10_100),
        ({"desired": 9000, "earliest": 10_000}, 10_000),
        ({"desired": -3000}, 500),
    ],
)
def test_times_land_on_the_grid_never_before_earliest_or_lead(times, start):
    assert Bench(window_ms=0).send("a", **times)[0]["start"] == start


@pytest.mark.parametrize(("policy", "granted"), [("mechanism", "ab"), ("serial", "abc")])
def test_deadline_grants_the_due_and_their_rivals_or_else_all(policy, granted):
    bench = Bench(policy=policy)
    bench.send("a", desired=15_000)
    bench.wait(1000)
    bench.send("b", desired=16_000)
    bench.send("c", desired=40_000)
    assert sorted(bench.starts(5000)) == list(granted)


def test_repeat_and_lower_seq_get_the_current_answer():
    bench = Bench(window_ms=0)
    grant = bench.send("a", 5, desired=9000)
    assert bench.send("a", 5, desired=9000) == grant
    assert bench.send("a", 4, type="cancel") == grant


@pytest.mark.parametrize("kind", ["cancel", "done"])
def test_release_frees_the_slot_and_a_late_copy_does_not_take_it_back(kind):
    bench = Bench(window_ms=0)
    bench.send("a", desired=9000)
    assert bench.send("a", 2, type=kind)[0]["status"] == "released"
    assert bench.send("a", 1, desired=9000)[0]["status"] == "released"
    assert bench.send("b", desired=9000)[0]["start"] == 9000


def test_leader_that_revises_stays_ahead_of_its_follower_or_is_rejected():
    bench, lane = Bench(window_ms=0, layout=FOUR_WAY), {"movement": "north-straight"}
    bench.send("leader", desired=9000, **lane)
    assert bench.send("follower", desired=12_000, **lane)[0]["start"] == 12_000
    assert bench.send("leader", 2, earliest=9000, desired=20_000, **lane)[0]["start"] == 11_000
    assert bench.send("leader", 3, desired=20_000, **lane)[0]["reason"] == "lane_blocked"
    assert bench.send("leader", 4, desired=9000, **lane)[0]["start"] == 13_000


@pytest.mark.parametrize(
    ("payload", "reason", "seq", "cause"),
    [
        (b"\x81", "unreadable", None, "msgpack"),
        (b"\x90", "unreadable", None, "map"),
        (b"\x81\xa1x" + b"\x91" * 4000, "unreadable", None, ""),
        (b"\x80" * 5000, "too_large", None, "4096"),
        ({"desired": T0}, "invalid", None, "seq"),
        ({"seq": 1}, "invalid", 1, "desired"),
        ({"seq": 1, "desired": float("nan")}, "invalid", 1, "desired"),
        ({"seq": 1, "desired": "soon"}, "invalid", 1, "desired"),
        ({"seq": 1, "desired": T0, "v": 2}, "unsupported_version", 1, "`v`"),
        ({"seq": 1, "desired": T0 - 300_000}, "stale", 1, "300.0 s in the past"),
        ({"seq": 1, "desired": T0 / 1000 + 9}, "stale", 1, "looks like seconds"),
        ({"seq": 1, "desired": T0 + 120_100}, "beyond_horizon", 1, "120 s"),
        ({"seq": 1, "desired": T0}, "unknown_movement", 1, "missing"),
        ({"seq": 1, "desired": T0, "movement": "up"}, "unknown_movement", 1, "north-left"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_bad_message_is_rejected_and_disturbs_nobody(payload, reason, seq, cause):
    bench = Bench(layout=FOUR_WAY)
    bench.send("good", desired=9000, movement="east-left")
    (answer,) = bench.raw("bad", payload if isinstance(payload, bytes) else msgpack.packb(payload))
    assert (answer["status"], answer["reason"], answer.get("seq")) == ("rejected", reason, seq)
    assert cause in answer["detail"]
    assert bench.starts(5000) == {"good": 9000}


@pytest.mark.parametrize(
    ("payload", "status"),
    [(b'{"seq": 1.0, "desired": 9000.5, "colour": "red"}', "granted"), (b"", "rejected")],
)
def test_json_is_answered_in_json(payload, status):
    unit = Unit(Settings(window_ms=0), ["x"])
    (answer,) = unit.receive(Message("v2i/x/report/a", payload), 0)
    assert (answer.topic, json.loads(answer.payload)["status"]) == ("v2i/x/allocation/a", status)


@pytest.mark.parametrize(
    ("topic", "retain"), [("v2i/x/report/a", True), ("v2i/y/report/a", False), ("other", False)]
)
def test_retained_and_foreign_messages_are_ignored(topic, retain):
    unit = Unit(Settings(), ["x"])
    assert unit.receive(Message(topic, b'{"seq": 1, "desired": 9000}', retain), 0) == []


def first_of_a_tie(policy, seed, names):
    bench = Bench(policy=policy, seed=seed)
    for name in names:
        bench.send(name, desired=9000)
    starts = bench.starts(5000)
    return names.index(min(starts, key=starts.get))


@pytest.mark.parametrize("policy", ["fcfs", "mechanism", "vcg"])
def test_coin_is_fair_repeats_with_the_seed_and_ignores_names(policy):
    winners = [first_of_a_tie(policy, seed, ["a", "b"]) for seed in range(400)]
    assert 160 < sum(winners) < 240
    assert winners == [first_of_a_tie(policy, seed, ["zz", "0"]) for seed in range(400)]


def test_status_has_the_settings_and_never_the_seed():
    (message,) = Unit(Settings(seed=987654321), ["x"]).announce(T0)
    status = json.loads(message.payload)
    assert message.retain and b"987654321" not in message.payload and "seed" not in status
    assert status.items() >= {"online": True, "now": T0, "policy": "mechanism"}.items()


def test_unit_forgets_vehicles_that_have_passed():
    bench = Bench(window_ms=0)
    for number in range(500):
        bench.wait(3000 * number)
        bench.send(f"v{number}", desired=bench.now + 9000)
    assert len(bench.unit.records()) < 30
    bench.wait(bench.now + 100_000)
    assert bench.unit.records() == []


def test_full_intersection_rejects_newcomers_only():
    bench = Bench(max_vehicles=1)
    bench.send("a", desired=9000)
    assert bench.send("b", desired=9000)[0]["reason"] == "full"
    assert bench.send("a", 2, desired=9500)[0]["status"] == "pending"


def test_round_closes_at_its_size_limit():
    bench = Bench()
    answers = [bench.send(f"v{n}", desired=9000) for n in range(MAX_ROUND)]
    assert [answer["status"] for answer in answers[-1]] == ["granted"] * MAX_ROUND


@pytest.mark.parametrize(
    "plan", [lambda round_: Plan([r.desired for r in round_.requests]), lambda round_: 1 / 0]
)
def test_serial_stands_in_for_a_policy_that_fails(plan):
    bench = Bench(policy_object=Policy("reckless", plan))
    bench.send("a", desired=9000)
    bench.send("b", desired=9000)
    assert bench.starts(5000) == {"a": 9000, "b": 11_100}
    assert "reckless" in bench.unit.take_faults()[0]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"crossing_ms": 2100}, "even"), ({"tick_ms": 0}, "tick_ms"), ({"lead_ms": 200_000}, "lead")],
)
def test_bad_settings_are_refused_by_name(settings, cause):
    with pytest.raises(InputError, match=cause):
        Settings(**settings)

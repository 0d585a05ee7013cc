"""Edges of the unit's safety that random traffic seldom reaches."""

import random

import msgspec
import pytest

from rsu import Layout, Message, Settings, Unit
from rsu.layout import FOUR_WAY, Gap, Movement
from rsu.scheduling import Body, Request, Separation, Table
from rsu.unit.ground import Closure, Ground, Handover
from rsu.unit.kept import clear_ms_of, read_kept, timeless
from rsu.unit.priority import convoy_starts
from tests.core.support import T0
from tests.core.test_occupancy import EAST, NORTH, SOUTH, Judged, stalled, told

WIDE = Layout({"a": Movement()}, conflict_ms=6000)
LEFT = {"movement": "north-left"}


def grounds(bench):
    return [kept.status for kept in bench.unit.records() if isinstance(kept, Ground)]


def in_state(state):
    """`a` has the slot from 10,000 to 12,000. It is now 11,000, or 13,000 if `a` is stuck."""
    bench = Judged(layout=WIDE, done_within_ms=500)
    bench.send("a", desired=10_000)
    if state == "revoked":
        bench.operate("revoke")
    bench.wait(11_000)
    if state in ("in_use", "blocked"):
        bench.send("a", 2, type="cancel" if state == "in_use" else "blocked")
    if state in ("overdue", "blocked"):
        bench.wait(13_000)
    return bench


@pytest.mark.parametrize(
    ("state", "event", "then", "next_start"),
    [
        ("revoked", "cancel", ["in_use"], 16_000),
        ("revoked", "done", ["in_use"], 16_000),
        ("revoked", "blocked", ["blocked"], "closed"),
        ("revoked", "open", [], 11_500),
        ("in_use", "blocked", ["blocked"], "closed"),
        ("in_use", "open", [], 11_500),
        ("overdue", "cancel", ["in_use"], 17_000),
        ("overdue", "done", ["in_use"], 17_000),
        ("overdue", "blocked", ["blocked"], "closed"),
        ("overdue", "open", ["in_use"], 17_000),
        ("blocked", "cancel", ["blocked"], "closed"),
        ("blocked", "done", ["in_use"], 17_000),
        ("blocked", "open", ["in_use"], 17_000),
    ],
)
def test_what_becomes_of_ground(state, event, then, next_start):
    bench = in_state(state)
    bench.operate("open", vehicle="a") if event == "open" else bench.send("a", 3, type=event)
    assert grounds(bench) == then
    assert told(bench.send("b", desired=bench.now))["b"] == next_start


@pytest.mark.parametrize("revoked", [False, True])
def test_holder_can_block_for_a_minute_after_its_slot_and_clear_it_at_any_time(revoked):
    bench = Judged()
    bench.send("a", desired=10_000)
    if revoked:
        bench.operate("revoke")
    bench.wait(71_900)
    assert told(bench.send("a", 2, type="blocked")) == {"a": "blocked"}
    bench.wait(500_000)
    assert told(bench.send("b", desired=500_000)) == {"b": "closed"}
    bench.send("a", 3, type="done")
    assert told(bench.send("b", 2, desired=500_000)) == {"b": 500_500}


def test_silence_blocks_even_if_the_unit_sleeps_until_the_slot_is_due_to_be_forgotten():
    bench = in_state("revoked")
    bench.now = 100_000
    assert told(bench.send("b", desired=100_000))["b"] == "closed"


@pytest.mark.parametrize("policy", ["fcfs", "rolling"])
def test_slot_long_after_its_wish_is_kept_until_it_has_passed(policy):
    bench = Judged(policy=policy)
    for name in "ab":
        bench.send(name, desired=1000, hold_ms=60_000)
    bench.wait(100_000)
    assert told(bench.send("c", desired=100_000, decide_by=0)) == {"c": 125_200}


@pytest.mark.parametrize("ending", ["cancel", "close"])
def test_late_copy_of_a_report_is_known_until_it_is_stale(ending):
    bench = Judged()
    bench.send("a", desired=50_000)
    bench.send("a", 2, type="cancel") if ending == "cancel" else bench.operate("close")
    bench.operate("open")
    bench.wait(109_000)
    assert told(bench.send("a", desired=50_000))["a"] in ("released", "revoked")


def test_ground_that_is_kept_twice_is_one_ground():
    bench = Judged()
    bench.send("a", desired=10_000)
    bench.operate("revoke")
    unit = Unit(bench.unit.settings, ["x"], records=bench.unit.records()[:2] * 2)
    unit.receive(Message("v2i/x/report/a", b'{"seq": 2, "type": "cancel"}'), T0)
    assert not any(isinstance(kept, Ground) for kept in unit.records())


def test_answers_echo_the_probe_of_the_copy_that_they_answer():
    bench = Judged(window_ms=1000)
    echoes = bench.send("a", desired=10_000, probe=7) + bench.wait(1500)
    echoes += bench.send("a", desired=10_000, probe=8)
    assert [(e["probe"], e["probed_at"] - T0, e["now"] - T0) for e in echoes] == [
        (7, 0, 0),
        (7, 0, 1000),
        (8, 1500, 1500),
    ]


def test_revocation_is_repeated_until_its_slot_begins():
    bench = Judged()
    bench.send("a", desired=10_000)
    bench.operate("revoke")
    assert [len(bench.wait(until)) for until in (5000, 6000, 9999, 20_000)] == [5, 4, 15, 0]


def test_repeated_command_does_nothing_again():
    bench = in_state("revoked")
    bench.operate("open", seq=5, vehicle="a")
    bench.send("a", 2, desired=11_000)
    bench.wait(12_000)
    bench.send("a", 3, type="blocked")
    bench.operate("open", seq=5, vehicle="a")
    assert grounds(bench) == ["blocked"]


def test_commands_touch_only_what_they_name():
    bench = stalled()
    assert "closed" not in bench.operate("open", **EAST)[-1]
    assert told(bench.operate("revoke", **SOUTH)) == {"s": "revoked"}
    assert told(bench.operate("revoke")) == {"e1": "revoked", "e2": "revoked"}
    assert told(bench.operate("revoke", vehicle="a")) == {"a": "revoked"}


def test_vehicle_that_waits_is_told_of_a_closure_and_gets_no_slot():
    bench = Judged(window_ms=1000)
    bench.send("a", desired=10_000)
    assert (told(bench.operate("close")), bench.wait(5000)) == ({"a": "closed"}, [])


def lane(**settings):
    bench = Judged(layout=FOUR_WAY, emergency=("amb*",), **settings)
    bench.send("leader", desired=10_000, **NORTH)
    bench.send("follower", desired=20_000, **NORTH)
    return bench


def test_leader_that_turns_to_a_closed_movement_holds_up_its_lane_and_keeps_its_place():
    bench = lane()
    bench.operate("close", **LEFT)
    answers = bench.send("leader", 2, desired=10_000, **LEFT)
    assert told(answers) == {"leader": "closed", "follower": "revoked"}
    assert told(bench.send("amb", desired=9000, emergency=True, **NORTH)) == {"amb": "closed"}
    bench.operate("open")
    assert told(bench.send("follower", 2, desired=5000, **NORTH)) == {"follower": "closed"}
    assert told(bench.send("leader", 3, desired=10_000, **LEFT)) == {"leader": 10_000}


def test_place_is_kept_for_ten_seconds_and_for_its_own_lane_alone():
    bench = Judged(layout=FOUR_WAY, emergency=("amb*",))
    bench.operate("close", **LEFT)
    bench.send("leader", desired=10_000, **LEFT)
    bench.operate("open")
    assert told(bench.send("b", desired=20_000, **NORTH)) == {"b": "closed"}
    bench.wait(6000)
    bench.send("cross", desired=15_000, **EAST)
    assert told(bench.send("amb", desired=15_000, emergency=True, **SOUTH))["amb"] == "pending"
    assert told(bench.send("b", 2, desired=20_000, **NORTH)) == {"b": "closed"}
    bench.wait(10_000)
    assert told(bench.send("b", 3, desired=20_000, **NORTH)) == {"b": 20_000}


def test_change_of_lane_joins_the_back():
    bench = lane()
    bench.send("east", desired=30_000, **EAST)
    assert told(bench.send("leader", 2, desired=5000, **EAST))["leader"] == 31_000


def test_follower_whose_slot_may_have_begun_is_not_passed():
    bench = lane(lead_ms=0)
    bench.wait(19_800)
    assert told(bench.send("leader", 2, desired=19_800, **NORTH)) == {"leader": 21_000}


def test_those_behind_a_grant_revoked_for_an_emergency_are_revoked_too():
    answers = lane().send("amb", desired=10_000, emergency=True, **EAST)
    assert told(answers) == {"leader": "revoked", "follower": "revoked", "amb": "pending"}


def test_convoy_is_not_revoked_for_a_later_emergency():
    bench = lane()
    assert told(bench.send("amb1", desired=21_000, emergency=True, **NORTH)) == {"amb1": 21_000}
    assert told(bench.send("amb2", desired=10_000, emergency=True, **EAST)) == {"amb2": 12_100}


@pytest.mark.parametrize("seed", range(10))
def test_convoy_keeps_its_order_and_clear_of_all(seed):
    rng, separation = random.Random(seed), Separation(FOUR_WAY, 100, 2000)
    table, cross, body = Table(separation), Body("east-straight"), Body("north-straight")
    table.add(cross, taken := rng.randrange(100))
    convoy = [Request(early := rng.randrange(60), early + rng.randrange(90), body) for _ in "abc"]
    one, two, three = starts = convoy_starts(convoy, table)
    assert one + 10 <= two <= three - 10
    for start, request in zip(starts, convoy, strict=True):
        assert start >= request.earliest and abs(start - taken) >= 21


def test_slots_of_another_layout_or_unit_are_waited_out_by_the_longest_gap():
    layout = Layout({"p": Movement("p"), "q": Movement("q")}, gaps=(Gap("p", "q", 9000),))
    bench = Judged()
    bench.send("a", desired=10_000)
    moved = bench.restarted(layout=layout)
    assert told(moved.send("b", desired=0, movement="q")) == {"b": 19_000}
    bench.wait(11_000)
    bench.send("a", 2, type="blocked")
    bench.wait(50_000)
    moved = bench.restarted(layout=layout)
    assert told(moved.send("b", desired=50_000, movement="q")) == {"b": "closed"}
    moved.send("a", 3, type="done")
    assert told(moved.restarted().send("b", 2, desired=50_000, movement="q")) == {"b": 59_000}
    assert told(moved.send("b", 2, desired=50_000, movement="q")) == {"b": 59_000}
    relieved = Judged([Handover("x", T0 + 30_000)])
    assert told(relieved.restarted().send("b", desired=0)) == {"b": 30_000}


def test_what_is_kept_reads_back_and_only_blocks_and_closures_outlast_the_clock():
    bench = stalled()
    bench.send("a", 2, type="blocked")
    bench.operate("close", **SOUTH)
    kept = [*bench.unit.records(), Handover("x", T0)]
    assert [read_kept(msgspec.to_builtins(each)) for each in kept] == kept
    block, closure = filter(None, map(timeless, kept))
    assert (block.status, block.clear_ms, closure) == ("blocked", 0, Closure("x", "south-straight"))
    assert max(map(clear_ms_of, kept)) == T0 + 22_100


def test_version_1_kept_a_used_slot_and_a_handover_as_grants():
    bench = Judged()
    bench.send("a", desired=10_000)
    fields = msgspec.to_builtins(bench.unit.records()[0])
    assert read_kept(fields | {"vehicle": ""}) == Handover("x", T0 + 12_100)
    assert read_kept(fields | {"vehicle": "/7"}).status == "in_use"


def test_store_is_told_of_all_that_is_kept_and_dropped():
    unit, disk = Unit(Settings(window_ms=0), ["x"], records=[Handover("x", 9)], journal=True), {}
    for now, topic, payload in [
        (0, "report/a", '{"seq": 1, "desired": 9000}'),
        (0, "command/ops", '{"seq": 1, "action": "close"}'),
        (0, "command/ops", '{"seq": 2, "action": "open"}'),
        (9000, "report/a", '{"seq": 2, "type": "done"}'),
        (10**7, "status", ""),
    ]:
        unit.receive(Message(f"v2i/x/{topic}", payload.encode()), now)
        disk |= unit.take_changes()
        assert {kept for kept in disk.values() if kept} == set(unit.records())
    assert unit.records() == []


def test_fork_leaves_its_unit_alone():
    bench = stalled()
    twin, before = bench.unit.fork(), bench.unit.records()
    twin.receive(Message("v2i/x/report/e1", b'{"seq": 2, "type": "cancel"}'), T0 + 11_000)
    assert bench.unit.records() == before != twin.records()
    assert told(bench.send("b", desired=14_000, **NORTH)) == {"b": 16_100}


def test_gap_after_the_all_clear_outlasts_a_tick_that_is_changed_and_changed_back():
    bench = Judged(layout=WIDE)
    bench.send("a", desired=10_000, hold_ms=1000)
    bench.wait(11_000)
    bench.send("a", 2, type="blocked")
    bench.wait(50_000)
    bench = bench.restarted(tick_ms=50)
    bench.send("a", 3, type="done")
    assert told(bench.restarted(tick_ms=100).send("b", desired=50_000)) == {"b": 54_000}


def test_one_told_to_wait_keeps_its_place_whatever_those_behind_it_say():
    bench = lane()
    bench.send("last", desired=30_000, **NORTH)
    bench.operate("revoke", vehicle="leader")
    bench.send("last", 2, type="done")
    # Not `closed`; but the follower has yet to answer, and so its ground is not free.
    assert told(bench.send("leader", 2, desired=10_000, **NORTH)) == {"leader": 21_000}


@pytest.mark.parametrize(
    ("other", "start"),
    [
        ({"type": "cancel"}, 15_000),
        ({"desired": 14_000, **EAST}, 16_100),
        ({"type": "done"}, 21_000),
    ],
)
def test_leader_that_missed_its_slot_goes_first_unless_one_behind_it_has_crossed(other, start):
    bench = lane()
    bench.send("other", desired=30_000, **NORTH)
    bench.wait(13_000)
    bench.send("other", 2, **other)
    assert told(bench.send("leader", 2, desired=15_000, **NORTH))["leader"] == start

"""Each rule on ground can fail, from inside a unit and from outside, and passes what is right."""

import msgpack
import pytest

from rsu.layout import FOUR_WAY, Layout, Movement
from rsu.logs import checker_for
from rsu.protocol import Message
from rsu.safety import SafetyChecker
from rsu.settings import Settings
from rsu.unit import Unit
from tests.logs.support import answer, grant, report, status
from tests.safety.test_breaches import both, inside, outside

NORTH, EAST, SOUTH = ({"movement": f"{side}-straight"} for side in ("north", "east", "south"))
A_HOLDS = (0, report("a", 10_000, **NORTH), grant("a", 10_000))
A_BLOCKS = (11_000, report("a", None, 2, type="blocked"), answer("a", "blocked", 2))


def books(now, name, start, seq=1, **fields):
    return now, report(name, min(start, now), seq, **fields), grant(name, start, seq)


def says(now, name, kind, seq=2):
    return now, report(name, None, seq, type=kind), answer(name, "released", seq)


def revoked(name):
    return answer(name, "rejected", reason="revoked")


def operates(now, action, *told, seq=1, outcome="done", **target):
    command = {"seq": seq, "action": action, **target}
    result = {"v": 1, "intersection": "x", "status": outcome, "command": command}
    return (
        now,
        Message("v2i/x/command/ops", msgpack.packb(command)),
        *told,
        Message("v2i/x/result/ops", msgpack.packb(result)),
    )


def broken(judge, *steps, **settings):
    """The rules broken. From outside, a closure is judged only once a status has told the time."""
    steps = [(0, None, status(0)), *steps]
    return list(judge(steps, **{"layout": FOUR_WAY} | settings).by_rule.elements())


@both
@pytest.mark.parametrize("kind", ["done", "cancel", "no such type"])
def test_grant_inside_a_slot_whose_holder_left_at_once(judge, kind):
    steps = [A_HOLDS, says(10_000, "a", kind)]
    assert broken(judge, *steps, books(10_100, "b", 12_000, **EAST)) == ["separation"]
    assert broken(judge, *steps, books(10_100, "b", 12_100, **EAST)) == []


@pytest.mark.parametrize(
    ("judge", "at", "rules"),
    [(inside, 9749, []), (inside, 9750, ["separation"]), (outside, 9999, [])],
)
def test_moment_from_which_a_slot_may_have_begun(judge, at, rules):
    assert broken(judge, A_HOLDS, says(at, "a", "cancel"), books(at, "b", 11_000, **EAST)) == rules


@both
@pytest.mark.parametrize(("start", "rules"), [(15_099, ["separation"]), (15_100, [])])
def test_hold_widens_a_slot(judge, start, rules):
    held = books(0, "a", 10_000, hold_ms=3000, **NORTH)
    assert broken(judge, held, books(10, "b", start, **EAST)) == rules
    assert broken(judge, books(0, "b", start, **EAST), held) == rules


def test_hold_is_read_from_a_grant_whose_report_was_missed():
    held = (0, answer("a", "granted", start=10_000, end=15_000, hold_ms=3000))
    assert outside([held, books(10, "b", 15_099)]).by_rule == {"separation": 1}
    assert outside([held, books(10, "b", 15_100)]).count == 0


@both
def test_revoked_ground_is_nobody_elses_until_its_holder_or_an_operator_says_so(judge):
    steps, taken = [A_HOLDS, (1000, None, revoked("a"))], books(5000, "b", 10_000, **EAST)
    assert broken(judge, *steps, taken) == ["separation"]
    assert broken(judge, *steps, says(2000, "a", "cancel"), taken) == []
    assert broken(judge, *steps, operates(2000, "open", vehicle="a"), taken) == []
    assert broken(judge, A_HOLDS, operates(2000, "open", vehicle="a"), taken) == ["separation"]


def test_grant_that_comes_back_after_its_revocation():
    assert broken(inside, A_HOLDS, (1, None, revoked("a")), (2, None, grant("a", 10_000))) == [
        "moved"
    ]


@both
@pytest.mark.parametrize(
    ("since", "rules"),
    [
        ([], ["blocked"]),
        ([says(20_000, "a", "cancel", 3)], ["blocked"]),
        ([operates(20_000, "open", **EAST)], ["blocked"]),
        ([says(20_000, "a", "done", 3)], []),
        ([operates(20_000, "open", vehicle="a")], []),
    ],
)
def test_grant_on_blocked_ground(judge, since, rules):
    steps = [A_HOLDS, A_BLOCKS, *since, books(200_000, "beside", 205_000, **SOUTH)]
    assert broken(judge, *steps, books(200_000, "b", 210_000, **EAST)) == rules


@both
def test_vehicle_that_had_given_up_its_slot_can_still_block(judge):
    blocks = (11_000, report("a", None, 3, type="blocked"), answer("a", "blocked", 3))
    steps = [A_HOLDS, says(10_500, "a", "cancel"), blocks, books(20_000, "b", 30_000, **EAST)]
    assert broken(judge, *steps) == ["blocked"]


@pytest.mark.parametrize(("start", "rules"), [(53_999, ["separation"]), (54_000, [])])
def test_gap_after_the_all_clear(start, rules):
    steps = [A_HOLDS, A_BLOCKS, says(50_000, "a", "done", 3), books(50_000, "b", start)]
    assert broken(inside, *steps, layout=Layout({"a": Movement()}, conflict_ms=6000)) == rules


def test_grant_that_is_left_standing_on_ground_just_shut():
    steps = [A_HOLDS, books(0, "b", 20_000, **EAST), books(0, "beside", 30_000, **SOUTH)]
    assert broken(inside, *steps, A_BLOCKS) == ["blocked"]
    assert broken(inside, *steps, (*A_BLOCKS, revoked("b"))) == []
    held = books(0, "held", 5000, hold_ms=3000, **EAST)
    assert broken(inside, held, operates(7999, "close")) == ["closed"]
    assert broken(inside, held, operates(8000, "close")) == []
    assert broken(inside, *steps, operates(100, "close", **EAST)) == ["closed"]
    assert broken(inside, *steps, operates(100, "close", revoked("b"), **EAST)) == []


@pytest.mark.parametrize(
    ("at", "rules"), [(9000, []), (11_000, ["blocked"]), (40_000, ["blocked"])]
)
def test_stalled_vehicle_that_is_not_believed(at, rules):
    refused = answer("a", "rejected", 2, reason="not_inside")
    assert broken(inside, A_HOLDS, (at, A_BLOCKS[1], refused)) == rules


@pytest.mark.parametrize(
    ("at", "since", "rules"),
    [
        (12_499, [], []),
        (12_500, [], ["blocked"]),
        (14_000, [says(12_000, "a", "done")], []),
        (14_000, [says(13_000, "a", "cancel")], []),
    ],
)
def test_grant_after_a_silence_that_counts_as_blocked(at, since, rules):
    steps = [A_HOLDS, *since, books(at, "b", 30_000, **EAST)]
    assert sorted(set(broken(inside, *steps, done_within_ms=500))) == rules


@both
@pytest.mark.parametrize(
    ("commands", "rules"),
    [
        ([operates(0, "close", **EAST)], ["closed"]),
        ([operates(0, "close")], ["closed"]),
        ([operates(0, "close"), operates(9, "open", seq=2, **NORTH)], ["closed"]),
        ([operates(0, "close", **NORTH)], []),
        ([operates(0, "close", outcome="refused")], []),
        ([operates(0, "revoke")], []),
        ([operates(0, "close"), operates(9, "open", seq=2, **EAST)], []),
        ([operates(0, "close"), operates(9, "open", seq=2), operates(20, "close")], []),
    ],
)
def test_grant_on_a_closed_movement(judge, commands, rules):
    assert broken(judge, *commands, books(5000, "b", 10_000, **EAST)) == rules


def test_closure_is_judged_from_outside_only_while_it_surely_stands():
    close, late = operates(0, "close"), books(5000, "b", 10_000, **EAST)
    assert broken(outside, close, books(1250, "b", 10_000, **EAST)) == []
    assert broken(outside, close, books(1251, "b", 10_000, **EAST)) == ["closed"]
    assert broken(outside, close, (3000, status(3000)), late) == []
    assert broken(outside, close, (3000, status(3000, closed=["*"])), late) == ["closed"]
    assert broken(outside, close, operates(3000, "open", seq=2)[:2], late) == []


def restarted(*messages, **settings):
    """The checker of a unit that has these messages behind it, with `a` granted 10,000."""
    unit = Unit(Settings(layout=FOUR_WAY, window_ms=0), ["x"])
    for now, message, *_ in (A_HOLDS, *messages):
        unit.receive(message, now)
    later = Settings(**{"layout": FOUR_WAY} | settings)
    return checker_for(Unit(later, ["x"], records=unit.records()))


@pytest.mark.parametrize("tick_ms", [100, 50])
@pytest.mark.parametrize(
    ("before", "start", "rule"),
    [
        ([], 10_000, "separation"),
        ([says(9900, "a", "done")], 11_900, "separation"),
        ([operates(10, "revoke")], 11_900, "separation"),
        ([A_BLOCKS], 30_000, "blocked"),
        ([operates(10, "close", **EAST)], 30_000, "closed"),
    ],
)
def test_what_was_kept_over_a_restart_binds_under_any_tick(tick_ms, before, start, rule):
    checker = restarted(*before, tick_ms=tick_ms)
    now, asked, granted = books(before[0][0] if before else 0, "b", start, **EAST)
    checker.tap(now, asked, [granted])
    assert (set(checker.by_rule), checker.verdict) == ({rule}, "unsafe")


def test_lane_order_is_kept_over_a_restart():
    checker = restarted()
    checker.tap(100, report("b", 5000, **NORTH), [grant("b", 5000)])
    assert checker.by_rule == {"lane_order": 1}


@pytest.mark.parametrize("change", [{"tick_ms": 50}, {"layout": FOUR_WAY}])
@pytest.mark.parametrize(("start", "verdict"), [(10_000, "unsafe"), (12_100, "safe")])
def test_equal_starts_across_a_change_of_settings_seen_from_outside(change, start, verdict):
    checker = outside([books(0, "a", 10_000)])
    checker.configure("x", Settings(**change))
    for message in books(1000, "b", start, **EAST)[1:]:
        checker.see(1000, message)
    assert checker.verdict == verdict


def test_block_outlasts_a_change_of_layout_seen_from_outside():
    checker = outside([(0, status(0)), A_HOLDS, A_BLOCKS])
    checker.configure("x", Settings(layout=FOUR_WAY))
    for message in books(20_000, "b", 30_000, **SOUTH)[1:]:
        checker.see(20_000, message)
    assert checker.by_rule == {"blocked": 1}


@both
def test_verdict_is_incomplete_if_a_grant_is_unreadable_and_unsafe_all_the_same(judge):
    steps = [books(0, "a", 10_000), (5, None, Message("v2i/x/allocation/b", b"\xc1"))]
    assert judge(steps[:1]).verdict == "safe"
    assert judge(steps).verdict == "incomplete"
    assert judge([*steps, books(9, "c", 10_000)]).verdict == "unsafe"


def test_verdict_is_incomplete_after_a_gap_or_a_missed_report():
    checker = SafetyChecker(Settings())
    checker.interrupt()
    assert checker.verdict == "incomplete"
    assert outside([(0, grant("a", 10_000))], layout=FOUR_WAY).verdict == "incomplete"

"""Where the checker draws its lines: what it must still catch, and what it cannot know."""

import pytest

from rsu.layout import FOUR_WAY, Layout, Movement, Zone
from rsu.logs import checker_for
from rsu.protocol import Message
from rsu.safety import SafetyChecker
from rsu.settings import Settings
from rsu.unit import Unit
from tests.logs.support import answer, grant, report, status
from tests.safety.test_breaches import both, inside, outside
from tests.safety.test_ground import (
    A_BLOCKS,
    A_HOLDS,
    EAST,
    NORTH,
    SOUTH,
    books,
    broken,
    operates,
    revoked,
    says,
)

B_FOLLOWS = books(1000, "b", 20_000, **NORTH)
WIDE = Layout({"a": Movement()}, conflict_ms=6000)


def then(checker, *steps):
    """The rules broken, once a checker from outside has seen these steps too."""
    for now, *messages in steps:
        for message in filter(None, messages):
            checker.see(now, message)
    return sorted(checker.by_rule)


def test_unit_that_has_announced_itself_must_answer():
    silence = (10, report("a", 10_000))
    assert inside([silence]).count == 0
    assert inside([(0, None, status(0)._replace(retain=True)), silence]).by_rule == {"answer": 1}


def test_grant_at_a_deadline_is_judged_at_that_time():
    waits = (0, report("a", 5000), answer("a", "pending", decide_at=4600))
    assert broken(inside, waits, (4600, None, grant("a", 5000)), layout=WIDE) == ["lead"]


def test_deadline_that_is_put_off_still_binds():
    steps = [(0, report("a", 20_000, **EAST), answer("a", "pending", decide_at=1000))]
    steps += [(500, None, answer("a", "pending", decide_at=3000)), says(2000, "b", "cancel")]
    assert broken(inside, *steps) == []
    assert broken(inside, *steps, says(3001, "c", "cancel")) == ["answer"]


@pytest.mark.parametrize(
    "step",
    [
        (0, Message("v2i/x/report/a", b"\xc1"), answer("a", "granted", None, start=9000)),
        (0, report("a", 9000, **EAST), grant("a", 2**51)),
        (0, report("a", 9000, movement="nowhere"), grant("a", 9000)),
    ],
)
def test_grant_that_means_nothing(step):
    assert broken(inside, step) == ["answer"]


@both
def test_long_slot_far_behind_its_wish_is_remembered(judge):
    held = books(0, "a", 200_000, hold_ms=60_000, **NORTH)
    slow = Layout({"a": Movement()}, zones=(Zone("a", "a", (0, 1), (0, 99)),))
    assert broken(judge, held, books(260_000, "b", 261_000, **EAST)) == ["separation"]
    crawls = books(0, "a", 200_000, speed_mps=1)
    assert broken(judge, crawls, books(290_000, "b", 291_000), layout=slow) == ["separation"]
    steps = [crawls, says(200_000, "a", "done"), books(290_000, "b", 291_000)]
    assert broken(judge, *steps, layout=slow) == ["separation"]


@pytest.mark.parametrize("ahead_ms", [-3_600_000, 3_600_000])
@pytest.mark.parametrize(("at", "rules"), [(9000, []), (10_000, ["separation"])])
def test_ground_is_judged_on_the_units_clock(ahead_ms, at, rules):
    steps = [(0, status(0)), A_HOLDS, says(at, "a", "done"), books(at + 9, "b", 12_000, **EAST)]
    checker = SafetyChecker(Settings(layout=FOUR_WAY))
    assert then(checker, *((now + ahead_ms, *rest) for now, *rest in steps)) == rules


@both
def test_hold_counts_once(judge):
    held = (0, report("a", 0, hold_ms=3000), answer("a", "granted", start=9000, hold_ms=3000))
    blocks = (15_200, report("a", None, 3, type="blocked"), answer("a", "rejected", 3, reason="x"))
    assert (
        broken(judge, held, says(9000, "a", "done"), blocks, layout=Layout({"a": Movement()})) == []
    )


@pytest.mark.parametrize("ending", ["done", "cancel"])
@pytest.mark.parametrize(("start", "rules"), [(53_999, ["separation"]), (54_000, [])])
def test_gap_after_a_silent_holder_of_a_held_slot_has_left(ending, start, rules):
    held = (0, report("a", 0, hold_ms=3000), answer("a", "granted", start=9000, end=14_000))
    steps = [held, says(50_000, "a", ending), books(50_000, "b", start)]
    assert broken(inside, *steps, layout=WIDE, done_within_ms=500) == rules


def test_silent_vehicle_that_says_it_is_blocked_stays_so():
    steps = [A_HOLDS, (13_000, *A_BLOCKS[1:]), says(14_000, "a", "cancel", 3)]
    late = books(20_000, "b", 30_000, **EAST)
    assert broken(inside, *steps, late, done_within_ms=500) == ["blocked"]


@pytest.mark.parametrize(
    ("before", "since", "rules"),
    [
        ([], [], ["blocked"]),
        ([operates(10, "revoke")], [], ["blocked"]),
        ([says(13_000, "c", "cancel")], [], ["blocked"]),
        ([says(13_000, "c", "cancel")], [says(14_000, "a", "cancel", 3)], []),
        ([A_BLOCKS], [says(14_000, "a", "cancel", 3)], ["blocked"]),
        ([operates(10, "revoke")], [says(20, "a", "cancel", 3)], []),
        ([says(9, "a", "done"), operates(9, "close"), operates(9, "open", seq=2)], [], []),
    ],
)
def test_silence_is_followed_over_a_restart(before, since, rules):
    unit = Unit(Settings(layout=FOUR_WAY, window_ms=0, done_within_ms=500), ["x"])
    for now, message, *_ in (A_HOLDS, *before):
        unit.receive(message, now)
    checker = checker_for(Unit(unit.settings, ["x"], records=unit.records()))
    late_copy = [operates(15_000, "close")] * (len(before) == 3)
    for now, message, *answers in (*since, *late_copy, books(20_000, "b", 30_000, **EAST)):
        checker.tap(now, message, answers)
    assert sorted(checker.by_rule) == rules


@pytest.mark.parametrize(
    ("told", "at", "rules"),
    [
        ((2000, None, revoked("a")), 11_999, ["lane_order"]),
        ((2000, None, revoked("a")), 12_000, []),
        (
            (9000, books(0, "a", 0, 2, **NORTH)[1], answer("a", "rejected", 2, reason="closed")),
            18_000,
            ["lane_order"],
        ),
        (
            (2000, books(0, "a", 0, 2, **NORTH)[1], answer("a", "rejected", 2, reason="full")),
            3000,
            [],
        ),
        ((2000, None, grant("a", 10_000)), 9999, ["lane_order"]),
    ],
)
def test_place_in_a_lane_is_kept_by_one_told_to_wait(told, at, rules):
    assert broken(inside, A_HOLDS, B_FOLLOWS, told, books(at, "a", 30_000, 3, **NORTH)) == rules


@both
def test_one_that_left_its_lane_cannot_come_back_to_its_head(judge):
    steps = [A_HOLDS, B_FOLLOWS, says(2000, "a", "cancel"), books(3000, "a", 10_000, 3, **NORTH)]
    assert broken(judge, *steps) == ["lane_order"]


@both
def test_overtaking_in_a_long_lane(judge):
    queue = [books(500 * n, f"v{n}", 10_000 + 3000 * n, **NORTH) for n in range(6)]
    assert broken(judge, *queue, books(4000, "v0", 14_500, 2, **NORTH)) == ["lane_order"]


def test_revoked_or_begun_slot_has_no_place_in_a_lane():
    steps = [A_HOLDS, (500, None, revoked("a")), books(1000, "b", 5000, **NORTH)]
    assert broken(inside, *steps) == []
    for at, rules in ((9749, ["lane_order"]), (9750, [])):
        waits = (0, report("a", 50_000, **NORTH), answer("a", "pending"))
        steps = [waits, books(9, "b", 10_000, **NORTH), (at, None, grant("a", 50_000))]
        assert broken(inside, *steps) == rules


@pytest.mark.parametrize(
    ("between", "at", "seq", "rules"),
    [
        ([], 9000, 2, ["lane_order"]),
        ([], 9800, 2, []),
        ([], 3000, 3, []),
        ([(2000, report("a", None, 2, type="cancel"))], 3000, 3, []),
    ],
)
def test_from_outside_a_revision_keeps_its_place_only_if_it_surely_is_one(between, at, seq, rules):
    steps = [A_HOLDS, B_FOLLOWS, *between, books(at, "a", 30_000, seq, **NORTH)]
    assert broken(outside, *steps) == rules


def test_crash_may_lose_the_place_of_one_that_waits():
    waits = (0, report("a", 30_000, **NORTH), answer("a", "pending"))
    late = (2000, grant("a", 30_000))
    assert broken(outside, waits, B_FOLLOWS, late) == ["lane_order"]
    assert broken(outside, waits, (500, status(500, online=False)), B_FOLLOWS, late) == []


def test_from_outside_a_grant_is_judged_by_the_report_that_it_answers():
    new, old = report("a", 0, 2, **NORTH), report("a", 0, 1, **SOUTH)
    assert outside([(0, new, old, grant("a", 9000, 2))], layout=FOUR_WAY).verdict == "safe"
    twin = report("a", 0, 2, **SOUTH)
    assert outside([(0, new, twin, grant("a", 9000, 2))], layout=FOUR_WAY).verdict == "incomplete"
    zones = Layout({"a": Movement()}, zones=(Zone("a", "a", (0, 1), (0, 9)),))
    assert outside([(0, grant("a", 9000))], layout=zones).verdict == "incomplete"


@both
def test_refusal_that_turns_into_a_grant_is_judged(judge):
    asks = report("b", 0, 2, **EAST)
    refused = (10, asks, answer("b", "rejected", 2, reason="full"))
    older = (15, report("b", 0, 1, **SOUTH), answer("b", "rejected", 2, reason="full"))
    assert broken(judge, A_HOLDS, refused, older, (20, None, grant("b", 10_000, 2))) == [
        "separation"
    ]


@both
def test_grant_cannot_move_until_its_end_and_is_then_a_new_one(judge):
    assert broken(judge, A_HOLDS, (12_000, None, grant("a", 30_000))) == ["moved"]
    steps = [A_HOLDS, books(0, "b", 30_000, **EAST), (12_001, None, grant("a", 30_000))]
    assert broken(judge, *steps) == ["separation"]


def test_only_a_newer_message_just_after_it_and_seen_from_outside_withdraws_an_alarm():
    steps = [A_HOLDS, books(10, "b", 10_000, **EAST)]
    assert broken(outside, *steps, says(20, "a", "cancel")) == []
    assert broken(inside, *steps, says(20, "a", "cancel")) == ["separation"]
    assert broken(outside, *steps, (20, grant("a", 30_000))) == ["separation", "moved"]


def test_only_an_open_opens_and_a_missed_done_is_made_good_by_its_answer():
    late = books(20_000, "b", 30_000, **EAST)
    assert broken(outside, operates(0, "close"), operates(9, "revoke", seq=2), late) == ["closed"]
    unheard = (*operates(9, "open", seq=2)[:2], operates(9, "open", seq=2, outcome="refused")[2])
    assert broken(inside, operates(0, "close"), unheard, late) == ["closed"]
    assert broken(outside, A_HOLDS, A_BLOCKS, (12_000, answer("a", "released", 3)), late) == []
    again = (12_000, answer("a", "blocked", 3))
    assert broken(outside, A_HOLDS, A_BLOCKS, again, late) == ["blocked"]


def test_operator_may_begin_its_numbers_again_after_an_hour():
    steps = [operates(0, "open", seq=5), operates(3_600_000, "close")]
    assert broken(inside, *steps, books(3_600_000, "b", 3_610_000, **EAST)) == ["closed"]


def test_name_that_is_used_again_after_a_long_time_is_another_vehicle():
    steps = [books(0, "a", 10_000, 9, **NORTH), books(500_000, "a", 510_000, **NORTH)]
    assert broken(inside, *steps, books(500_000, "b", 510_000, **EAST)) == ["separation"]


def test_settings_can_be_given_before_any_traffic_and_change_on_the_same_ground():
    checker = SafetyChecker(Settings(), from_start=True)
    checker.configure("x", Settings(layout=FOUR_WAY))
    assert then(checker, (0, status(0)), A_HOLDS, books(0, "b", 10_000, **SOUTH)) == []
    checker.configure("x", Settings(layout=FOUR_WAY, lead_ms=30_000))
    assert then(checker, books(1000, "c", 5000, **NORTH)) == ["lane_order", "lead"]


def test_ground_keeps_its_shape_under_another_tick():
    checker = outside(
        [(0, status(0)), A_HOLDS, books(0, "c", 30_000, **NORTH), A_BLOCKS], layout=FOUR_WAY
    )
    checker.configure("x", Settings(layout=FOUR_WAY, tick_ms=50))
    assert then(checker, books(20_000, "b", 30_000, **SOUTH)) == []


def test_checker_that_joins_late_knows_nobodys_place_until_it_has_watched_a_window():
    def overtakes(at):
        waits = (at, report("a", 50_000, **NORTH), answer("a", "pending"))
        passes = (at + 1000, report("b", 20_000, **NORTH), answer("b", "pending"))
        grants = (at + 2000, grant("a", 50_000), grant("b", 20_000))
        return then(SafetyChecker(Settings(layout=FOUR_WAY)), (0, status(0)), waits, passes, grants)

    assert (overtakes(4250), overtakes(4251)) == ([], ["lane_order"])


def test_deadline_passes_for_one_whose_newer_message_got_no_answer():
    waits = (0, report("a", 20_000, **EAST), answer("a", "pending", decide_at=1000))
    assert broken(inside, waits, (2000, report("a", 20_000, 2, **EAST))) == ["answer"]


@pytest.mark.parametrize(("at", "rules"), [(12_250, []), (12_251, ["blocked"])])
def test_from_outside_a_grant_just_after_a_block_may_be_older_than_it(at, rules):
    assert broken(outside, A_HOLDS, A_BLOCKS, books(at, "b", 30_000, **EAST)) == rules


def test_vehicle_is_followed_afresh_each_time_that_its_name_comes_back():
    steps = [(0, report("a", 0)), (100_000, report("a", 0, 2)), (200_000, status(200_000))]
    assert outside(steps).unanswered == 2

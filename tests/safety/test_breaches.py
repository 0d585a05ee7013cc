"""Each rule's breach is caught, from inside a unit and from outside."""

import random
import re

import pytest
from msgspec.structs import replace

from rsu.layout import FOUR_WAY, Gap, Layout, Movement, Zone
from rsu.protocol import Message
from rsu.safety import SafetyChecker
from rsu.scheduling import Separation
from rsu.settings import Settings
from rsu.unit import Unit
from tests.logs.support import answer, grant, random_layout, report, status, unruly_traffic
from tests.support import ROOT


def inside(steps, **settings):
    checker = SafetyChecker(Settings(**settings))
    for now, message, *answers in steps:
        checker.tap(now, message, answers)
    return checker


def outside(steps, **settings):
    checker = SafetyChecker(Settings(**settings), from_start=True)
    for now, *messages in steps:
        for message in filter(None, messages):
            checker.see(now, message)
    return checker


both = pytest.mark.parametrize("judge", [inside, outside])


def pair(gap_ms, first=None, second=None, start=200_000):
    return [
        (0, report("a", 10_000, **first or {}), grant("a", start)),
        (10, report("b", 10_000, **second or {}), grant("b", start + gap_ms)),
    ]


@both
@pytest.mark.parametrize(
    ("gap_ms", "count"), [(0, 1), (2099, 1), (-2099, 1), (2100, 0), (-2100, 0)]
)
def test_separation_is_the_crossing_and_a_tick(judge, gap_ms, count):
    assert judge(pair(gap_ms)).by_rule == ({"separation": 1} if count else {})


@both
def test_a_violation_names_both_vehicles_and_the_gap(judge):
    (found,) = judge(pair(700)).violations
    assert (found.vehicle, found.other, found.time_ms) == ("b", "a", 10)
    assert str(found) == "At 'x', 'b' starts at 200700, 700 ms from 'a'; the layout needs 2100 ms."


@both
@pytest.mark.parametrize(
    ("second", "safe_from_ms"),
    [("east-straight", 2100), ("north-left", 1000), ("south-straight", 0)],
)
def test_separation_follows_the_movements(judge, second, safe_from_ms):
    movements = ({"movement": "north-straight"}, {"movement": second})
    assert judge(pair(safe_from_ms, *movements), layout=FOUR_WAY).count == 0
    if safe_from_ms:
        assert judge(pair(safe_from_ms - 1, *movements), layout=FOUR_WAY).count == 1


@both
@pytest.mark.parametrize(("gap_ms", "count"), [(5000, 0), (4999, 1), (-2100, 0), (-2099, 1)])
def test_a_gap_holds_in_its_own_order(judge, gap_ms, count):
    layout = Layout({"p": Movement("p"), "q": Movement("q")}, gaps=(Gap("p", "q", 5000),))
    assert judge(pair(gap_ms, {"movement": "p"}, {"movement": "q"}), layout=layout).count == count


@both
@pytest.mark.parametrize(
    ("first", "second", "needed_ms"),
    [
        ({}, {}, 2100),  # Out at (15 + 5) / 10 s, a second's margin, in at 9 / 10 s.
        ({"length_m": 25}, {}, 4100),
        ({"speed_mps": 2}, {}, 10_100),
        ({}, {"speed_mps": 30}, 2700),
    ],
)
def test_a_zone_counts_length_and_speed(judge, first, second, needed_ms):
    zone = Zone("q", "p", (9, 12), (11, 15))
    layout = Layout({"p": Movement("p"), "q": Movement("q")}, zones=(zone,))
    vehicles = ({"movement": "p", **first}, {"movement": "q", **second})
    assert judge(pair(needed_ms, *vehicles), layout=layout).count == 0
    assert judge(pair(needed_ms - 1, *vehicles), layout=layout).by_rule == {"separation": 1}


@both
def test_a_slot_far_ahead_is_remembered(judge):
    late = (190_000, report("b", 200_000), grant("b", 200_000))
    assert judge([pair(0)[0], late]).by_rule == {"separation": 1}


@both
def test_intersections_are_judged_apart(judge):
    elsewhere = (10, report("b", 10_000, at="y"), grant("b", 200_000, at="y"))
    assert judge([pair(0)[0], elsewhere]).count == 0


@both
@pytest.mark.parametrize("ending", [{"type": "cancel"}, {"type": "done"}])
def test_a_slot_given_up_is_free(judge, ending):
    first, second = pair(0)
    assert (
        judge(
            [first, (5, report("a", None, 2, **ending), answer("a", "released", 2)), second]
        ).count
        == 0
    )


@both
def test_giving_up_a_slot_later_excuses_nothing(judge):
    cancel = (5000, report("a", None, 2, type="cancel"), answer("a", "released", 2))
    assert judge([*pair(0), cancel]).count == 1


@both
@pytest.mark.parametrize("order", [1, -1])
def test_overtaking_in_a_lane(judge, order):
    grants = [grant("a", 30_000), grant("b", 20_000)][::order]
    steps = [
        (0, report("a", 30_000, movement="north-left"), answer("a", "pending")),
        (900, report("b", 20_000, movement="north-right"), answer("b", "pending")),
        (5000, None, *grants),
    ]
    assert judge(steps, layout=FOUR_WAY).by_rule == {"lane_order": 1}


@both
def test_a_revision_keeps_its_place_in_the_lane(judge):
    lane = {"movement": "north-left"}
    steps = [
        (0, report("a", 20_000, **lane), grant("a", 20_000)),
        (900, report("b", 25_000, **lane), grant("b", 25_000)),
    ]
    revise = (2000, report("a", 30_000, 2, **lane), grant("a", 30_000, 2))
    assert judge([*steps, revise], layout=FOUR_WAY).by_rule == {"lane_order": 1}
    cancel = (1500, report("a", None, 2, type="cancel"), answer("a", "released", 2))
    rejoin = (2000, report("a", 30_000, 3, **lane), grant("a", 30_000, 3))
    assert judge([*steps, cancel, rejoin], layout=FOUR_WAY).count == 0


@both
@pytest.mark.parametrize(
    ("fields", "start", "count"),
    [
        ({}, 9999, 1),
        ({}, 10_000, 0),
        ({"earliest": 8000.5}, 8000, 1),
        ({"earliest": 8000}, 8000, 0),
    ],
)
def test_a_start_before_earliest(judge, fields, start, count):
    checker = judge([(0, report("a", 10_000, **fields), grant("a", start))])
    assert checker.by_rule == ({"earliest": 1} if count else {})


@pytest.mark.parametrize(("start", "count"), [(-1501, 1), (-1500, 0)])
def test_lead_is_exact_from_inside(start, count):
    checker = inside([(-2000, report("a", -3000), grant("a", start))])
    assert checker.by_rule == ({"lead": 1} if count else {})


def test_lead_is_judged_from_outside_on_the_units_clock():
    def steps(start):
        return [(0, status(900_000)), (10, report("a", 899_000), grant("a", start))]

    assert outside(steps(900_100)).by_rule == {"lead": 1}
    assert outside(steps(900_500)).count == 0


def test_a_round_that_closes_too_late_shows_from_outside():
    steps = [(0, status(0), report("a", 5000), answer("a", "pending")), (7000, status(7000))]
    assert outside([*steps, (7100, grant("a", 5000))]).by_rule == {"lead": 1}
    # After a resend, the same grant may be a repeat of one that was lost.
    assert outside([*steps, (7100, report("a", 5000), grant("a", 5000))]).count == 0


@both
@pytest.mark.parametrize(
    "later", [grant("a", 10_100), answer("a", "rejected", reason="x"), answer("a", "released")]
)
def test_a_grant_that_moves_or_is_taken_back(judge, later):
    steps = [(0, report("a", 10_000), grant("a", 10_000)), (3000, None, later)]
    assert judge(steps).by_rule == {"moved": 1}


@both
def test_a_grant_with_no_start(judge):
    assert judge([(0, report("a", 10_000), answer("a", "granted"))]).by_rule == {"answer": 1}


@pytest.mark.parametrize(
    "step",
    [
        (10, report("b", 20_000)),
        (10, report("a", 10_000, 5)),
        (10, Message("v2i/x/report/b", b"")),
        (10, report("b", 20_000, 2), answer("b", "pending", 1)),
        (10, report("a", 20_000, 4), answer("a", "pending", 4)),
        (10, report("b", None, type="cancel"), grant("b", 50_000)),
    ],
)
def test_a_report_with_no_proper_answer(step):
    steps = [(0, report("a", 10_000, 5), grant("a", 10_000, 5)), step]
    assert inside(steps).by_rule == {"answer": 1}


def test_a_report_that_waits_past_its_deadline():
    waits = (0, report("a", 20_000), answer("a", "pending", decide_at=5000))
    later = (5001, report("b", 50_000), grant("b", 50_000))
    assert inside([waits, later]).by_rule == {"answer": 1}
    assert inside([waits, (5000, None, grant("a", 20_000)), later]).count == 0


def test_silence_seen_from_outside_is_counted_but_is_no_violation():
    checker = outside([(0, report("a", 10_000)), (100_000, status(100_000))])
    assert (checker.unanswered, checker.count) == (1, 0)


def test_every_violation_is_counted_and_the_first_are_kept():
    checker = inside([(0, report(f"v{n}", 9000), grant(f"v{n}", 9000)) for n in range(50)])
    assert (checker.count, len(checker.violations), checker.violations[0].vehicle) == (49, 20, "v1")


@pytest.mark.parametrize(
    ("lax", "rule"), [({"crossing_ms": 1800}, "separation"), ({"lead_ms": 400}, "lead")]
)
def test_a_real_unit_on_laxer_settings(lax, rule):
    unit, checker = Unit(replace(Settings(), **lax), ["x"]), SafetyChecker(Settings())
    unit.taps.append(checker.tap)
    unruly_traffic(unit, seed=1)
    assert set(checker.by_rule) == {rule}


@pytest.mark.parametrize("seed", range(40))
def test_the_checker_and_the_scheduler_read_a_layout_alike(seed):
    rng = random.Random(seed)
    layout = random_layout(rng)
    separation = Separation(layout, 1, 2000)
    for _ in range(10):
        sizes = [
            {
                "movement": rng.choice(list(layout.movements)),
                "length_m": rng.choice([None, 12.0]),
                "speed_mps": rng.choice([None, 1.0, 20.0]),
            }
            for _ in range(2)
        ]
        ticks = separation.ticks(*(separation.body(**size) for size in sizes))
        assert inside(pair(ticks, *sizes), layout=layout, tick_ms=1).count == 0
        if ticks > 1:
            found = inside(pair(ticks - 1, *sizes), layout=layout, tick_ms=1)
            assert found.by_rule == {"separation": 1}


def test_the_checker_imports_none_of_the_code_that_it_judges():
    source = "".join(path.read_text() for path in (ROOT / "rsu/safety").glob("*.py"))
    imported = set(re.findall(r"^\s*(?:from|import) (rsu\S*)", source, re.MULTILINE))
    others = {name for name in imported if not name.startswith("rsu.safety.")}
    assert others == {
        "rsu.heads",
        "rsu.layout",
        "rsu.protocol",
        "rsu.protocol.codec",
        "rsu.protocol.lights",
        "rsu.protocol.messages",
        "rsu.protocol.times",
        "rsu.results",
        "rsu.settings",
        "rsu.trips",
    }
    # It takes from `Heads` what the layout declares, and works out for itself who conflicts.
    assert not re.search(r"heads\.(shuts|clash|clear_ms)\b", source)

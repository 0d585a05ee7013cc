"""The four-arm junction's zones and heads, judged by vehicles' outlines."""

import random

import pytest
from msgspec.structs import replace

from rsu.errors import InputError
from rsu.layout import Head
from rsu.protocol import Report
from rsu.safety.spacing import Spacing
from rsu.scheduling.separation import Separation
from rsu.settings import Settings
from tests.core.test_four_arm import build_layout, built, junctions
from tests.support import need_module

need_module("shapely")

from tests.safety.bodies import BUS, CAR, FLEET, SEMI, Judge  # noqa: E402


def test_no_vehicle_touches_another_or_a_walker_even_with_no_margin():
    rng = random.Random(1)
    for junction in junctions(4):
        judge = Judge(replace(build_layout(junction), margin_ms=0))
        pairs = [(CAR, CAR), (CAR, rng.choice(FLEET)), tuple(rng.sample(FLEET, 2))]
        assert not list(judge.crashes(pairs))
        assert not list(judge.run_over(FLEET))
        assert not list(judge.wrong_lights(junction.left_hand))


def without(layout, unwanted):
    return Judge(replace(layout, zones=tuple(z for z in layout.zones if not unwanted(z))))


def test_the_judge_sees_a_missing_zone_and_a_wrong_head():
    layout, pair = built("north-crossing"), {"north-left", "south-straight"}
    crashes = without(layout, lambda z: {z.first, z.second} == pair).crashes([(CAR, CAR)])
    assert {frozenset((a, b)) for (a, _), (b, _), _ in crashes} == {frozenset(pair)}
    cars_only = without(layout, lambda zone: zone.over_m)
    assert (("north-left", SEMI), ("east-right", CAR)) in {
        crash[:2] for crash in cars_only.crashes([(SEMI, CAR)])
    }
    assert ("north", "does not shut", "east-right") in cars_only.wrong_lights(False)
    walkers = without(layout, lambda z: (z.first, z.second) == ("west-left", "north-crossing"))
    assert list(walkers.run_over([BUS])) == [("west-left", BUS, "north-crossing")]
    heads = layout.heads | {"north": Head(shares=("south", "north-crossing"))}
    wrong = Judge(replace(layout, heads=heads)).wrong_lights(False)
    assert ("north-straight", "may go with", "north-crossing") in wrong


def test_only_a_long_vehicle_pays_for_its_corner_and_the_checker_agrees():
    layout = built()
    separation, spacing = Separation(layout, 1, 2000), Spacing(Settings(layout=layout))
    body = separation.body
    assert not separation.ticks(body("north-left", 6), body("east-right", 6))
    assert separation.ticks(body("north-left", 6.1), body("east-right"))
    assert separation.ticks(body("east-right"), body("north-left", 6.1))
    rng = random.Random(1)
    for _ in range(2000):
        a, b = (
            body(rng.choice([*layout.movements]), rng.choice([5, 6, 13, 26]), rng.choice([1, 9]))
            for _ in range(2)
        )
        one, other = (
            spacing.shape(Report(0, movement=name, length_m=length_m, speed_mps=speed_mps))
            for name, length_m, speed_mps in (a, b)
        )
        needed_ms = spacing.needed_ms(one, other)
        assert separation.ticks(a, b) == pytest.approx(needed_ms, abs=1.001)
        assert bool(needed_ms) == bool(separation.ticks(a, b)) == bool(separation.ticks(b, a))
        assert needed_ms <= min(one.reach_ms, separation.reach(a)) + 1e-6
    with pytest.raises(InputError, match="limit is 26"):
        body("north-left", 26.5)

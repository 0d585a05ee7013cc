"""A safe unit is never accused, however its traffic is seen."""

import gc
import random

import pytest

from rsu.layout import FOUR_WAY, SINGLE
from rsu.logs import checker_for
from rsu.protocol import Message
from rsu.safety import SafetyChecker
from rsu.safety.scene import Watched
from rsu.scheduling import POLICIES
from rsu.settings import Settings
from rsu.unit import Unit
from tests.logs.support import answer, grant, random_layout, report, status, unruly_traffic
from vehicle_agents.network import Impairment
from vehicle_agents.simulation import simulate
from vehicle_agents.traffic import Poisson

SEEDS = range(40)


def random_settings(seed):
    rng = random.Random(seed)
    return Settings(
        policy=rng.choice(list(POLICIES)),
        layout=rng.choice([SINGLE, FOUR_WAY, random_layout(rng), random_layout(rng)]),
        window_ms=rng.choice([0, 2000, 5000]),
        lead_ms=rng.choice([0, 500]),
        max_vehicles=rng.choice([8, 1000]),
        seed=seed,
    )


def overheard(unit):
    seen = []

    def tap(now, heard, sent):
        seen.extend((now, Message(*message[:2])) for message in [heard, *sent] if message)

    unit.taps.append(tap)
    return seen


@pytest.mark.parametrize("seed", SEEDS)
def test_inside_through_a_restart(seed):
    unit = Unit(random_settings(seed), ["x", "y"])
    checker = checker_for(unit)
    now = unruly_traffic(unit, seed, 150)
    assert checker.grants > 10
    assert checker.violations == []
    settings = unit.settings if seed % 3 else random_settings(seed + 1000)
    restarted = Unit(settings, ["x", "y"], records=unit.records())
    checker = checker_for(restarted)
    unruly_traffic(restarted, seed + 1, 100, now)
    assert checker.violations == []


def test_a_grant_kept_over_a_restart_still_binds():
    unit = Unit(Settings(window_ms=0), ["x"])
    unit.receive(report("a", 10_000), 0)
    checker = checker_for(Unit(unit.settings, ["x"], records=unit.records()))
    checker.tap(100, report("b", 10_000), [grant("b", 11_000)])
    assert checker.by_rule == {"separation": 1}


@pytest.mark.parametrize("seed", SEEDS)
def test_outside_from_mid_run_with_repeats_reordering_and_a_wrong_clock(seed):
    unit, rng = Unit(random_settings(seed), ["x"]), random.Random(seed)
    seen = overheard(unit)
    unruly_traffic(unit, seed, 300, reuse_seq=False)
    seen = seen[rng.randrange(len(seen) // 2) :]
    clock_ms = rng.choice([0, 0, -3_600_000, 3_600_000])
    if clock_ms:
        seen.insert(0, (seen[0][0] - 300, status(seen[0][0] - 300)))
    copies = [
        (time_ms + clock_ms + rng.randrange(200), index, message)
        for index, (time_ms, message) in enumerate(seen)
        for _ in range(rng.choice([1, 1, 1, 2]))
    ]
    checker = SafetyChecker(unit.settings)
    for time_ms, _, message in sorted(copies):
        checker.see(time_ms, message)
    assert checker.grants > 10
    assert checker.violations == []


@pytest.mark.parametrize("seed", range(8))
def test_outside_when_vehicles_and_the_observer_both_lose_messages(seed):
    settings = Settings(layout=FOUR_WAY, window_ms=seed % 2 * 5000, seed=seed)
    unit, rng = Unit(settings, ["x"]), random.Random(seed)
    seen = overheard(unit)
    link = Impairment(loss=0.3, delay_ms=50, jitter_ms=400)
    assert simulate(unit, Poisson(settings, 2500, 300), impairment=link).violations == 0
    checker = SafetyChecker(settings)
    for time_ms, message in seen[100:]:
        if "/report/" in message.topic or rng.random() > 0.2:
            checker.see(time_ms, message)
    assert checker.grants > 200
    assert checker.violations == []


def test_a_missed_cancel_is_made_good_by_its_answer():
    checker = SafetyChecker(Settings())
    for message in (report("a", 50_000), grant("a", 50_000), report("b", 50_000)):
        checker.see(0, message)
    checker.see(10, grant("b", 50_000))
    assert checker.count == 1
    checker.see(4000, answer("a", "released", 2))
    assert (checker.count, checker.violations) == (0, [])


def test_nothing_is_compared_across_an_interruption():
    checker = SafetyChecker(Settings())
    checker.see(0, grant("a", 50_000))
    checker.interrupt()
    checker.see(9000, grant("b", 50_000))
    assert checker.count == 0
    checker.see(9000, grant("c", 50_000))
    assert checker.count == 1


def test_a_grant_whose_movement_was_missed_is_unjudged_until_its_report_comes():
    checker = SafetyChecker(Settings(layout=FOUR_WAY))
    checker.see(0, report("a", 50_000, movement="north-straight"))
    checker.see(0, grant("a", 50_000))
    checker.see(5, grant("b", 50_000))
    assert (checker.grants, checker.unjudged, checker.count) == (2, 1, 0)
    checker.see(9, report("b", 50_000, movement="east-straight"))
    assert (checker.grants, checker.unjudged, checker.count) == (2, 0, 1)


def test_memory_follows_the_vehicles_present():
    def watched():
        gc.collect()
        return sum(type(item) is Watched for item in gc.get_objects())

    checker, before = SafetyChecker(Settings()), watched()
    for n in range(3000):
        checker.tap(3000 * n, report(f"v{n}", 3000 * n), [grant(f"v{n}", 3000 * n + 9000)])
    assert (checker.grants, checker.count) == (3000, 0)
    assert watched() - before < 40

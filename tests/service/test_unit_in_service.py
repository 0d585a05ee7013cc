"""What the core does for a unit that runs for long: restarts, a full table, planning ahead."""

import random

import pytest

from rsu.layout import FOUR_WAY, SINGLE
from rsu.protocol import Message, Report, encode
from rsu.scheduling import POLICIES, Policy
from rsu.settings import Settings
from rsu.unit import Record, Unit
from tests.core.support import Bench


@pytest.mark.parametrize("change", [{}, {"tick_ms": 50}])
def test_a_slot_that_was_used_keeps_others_clear_over_restarts(change):
    bench = Bench(window_ms=0)
    bench.send("a", desired=1000)
    bench = Bench(bench.unit.records(), window_ms=0, **change)
    bench.now = 1200
    bench.send("a", 2, type="done")
    bench.send("a", 3, desired=60_000)
    bench = Bench(bench.unit.records(), window_ms=0, **change)
    bench.now = 1300
    assert bench.send("b", desired=1800)[0]["start"] == 3100


def test_names_that_never_had_a_report_accepted_cannot_fill_the_intersection():
    bench = Bench(window_ms=0, max_vehicles=10)
    grant = bench.send("first", desired=10_000)
    for number in range(100):
        bench.send(f"stray{number}", desired=10**9)
    answers = [bench.send(f"v{number}", desired=10_000)[0] for number in range(10)]
    assert [answer.get("reason") for answer in answers] == [None] * 9 + ["full"]
    assert bench.send("first", desired=10_000) == grant
    assert bench.unit.remembered == len(bench.unit.records()) == 10
    bench.wait(500_000)
    assert bench.unit.remembered == len(bench.unit.records()) == 0


def test_a_stray_that_is_forgotten_and_comes_back_is_counted_once():
    bench, rng = Bench(window_ms=0, max_vehicles=8), random.Random(1)
    for seq in range(3000):
        bench.wait(bench.now + rng.randrange(6000))
        ahead_ms = rng.choice((1000, 10**9, 10**9))
        bench.send(f"v{rng.randrange(40)}", seq, desired=bench.now + ahead_ms)
        vehicles = [kept for kept in bench.unit.records() if isinstance(kept, Record)]
        assert len(vehicles) <= min(8, bench.unit.remembered)
        assert bench.unit.remembered <= 16
    bench.wait(bench.now + 500_000)
    assert bench.unit.remembered == 0


@pytest.mark.parametrize("layout", [SINGLE, FOUR_WAY])
@pytest.mark.parametrize("name", POLICIES)
def test_planning_ahead_spares_work_at_the_deadline_and_changes_no_answer(name, layout):
    def run(*, ahead):
        rng, answers, plans, on_the_spot = random.Random(1), [], [], 0

        def counted(round_):
            plans.append(len(round_.requests))
            return POLICIES[name].plan(round_)

        policy = Policy("counted", counted, POLICIES[name].grants_all)
        unit = Unit(Settings(layout=layout, window_ms=4000), ["x"], policy=policy)
        for now_ms in range(0, 150_000, 50):
            plans.clear()
            answers += unit.advance(now_ms)
            on_the_spot += sum(size > 2 for size in plans)
            for forecast in unit.forecasts(now_ms + 500) if ahead else ():
                forecast.work()
            if rng.random() < 0.05:
                desired, movement = rng.randrange(4000, 9000), rng.choice(list(layout.movements))
                report = Report(now_ms, now_ms + desired, movement=movement)
                if rng.random() < 0.2:
                    report = Report(now_ms, type="cancel")
                topic = f"v2i/x/report/v{rng.randrange(20)}"
                answers += unit.receive(Message(topic, encode(report)), now_ms)
        return answers, on_the_spot

    (plain, all_rounds), (foreseen, left) = run(ahead=False), run(ahead=True)
    assert foreseen == plain
    assert left < all_rounds / 2

"""The policy `rolling`: its gate, its weights, and its cost against hindsight."""

import itertools
import random

import pytest

from rsu import Settings, Unit
from rsu.layout import FOUR_WAY, SINGLE, Layout, Movement, Zone
from rsu.scheduling import POLICIES, Request, Round, Separation, Table, least_cost
from rsu.scheduling.rounds import fault_in
from tests.core.hindsight import least_cost_s2
from tests.core.support import T0
from tests.core.test_occupancy import EAST, NORTH, Judged, told
from vehicle_agents import Impairment, Poisson, Trip, simulate


def rolling(**settings):
    return Judged(policy="rolling", **settings)


def test_vehicle_is_told_its_plan_and_granted_at_the_gate():
    bench = rolling()
    (answer,) = bench.send("a", desired=60_000)
    assert (answer["status"], answer["expected"] - T0, answer["decide_at"]) == (
        "pending",
        60_000,
        55_000,
    )
    assert bench.wait(54_999) == []
    assert told(bench.wait(55_000)) == {"a": 60_000}


def test_reporting_first_gives_no_claim_and_a_later_plan_is_announced():
    bench = rolling()
    bench.send("first", desired=60_000)
    bench.wait(50_000)
    bench.send("second", earliest=57_000, desired=59_900)
    assert bench.send("first", desired=60_000)[0]["expected"] - T0 == 61_000
    bench = bench.restarted()
    answers = bench.wait(55_000)
    assert told(answers) == {"second": 58_900, "first": "pending"}
    assert answers[-1]["decide_at"] == 56_000
    assert told(bench.wait(56_000)) == {"first": 61_000}


def test_plan_is_made_again_when_a_rival_cancels():
    bench = rolling()
    bench.send("a", desired=60_000)
    bench.send("b", desired=60_500)
    bench.send("a", 2, type="cancel")
    assert told(bench.wait(55_500)) == {"b": 60_500}


def test_decide_by_grants_a_vehicle_with_its_leaders_alone():
    bench = rolling(layout=FOUR_WAY)
    bench.send("leader", desired=60_000, **NORTH)
    bench.send("rival", desired=60_500, **EAST)
    assert set(told(bench.send("b", desired=61_000, decide_by=0, **NORTH))) == {"leader", "b"}


def test_weight_moves_a_vehicle_less_and_has_a_limit():
    bench = rolling(max_weight=6)
    assert told(bench.send("greedy", desired=9000, weight=6.5)) == {"greedy": "invalid"}
    bench.send("car", earliest=50_000, desired=60_000)
    bench.send("bus", earliest=50_000, desired=60_000, weight=6)
    starts = told(bench.wait(60_000))
    assert (abs(starts["bus"] - 60_000), abs(starts["car"] - 60_000)) == (300, 1800)
    assert told(Judged().send("lorry", desired=9000, weight=12_000)) == {"lorry": 9000}


def test_no_more_than_a_round_waits():
    bench = rolling(horizon_ms=10**6)
    answers = [bench.send(f"v{n}", desired=100_000 + 3000 * n) for n in range(70)]
    assert [a["vehicle"] for each in answers for a in each if "start" in a] == [
        f"v{n}" for n in range(7)
    ]


def test_weighted_plans_match_a_search_of_every_start():
    rng, separation = random.Random(1), Separation(SINGLE, 100, 200)
    for _ in range(60):
        wishes = [rng.randint(3, 8) for _ in range(3)]
        requests = [
            Request(wish - rng.randint(0, 3), wish, separation.body(None)).weighing(
                rng.choice([0.5, 1, 3, 10])
            )
            for wish in wishes
        ]

        def cost(starts, requests=requests):
            return sum(
                r.weight * (s - r.desired) ** 2 for r, s in zip(requests, starts, strict=True)
            )

        every = itertools.product(*(range(r.earliest, 16) for r in requests))
        safe = (s for s in every if all(abs(a - b) >= 3 for a, b in itertools.combinations(s, 2)))
        assert cost(least_cost(Round(requests, Table(separation)))) == min(map(cost, safe))


def test_hindsight_matches_a_search_of_every_start():
    rng = random.Random(2)
    for _ in range(40):
        wishes = [rng.randint(4, 8) for _ in range(4)]
        trips = [Trip("v", 100 * (wish - rng.randint(0, 4)), 100 * wish) for wish in wishes]
        every = itertools.product(*(range(trip.earliest_ms // 100, 15) for trip in trips))
        best = min(
            sum((start - wish) ** 2 for start, wish in zip(starts, wishes, strict=True))
            for starts in every
            if all(abs(a - b) >= 2 for a, b in itertools.combinations(starts, 2))
        )
        assert least_cost_s2(trips, gap=2, lookback=5) == pytest.approx(best / 100)


def share_of_hindsight(policy, rate, count, seed=1):
    settings = Settings(policy=policy, seed=seed)
    trips = list(Poisson(settings, rate, count))
    results = simulate(Unit(settings, ["x"]), trips)
    assert (results.served, results.violations) == (count, 0)
    return results.mean_squared_deviation_s2 * count / least_cost_s2(trips)


@pytest.mark.parametrize(("rate", "most"), [(400, 1.02), (800, 1.02), (1200, 1.04)])
def test_cost_is_near_the_least_in_hindsight(rate, most):
    assert 0.999 < share_of_hindsight("rolling", rate, 1500) <= most


@pytest.mark.parametrize("layout", [SINGLE, FOUR_WAY], ids=lambda layout: layout.name)
def test_all_are_served_under_overload_on_a_lossy_link(layout):
    settings = Settings(policy="rolling", layout=layout, seed=1, crossing_ms=8000)
    link = Impairment(loss=0.2, jitter_ms=200)
    results = simulate(Unit(settings, ["x"]), Poisson(settings, 9000, 90), impairment=link)
    assert (results.served, results.verdict) == (90, "safe") and results.p95_deviation_s > 120


def test_mechanism_is_near_hindsight_too_but_less_so():
    assert 1.02 < share_of_hindsight("mechanism", 800, 1500) < 1.1


def test_long_queues_that_cross_go_as_groups():
    movements = {name: Movement(lane=name) for name in "ab"}
    zone = Zone("a", "b", (0, 20), (0, 20))
    layout = Layout(name="cross", movements=movements, zones=(zone,), follow_ms=1000)
    separation = Separation(layout, 100, 2000)
    requests = [Request(i, i, separation.body("ab"[i % 2], 5, 10)) for i in range(40)]
    plan = POLICIES["rolling"].plan(Round(requests, Table(separation)))
    assert fault_in(plan, requests, Table(separation)) is None
    lanes = [index % 2 for index in sorted(range(40), key=plan.starts.__getitem__)]
    assert sum(a != b for a, b in itertools.pairwise(lanes)) <= 3

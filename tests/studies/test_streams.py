"""Gains across rounds, and what the policies cost on a stream."""

from itertools import pairwise

import pytest

from rsu import RunError, Settings, Unit
from rsu.layout import FOUR_WAY, SINGLE
from rsu.scheduling import POLICIES, Policy
from rsu.studies.audit.streams import ANY, TOGETHER, audit_stream, tactics_for
from rsu.studies.sweep.foresight import foresight_starts
from rsu.trips import Trip
from tests.game import oracle
from vehicle_agents.mix import Mix
from vehicle_agents.simulation import simulate
from vehicle_agents.strategies import Claim, Strategy, Tricks
from vehicle_agents.traffic import Poisson


def audit(settings, trips, **options):
    policy = POLICIES[settings.policy]
    return audit_stream(policy, settings, trips, liars=len(trips), ahead_ms=15_000, **options)


def burdens(settings, trips, **options):
    found = {}

    def note(now_ms, outcome):
        if outcome.start_ms is not None:
            cost = ((outcome.start_ms - outcome.trip.desired_ms) / 1000) ** 2
            found[outcome.trip.vehicle] = cost + (outcome.payment or 0)

    if options.get("settle"):
        options["on_billed"] = lambda outcome, bills: note(0, outcome)
    simulate(Unit(settings, ["sim"]), trips, on_outcome=note, **options)
    return found


@pytest.mark.parametrize(
    ("policy", "layout"), [("fcfs", SINGLE), ("mechanism", FOUR_WAY)], ids=["single", "four-way"]
)
def test_gains_are_those_of_whole_runs_from_the_start(policy, layout):
    settings = Settings(policy=policy, layout=layout, seed=2)
    trips = list(Poisson(settings, 3000, 10))
    honest, gains = burdens(settings, trips), []
    for liar in trips:
        named = [t._replace(strategy="strategic") if t is liar else t for t in trips]
        best = honest[liar.vehicle]
        for tactic in (t for t in tactics_for(settings) if t.kind == "times"):
            desired = liar.desired_ms + tactic.shift_ms
            earliest = min(liar.earliest_ms, desired) if tactic.earliest == "true" else desired
            mix = Mix(0, Strategy("liar", lambda view, told=(earliest, desired): Claim(*told)))
            best = min(best, burdens(settings, named, mix=mix).get(liar.vehicle, best))
        gains.append(honest[liar.vehicle] - best)
    found = audit(settings, trips).kinds["times"]
    assert found.lie_pays == sum(gain > 1e-5 for gain in gains) > 0
    assert found.largest_gain_s2 == pytest.approx(max(gains))
    assert found.hindsight_gain_s2 == pytest.approx(sum(gains) / len(gains), abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_coins_fall_as_in_a_whole_run_after_the_unit_has_forgotten_everybody(seed):
    settings = Settings(policy="fcfs", seed=seed)
    times = (20_000, 21_000, 300_000, 600_000, 600_000)
    trips = [Trip(f"v{number}", time, time) for number, time in enumerate(times)]
    honest = burdens(settings, trips)
    # The largest gain is that of whoever loses the last coin.
    assert audit(settings, trips).kinds["timing"].example.vehicle == max(honest, key=honest.get)


def test_across_rounds_serial_rewards_only_reporting_sooner_and_vcg_more():
    paying = {}
    for policy in POLICIES:
        settings = Settings(policy=policy, seed=0)
        found = audit(settings, list(Poisson(settings, 1200, 20)))
        paying[policy] = {kind for kind, gains in found.kinds.items() if gains.lie_pays}
        paying[policy] -= {"combined", ANY, TOGETHER}
    assert paying["serial"] == {"timing"}
    assert paying["vcg"] == {"early close", "timing", "cancel"}
    assert "weight" in paying["rolling"]
    assert "times" in paying["fcfs"] & paying["mechanism"]


@pytest.mark.parametrize("settle", [False, True], ids=["unbilled", "billed"])
@pytest.mark.parametrize(
    ("policy", "kind", "tricks"),
    [
        ("vcg", "cancel", [Tricks(cancels=True)]),
        ("rolling", "weight", [Tricks(weight=weight) for weight in (0.5, 2, 10)]),
    ],
)
def test_tricks_gain_what_they_do_for_a_fleets_vehicle(policy, kind, tricks, settle):
    settings = Settings(policy=policy, seed=3)
    trips = list(Poisson(settings, 1500, 6))
    honest, habits = burdens(settings, trips, settle=settle), []
    for trick in tricks:
        mix = Mix(0, Strategy("liar", lambda view: view.truth, tricks=lambda view, t=trick: t))
        gain = 0
        for liar in trips:
            named = [t._replace(strategy="strategic") if t is liar else t for t in trips]
            lying = burdens(settings, named, mix=mix, settle=settle)
            gain += honest[liar.vehicle] - lying[liar.vehicle]
        habits.append(gain / len(trips))
    found = audit(settings, trips, settle=settle).kinds[kind]
    assert found.habit_gain_s2 == pytest.approx(max(habits), abs=1e-5)
    assert (max(habits) > 0.1) != settle


def test_bills_do_not_stop_two_that_act_together():
    trips = [Trip("a", 17_000, 20_000), Trip("b", 17_000, 20_100)]
    kinds = audit(Settings(policy="rolling"), trips, settle=True).kinds
    assert kinds[ANY].lie_pays == 0
    # Each claims the slot that it would get anyway, and neither seems to be in the other's way.
    assert (kinds[TOGETHER].largest_gain_s2, kinds[TOGETHER].example.partner) == (2, "b")


def test_failing_policy_is_not_mistaken_for_its_stand_in():
    trips = list(Poisson(Settings(), 800, 5))
    with pytest.raises(RunError, match="no safe plan"):
        audit_stream(
            Policy("bad", lambda round_: None), Settings(), trips, liars=5, ahead_ms=15_000
        )


def test_with_everybody_strategic_vcg_has_the_least_deviation_cost():
    costs = {}
    for policy in POLICIES:
        settings = Settings(policy=policy, seed=0)
        results = simulate(Unit(settings, ["sim"]), Poisson(settings, count=60), mix=Mix(1.0))
        assert results.strategic.served == 60
        costs[policy] = results.mean_squared_deviation_s2
    assert min(costs, key=costs.get) == "vcg"


@pytest.mark.parametrize("seed", range(3))
def test_foresight_is_safe_and_matches_brute_force_on_separate_bursts(seed):
    settings = Settings(crossing_ms=200, seed=seed)
    made_up = list(Poisson(settings, 20_000, 30))
    trips = [
        t._replace(
            earliest_ms=t.earliest_ms + 60_000 * (n // 5),
            desired_ms=t.desired_ms + 60_000 * (n // 5),
        )
        for n, t in enumerate(made_up)
    ]
    starts = foresight_starts(settings, trips)
    assert all(later - sooner >= 300 for sooner, later in pairwise(sorted(starts)))
    assert all(start >= trip.earliest_ms for start, trip in zip(starts, trips, strict=True))
    vehicles = [(trip.earliest_ms // 100, trip.desired_ms // 100, "a") for trip in trips]
    least = sum(
        oracle.least_total(vehicles[n : n + 5], [], lambda x, y: 3, {"a": None})
        for n in range(0, 30, 5)
    )
    assert sum((s // 100 - v[1]) ** 2 for s, v in zip(starts, vehicles, strict=True)) == least > 0

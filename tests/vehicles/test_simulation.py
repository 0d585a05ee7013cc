import csv
import itertools
import os
import tracemalloc

import pytest

from rsu import InputError, Settings, Unit
from rsu.files import load_layout
from rsu.layout import FOUR_WAY
from tests.support import ROOT, outside_data, rsu, rsu_json
from vehicle_agents import Impairment, Mix, Poisson, Trip, blind, read_demand, simulate

POLICIES = ["fcfs", "mechanism", "serial", "vcg"]


def run(settings, trips, **options):
    outcomes = []
    results = simulate(
        Unit(settings, ["x"]), trips, on_outcome=lambda _, one: outcomes.append(one), **options
    )
    return results, outcomes


def test_results_are_scored_on_true_times():
    trips = [Trip(name, 20_000, 20_000) for name in "abc"] + [Trip("d", 900_000, 30_000)]
    results, _ = run(Settings(policy="fcfs"), trips)
    assert (results.served, results.rejected, results.rejections) == (3, 1, {"beyond_horizon": 1})
    assert results.mean_deviation_s == pytest.approx(2.1)
    assert results.p95_deviation_s == pytest.approx(4.2)
    assert results.mean_squared_deviation_s2 == pytest.approx((2.1**2 + 4.2**2) / 3)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("ahead_ms", [15_000, 1500])
def test_every_vehicle_is_served_safely_over_a_bad_link(policy, ahead_ms):
    settings = Settings(policy=policy, seed=3)
    options = {"mix": Mix(0.3), "impairment": Impairment(0.3, 100, 600), "ahead_ms": ahead_ms}
    results, outcomes = run(settings, Poisson(settings, 900, 120), **options)
    starts = sorted(outcome.start_ms for outcome in outcomes)
    assert (results.served, results.violations) == (120, 0)
    assert min(later - sooner for sooner, later in itertools.pairwise(starts)) >= 2100
    assert all(outcome.start_ms >= outcome.trip.earliest_ms for outcome in outcomes)
    assert outcomes == run(settings, Poisson(settings, 900, 120), **options)[1]


def test_grant_that_arrives_after_its_start_is_not_used():
    arrivals = []
    simulate(
        Unit(Settings(), ["x"]),
        [Trip("a", 20_000, 20_000)],
        impairment=Impairment(delay_ms=1500),
        ahead_ms=2000,
        on_outcome=lambda now_ms, outcome: arrivals.append(outcome.start_ms - now_ms),
    )
    assert len(arrivals) == 1 and arrivals[0] >= 0


def test_vehicle_that_loses_its_place_in_the_lane_asks_again():
    settings = Settings(layout=FOUR_WAY)
    unit = Unit(settings, ["x"])
    trips = Poisson(settings, 2500, 200)
    results = simulate(unit, trips, impairment=Impairment(0.4, 100, 300), ahead_ms=3000)
    assert unit.counts["rejected.lane_blocked"]
    assert (results.served, results.violations) == (200, 0)


def test_second_trip_under_one_name_waits_for_the_first():
    trips = [Trip("bus", 20_000, 20_000), Trip("bus", 21_000, 21_000), Trip("bus", 90_000, 90_000)]
    results, outcomes = run(Settings(), trips)
    assert (results.served, results.violations) == (3, 0)
    assert outcomes[1].start_ms > outcomes[0].end_ms and outcomes[2].start_ms == 90_000


def test_trips_out_of_order_are_refused():
    with pytest.raises(InputError, match="order"):
        run(Settings(), [Trip("a", 9000, 9000), Trip("b", 5000, 5000)])


def test_mechanism_beats_fcfs_on_recorded_arrivals():
    layout = load_layout(str(ROOT / "examples/arterial.toml"))
    trips = read_demand(outside_data("arrivals/arterial.csv"), layout=layout)
    ours, theirs = (
        run(Settings(policy=policy, layout=layout), trips)[0] for policy in ("mechanism", "fcfs")
    )
    assert (ours.served, ours.violations) == (theirs.served, theirs.violations) == (11_359, 0)
    assert ours.mean_squared_deviation_s2 < 0.7 * theirs.mean_squared_deviation_s2


def test_memory_follows_the_vehicles_present():
    def peak(count):
        settings = Settings(layout=FOUR_WAY, policy="serial")
        tracemalloc.start()
        simulate(Unit(settings, ["x"]), Poisson(settings, 1200, count))
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(3000) < 1.5 * peak(500)


@pytest.mark.parametrize("mix", [Mix(0.05), Mix(0.05, blind())], ids=lambda mix: mix.strategy.name)
def test_a_few_liars_gain_under_mechanism(mix):
    settings = Settings(seed=2)
    _, mixed = run(settings, Poisson(settings, 800, 3000), mix=mix)
    _, honest = run(settings, Poisson(settings, 800, 3000))
    liars = {outcome.trip for outcome in mixed if outcome.strategy != "honest"}
    lying, truthful = (
        sum((o.start_ms - o.trip.desired_ms) ** 2 for o in outcomes if o.trip in liars)
        for outcomes in (mixed, honest)
    )
    assert 110 < len(liars) < 190
    assert lying < truthful


def test_command_writes_slots_on_the_files_own_axis(tmp_path):
    demand, slots = tmp_path / "demand.csv", tmp_path / "slots.csv"
    demand.write_text("vehicle,earliest,desired\n=a,0.5,1\nb,1.5,1.5\n")
    results = rsu_json("simulate", "--demand", demand, "--slots", slots, "--policy", "vcg")
    rows = [list(row.values())[:5] for row in csv.DictReader(slots.open())]
    assert rows == [
        ["'=a", "", "500", "1000", "500"],
        ["b", "", "1500", "1500", "2600"],
    ]
    assert (results["served"], results["violations"]) == (2, 0)
    assert results["mean_payment"] == pytest.approx((1.1**2 + 0.5**2) / 2)


def test_command_repeats_with_the_seed_that_it_printed():
    flags = ["simulate", "--count", 60, "--strategic", 0.5, "--loss", 0.1]
    first = rsu_json(*flags)
    assert first == rsu_json(*flags, "--seed", first["seed"])


def test_users_strategy_is_loaded_from_its_file():
    strategy = f"{ROOT / 'examples/strategy.py'}:PUSHY"
    results = rsu_json("simulate", "--count", 50, "--strategic", 1, "--strategy", strategy)
    assert results["by_strategy"]["pushy"]["served"] == 50


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--policy best", "unknown policy"),
        ("--layout nowhere.toml", "nowhere.toml"),
        ("--demand nowhere.csv", "nowhere.csv"),
        ("--demand a.csv --rate 5", "not both"),
        ("--demand a.csv --slots a.csv", "same file"),
        ("--rate nan", "rate"),
        ("--strategic 2", "share"),
        ("--strategy blind", "--strategic"),
        ("--loss 1", "loss"),
        ("--crossing-ms 2050", "even"),
        ("--horizon-ms 9000", "--ahead-ms"),
        ("--overwrite", "--record"),
        ("--slots nowhere/a.csv", "nowhere/a.csv"),
    ],
)
def test_bad_flag_gets_a_sentence(flags, cause, tmp_path):
    assert cause in rsu("simulate", *flags.split(), status=2, cwd=tmp_path).stderr


def test_results_print_on_a_terminal_that_is_not_utf8():
    printed = rsu("simulate", "--count", 5, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert "mean sq." in printed.stdout

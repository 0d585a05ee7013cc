"""The audit of pairs and rounds."""

import random
import shlex
from collections import Counter
from itertools import permutations

import pytest

from rsu import RunError, Settings
from rsu.layout import FOUR_WAY, SINGLE
from rsu.scheduling import POLICIES, Plan, Policy, Request, Round, Separation, Table
from rsu.studies.audit.chances import prospects
from rsu.studies.audit.pairs import audit_pairs, conflicting_pairs, count_pairs
from rsu.studies.audit.rounds import audit_rounds
from tests.support import ROOT, rsu, rsu_json

EXAMPLE = f"{ROOT / 'examples' / 'policy.py'}:policy"
SHORT = Settings(crossing_ms=200)
SEPARATION = Separation(SINGLE, 100, 200)
BODY = SEPARATION.body(None)


def in_turn(key):
    def plan(round_):
        requests, table = round_
        starts = [0] * len(requests)
        for index in sorted(range(len(requests)), key=lambda i: key(requests[i], i)):
            earliest, desired, body, _ = requests[index]
            starts[index] = table.nearest_free(body, earliest, desired)
            table.add(body, starts[index])
        return Plan(starts)

    return Policy("mine", plan)


def naive_count(policy, pairs):
    """Pairs where a lie pays at a crossing of 2, with no cache and no short cut."""

    def cost(truth, reports, liar):
        total = 0
        for lots in ((0, 1), (1, 0)):
            requests = [Request(*r, BODY, lot) for r, lot in zip(reports, lots, strict=True)]
            start = policy.plan(Round(requests, Table(SEPARATION))).starts[liar]
            total += (start - truth[1]) ** 2 if start >= truth[0] else float("inf")
        return total

    def pays(order, liar):
        truth = order[liar]
        lies = [(d - slack, d) for d in range(truth[1] - 4, truth[1] + 5) for slack in range(5)]
        told = [(order[0], lie) if liar else (lie, order[1]) for lie in lies]
        return min(cost(truth, reports, liar) for reports in told) < cost(truth, order, liar)

    return sum(any(pays(o, k) for o in (pair, pair[::-1]) for k in (0, 1)) for pair in pairs)


@pytest.fixture(scope="module")
def table():
    return rsu_json("audit", "--policy=all", "--only=pairs", "--tick-ms=100", "--crossing-ms=800")


def test_audit_at_a_crossing_of_eight_ticks_gives_the_known_table(table):
    pairs = {name: found["pairs"] for name, found in table["policies"].items()}
    assert {(p["pairs"], p["searched"], p["lies_searched"]) for p in pairs.values()} == {
        (1430, 1430, 231)
    }
    assert {
        name: (p["lie_pays"], round(100 * p["mean_cost_s2"], 2)) for name, p in pairs.items()
    } == {
        "fcfs": (549, 25.15),
        "mechanism": (1142, 15.75),
        "serial": (0, 48.57),
        "vcg": (0, 14.36),
        "rolling": (1348, 14.36),
    }
    assert table["printed_table"] == {
        "searched": 1430,
        "lie_pays": 1368,
        "unreachable": 129,
        "misses_best_equilibrium": 692,
        "mean_cost_s2": pytest.approx(0.1738, abs=5e-5),
    }


@pytest.mark.parametrize("policy", ["fcfs", "mechanism"])
def test_example_command_shows_the_largest_gain(table, policy):
    audit = table["policies"][policy]["pairs"]
    shown = rsu_json(*shlex.split(table["commands"][policy])[1:])["policies"][policy]
    assert audit["example"]["lie"] in shown["best_lies"]
    assert audit["example"]["lie"]["gain_s2"] == audit["largest_gain_s2"] > 0


@pytest.mark.parametrize(
    "key",
    [
        lambda request, index: (request.desired - request.earliest, request.lot),
        lambda request, index: (request.desired, -request.lot),
        lambda request, index: request.desired - index,
        lambda request, index: (request.desired % 5, request.lot),
    ],
    ids=["by slack", "arithmetic on lots", "by arrival", "by the clock"],
)
def test_users_policy_gets_the_count_of_a_naive_search(key):
    policy, pairs = in_turn(key), conflicting_pairs(2)
    assert audit_pairs(policy, SHORT, pairs).lie_pays == naive_count(policy, pairs) > 0


@pytest.mark.parametrize("name", POLICIES)
def test_prospects_are_the_mean_over_every_order_of_the_lots(name):
    rng = random.Random(1)
    for _ in range(15):
        times = [(-rng.randint(0, 1), rng.randint(0, 1)) for _ in range(4)]
        ends = [Counter() for _ in times]
        for lots in permutations(range(4)):
            requests = [Request(*t, BODY, lot) for t, lot in zip(times, lots, strict=True)]
            starts, payments = POLICIES[name].plan(Round(requests, Table(SEPARATION)))
            for index, start in enumerate(starts):
                ends[index][start, payments[index] if payments else 0] += 1
        found = prospects(POLICIES[name], requests, Table(SEPARATION))
        assert [{(s, pay): round(24 * p) for p, s, pay in each} for each in found] == ends


def test_sample_of_pairs_is_drawn_evenly_from_all():
    every = conflicting_pairs(8)
    assert len(set(every)) == count_pairs(8) == 1430
    sample = conflicting_pairs(8, 700, seed=1)
    assert len(sample) == 700 and set(sample) < set(every)
    apart = [sum(b[1] - a[1] for a, b in pairs) / len(pairs) for pairs in (every, sample)]
    assert apart[1] == pytest.approx(apart[0], abs=0.25)


@pytest.mark.parametrize("layout", [SINGLE, FOUR_WAY], ids=lambda layout: layout.name)
def test_sampled_rounds_reward_no_lie_only_under_serial_and_vcg(layout):
    settings = Settings(layout=layout, crossing_ms=800, seed=3)
    found = {name: audit_rounds(policy, settings, 20) for name, policy in POLICIES.items()}
    assert [name for name, audit in found.items() if not audit.lie_pays] == ["serial", "vcg"]

    example, separation = found["mechanism"].example, Separation(layout, 100, 800)
    granted = Table(separation)
    for movement, start_s in example.granted_s:
        granted.add(separation.body(movement), round(10 * start_s))
    liar = example.lie.vehicle - 1
    for fate in (example.lie.honest, example.lie.lying):
        requests = [
            Request(round(10 * r.earliest_s), round(10 * r.desired_s), separation.body(v.movement))
            for index, v in enumerate(example.vehicles)
            for r in [fate if index == liar else v]
        ]
        start = POLICIES["mechanism"].plan(Round(requests, granted.draft())).starts[liar]
        assert start / 10 in fate.starts_s


@pytest.mark.parametrize(
    ("plan", "cause"),
    [
        (lambda round_: Plan([r.desired for r in round_.requests]), "too close"),
        (lambda round_: 1 / 0, "ZeroDivisionError"),
        (lambda round_: None, "AttributeError"),
    ],
)
def test_unsafe_policy_stops_the_audit_and_names_the_round(plan, cause):
    with pytest.raises(RunError, match=f"{cause}.*The round's"):
        audit_pairs(Policy("bad", plan), SHORT, conflicting_pairs(2))


def test_example_policy_is_safe_on_lanes_and_the_audit_finds_its_lie():
    done = rsu(
        *("audit", "--policy", EXAMPLE, "--crossing-ms=400", "--layout=four-way", "--seed=1"),
        *("--rounds=20", "--streams=10", "--count=30", "--rate=4000", "--check"),
        status=1,
    )
    command = next(line for line in done.stdout.splitlines() if "rsu pair" in line)
    assert "least-slack: vehicle" in rsu(*shlex.split(command)[1:]).stdout
    assert "Rounds: a sample of 20" in done.stdout and "Streams: 30 vehicles" in done.stdout


def test_check_passes_where_no_lie_pays_and_a_fine_grid_states_its_sample():
    done = rsu("audit", "--policy=serial", "--only=pairs", "--pairs=1", "--tick-ms=1", "--check")
    assert "a sample of 1 of the" in done.stdout and "a sample of 2,000 of the" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--only pairs --layout four-way", "--layout is for rounds"),
        ("--only rounds --window-ms 0", "--window-ms is for streams"),
        ("--policy fcfs,fair", "unknown policy 'fair'"),
        ("--count 2000000", "1 to 1,000,000 vehicles"),
    ],
)
def test_bad_flags_are_refused(arguments, cause):
    assert cause in rsu("audit", *arguments.split(), status=2).stderr

"""The pair rule, the true sets and the real policies, against exhaustive search."""

import json
import math
from functools import cache

import pytest

from rsu import InputError, Message, Settings, Unit, game
from tests.game import oracle
from tests.support import outside_data


@cache
def solved(crossing):
    """(a, b, equilibria, the best of them), with the vehicles in both orders."""
    found = []
    for a, b in oracle.pairs(crossing):
        sets = oracle.solve(a, b, crossing)
        mirrored = [sorted(reports[::-1] for reports in each) for each in sets]
        found += [(a, b, *sets), (b, a, *mirrored)]
    return found


def reference():
    for line in outside_data("pairs.jsonl").read_text().splitlines():
        row = json.loads(line)
        sets = {
            k: sorted(map(tuple, v))
            for k, v in row.items()
            if k not in ("crossing", "case", "a", "b")
        }
        yield tuple(row["a"]), tuple(row["b"]), row["crossing"], row["case"], sets


def granted(policy, a, b, crossing):
    """The slots that a unit sends to an isolated pair, under both falls of its coin."""
    return sorted({run_unit(policy, a, b, crossing, seed) for seed in coin_seeds()})


def run_unit(policy, a, b, crossing, seed):
    unit = Unit(Settings(policy=policy, crossing_ms=100 * crossing, seed=seed), ["x"])
    for name, (earliest, desired) in zip("ab", (a, b), strict=True):
        report = {"seq": 1, "earliest": 100 * (earliest + 200), "desired": 100 * (desired + 200)}
        unit.receive(Message(f"v2i/x/report/{name}", json.dumps(report).encode()), 0)
    answers = [json.loads(message.payload) for message in unit.advance(5000)]
    starts = {answer["vehicle"]: answer["start"] // 100 - 200 for answer in answers}
    return starts["a"], starts["b"]


@cache
def coin_seeds():
    seeds = {run_unit("fcfs", (0, 0), (0, 0), 2, seed): seed for seed in range(20)}
    assert len(seeds) == 2
    return list(seeds.values())


@pytest.mark.parametrize("crossing", [2, 4, 6, 8])
def test_pair_rule_and_equilibria_match_exhaustive_search(crossing):
    for a, b, stable, best in solved(crossing):
        assert game.equilibria(a, b, crossing) == stable, (a, b)
        assert game.pair_rule(a, b, crossing) == oracle.played(best, crossing), (a, b)
        assert game.best_equilibria(a, b, crossing) == best, (a, b)


@pytest.mark.parametrize("crossing", [2, 4, 8])
def test_unit_gives_an_isolated_pair_the_papers_slots(crossing):
    for a, b, _, best in solved(crossing):
        assert granted("mechanism", a, b, crossing) == oracle.played(best, crossing), (a, b)
        assert granted("fcfs", a, b, crossing) == oracle.first_come(a[1], b[1], crossing), (a, b)


@pytest.mark.parametrize("cost", [lambda x: x**1.1, lambda x: x**3, math.expm1])
def test_equilibria_are_the_same_for_other_convex_costs(cost):
    for a, b, stable, best in solved(4):
        assert oracle.solve(a, b, 4, cost) == (stable, best), (a, b)
        assert game.equilibria(a, b, 4, cost) == stable, (a, b)
        assert game.best_equilibria(a, b, 4, cost) == best, (a, b)


@pytest.mark.parametrize("cost", [oracle.square, lambda x: x**3])
def test_social_optimum_matches_exhaustive_search(cost):
    for a, b in oracle.pairs(4):
        totals = {
            (x, y): sum(oracle.costs((a, b), [(x, y)], cost))
            for x in range(-6, 14)
            for y in range(-6, 14)
            if abs(x - y) > 4
        }
        least = min(totals.values())
        assert game.social_optimum(a, b, 4, cost) == [s for s in totals if totals[s] == least]


def test_library_and_unit_match_the_reference_pairs():
    rows = list(reference())
    assert len(rows) == 294
    for a, b, crossing, case, sets in rows:
        assert game.case_of(a, b, crossing) == game.case_of(b, a, crossing) == case
        assert game.equilibria(a, b, crossing) == sets["equilibria"]
        assert game.pair_rule(a, b, crossing) == sets["mechanism"]
        assert game.printed_table(a, b, crossing) == sets["printed_table"]
        assert game.social_optimum(a, b, crossing) == sets["optimum"]
        assert granted("mechanism", a, b, crossing) == sets["mechanism"]
        assert granted("fcfs", a, b, crossing) == oracle.first_come(a[1], b[1], crossing)


def test_lemmas_1_3_and_4_are_exact_and_2_lists_only_equilibria():
    faults = set()
    for a, b, stable, _ in solved(8):
        case, listed = game.case_of(a, b, 8), set(game.printed_equilibria(a, b, 8))
        faults |= {(case, "left out") for _ in set(stable) - listed}
        faults |= {(case, "false") for _ in listed - set(stable)}
    assert faults == {
        ("lemma 2", "left out"),
        ("lemma 5", "left out"),
        ("lemma 5", "false"),
        ("no conflict", "left out"),
    }


def test_printed_table_plays_no_best_equilibrium_wherever_it_differs_from_the_pair_rule():
    for a, b, _, best in solved(8):
        is_best = game.printed_table(a, b, 8) in [oracle.first_come(*r, 8) for r in best]
        assert is_best == (game.printed_table(a, b, 8) == game.pair_rule(a, b, 8)), (a, b)


def test_theorem_1_holds_under_its_premise_but_for_its_first_line():
    verdicts = set()
    for a, b, stable, best in solved(8):
        slots = {s for reports in stable for s in oracle.first_come(*reports, 8)}
        ideal = game.social_optimum((-99, a[1]), (-99, b[1]), 8)
        if len(stable) > 1 and not slots & set(ideal):
            verdicts.add((a[1] == b[1], game.printed_theorem(a, b, 8) == oracle.played(best, 8)))
    assert verdicts == {(True, False), (False, True)}


@pytest.mark.parametrize(
    "function", [game.case_of, game.equilibria, game.social_optimum, game.printed_table]
)
def test_impossible_pair_is_refused(function):
    with pytest.raises(InputError, match="even"):
        function((0, 0), (0, 0), 3)
    with pytest.raises(InputError, match="after desired"):
        function((0, 0), (2, 1), 4)

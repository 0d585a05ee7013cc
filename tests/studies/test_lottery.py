"""The best truthful lottery, judged from its chances alone."""

import math
from functools import cache
from itertools import product
from statistics import fmean

import pytest

from rsu import game
from rsu.studies.audit.pairs import conflicting_pairs
from tests.support import rsu, rsu_json

TWO_TICKS = ("--tick-ms=1000", "--crossing-ms=2000")


def cost(vehicle, chances, side=0):
    earliest, desired = vehicle
    return sum(
        math.inf if slots[side] < earliest else chance * (slots[side] - desired) ** 2
        for slots, chance in chances.items()
    )


def mean_cost(rule, crossing):
    pairs = conflicting_pairs(crossing)
    return fmean(cost(a, rule(a, b)) + cost(b, rule(a, b), 1) for a, b in pairs)


def reports(crossing):
    """Far more desired times and slacks than the programme tells apart."""
    wishes, slacks = range(-2 * crossing - 4, 2 * crossing + 5), [*range(crossing + 5), 50]
    return [(desired - slack, desired) for desired, slack in product(wishes, slacks)]


def largest_gain(rule, crossing):
    gain, every = 0, reports(crossing)
    for rival in [report for report in every if report[1] == 0]:
        menu = {tuple(rule(claim, rival).items()) for claim in every}
        for true in every:
            least = min(cost(true, dict(chances)) for chances in menu)
            gain = max(gain, cost(true, rule(true, rival)) - least)
    return gain


def evenly(outcomes):
    return dict.fromkeys(outcomes, 1 / len(outcomes))


solved = cache(game.best_lottery)


@pytest.mark.parametrize("crossing", [2, 4])
def test_lottery_is_safe_fair_and_truthful_and_costs_what_is_known(crossing):
    rule = solved(crossing).chances
    for a, b in product(reports(crossing), [(-slack, 0) for slack in range(crossing + 5)]):
        chances = rule(a, b)
        assert sum(chances.values()) == pytest.approx(1) and min(chances.values()) > 0
        assert all(x >= a[0] and y >= b[0] and abs(x - y) > crossing for x, y in chances)
        assert rule(b, a) == pytest.approx({(y, x): p for (x, y), p in chances.items()})
    assert largest_gain(rule, crossing) < 1e-6
    assert mean_cost(rule, crossing) == pytest.approx({2: 2.90, 4: 6.85}[crossing], abs=0.005)


def test_search_finds_the_lies_of_the_papers_rule_and_of_a_slightly_cheaper_lottery():
    def paper(a, b):
        return evenly(game.pair_rule(a, b, 2))

    def blend(a, b):
        ours, theirs = solved(2).chances(a, b), paper(a, b)
        return {s: 0.99 * ours.get(s, 0) + 0.01 * theirs.get(s, 0) for s in ours | theirs}

    assert largest_gain(paper, 2) >= 1
    assert mean_cost(blend, 2) < mean_cost(solved(2).chances, 2)
    assert largest_gain(blend, 2) > 1e-3


def test_pair_and_audit_set_it_beside_the_printed_table(tmp_path):
    flags = ("--policy=mechanism", "--lottery", *TWO_TICKS)
    drawn = rsu_json("pair", 9, 10, 8, 10, *flags, "--plot", tmp_path / "pair.svg")["lottery"]
    shown = dict(zip(map(tuple, drawn["slots_s"]), drawn["chances"], strict=True))
    assert shown == pytest.approx(solved(2).chances((9, 10), (8, 10)))
    assert drawn["best_lies"] == [None, None]
    assert "truthful lottery" in (tmp_path / "pair.svg").read_text()
    lines = rsu("audit", "--only=pairs", *flags).stdout.splitlines()
    (row,) = [line.split()[3:] for line in lines if line.startswith("(best truthful lottery)")]
    assert row == ["0", "0.0000", f"{mean_cost(solved(2).chances, 2):.4f}"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("pair 1 2 3 4", "4 ticks at most, and this one has 20"),
        ("audit --crossing-ms=600", "4 ticks at most, and this one has 6"),
        ("audit --only=rounds", "--lottery is for pairs"),
    ],
)
def test_lottery_that_cannot_be_given_is_refused(arguments, cause):
    assert cause in rsu(*arguments.split(), "--lottery", status=2).stderr

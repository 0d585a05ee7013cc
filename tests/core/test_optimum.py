import itertools
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rsu.layout import FOUR_WAY, SINGLE
from rsu.scheduling import EXACT_SIZE, POLICIES, Request, Round, Separation, Table, least_cost
from tests.core.support import layouts, needed_ms


@st.composite
def rounds(draw, sizes):
    layout = draw(layouts(zones=False))
    separation = Separation(layout, 100, 200)
    body = st.sampled_from(list(layout.movements)).map(separation.body)
    table, granted = Table(separation), []
    for taken, wish in draw(st.lists(st.tuples(body, st.integers(0, 12)), max_size=3)):
        granted.append((taken.movement, table.nearest_free(taken, wish, wish)))
        table.add(taken, granted[-1][1])
    wishes = st.tuples(st.integers(0, 10), st.integers(0, 5), body)
    requests = [
        Request(desired - slack, desired, its_body, lot)
        for lot, (desired, slack, its_body) in enumerate(draw(st.lists(wishes, **sizes)))
    ]
    return layout, granted, Round(requests, table)


def fits(layout, placed, movement, start, default_ms=300):
    """Whether a vehicle that arrived after all those `placed` may have this start."""
    lane = layout.movements[movement].lane
    for other, other_start in placed:
        after = needed_ms(layout, default_ms, (other,), (movement,))
        before = needed_ms(layout, default_ms, (movement,), (other,))
        behind = 100 * (start - other_start) >= after
        ahead = 100 * (other_start - start) >= before
        if not behind and (not ahead or (lane and lane == layout.movements[other].lane)):
            return False
    return True


def is_safe(layout, granted, requests, starts, default_ms=300):
    placed = [*granted]
    for request, start in zip(requests, starts, strict=True):
        movement = request.body.movement
        if start < request.earliest or not fits(layout, placed, movement, start, default_ms):
            return False
        placed.append((movement, start))
    return True


def cost(requests, starts):
    return sum((start - r.desired) ** 2 for r, start in zip(requests, starts, strict=True))


def cheaper_exists(layout, placed, requests, budget):
    """Try every start of every vehicle."""
    if not requests:
        return budget > 0
    request = requests[0]
    for start in itertools.count(request.earliest):
        left = budget - (start - request.desired) ** 2
        if left <= 0 and start >= request.desired:
            return False
        slot = (request.body.movement, start)
        if (
            left > 0
            and fits(layout, placed, *slot)
            and cheaper_exists(layout, [*placed, slot], requests[1:], left)
        ):
            break
    return True


@settings(max_examples=250)
@given(rounds({"min_size": 1, "max_size": 4}))
def test_least_cost_matches_a_search_of_every_start(case):
    layout, granted, round_ = case
    starts = least_cost(round_)
    assert is_safe(layout, granted, round_.requests, starts)
    best = cost(round_.requests, starts)
    assert not cheaper_exists(layout, granted, round_.requests, best)
    assert cheaper_exists(layout, granted, round_.requests, best + 1)


@pytest.mark.parametrize("seed", range(6))
def test_least_cost_is_exact_at_the_stated_size(seed):
    rng, layout = random.Random(seed), FOUR_WAY
    separation = Separation(layout, 1000, 2000)
    coarse = type(layout)(movements=layout.movements, conflict_ms=300, follow_ms=100)
    wishes = [rng.randrange(6) for _ in range(EXACT_SIZE)]
    requests = [
        Request(wish - rng.randrange(3), wish, separation.body(rng.choice(list(layout.movements))))
        for wish in wishes
    ]
    starts = least_cost(Round(requests, Table(separation)))
    assert is_safe(coarse, [], requests, starts)
    assert not cheaper_exists(coarse, [], requests, cost(requests, starts))


@settings(max_examples=40)
@given(rounds({"min_size": 7, "max_size": 24}))
def test_every_policy_plans_a_large_round_safely(case):
    layout, granted, round_ = case
    for policy in POLICIES.values():
        plan = policy.plan(Round(round_.requests, round_.granted.draft()))
        assert is_safe(layout, granted, round_.requests, plan.starts), policy.name


@pytest.mark.parametrize("layout", [SINGLE, FOUR_WAY], ids=lambda layout: layout.name)
def test_bounded_search_beats_fcfs_on_a_round_of_fifty(layout):
    rng, separation = random.Random(1), Separation(layout, 100, 2000)
    wishes = sorted(rng.randrange(600) for _ in range(50))
    requests = [
        Request(wish - 20, wish, separation.body(rng.choice(list(layout.movements))), lot)
        for lot, wish in enumerate(wishes)
    ]
    ours, theirs = (
        POLICIES[name].plan(Round(requests, Table(separation))).starts
        for name in ("mechanism", "fcfs")
    )
    assert is_safe(layout, [], requests, ours, 2100)
    assert cost(requests, ours) < cost(requests, theirs)

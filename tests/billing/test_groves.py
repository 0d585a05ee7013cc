"""Bills against whole runs with and without a vehicle, which share no code with settlement."""

import dataclasses
import random

import pytest

from rsu import Settings, Unit
from rsu.layout import FOUR_WAY, SINGLE
from rsu.scheduling import POLICIES, Round
from tests.billing.support import cost, play, say, settled, without


def with_fixed_coins(name):
    """The policy with lots that follow from the reports, and so are the same in every run."""
    policy = POLICIES[name]

    def plan(round_):
        requests = [r._replace(lot=hash(r[:2])).weighing(r.weight) for r in round_.requests]
        return policy.plan(Round(requests, round_.granted))

    return dataclasses.replace(policy, plan=plan)


def traffic(rng, settings, count=24):
    script, wishes, weights, fields, time_ms = [], {}, {}, {}, 30_000
    for number in range(count):
        time_ms += 100 + round(rng.expovariate(1 / 3500))
        name = f"v{number}"
        wishes[name] = time_ms
        weights[name] = rng.choice([1, 1, 3]) if settings.policy == "rolling" else 1
        fields[name] = {
            "desired": time_ms,
            "earliest": time_ms - rng.randrange(3000),
            "movement": rng.choice(list(settings.layout.movements)),
            "weight": weights[name],
        }
        script.append(say(time_ms - 15_000, name, 1, **fields[name]))
    return script, wishes, weights, fields


def lie(rng, name, truth):
    """A few messages at any time, with any times and weight, and perhaps a cancel between."""
    at_ms, script = truth["desired"] - rng.randrange(11_000, 25_000), []
    for seq in range(1, 2 * rng.randint(1, 3), 2):
        if seq > 1 and rng.random() < 0.7:
            script.append(say(at_ms - 1, name, seq - 1, type="cancel"))
        desired = truth["desired"] + rng.randrange(-2000, 2000)
        claim = {"desired": desired, "earliest": desired - rng.randrange(2000)}
        claim |= {"weight": rng.choice([0.1, 1, 10])}
        claim |= {"decide_by": at_ms} if rng.random() < 0.4 else {}
        script.append(say(at_ms, name, seq, **truth | claim))
        at_ms += rng.randrange(100, 2500)
    return script


CASES = [(name, layout) for name in POLICIES for layout in (SINGLE, FOUR_WAY)]
IDS = [f"{name}-{layout.name}" for name, layout in CASES]


@pytest.mark.parametrize(("name", "layout"), CASES, ids=IDS)
def test_a_bill_is_what_the_others_cost_more_than_without_the_vehicle(name, layout):
    settings, policy = Settings(policy=name, layout=layout), with_fixed_coins(name)
    script, wishes, weights, _ = traffic(random.Random(1), settings)
    starts, bills = settled(settings, script, policy)
    for vehicle in wishes:
        others = {other: wish for other, wish in wishes.items() if other != vehicle}
        absent = play(Unit(settings, ["x"], policy=policy), without(script, vehicle))
        (bill,) = bills[vehicle]
        harm = cost(starts, others, weights) - cost(absent, others, weights)
        assert (bill.bill, bill.cut) == (pytest.approx(harm, abs=1e-5), False)
        assert bill.moved == sum(starts[other] != absent[other] for other in others)
        assert bill.start == starts[vehicle]
    assert sum(bill.bill > 0 for (bill,) in bills.values()) >= 3


@pytest.mark.parametrize(("name", "layout"), CASES, ids=IDS)
def test_a_lone_liar_gains_just_what_everybody_saves(name, layout):
    settings, policy = Settings(policy=name, layout=layout), with_fixed_coins(name)
    rng, changed = random.Random(f"{name}/{layout.name}"), 0
    for _ in range(3):
        script, wishes, weights, fields = traffic(rng, settings, 12)
        honest, honest_bills = settled(settings, script, policy)
        for liar in rng.sample(list(wishes), 5):
            told = without(script, liar) + lie(rng, liar, fields[liar])
            lying, lying_bills = settled(settings, told, policy)
            (before,), (after,) = honest_bills[liar], lying_bills[liar]
            if before.cut or after.cut or after.start is None:
                continue
            own = {liar: wishes[liar]}
            gain = cost(honest, own, weights) + before.bill - cost(lying, own, weights) - after.bill
            saved = cost(honest, wishes, weights) - cost(lying, wishes, weights)
            assert gain == pytest.approx(saved, abs=1e-5)
            changed += abs(after.bill - before.bill) > 0.01
    assert changed >= 3


def test_taking_a_vehicle_out_leaves_the_others_their_lots():
    """The pair tosses a coin, which decides how far the third is put off."""
    script = [
        say(0, "far", 1, desired=100_000, decide_by=0),
        say(1000, "a", 1, desired=20_000),
        say(1001, "b", 1, desired=20_000),
        say(1002, "c", 1, desired=20_000, earliest=19_000),
    ]
    for seed in range(8):
        _, bills = settled(Settings(policy="fcfs", seed=seed), script)
        assert (bills["far"][0].bill, bills["far"][0].moved) == (0, 0)

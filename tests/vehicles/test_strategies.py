import itertools

import msgpack
import pytest

from rsu import Message, RunError, Settings, Unit
from rsu.layout import FOUR_WAY
from tests.vehicles.support import is_fcfs_equilibrium
from vehicle_agents import BEST_RESPONDER, Claim, Mix, Poisson, Strategy, Trip, blind, simulate
from vehicle_agents.channel import Channel


def play(trips, strategy, **settings):
    outcomes = {}
    simulate(
        Unit(Settings(**settings), ["x"]),
        trips,
        mix=Mix(1, strategy),
        on_outcome=lambda _, outcome: outcomes.update({outcome.trip.vehicle: outcome}),
    )
    return outcomes


def trip(name, earliest, desired, **more):
    return Trip(name, 20_000 + 100 * earliest, 20_000 + 100 * desired, **more)


def test_best_responders_settle_on_an_equilibrium_of_fcfs_in_every_pair():
    for desired, slack_a, slack_b in itertools.product(range(5), range(6), range(6)):
        truths = [(-slack_a, 0), (desired - slack_b, desired)]
        trips = [trip("a", *truths[0]), trip("b", *truths[1])]
        outcomes = play(trips, BEST_RESPONDER, policy="fcfs", crossing_ms=400)
        reports = [outcomes[name].reported_desired_ms // 100 - 200 for name in "ab"]
        assert is_fcfs_equilibrium(truths, reports, 4), (truths, reports)


def test_best_responder_finds_the_lie_that_beats_the_mechanism():
    rival = trip("b", 11, 11, strategy="honest")
    honest = play([trip("a", 6, 10, strategy="honest"), rival], BEST_RESPONDER, crossing_ms=800)
    lying = play([trip("a", 6, 10), rival], BEST_RESPONDER, crossing_ms=800)
    assert (honest["a"].start_ms, lying["a"].start_ms) == (20_600, 21_000)


@pytest.mark.parametrize("strategy", [BEST_RESPONDER, blind()], ids=lambda s: s.name)
@pytest.mark.parametrize("policy", ["serial", "vcg"])
def test_nobody_in_a_pair_lies_where_it_cannot_pay(policy, strategy):
    for desired, slack in itertools.product((0, 3, 7), (0, 2, 9)):
        trips = [trip("a", -4, 0), trip("b", desired - slack, desired)]
        for outcome in play(trips, strategy, policy=policy, crossing_ms=800).values():
            assert outcome[2:4] == outcome.trip[1:3]


@pytest.mark.parametrize("strategy", [BEST_RESPONDER, blind(2000)], ids=lambda s: s.name)
@pytest.mark.parametrize("policy", ["fcfs", "mechanism", "serial", "vcg"])
def test_no_claim_risks_a_slot_out_of_reach(policy, strategy):
    trips = Poisson(Settings(layout=FOUR_WAY), 2000, 25)
    for outcome in play(trips, strategy, policy=policy, layout=FOUR_WAY).values():
        assert outcome.start_ms >= outcome.reported_earliest_ms >= outcome.trip.earliest_ms


def test_strategy_that_does_not_listen_sees_no_rivals():
    seen = []
    deaf = Strategy("deaf", lambda view: seen.append(len(view.rivals)) or view.truth)
    play([trip("a", 0, 0, strategy="best-responder"), trip("b", 5, 5)], deaf)
    assert seen == [0]


def test_slot_before_the_true_earliest_counts_as_no_slot():
    rash = Strategy("rash", lambda view: Claim(18_000, 18_000))
    assert play([trip("a", 0, 0)], rash)["a"].reason == "unreachable"


def test_strategy_that_breaks_is_named():
    with pytest.raises(RunError, match=r"'broken'.*ZeroDivisionError"):
        play([trip("a", 0, 0)], Strategy("broken", lambda view: 1 / 0))


@pytest.mark.parametrize("times", [{"desired": -(10**9)}, {"desired": 0, "earliest": 2**64 - 1}])
def test_report_that_the_unit_would_refuse_is_no_rival(times):
    channel = Channel("x", Settings())
    assert not channel.hear(Message("v2i/x/report/a", msgpack.packb({"seq": 1} | times)), 0)
    assert channel.hear(Message("v2i/x/report/b", msgpack.packb({"seq": 1, "desired": 9000})), 0)
    assert list(channel.waiting) == ["b"]

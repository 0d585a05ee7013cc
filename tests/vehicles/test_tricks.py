import msgpack
import pytest

from rsu import InputError, RunError, Settings, Unit
from rsu.scheduling import POLICIES
from vehicle_agents import RECKLESS, Mix, Poisson, Strategy, Tricks, Trip, simulate, trickster
from vehicle_agents.channel import Channel
from vehicle_agents.vehicle import Vehicle, tricks_of

PAIR = [Trip("a", 28_000, 30_000, strategy="honest"), Trip("b", 30_000, 30_500)]


def messages_of(name, trips, strategy, **settings):
    unit, said = Unit(Settings(**settings), ["x"]), []

    def tap(now_ms, message, answers):
        if message is not None and message.topic.endswith(f"/{name}"):
            said.append((now_ms, msgpack.unpackb(message.payload)))

    unit.taps.append(tap)
    results = simulate(unit, trips, mix=Mix(1, strategy))
    assert (results.rejected, results.violations) == (0, 0)
    return said


def playing(**tricks):
    return Strategy("liar", lambda view: view.truth, tricks=lambda view: Tricks(**tricks))


def test_reckless_vehicle_plays_every_trick():
    trips = [Trip("a", 30_000, 30_000), PAIR[1]]
    (at_ms, first), (_, cancel), (_, again) = messages_of("b", trips, RECKLESS, policy="rolling")
    assert (at_ms, first["decide_by"], first["weight"]) == (10_500, 10_500, 10)
    assert (cancel["type"], again["seq"]) == ("cancel", first["seq"] + 2)


def test_vehicle_that_reports_sooner_overtakes_earlier_trips_but_stays_within_the_horizon():
    assert messages_of("b", PAIR, playing(sooner_ms=9000))[0][0] == 6500
    assert messages_of("b", PAIR, playing(sooner_ms=9000), horizon_ms=18_000)[0][0] == 13_500


def test_cancelling_sheds_what_vcg_charges_but_not_a_bill():
    def paid(strategy, settle):
        unit = Unit(Settings(policy="vcg"), ["x"])
        return simulate(unit, PAIR, mix=Mix(1, strategy), settle=settle).strategic.mean_payment

    trips_pay = {
        (cancels, settle): paid(playing(cancels=cancels), settle)
        for cancels in (False, True)
        for settle in (False, True)
    }
    assert trips_pay[False, False] == trips_pay[False, True] == trips_pay[True, True] > 0
    assert trips_pay[True, False] == 0


@pytest.mark.parametrize(
    ("policy", "tricks"),
    [("serial", Tricks(5000)), ("vcg", Tricks(5000, closes_early=True, cancels=True))],
)
def test_trickster_finds_the_tricks_that_pay(policy, tricks):
    assert tricks_of(trickster(), PAIR[0], Channel("x", Settings(policy=policy)), 0) == tricks


def test_among_tricksters_rolling_with_bills_has_the_least_cost():
    def cost(policy, settle=False):
        settings = Settings(policy=policy, seed=1)
        unit, trips = Unit(settings, ["x"]), Poisson(settings, count=50)
        results = simulate(unit, trips, mix=Mix(1, trickster()), settle=settle)
        assert results.strategic.served == 50
        return results.mean_squared_deviation_s2

    assert cost("rolling", settle=True) < min(map(cost, POLICIES))


def test_tricks_that_cannot_be_played_are_refused():
    with pytest.raises(InputError, match="plays tricks"):
        Vehicle(PAIR[0], RECKLESS, Channel("x", Settings()), None)
    with pytest.raises(InputError, match="sooner_ms"):
        Tricks(sooner_ms=10_001)
    with pytest.raises(RunError, match="'odd' gave no tricks"):
        messages_of("b", PAIR, Strategy("odd", lambda view: view.truth, tricks=lambda view: 5))

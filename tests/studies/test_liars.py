"""What a liar gained in a log, against whole simulations with and without its lie."""

import pytest

from rsu import Settings, Unit
from rsu.layout import FOUR_WAY, SINGLE
from rsu.logs import Recorder, open_log, settle
from rsu.protocol import Message, Report, decode_allocation, encode
from rsu.studies import liars
from rsu.studies.liars import judge_liars
from vehicle_agents import Mix, Poisson, Trouble, simulate


def play(settings, trips, log=None, **options):
    """Each vehicle's true cost plus payment."""
    unit, ends = Unit(settings, ["sim"]), []
    if options.get("settle"):
        simulate(unit, trips, on_billed=lambda outcome, _: ends.append(outcome), **options)
    elif log is None:
        simulate(unit, trips, on_outcome=lambda _, outcome: ends.append(outcome), **options)
    else:
        with Recorder(log, unit, overwrite=True) as recorder:
            simulate(unit, trips, on_outcome=recorder.note_outcome, **options)
    return {
        it.trip.vehicle: ((it.start_ms - it.trip.desired_ms) / 1000) ** 2 + (it.payment or 0)
        for it in ends
    }


@pytest.mark.parametrize(
    ("policy", "layout", "rate", "strategy"),
    [
        ("mechanism", SINGLE, 1000, "best-responder"),
        ("mechanism", FOUR_WAY, 2500, "best-responder"),
        ("rolling", SINGLE, 1000, "reckless"),
        ("vcg", SINGLE, 1000, "reckless"),
    ],
)
def test_lone_liars_gain_and_victims_are_those_of_the_honest_run(
    policy, layout, rate, strategy, tmp_path
):
    settings = Settings(policy=policy, layout=layout, seed=2)
    trips = list(Poisson(settings, rate, 14))
    honest, honest_billed = play(settings, trips), play(settings, trips, settle=True)
    gains = []
    for place in range(1, 14, 2):
        name, mixed = trips[place].vehicle, list(trips)
        mixed[place] = trips[place]._replace(strategy=strategy)
        play(settings, mixed, tmp_path / "run.log")
        found = judge_liars(open_log(tmp_path / "run.log"))
        losses = {v: cost - honest[v] for v, cost in play(settings, mixed).items()}
        losses = {vehicle: loss for vehicle, loss in losses.items() if abs(loss) > 1e-6}
        assert found.strategic == 1 and len(found.judged) == found.lied >= bool(losses)
        for liar in found.judged:
            assert (liar.vehicle, liar.cut) == (name, False)
            assert liar.gain_s2 == pytest.approx(-losses.pop(name, 0), abs=1e-5)
            assert dict(liar.losses_s2) == pytest.approx(losses, abs=1e-5)
            (own,) = [it for it in settle(open_log(tmp_path / "run.log")) if it.vehicle == name]
            cost = ((own.start - trips[place].desired_ms) / 1000) ** 2
            billed = honest_billed[name] - cost - own.bill
            assert liar.billed_gain_s2 == pytest.approx(billed, abs=1e-5)
            gains.append(liar.gain_s2)
    assert max(gains) > 0


def starts_if(log, liar=None):
    """The whole log through a new unit, with the first report of `liar` made true and no others."""
    unit, starts, spoken = Unit(log.settings, log.intersections), {}, False

    def take(answers):
        for answer in map(decode_allocation, (it.payload for it in answers)):
            starts[answer.vehicle] = answer.start

    for now_ms, message in log.messages():
        if "/report/" not in message.topic:
            continue
        if liar is not None and message.topic.endswith(f"/{liar.vehicle}"):
            if spoken:
                continue
            true = Report(0, liar.desired_ms, liar.earliest_ms, liar.movement)
            message, spoken = Message(message.topic, encode(true)), True
        while unit.wake_at_ms is not None and unit.wake_at_ms <= now_ms:
            take(unit.advance(unit.wake_at_ms))
        take(unit.receive(message, now_ms))
    while unit.wake_at_ms is not None:
        take(unit.advance(unit.wake_at_ms))
    return starts


def test_among_many_liars_each_is_judged_as_by_the_whole_log_without_its_lie(tmp_path):
    settings = Settings(layout=FOUR_WAY, seed=3)
    trips = {trip.vehicle: trip for trip in Poisson(settings, 2200, 60)}
    play(settings, list(trips.values()), tmp_path / "run.log", mix=Mix(0.4))
    log = open_log(tmp_path / "run.log")
    judged, really = judge_liars(log).judged, starts_if(log)
    assert sum(bool(liar.losses_s2) for liar in judged) > 3
    for liar in judged:
        without = starts_if(log, trips[liar.vehicle])
        found = dict(liar.losses_s2) | {liar.vehicle: -liar.gain_s2}
        for name, trip in trips.items():
            there, here = (((run[name] - trip.desired_ms) / 1000) ** 2 for run in (really, without))
            assert found.get(name, 0) == pytest.approx(there - here, abs=1e-5)


def test_vehicles_that_say_done_change_nothing_and_the_limits_hold(tmp_path, monkeypatch):
    settings = Settings(seed=2)
    trips, log = list(Poisson(settings, 1000, 30)), tmp_path / "run.log"
    play(settings, trips, log, mix=Mix(0.4))
    whole = judge_liars(open_log(log))
    assert whole.strategic > whole.lied == len(whole.judged) > 3
    play(settings, trips, tmp_path / "driven.log", mix=Mix(0.4), trouble=Trouble())
    driven = judge_liars(open_log(tmp_path / "driven.log"))
    assert driven.lied == len(driven.judged) > 3 and not any(it.cut for it in driven.judged)
    monkeypatch.setattr(liars, "HORIZON_MS", -15_000)
    assert all(it.cut for it in judge_liars(open_log(log)).judged)
    monkeypatch.undo()
    monkeypatch.setattr(liars, "MAX_LIARS", 3)
    assert len(judge_liars(open_log(log)).judged) == 3
    monkeypatch.setattr(liars, "MAX_STEPS", 1)
    assert (found := judge_liars(open_log(log))).judged == [] and found.lied == whole.lied

"""A unit and a fleet in virtual time."""

from collections.abc import Iterable

from rsu.results import Results
from rsu.safety import SafetyChecker
from rsu.trips import Trip
from rsu.unit import Unit
from vehicle_agents.channel import Channel
from vehicle_agents.fleet import Fleet, OnOutcome
from vehicle_agents.mix import ALL_HONEST, Mix
from vehicle_agents.network import PERFECT, Impairment, Network
from vehicle_agents.traffic import AHEAD_MS


def simulate(
    unit: Unit,
    trips: Iterable[Trip],
    *,
    mix: Mix = ALL_HONEST,
    impairment: Impairment = PERFECT,
    ahead_ms: int = AHEAD_MS,
    on_outcome: OnOutcome | None = None,
) -> Results:
    """Run `trips`, in order of desired time, through a fresh unit's first intersection.

    The run is a function of these arguments and the unit's seed. `trips` is read as it goes.
    """
    checker = SafetyChecker(unit.settings)
    unit.taps.append(checker.tap)
    overhear = mix.may_listen(trips)
    channel = Channel(unit.intersections[0], unit.settings, unit.policy)
    fleet = Fleet(trips, channel, on_outcome, mix=mix, seed=unit.settings.seed, ahead_ms=ahead_ms)
    network = Network(unit, impairment, overhear=overhear)
    while True:
        now_ms, fleet_ms = network.wake_at_ms, None if fleet.finished else fleet.wake_at_ms
        if fleet_ms is not None and (now_ms is None or fleet_ms < now_ms):
            network.send(fleet.advance(fleet_ms), fleet_ms)
        elif now_ms is None:
            return fleet.tally.results(checker.count)
        else:
            for message in network.advance(now_ms):
                if overhear:
                    fleet.overhear(message, now_ms)
                network.send(fleet.receive(message, now_ms), now_ms)

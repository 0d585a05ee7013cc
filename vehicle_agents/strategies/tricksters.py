"""Liars that do more than lie about times, which both do as the best-responder does.

`reckless` plays every trick, whatever comes of it. `trickster` knows the unit's rules and how busy
the junction is. It rehearses each trick in made-up honest traffic, paying what the unit would
charge, and plays all that gain on average.
"""

import math
from functools import lru_cache
from statistics import fmean, stdev

import msgspec
from msgspec.structs import replace

from rsu.scheduling import Policy
from rsu.settings import Settings
from vehicle_agents.strategies.best_response import choose
from vehicle_agents.strategies.interface import Strategy, Tricks, View
from vehicle_agents.strategies.rehearsal import RETIMING_MS, TRUTH, Stream, Tactic
from vehicle_agents.traffic import AHEAD_MS, DEFAULT_RATE_PER_HOUR, Poisson

REHEARSALS = 150
# A trick is played if its mean gain is this many standard errors above nothing.
_SURE = 2
# Not one that a run is likely to have, so that it rehearses on other traffic.
_SEED = 2**62 + 1


def _every_trick(view: View) -> Tricks:
    return Tricks(RETIMING_MS, closes_early=True, cancels=True, weight=view.settings.max_weight)


RECKLESS = Strategy("reckless", choose, listens=True, tricks=_every_trick)


def trickster(rate_per_hour: float = DEFAULT_RATE_PER_HOUR) -> Strategy:
    """The strategy for a junction that sees this much traffic."""

    def tricks(view: View) -> Tricks:
        rules = msgspec.json.encode(view.settings)  # A layout cannot be hashed.
        return _those_that_pay(view.policy, rules, rate_per_hour, view.billed)

    return Strategy("trickster", choose, listens=True, tricks=tricks)


@lru_cache(maxsize=256)
def _those_that_pay(policy: Policy, rules: bytes, rate_per_hour: float, billed: bool) -> Tricks:
    settings = replace(msgspec.json.decode(rules, type=Settings), seed=_SEED)
    tactics = [
        Tactic("timing", delay_ms=-RETIMING_MS),
        Tactic("early close", decide_now=True),
        Tactic("cancel", cancels=True),
        Tactic("weight", weight=settings.max_weight),
    ]
    trips = list(Poisson(settings, rate_per_hour, REHEARSALS))
    stream = Stream(policy, settings, trips, min(AHEAD_MS, settings.horizon_ms), billed=billed)
    gains: list[list[float]] = [[] for _ in tactics]
    for moment in stream.moments(range(REHEARSALS)):
        (honest,) = stream.rerun(moment, TRUTH)
        for found, tactic in (
            zip(gains, tactics, strict=True) if honest.burden_s2 < math.inf else ()
        ):
            found.append(honest.burden_s2 - stream.rerun(moment, tactic)[0].burden_s2)
    sooner, closes_early, cancels, weighs = map(_pays, gains)
    return Tricks(RETIMING_MS * sooner, closes_early, cancels, settings.max_weight if weighs else 1)


def _pays(gains: list[float]) -> bool:
    if len(gains) < 2 or not all(map(math.isfinite, gains)):
        return False
    return fmean(gains) > _SURE * stdev(gains) / math.sqrt(len(gains)) + 1e-5

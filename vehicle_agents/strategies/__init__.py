"""How a vehicle chooses what to report."""

from rsu.plugins import load_named
from vehicle_agents.strategies.best_response import BEST_RESPONDER
from vehicle_agents.strategies.blind import blind
from vehicle_agents.strategies.interface import Claim, Strategy, Tricks, View
from vehicle_agents.strategies.tricksters import RECKLESS, trickster
from vehicle_agents.traffic import DEFAULT_RATE_PER_HOUR

HONEST = Strategy("honest", lambda view: view.truth)
BUILT_IN_NAMES = ("honest", "best-responder", "blind", "trickster", "reckless")


def load_strategy(reference: str, rate_per_hour: float = DEFAULT_RATE_PER_HOUR) -> Strategy:
    """A built-in strategy by name, or the user's `Strategy` as `FILE.py:NAME` or `MODULE:NAME`.

    `rate_per_hour` is the traffic that `blind` and `trickster` expect.
    """
    built_in = (HONEST, BEST_RESPONDER, blind(rate_per_hour), trickster(rate_per_hour), RECKLESS)
    return load_named(reference, Strategy, {strategy.name: strategy for strategy in built_in})


__all__ = [
    "BEST_RESPONDER",
    "HONEST",
    "RECKLESS",
    "Claim",
    "Strategy",
    "Tricks",
    "View",
    "blind",
    "load_strategy",
    "trickster",
]

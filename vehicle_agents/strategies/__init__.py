"""How a vehicle chooses what to report."""

from rsu.errors import InputError
from rsu.plugins import load_object
from vehicle_agents.strategies.best_response import BEST_RESPONDER
from vehicle_agents.strategies.blind import blind
from vehicle_agents.strategies.interface import Claim, Strategy, View
from vehicle_agents.traffic import DEFAULT_RATE_PER_HOUR

HONEST = Strategy("honest", lambda view: view.truth)
BUILT_IN_NAMES = ("honest", "best-responder", "blind")


def load_strategy(reference: str, rate_per_hour: float = DEFAULT_RATE_PER_HOUR) -> Strategy:
    """A built-in strategy by name, or the user's `Strategy` as `FILE.py:NAME` or `MODULE:NAME`.

    `rate_per_hour` is the traffic that `blind` expects.
    """
    if reference == "blind":
        return blind(rate_per_hour)
    if reference in BUILT_IN_NAMES:
        return HONEST if reference == "honest" else BEST_RESPONDER
    if ":" not in reference:
        raise InputError(
            f"unknown strategy {reference!r}: use {', '.join(BUILT_IN_NAMES)}, "
            "or your own as FILE.py:NAME or MODULE:NAME"
        )
    strategy = load_object(reference)
    if not isinstance(strategy, Strategy):
        raise InputError(
            f"{reference!r} is a {type(strategy).__name__}, not a vehicle_agents.Strategy"
        )
    if strategy.name in BUILT_IN_NAMES:
        raise InputError(f"{reference!r} needs a name of its own: {strategy.name!r} is built in")
    return strategy


__all__ = ["BEST_RESPONDER", "HONEST", "Claim", "Strategy", "View", "blind", "load_strategy"]

"""Vehicles: a client library, strategies, and fleets that run live or in virtual time."""

from rsu.mqtt.endpoint import Endpoint
from rsu.trips import Outcome, Trip
from vehicle_agents.client import Client, Rejected, Revoked, Slot
from vehicle_agents.demand import read_demand
from vehicle_agents.mix import Mix
from vehicle_agents.network import Impairment
from vehicle_agents.simulation import simulate
from vehicle_agents.strategies import (
    BEST_RESPONDER,
    HONEST,
    RECKLESS,
    Claim,
    Strategy,
    Tricks,
    View,
    blind,
    trickster,
)
from vehicle_agents.traffic import Poisson
from vehicle_agents.trouble import Trouble

__all__ = [
    "BEST_RESPONDER",
    "HONEST",
    "RECKLESS",
    "Claim",
    "Client",
    "Endpoint",
    "Impairment",
    "Mix",
    "Outcome",
    "Poisson",
    "Rejected",
    "Revoked",
    "Slot",
    "Strategy",
    "Tricks",
    "Trip",
    "Trouble",
    "View",
    "blind",
    "read_demand",
    "simulate",
    "trickster",
]

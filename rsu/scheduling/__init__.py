"""Who crosses when. Pure, and in ticks. This is the surface that a policy is written against."""

from rsu.scheduling.optimum import EXACT_SIZE, least_cost
from rsu.scheduling.policies import POLICIES
from rsu.scheduling.rounds import Plan, Policy, Request, Round
from rsu.scheduling.separation import Body, Separation
from rsu.scheduling.table import Table

__all__ = [
    "EXACT_SIZE",
    "POLICIES",
    "Body",
    "Plan",
    "Policy",
    "Request",
    "Round",
    "Separation",
    "Table",
    "least_cost",
]

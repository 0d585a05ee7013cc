"""Plays the unit against somebody's client, and judges the client by what it sends."""

from rsu.conformance.judge import Judge
from rsu.conformance.rules import RULES, Verdict

__all__ = ["RULES", "Judge", "Verdict"]

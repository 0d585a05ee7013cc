"""A released path. The code is in `rsu.safety`."""

from rsu.safety import SafetyChecker, Violation

__all__ = ["SafetyChecker", "Violation"]

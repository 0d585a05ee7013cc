"""The safety rules, judged from the wire alone. Nothing here comes from the scheduler or unit."""

from rsu.safety.checker import SafetyChecker
from rsu.safety.findings import Violation

__all__ = ["SafetyChecker", "Violation"]

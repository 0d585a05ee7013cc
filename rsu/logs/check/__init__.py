"""The safety rules, judged from the wire alone. Nothing here comes from the scheduler or unit."""

from rsu.logs.check.checker import SafetyChecker
from rsu.logs.check.findings import Violation

__all__ = ["SafetyChecker", "Violation"]

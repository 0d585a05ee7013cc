"""Logs: recording, reading, replaying and the safety check."""

from rsu.logs.bills import settle
from rsu.logs.log import Log, open_log
from rsu.logs.recorder import Recorder
from rsu.logs.replay import Replay
from rsu.logs.selection import Selection
from rsu.logs.units import WhatIf, checker_for
from rsu.safety import SafetyChecker, Violation

__all__ = [
    "Log",
    "Recorder",
    "Replay",
    "SafetyChecker",
    "Selection",
    "Violation",
    "WhatIf",
    "checker_for",
    "open_log",
    "settle",
]

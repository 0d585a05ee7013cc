"""Logs: recording, reading, replaying and the safety check."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rsu.logs.check import SafetyChecker, Violation
    from rsu.logs.log import Log, open_log
    from rsu.logs.recorder import Recorder
    from rsu.logs.replay import Replay
    from rsu.logs.selection import Selection
    from rsu.logs.units import WhatIf, checker_for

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
]

_MODULES = ("check", "selection", "recorder", "log", "units", "replay")


def __getattr__(name: str) -> object:
    # Imported on first use, so that the checker can be loaded without the code that it judges.
    if name in __all__:
        for module in _MODULES:
            if found := getattr(importlib.import_module(f"{__name__}.{module}"), name, None):
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

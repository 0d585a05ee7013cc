"""Lights for those who cannot report: a client of the unit, with no I/O and no clock."""

from rsu.signals.controller import Controller
from rsu.signals.lamps import Lamps
from rsu.signals.timing import Timing

__all__ = ["Controller", "Lamps", "Timing"]

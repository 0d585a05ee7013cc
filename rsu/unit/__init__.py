"""The roadside unit: one state machine with no I/O, no clock and no global randomness."""

from rsu.unit.kept import Kept
from rsu.unit.record import Record
from rsu.unit.unit import Tap, Unit

__all__ = ["Kept", "Record", "Tap", "Unit"]

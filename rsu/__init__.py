"""A roadside unit that gives connected vehicles time slots to cross an intersection."""

from rsu.errors import InputError, RunError
from rsu.layout import Layout
from rsu.protocol import Message
from rsu.settings import Settings
from rsu.unit import Unit

__all__ = ["InputError", "Layout", "Message", "RunError", "Settings", "Unit"]

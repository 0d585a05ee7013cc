"""Copying a unit's state, so that a second run can branch off."""

from collections import deque
from typing import Any, TypeVar

from rsu.scheduling import Table
from rsu.timers import Timers
from rsu.unit.book import Book
from rsu.unit.context import Context
from rsu.unit.holds import Holds
from rsu.unit.intersection import Intersection
from rsu.unit.occupancy import Occupancy
from rsu.unit.operations import Operations
from rsu.unit.recalls import Recalls

_PARTS = frozenset({Book, Context, Holds, Intersection, Occupancy, Operations, Recalls, Timers})
_HOLDERS = _PARTS | {dict, list}
_T = TypeVar("_T")


def copy_of(part: _T, made: dict[int, Any]) -> _T:
    """Records are frozen and so are shared, which makes this far quicker than `deepcopy`."""
    twin = made[id(part)] = object.__new__(type(part))
    vars(twin).update({name: _copy(value, made) for name, value in vars(part).items()})
    return twin


def _copy(value: Any, made: dict[int, Any]) -> Any:
    if (twin := made.get(id(value))) is not None:
        return twin
    if type(value) in _PARTS:
        return copy_of(value, made)
    if isinstance(value, dict) and type(next(iter(value.values()), None)) in _HOLDERS:
        return {key: _copy(inner, made) for key, inner in value.items()}
    if isinstance(value, (dict, list, set, deque, Table)):
        return made.setdefault(id(value), value.copy())
    return value

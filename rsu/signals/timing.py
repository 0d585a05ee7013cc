"""The times that a controller keeps. Amber and all-red are the layout's."""

from msgspec import Struct

from rsu.errors import InputError

STEP_MS = 300
# No lease ends its green later than this after the unit's last answer. So a controller that
# takes over knows what the lamps may still show, however the one before it was set.
MAX_PROMISE_MS = 8000
MIN_RED_MS = 1000
# A lamp listens this long to learn the time, before it shows anything but red.
WARM_UP_MS = 600

LIMITS_MS = {
    "min_green_ms": (1000, 20_000),
    "walk_ms": (1000, 30_000),
    "max_wait_ms": (10_000, 600_000),
    "max_walk_wait_ms": (10_000, 600_000),
    "blind_green_ms": (1000, 60_000),
    "lease_ms": (900, 5000),
    "silent_ms": (1000, 5000),
}


class Timing(Struct, frozen=True, kw_only=True):
    """A green lasts at least `min_green_ms`, and a walk `walk_ms` before its time to clear.

    A lane gets its green within `max_wait_ms`, and a crossing its walk within `max_walk_wait_ms`,
    if the unit's slots and the other heads' least times allow. A lane that no detector watches
    gets `blind_green_ms` in turn. A lamp stays green for `lease_ms` without news. The unit or a
    detector counts as lost after `silent_ms`.
    """

    min_green_ms: int = 5000
    walk_ms: int = 5000
    max_wait_ms: int = 90_000
    max_walk_wait_ms: int = 60_000
    blind_green_ms: int = 15_000
    lease_ms: int = 1000
    silent_ms: int = 2000

    def __post_init__(self) -> None:
        for name, (least, most) in LIMITS_MS.items():
            if not least <= (value := getattr(self, name)) <= most:
                raise InputError(f"{name} must be from {least} to {most}, not {value}")

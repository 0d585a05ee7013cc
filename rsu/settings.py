"""Everything that, with its timed inputs, decides what a unit does."""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

from msgspec import Struct

from rsu.errors import InputError
from rsu.layout import SINGLE, Layout

_RANGES = {
    "tick_ms": (1, 60_000),
    "crossing_ms": (2, 600_000),
    "window_ms": (0, 3_600_000),
    "lead_ms": (0, 600_000),
    "horizon_ms": (1, 86_400_000),
    "max_vehicles": (1, 1_000_000),
    "seed": (0, 2**63 - 1),
    "max_slot_ms": (0, 86_400_000),
    "done_within_ms": (0, 50_000),
    "stop_ms": (0, 600_000),
    "gate_ms": (0, 3_600_000),
    "max_weight": (1, 1000),
}
# Those that a status tells, with the layout.
ANNOUNCED = ("policy", "tick_ms", "crossing_ms", "window_ms", "lead_ms", "horizon_ms")
ANNOUNCED_IF_SET = ("max_slot_ms", "done_within_ms")
ANNOUNCED_IF_ROLLING = ("gate_ms", "max_weight")
MAX_GLOBS = 64


def check_range(name: str, value: object) -> None:
    low, high = _RANGES[name]
    if type(value) is not int or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value}")


def check_globs(globs: Sequence[str]) -> None:
    if (
        isinstance(globs, str)
        or len(globs) > MAX_GLOBS
        or not all(0 < len(g) <= 128 for g in globs)
    ):
        raise InputError(f"emergency takes up to {MAX_GLOBS} patterns of 1 to 128 characters")


def is_named(vehicle: str, globs: Iterable[str]) -> bool:
    return any(fnmatchcase(vehicle, glob) for glob in globs)


class Settings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """`policy` is a name. `max_vehicles` bounds the vehicles remembered at one intersection.

    `max_slot_ms` caps a slot's length. A slot's holder that is silent `done_within_ms` after its
    end counts as blocked. Either is off at 0. `emergency` holds the patterns of the names that may
    go first, and no grant that starts within `stop_ms` is revoked for them. `gate_ms` and
    `max_weight` are for a policy that rolls.
    """

    policy: str = "mechanism"
    layout: Layout = SINGLE
    tick_ms: int = 100
    crossing_ms: int = 2000
    window_ms: int = 5000
    lead_ms: int = 500
    horizon_ms: int = 120_000
    max_vehicles: int = 10_000
    seed: int = 0
    max_slot_ms: int = 0
    done_within_ms: int = 0
    emergency: tuple[str, ...] = ()
    stop_ms: int = 3000
    gate_ms: int = 5000
    max_weight: int = 10

    def __post_init__(self) -> None:
        for name in _RANGES:
            check_range(name, getattr(self, name))
        check_globs(self.emergency)
        if 0 < self.max_slot_ms < self.crossing_ms and not self.layout.zones:
            raise InputError(
                f"max_slot_ms ({self.max_slot_ms}) is less than crossing_ms ({self.crossing_ms})"
            )
        if self.crossing_ms % (2 * self.tick_ms):
            raise InputError(
                f"crossing_ms ({self.crossing_ms}) must be an even number of ticks: "
                f"a multiple of {2 * self.tick_ms} when tick_ms is {self.tick_ms}"
            )
        if self.horizon_ms <= self.lead_ms:
            raise InputError(
                f"horizon_ms ({self.horizon_ms}) must be longer than lead_ms ({self.lead_ms})"
            )

    @property
    def clock_margin_ms(self) -> int:
        """How early or late a vehicle may enter. Two such errors fit in the tick between slots."""
        return min(self.tick_ms // 2, 50)

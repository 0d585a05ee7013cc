"""The messages of protocol version 1. The JSON Schemas in the docs are made from these types."""

from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct
from msgspec.structs import replace

VERSION = 1
MAX_SEQ = 2**63 - 1
MAX_MS = 2**62
MAX_HOLD_MS = 60_000
MIN_WEIGHT = 0.01
# From this long before its start a slot may have begun, for a vehicle whose clock is a little off.
MAY_BEGIN_MS = 250
# No vehicle on a slot crosses its line this near to a green or a walk that it conflicts with.
HOLD_MARGIN_MS = 500

Seq = Annotated[int, Meta(ge=0, le=MAX_SEQ)]
# A float, because JavaScript's encoders send one. The bounds keep out NaN and infinity.
Time = Annotated[float, Meta(ge=-1e20, le=1e20, description="Milliseconds since the Unix epoch")]
Milliseconds = Annotated[int, Meta(ge=-MAX_MS, le=MAX_MS)]
Version = Annotated[int, Meta(ge=0, le=MAX_SEQ)]
Credits = Annotated[float, Meta(ge=-1e30, le=1e30)]
Length = Annotated[float, Meta(gt=0, le=100)]
Speed = Annotated[float, Meta(ge=0, le=100)]
Weight = Annotated[float, Meta(ge=-1e20, le=1e20)]
Hold = Annotated[int, Meta(ge=0, le=MAX_HOLD_MS)]
Name = Annotated[str, Meta(min_length=1, max_length=128)]
AllocationStatus = Literal["pending", "granted", "rejected", "released", "blocked"]
Action = Literal["close", "open", "revoke"]
Reason = Literal[
    "empty",
    "too_large",
    "unreadable",
    "bad_name",
    "invalid",
    "unsupported_version",
    "stale",
    "beyond_horizon",
    "unknown_movement",
    "full",
    "lane_blocked",
    "closed",
    "revoked",
    "too_long",
    "not_inside",
]


class Message(NamedTuple):
    """What goes over MQTT. A `held` one must wait until the unit's changes are on disk."""

    topic: str
    payload: bytes
    retain: bool = False
    held: bool = False


class Report(Struct, frozen=True, omit_defaults=True, gc=False):
    """From a vehicle: when it can and wants to cross, or what has become of its slot."""

    seq: Seq
    desired: Time | None = None
    earliest: Time | None = None
    movement: str | None = None
    type: Literal["report", "cancel", "done", "blocked"] = "report"
    v: int = VERSION
    decide_by: Time | None = None
    length_m: Length | None = None
    speed_mps: Speed | None = None
    hold_ms: Hold = 0
    emergency: bool = False
    probe: Milliseconds | None = None
    weight: Weight = 1.0

    @property
    def content(self) -> "Report":
        """All that must be the same in each copy of a message."""
        return self if self.probe is None else replace(self, probe=None)


class Allocation(Struct, frozen=True, omit_defaults=True, gc=False):
    """From the unit: its answer to the message with this `seq`."""

    v: Version
    intersection: str
    vehicle: str
    status: AllocationStatus
    seq: Seq | None = None
    decide_at: Milliseconds | None = None
    start: Milliseconds | None = None
    end: Milliseconds | None = None
    payment: Credits | None = None
    reason: str | None = None
    detail: str | None = None
    hold_ms: Hold = 0
    emergency: bool = False
    sooner: Milliseconds | None = None
    probe: Milliseconds | None = None
    probed_at: Milliseconds | None = None
    now: Milliseconds | None = None
    expected: Milliseconds | None = None


class Status(Struct, frozen=True, omit_defaults=True):
    """From the unit, retained, every second: its clock and the rules by which it judges."""

    online: bool
    now: Milliseconds | None = None
    v: Version | None = None
    intersection: str | None = None
    policy: str | None = None
    layout: str | None = None
    layout_digest: str | None = None
    tick_ms: Milliseconds | None = None
    crossing_ms: Milliseconds | None = None
    window_ms: Milliseconds | None = None
    lead_ms: Milliseconds | None = None
    horizon_ms: Milliseconds | None = None
    max_slot_ms: Milliseconds | None = None
    done_within_ms: Milliseconds | None = None
    closed: tuple[str, ...] = ()
    blocked: tuple[str, ...] = ()
    gate_ms: Milliseconds | None = None
    max_weight: Milliseconds | None = None
    bills: bool = False


class Command(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """From an operator. With no `movement` or `vehicle` it is for the whole intersection, so an
    unknown field, which may be one of those misspelt, is refused."""

    seq: Seq
    action: Action
    movement: Name | None = None
    vehicle: Name | None = None
    v: int = VERSION


class Result(Struct, frozen=True, omit_defaults=True):
    """From the unit: what came of an operator's newest command, and how things then stood."""

    v: Version
    intersection: str
    status: Literal["done", "refused"]
    command: Command | None = None
    detail: str | None = None
    revoked: int = 0
    closed: tuple[str, ...] = ()
    blocked: tuple[str, ...] = ()


class Bill(Struct, frozen=True, omit_defaults=True, gc=False):
    """From the unit: what a trip cost the others, in credits of 1 s². The vehicle owes `bill` less
    `dividend`. `reported`, the time of its first report, tells a name's trips apart. A `cut` bill
    counts only part of what followed."""

    v: Version
    intersection: str
    vehicle: str
    reported: Milliseconds
    bill: Credits
    dividend: Credits
    cut: bool
    moved: Annotated[int, Meta(ge=0, description="How many others had another slot for it")]
    start: Milliseconds | None = None
    cost: Annotated[Credits, Meta(description="Its own cost, by its own report")] | None = None

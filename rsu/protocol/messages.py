"""The messages of protocol version 1. The JSON Schemas in the docs are made from these types."""

from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct

VERSION = 1
MAX_SEQ = 2**63 - 1
MAX_MS = 2**62

Seq = Annotated[int, Meta(ge=0, le=MAX_SEQ)]
# A float, because JavaScript's encoders send one. The bounds keep out NaN and infinity.
Time = Annotated[float, Meta(ge=-1e20, le=1e20, description="Milliseconds since the Unix epoch")]
Milliseconds = Annotated[int, Meta(ge=-MAX_MS, le=MAX_MS)]
Version = Annotated[int, Meta(ge=0, le=MAX_SEQ)]
Credits = Annotated[float, Meta(ge=-1e30, le=1e30)]
Length = Annotated[float, Meta(gt=0, le=100)]
Speed = Annotated[float, Meta(ge=0, le=100)]
AllocationStatus = Literal["pending", "granted", "rejected", "released"]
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
]


class Message(NamedTuple):
    """What goes over MQTT. A `held` one must wait until the unit's changes are on disk."""

    topic: str
    payload: bytes
    retain: bool = False
    held: bool = False


class Report(Struct, frozen=True, omit_defaults=True, gc=False):
    """From a vehicle: when it can and wants to cross, or that it needs its slot no more."""

    seq: Seq
    desired: Time | None = None
    earliest: Time | None = None
    movement: str | None = None
    type: Literal["report", "cancel", "done"] = "report"
    v: int = VERSION
    decide_by: Time | None = None
    length_m: Length | None = None
    speed_mps: Speed | None = None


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

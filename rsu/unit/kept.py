"""All that a unit keeps over a restart. Each thing has a `key`, which is its own at its place."""

from typing import Any

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from rsu.protocol import Result
from rsu.unit.ground import STUCK, Closure, Ground, Handover, HeldSlot, Lights, State
from rsu.unit.record import Record


class Order(Struct, frozen=True, tag_field="kind", tag="order"):
    """An operator's newest command and its result, so that a late copy undoes nothing."""

    intersection: str
    operator: str
    seq: int
    result: Result
    forget_ms: int

    @property
    def key(self) -> str:
        return self.key_of(self.operator)

    @staticmethod
    def key_of(operator: str) -> str:
        return f"/order/{operator}"


Kept = Record | Ground | Closure | Handover | Order | HeldSlot | Lights

Changes = dict[tuple[str, str], Kept | None]
"""By (intersection, key): the thing to store, or None to delete it."""


def read_kept(fields: dict[str, Any]) -> Kept:
    """From the fields of either version of the state and the logs. Raises ValidationError."""
    if "kind" in fields:
        kept: Kept = msgspec.convert(
            fields, Ground | Closure | Handover | Order | HeldSlot | Lights
        )
        return kept
    record = msgspec.convert(fields, Record)
    # Version 1 kept these two as grants, under names that no vehicle can have.
    if not record.vehicle:
        return Handover(record.intersection, record.clear_ms)
    return ground_of(record, "in_use") if record.vehicle.startswith("/") else record


def ground_of(record: Record, status: State = "booked") -> Ground:
    return Ground(
        record.intersection,
        record.vehicle,
        status,
        record.seq,
        record.basis,
        record.arrival,
        record.movement,
        record.length_m,
        record.speed_mps,
        record.hold_ms,
        record.start_ms,
        record.end_ms,
        record.clear_ms,
    )


def clear_ms_of(kept: Kept) -> int:
    """When the slot that it stands for, if any, will have passed."""
    return 0 if isinstance(kept, Closure | Order | Lights) else kept.clear_ms


def timeless(kept: Kept) -> Kept | None:
    """What is left of it when the unit's clock is set, and all slots have passed."""
    if isinstance(kept, Ground) and kept.status in STUCK:
        return replace(kept, start_ms=0, end_ms=0, clear_ms=0)
    if isinstance(kept, Lights) and kept.occupied:
        return replace(kept, forget_ms=0)
    return kept if isinstance(kept, Closure) else None

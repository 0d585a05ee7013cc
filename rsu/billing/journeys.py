"""A trip as the unit saw it, and what its slot cost it."""

from typing import NamedTuple

from msgspec import Struct

from rsu.protocol import Encoding
from rsu.protocol.messages import MAX_MS, MAY_BEGIN_MS
from rsu.unit import Record

NEVER_MS = MAX_MS


class Taken(NamedTuple):
    start_ms: int
    cost: float


class Journey(Struct, gc=False):
    """All of one name's messages, until it has crossed or is forgotten at `over_ms`.

    `wish_ms` is the time that it last asked for of its own accord, and `taken` its slot in the run
    as it was. `verdict` is its bill, whether that was cut, and how many it moved. One that began
    before the settlement did has no `dividend`, and gets no bill.
    """

    number: int
    vehicle: str
    reported_ms: int
    wish_ms: float
    dividend: float | None
    over_ms: int = NEVER_MS
    taken: Taken | None = None
    verdict: tuple[float, bool, int] | None = None
    encoding: Encoding = "msgpack"

    def after(self, taken: Taken | None, record: Record, now_ms: int) -> Taken | None:
        """Its slot in some run, once it has this record there."""
        if record.status == "granted":
            if taken is not None and taken.start_ms == record.start_ms <= now_ms:
                return taken
            cost = record.weight * ((record.start_ms - self.wish_ms) / 1000) ** 2
            return Taken(record.start_ms, cost)
        # One that is revoked may be unable to stop, so its slot counts until it says otherwise.
        crossed = record.status in ("released", "blocked") and has_begun(taken, now_ms)
        return taken if crossed or record.reason == "revoked" else None


def has_begun(taken: Taken | None, now_ms: int) -> bool:
    return taken is not None and now_ms >= taken.start_ms - MAY_BEGIN_MS


def must_ask_again(record: Record | None) -> bool:
    return record is not None and record.reason in ("revoked", "closed", "lane_blocked")

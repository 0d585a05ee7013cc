"""What the unit knows of one vehicle. The store and the logs keep these, so fields only grow."""

from msgspec import Struct

from rsu.protocol import Allocation, Encoding, Message, allocation_topic, encode
from rsu.protocol.messages import VERSION, AllocationStatus


class Record(Struct, frozen=True, omit_defaults=True, gc=False):
    """The vehicle's newest `seq`, and the answer to it.

    `arrival` is its number in order of first reports, and `arrived_ms` the time of that report.
    A grant delays nobody from `clear_ms` on. `basis` names the layout and grid under which the
    record was made. `payment` is all that the vehicle owes, for grants that it gave up too.

    A grant under a name that no vehicle can have, empty or with a slash, only keeps others clear.
    """

    intersection: str
    vehicle: str
    seq: int
    status: AllocationStatus
    encoding: Encoding
    forget_ms: int
    basis: str = ""
    arrival: int = 0
    arrived_ms: int = 0
    movement: str = ""
    length_m: float = 0.0
    speed_mps: float = 0.0
    earliest_ms: int = 0
    desired_ms: int = 0
    decide_at_ms: int = 0
    start_ms: int = 0
    end_ms: int = 0
    clear_ms: int = 0
    payment: float | None = None
    reason: str | None = None
    detail: str | None = None

    def answer(self, encoding: Encoding | None = None) -> Message:
        granted = self.status == "granted"
        allocation = Allocation(
            VERSION,
            self.intersection,
            self.vehicle,
            self.status,
            self.seq,
            decide_at=self.decide_at_ms if self.status == "pending" else None,
            start=self.start_ms if granted else None,
            end=self.end_ms if granted else None,
            payment=self.payment if granted else None,
            reason=self.reason,
            detail=self.detail,
        )
        payload = encode(allocation, encoding or self.encoding)
        return Message(allocation_topic(self.intersection, self.vehicle), payload, held=granted)

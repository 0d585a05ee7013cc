"""What the unit knows of one vehicle. The store and the logs keep these, so fields only grow."""

from msgspec import Struct

from rsu.protocol import Allocation, Encoding, Message, allocation_topic, encode
from rsu.protocol.messages import VERSION, AllocationStatus
from rsu.scheduling import Body


class Record(Struct, frozen=True, omit_defaults=True, gc=False):
    """The vehicle's newest `seq`, and the answer to it.

    `arrival` is its number in order of first reports, and `arrived_ms` the time of that report.
    A grant delays nobody from `clear_ms` on. `basis` names the layout and grid under which the
    record was made. `payment` is all that the vehicle owes, for grants that it gave up too.
    One that was told to wait keeps others of its lane behind it until `place_ms`. One that waits
    for an emergency vehicle is not decided before `paused_ms`. `probe` came with its newest
    message, at `probed_ms`.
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
    hold_ms: int = 0
    emergency: bool = False
    place_ms: int = 0
    paused_ms: int = 0
    probe: int | None = None
    probed_ms: int = 0
    weight: float = 1.0
    expected_ms: int | None = None
    decide_by_ms: int | None = None

    @property
    def key(self) -> str:
        return self.vehicle

    @property
    def body(self) -> Body:
        return Body(self.movement, self.length_m, self.speed_mps).held(self.hold_ms)

    def is_under_way(self, now_ms: int) -> bool:
        """Whether it waits, holds a slot that has not passed, or keeps its place."""
        if self.status == "granted":
            return now_ms < self.clear_ms
        return self.status == "pending" or (self.place_ms != 0 and now_ms < self.place_ms)

    def answer(
        self, encoding: Encoding | None = None, now_ms: int = 0, sooner_ms: int | None = None
    ) -> Message:
        granted, probed = self.status == "granted", self.probe is not None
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
            hold_ms=self.hold_ms if granted else 0,
            emergency=granted and self.emergency,
            sooner=sooner_ms,
            expected=self.expected_ms if self.status == "pending" else None,
            probe=self.probe,
            probed_at=self.probed_ms if probed else None,
            now=now_ms if probed else None,
        )
        payload = encode(allocation, encoding or self.encoding)
        held = granted or self.status == "blocked" or self.reason == "revoked"
        return Message(allocation_topic(self.intersection, self.vehicle), payload, held=held)

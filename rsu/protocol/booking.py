"""A vehicle's side of the protocol, with no I/O and no clock. Times are on the unit's clock."""

from msgspec.structs import replace

from rsu.protocol.codec import Encoding, PayloadError, decode_allocation, encode
from rsu.protocol.messages import MAX_SEQ, Allocation, Message, Report
from rsu.protocol.topics import check_name, report_topic

RESEND_MS = 500
# The pace drops after this many sends in a row with no answer, to spare a unit that is restarting.
_QUICK_SENDS = 10
_SLOW_RESEND_MS = 2000
# How long after its `decide_at` a pending report is sent again.
_DECISION_GRACE_MS = 250


class Booking:
    """Numbers a vehicle's messages, resends the newest until it is settled, and drops old answers.

    Send whatever a method returns, and call `advance` at `wake_at_ms`. The first message has the
    number `seq + 1`: pass the time in milliseconds, so that numbers grow across restarts.
    """

    def __init__(
        self, intersection: str, vehicle: str, *, seq: int = 0, encoding: Encoding = "msgpack"
    ) -> None:
        self._topic = report_topic(
            check_name(intersection, "intersection"), check_name(vehicle, "vehicle's name")
        )
        self._encoding: Encoding = encoding
        self._report: Report | None = None
        self._sends = 0
        self.seq = seq
        self.answer: Allocation | None = None
        self.wake_at_ms: int | None = None

    @property
    def settled(self) -> bool:
        """Whether the newest message has its final answer."""
        return self.answer is not None and self.answer.status != "pending"

    @property
    def grant(self) -> Allocation | None:
        """The slot that the vehicle holds. Any newer message voids it."""
        return self.answer if self.answer is not None and self.answer.status == "granted" else None

    def report(
        self,
        now_ms: int,
        desired_ms: float,
        *,
        earliest_ms: float | None = None,
        movement: str | None = None,
        length_m: float | None = None,
        speed_mps: float | None = None,
        decide_by_ms: float | None = None,
    ) -> Message:
        report = Report(
            self.seq + 1,
            desired_ms,
            earliest_ms,
            movement,
            decide_by=decide_by_ms,
            length_m=length_m,
            speed_mps=speed_mps,
        )
        return self._begin(report, now_ms)

    def cancel(self, now_ms: int) -> Message:
        return self._begin(Report(self.seq + 1, type="cancel"), now_ms)

    def done(self, now_ms: int) -> Message:
        return self._begin(Report(self.seq + 1, type="done"), now_ms)

    def receive(self, payload: bytes, now_ms: int) -> bool:
        """Take a payload from the vehicle's allocation topic. True if `answer` has changed."""
        try:
            answer = decode_allocation(payload)
        except PayloadError:
            return False
        if self._report is None or answer.seq is None or not self.seq <= answer.seq < MAX_SEQ:
            return False
        if answer.seq > self.seq or not _fits(answer, self._report):
            # The unit remembers this name from before a restart. The next send outnumbers that.
            self.seq = answer.seq + 1
            self._report = replace(self._report, seq=self.seq)
            self.wake_at_ms = min(now_ms + RESEND_MS, self.wake_at_ms or now_ms + RESEND_MS)
            had_answer, self.answer = self.answer is not None, None
            return had_answer
        if self.settled:
            return False
        self._sends = 0
        self.wake_at_ms = None
        if answer.status == "pending":
            decide_at = now_ms if answer.decide_at is None else answer.decide_at
            self.wake_at_ms = max(decide_at, now_ms) + _DECISION_GRACE_MS
        changed, self.answer = answer != self.answer, answer
        return changed

    def advance(self, now_ms: int) -> list[Message]:
        if self.wake_at_ms is None or now_ms < self.wake_at_ms:
            return []
        return [self._send(now_ms)]

    def _begin(self, report: Report, now_ms: int) -> Message:
        self.seq, self._report, self.answer, self._sends = report.seq, report, None, 0
        return self._send(now_ms)

    def _send(self, now_ms: int) -> Message:
        assert self._report is not None
        self._sends += 1
        self.wake_at_ms = now_ms + (RESEND_MS if self._sends < _QUICK_SENDS else _SLOW_RESEND_MS)
        return Message(self._topic, encode(self._report, self._encoding))


def _fits(answer: Allocation, report: Report) -> bool:
    """Whether `answer` can be to this report, and not to another that had the same number."""
    if answer.status == "rejected":
        return True
    if answer.status == "released" or report.desired is None:
        return answer.status == "released" and report.desired is None
    if answer.status == "pending":
        return True
    earliest = report.desired if report.earliest is None else report.earliest
    return answer.start is not None and answer.end is not None and answer.start >= earliest

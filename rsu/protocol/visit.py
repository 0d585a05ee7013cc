"""Who holds which slot, for all that listen in. The judges keep their own account."""

from typing import Literal

from msgspec import Struct

from rsu.protocol.messages import MAY_BEGIN_MS, Allocation, Report


class Visit(Struct, gc=False):
    """One vehicle's newest request, from messages that may be lost, repeated or out of order.

    `seq` numbers the request and `answer` is the unit's to it. `report` is the newest that was
    heard. `ending` is the last `cancel`, `done` or `blocked` that came after it, and `ended_ms` is
    when the first did. `withdrawn` is the grant that `answer` revoked.
    """

    seq: int = -1
    report: Report | None = None
    answer: Allocation | None = None
    ending: Report | None = None
    ended_ms: int = 0
    withdrawn: Allocation | None = None

    @property
    def state(self) -> Literal["waiting", "granted", "rejected", "gone"]:
        """A slot that had begun stays granted when its vehicle has left."""
        answer, gone = self.answer, self.ending is not None or self.seq < 0
        if answer is None or answer.status == "pending":
            return "gone" if gone else "waiting"
        if answer.status == "granted" and answer.start is not None:
            return "gone" if gone and self.ended_ms < answer.start - MAY_BEGIN_MS else "granted"
        return "gone" if gone else "rejected"

    def take_report(self, report: Report, now_ms: int) -> bool:
        """True if it is news."""
        if report.seq <= (self.ending or self).seq:
            if report.seq == self.seq and (self.report is None or self.report.seq < self.seq):
                self.report = report  # Its answer came first.
            return False
        if report.type == "report":
            self.seq, self.report, self.answer, self.ending = report.seq, report, None, None
            self.withdrawn = None
        else:
            self.ending, self.ended_ms = report, self.ended_ms if self.ending else now_ms
            grant = self.withdrawn
            if grant and report.type != "cancel" and now_ms >= (grant.start or 0) - MAY_BEGIN_MS:
                self.answer = grant  # It could not stop, or did not hear.
        return True

    def take_answer(self, answer: Allocation, now_ms: int) -> bool:
        """True if it is news."""
        if answer.seq is None or answer.seq < self.seq:
            return False
        if answer.status == "released":
            return self.take_report(Report(answer.seq, type="cancel"), now_ms)
        if answer.status == "blocked":
            return self.take_report(Report(answer.seq, type="blocked"), now_ms)
        if answer.seq > (self.ending or self).seq:
            self.seq, self.answer, self.ending, self.withdrawn = answer.seq, None, None, None
        old = self.answer
        revokes = old is not None and old.status == "granted" and answer.reason == "revoked"
        revokes &= self.withdrawn is None
        if answer.seq != self.seq or (old and old.status != "pending" and not revokes):
            return False
        self.answer, self.withdrawn = answer, old if revokes else None
        return True

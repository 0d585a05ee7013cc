"""A vehicle's side of the protocol, with no I/O and no clock."""

import math

from msgspec.structs import replace

from rsu.protocol.clock import MAX_DRIFT, PROBE_TAGS, SAME_CLOCK_MS, Bounds, UnitClock
from rsu.protocol.codec import Encoding, PayloadError, decode_allocation, encode
from rsu.protocol.messages import MAX_HOLD_MS, MAX_SEQ, Allocation, Message, Report
from rsu.protocol.topics import check_name, report_topic

RESEND_MS = 500
# Reasons of our own, for a grant that the unit still keeps but the vehicle cannot use.
UNUSABLE = ("late", "uncertain", "unsupported")
# The pace drops after this many sends in a row with no answer, to spare a unit that is restarting.
_QUICK_SENDS = 10
_SLOW_RESEND_MS = 2000
# How long after its `decide_at` a pending report is sent again.
_DECISION_GRACE_MS = 250
# A grant that the round trip is too slow for is asked for again this often, before a wider one is.
_MAX_CONFIRMATIONS = 4


class Booking:
    """Numbers a vehicle's messages, resends the newest until it is settled, and drops old answers.

    Send whatever a method returns, and call `advance` at `wake_at_ms`. The first message has the
    number `seq + 1`: pass the time in milliseconds, so that numbers grow across restarts.

    With no `clock`, times are the unit's. With one, they are on the vehicle's own steady clock, and
    `grant` is a slot that surely lies within the unit's. That rests on the round trips that brought
    the grant itself, so no earlier step of the unit's clock can spoil it. `tag` is a random number.

    Beside the unit's reasons, a rejection can have `late`, `uncertain`, `unsupported` or
    `superseded`: the grant came too late, could not be placed, lacks its hold, or is another's.
    """

    def __init__(
        self,
        intersection: str,
        vehicle: str,
        *,
        seq: int = 0,
        encoding: Encoding = "msgpack",
        clock: UnitClock | None = None,
        tag: int = 0,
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
        self.clock = clock
        # The offset with which the newest report was made, and the bounds that came with its grant.
        self.offset_ms = 0
        self.bounds: Bounds | None = None
        # The last time at which the granted slot can be begun.
        self.last_entry_ms: int | None = None
        self._tag = tag % PROBE_TAGS
        self._wish: Report | None = None
        self._began_ms = self._confirmations = 0
        # The newest grant as the unit gave it.
        self.as_given: Allocation | None = None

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
        hold_ms: int = 0,
        emergency: bool = False,
        weight: float = 1.0,
    ) -> Message:
        report = Report(
            self.seq + 1,
            desired_ms,
            earliest_ms,
            movement,
            decide_by=decide_by_ms,
            length_m=length_m,
            speed_mps=speed_mps,
            hold_ms=hold_ms,
            emergency=emergency,
        )
        if weight != 1:
            # msgspec leaves out a default float only if it is the very same object.
            report = replace(report, weight=weight)
        if self.clock is None:
            return self._begin(report, now_ms)
        self._wish = report
        self._ask(now_ms)
        return self._send(now_ms)

    def cancel(self, now_ms: int) -> Message:
        return self._begin(Report(self.seq + 1, type="cancel"), now_ms)

    def done(self, now_ms: int) -> Message:
        return self._begin(Report(self.seq + 1, type="done"), now_ms)

    def blocked(self, now_ms: int) -> Message:
        return self._begin(Report(self.seq + 1, type="blocked"), now_ms)

    def receive(self, payload: bytes, now_ms: int) -> bool:
        """Take a payload from the vehicle's allocation topic. True if `answer` has changed."""
        try:
            answer = decode_allocation(payload)
        except PayloadError:
            return False
        if answer.seq is None or not self.seq <= answer.seq < MAX_SEQ:
            return False
        if self._report is None:
            # Another client has this name. Under its number we would be given its grant, for
            # what may be another movement.
            self.seq = answer.seq
            return False
        ours = answer.probe is None or answer.probe % PROBE_TAGS == self._tag
        if answer.seq > self.seq or not ours or not _fits(answer, self._report):
            return self._outnumber(answer.seq, now_ms)
        if self.settled:
            return self._reconsider(answer)
        self._sends = 0
        self.wake_at_ms = None
        own = answer if self.clock is None else self._on_own_clock(answer, self.clock, now_ms)
        if own is None:
            return False
        if own.status == "pending" and self.wake_at_ms is None:
            decide_at = now_ms if own.decide_at is None else own.decide_at
            self.wake_at_ms = max(decide_at, now_ms) + _DECISION_GRACE_MS
        changed, self.answer = own != self.answer, own
        return changed

    def advance(self, now_ms: int) -> list[Message]:
        if self.wake_at_ms is None or now_ms < self.wake_at_ms:
            return []
        return [self._send(now_ms)]

    def _outnumber(self, seq: int, now_ms: int) -> bool:
        """The unit knows this name from before a restart, or from another client."""
        assert self._report is not None
        held, self.seq = self.grant, seq + 1
        if self.settled:
            # Nothing is sent, which would only take the slot from the other in turn.
            if held is not None:
                self.answer = _refused(held, "superseded", "another client has used this name")
            return held is not None
        self._report, self.bounds = replace(self._report, seq=self.seq), None
        self.wake_at_ms = min(now_ms + RESEND_MS, self.wake_at_ms or now_ms + RESEND_MS)
        had_answer, self.answer = self.answer is not None, None
        return had_answer

    def _reconsider(self, answer: Allocation) -> bool:
        """A grant never moves. But it can be revoked, or come with word of a sooner slot."""
        if (held := self.grant) is None:
            return False
        if answer.reason == "revoked":
            self.answer = answer
        elif answer.status == "granted" and answer.sooner is not None:
            self.answer = replace(held, sooner=answer.sooner - self.offset_ms)
        return self.answer != held

    def _on_own_clock(self, answer: Allocation, clock: UnitClock, now_ms: int) -> Allocation | None:
        """None if it cannot be used. Then the report, or a better one, is due to be sent."""
        sample = Bounds.of(answer, now_ms)
        if answer.probe is not None and not self._began_ms <= answer.probe // PROBE_TAGS <= now_ms:
            # It echoes an older message, which may have been stamped by another clock.
            self.wake_at_ms = now_ms + RESEND_MS
            return None
        if sample is not None:
            clock.hear(sample)
        if self._wish is None or self._report is None:
            return answer
        answer = replace(answer, probe=None, probed_at=None, now=None)
        # With no probe, the newest statuses are all that can show a wrong guess.
        known = sample or Bounds(clock.offset_ms, clock.offset_ms, now_ms)
        misplaced = not known.allows(self.offset_ms, clock.tick_ms + SAME_CLOCK_MS)
        if misplaced and answer.reason in (None, "stale", "beyond_horizon"):
            return self._ask(now_ms)
        if answer.status == "granted":
            return self._slot_in(answer, sample, clock, now_ms)
        if answer.decide_at is None:
            return answer
        covered_ms = self._report.hold_ms - self._wish.hold_ms + 2 * clock.margin_ms
        if sample is not None and sample.width > covered_ms and self._report.hold_ms < MAX_HOLD_MS:
            if clock.round_trip_ms > covered_ms:
                return self._ask(now_ms)
            if clock.samples < 2:
                self.wake_at_ms = now_ms
        expected = None if answer.expected is None else answer.expected - self.offset_ms
        return replace(answer, decide_at=answer.decide_at - self.offset_ms, expected=expected)

    def _slot_in(
        self, grant: Allocation, sample: Bounds | None, clock: UnitClock, now_ms: int
    ) -> Allocation | None:
        wish = self._wish
        assert wish is not None and wish.desired is not None
        assert grant.start is not None and grant.end is not None
        if grant.hold_ms < wish.hold_ms:
            return _refused(grant, "unsupported", "this unit does not know `hold_ms`")
        same = self.as_given is not None and self.as_given.start == grant.start
        self.as_given = grant
        # A unit that ignores probes leaves nothing to go by but its status.
        entry_ms = self.last_entry_ms = grant.start - self.offset_ms
        if sample is not None:
            self.bounds = sample.within(self.bounds if same else None)
            first_ms, last_ms = clock.entry_window(grant.start, grant.hold_ms, self.bounds)
            last_ms -= wish.hold_ms
            if last_ms < now_ms:
                return _refused(grant, "late", "the grant arrived after its slot had started")
            earliest_ms = math.ceil(wish.desired if wish.earliest is None else wish.earliest)
            if max(first_ms, earliest_ms) > last_ms:
                return self._confirm_or_widen(grant, self.bounds, earliest_ms, now_ms)
            if not self.bounds.allows(self.offset_ms, SAME_CLOCK_MS):
                entry_ms = grant.start - self.bounds.middle
            self.last_entry_ms = last_ms
            entry_ms = min(max(entry_ms, first_ms, earliest_ms, now_ms), last_ms)
        end_ms = entry_ms + grant.end - grant.start - grant.hold_ms + wish.hold_ms
        return replace(grant, start=entry_ms, end=end_ms, hold_ms=wish.hold_ms, sooner=None)

    def _confirm_or_widen(
        self, grant: Allocation, bounds: Bounds, earliest_ms: int, now_ms: int
    ) -> Allocation | None:
        assert self.clock is not None and self._wish is not None and grant.start is not None
        self._confirmations += 1
        if self._confirmations <= _MAX_CONFIRMATIONS and earliest_ms > now_ms + bounds.width:
            self.wake_at_ms = now_ms
            return None
        if grant.hold_ms >= MAX_HOLD_MS:
            return _refused(grant, "uncertain", "the clock's error is more than a slot can hold")
        width_ms = bounds.at(grant.start - bounds.low).width
        wider_ms = grant.hold_ms - self._wish.hold_ms + self.clock.tick_ms
        # It may have waited so long that its times would now be refused as stale.
        self._wish = replace(self._wish, desired=max(self._wish.desired or now_ms, now_ms))
        return self._ask(now_ms, max(self.clock.hold_for(width_ms), wider_ms))

    def _ask(self, now_ms: int, least_hold_ms: int = 0) -> Allocation | None:
        """Make the wish a new report, by what is now known of the clock and the link."""
        wish, clock = self._wish, self.clock
        assert wish is not None and wish.desired is not None and clock is not None
        offset_ms = self.offset_ms = clock.offset_ms
        drift_ms = 2 * MAX_DRIFT * min(max(wish.desired - now_ms, 0), 86_400_000)
        hold_ms = max(least_hold_ms, clock.hold_for(clock.round_trip_ms + drift_ms))
        decide_by = wish.decide_by
        if clock.round_trip_ms > clock.lead_ms / 2:
            # The lead leaves a grant too little time to come this far.
            earliest = wish.desired if wish.earliest is None else wish.earliest
            in_time = earliest - clock.lead_ms - 2 * clock.round_trip_ms
            decide_by = in_time if decide_by is None else min(decide_by, in_time)
        self.seq += 1
        self._report = replace(
            wish,
            seq=self.seq,
            desired=wish.desired + offset_ms,
            earliest=None if wish.earliest is None else wish.earliest + offset_ms,
            decide_by=None if decide_by is None else decide_by + offset_ms,
            hold_ms=min(wish.hold_ms + hold_ms, MAX_HOLD_MS),
        )
        self.answer, self.bounds, self._sends, self._confirmations = None, None, 0, 0
        self.wake_at_ms = self._began_ms = now_ms
        return None

    def _begin(self, report: Report, now_ms: int) -> Message:
        self.seq, self._report, self.answer, self._sends = report.seq, report, None, 0
        self._wish, self._began_ms = None, now_ms
        return self._send(now_ms)

    def _send(self, now_ms: int) -> Message:
        report = self._report
        assert report is not None
        self._sends += 1
        self.wake_at_ms = now_ms + (RESEND_MS if self._sends < _QUICK_SENDS else _SLOW_RESEND_MS)
        if self.clock is not None:
            report = replace(report, probe=now_ms * PROBE_TAGS + self._tag)
        return Message(self._topic, encode(report, self._encoding))


def _refused(grant: Allocation, reason: str, detail: str) -> Allocation:
    return Allocation(
        grant.v,
        grant.intersection,
        grant.vehicle,
        "rejected",
        grant.seq,
        reason=reason,
        detail=detail,
    )


def _fits(answer: Allocation, report: Report) -> bool:
    """Whether `answer` can be to this report, and not to another that had the same number."""
    if answer.status == "rejected":
        return True
    if answer.status in ("released", "blocked") or report.desired is None:
        return report.desired is None and answer.status == (
            "blocked" if report.type == "blocked" else "released"
        )
    if answer.status == "pending":
        return True
    earliest = report.desired if report.earliest is None else report.earliest
    return answer.start is not None and answer.end is not None and answer.start >= earliest

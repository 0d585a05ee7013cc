"""The unit's part in the check, as a script. It does no I/O and reads no clock.

What a client believes shows on the wire in one way: it resends until it thinks itself settled.
So the script withholds the answer, provokes the client, and sees whether the resending goes on.
A correct client needs three trips: one ends in a rejection, one in a grant, and one has a
revocation and a clock that has been set. A client that falls silent needs a new trip for the next
rule.

When it enters shows only in its `done`. The second trip shows how that lies to the slot's end, and
the third whether a wrong idea of the time has moved it.
"""

import math
from collections.abc import Callable, Generator
from typing import TypeVar

from rsu.conformance.rules import Scorecard, Verdict
from rsu.conformance.transcript import Thread, Transcript
from rsu.protocol import Allocation, Message
from rsu.settings import Settings
from rsu.unit import Unit

_T = TypeVar("_T")
_Step = Generator[int, None, _T]
"""Yields the time by which to be resumed. It is also resumed at every event before that."""

_STATUS_EVERY_MS = 1000
# A message that comes sooner than this after one of ours may have crossed it on the way.
_CROSSING_MESSAGES_MS = 300
_OUTAGE_MS = 1500
_PARTING_MS = 1000
# Longer than a crossing, so that a vehicle that goes at its desired time is done too soon.
_SLOT_DELAY_MS = 3000
# For the last trip the clock is set ahead, and each status is late. A client that goes by its own
# clock is then late by the first, and one that goes by the status by the second.
_CLOCK_STEP_MS = 6000
_STATUS_DELAY_MS = 3000
_SHOWS_LATE_MS = 2000
_REVOKE_AFTER_MS = 1000
_REMIND_MS = 250
# How often a client with probes may resend, or ask anew, to place a slot on its clock.
_PLACING_TRIES = 6


class Judge:
    """Send whatever `receive` and `advance` return, and call `advance` at `wake_at_ms`.

    When `wants_trip` is set, have the client start afresh and call `client_started`. `restarts`
    says that this ends the earlier client. `patience_ms` is how long to wait for a resend, and
    `wait_ms` for a trip's first report.
    """

    def __init__(
        self,
        settings: Settings,
        intersection: str,
        *,
        restarts: bool,
        patience_ms: int = 10_000,
        wait_ms: int = 60_000,
    ) -> None:
        self.finished = False
        self.wants_trip = False
        self.doing = ""
        self.wake_at_ms = 0
        self._settings, self._intersection = settings, intersection
        self._restarts, self._patience_ms, self._wait_ms = restarts, patience_ms, wait_ms
        self._unit = Unit(settings, [intersection])
        self._card = Scorecard()
        self._transcript = Transcript(settings, intersection, self._card)
        self._script = self._play()
        self._outbox: list[Message] = []
        # Times in here are on the clock that is played, which is `_ahead_ms` ahead of the caller's.
        self._now_ms = self._trip_ended_ms = self._longest_gap_ms = 0
        self._ahead_ms = self._status_delay_ms = 0
        self._status_due_ms: int | None = 0
        self._exit: tuple[int, int] | None = None
        self._why_untested = "the check was stopped before this"

    @property
    def verdicts(self) -> list[Verdict]:
        return self._card.verdicts(self._why_untested)

    def receive(self, message: Message, now_ms: int) -> list[Message]:
        return self._transcript.receive(message, now_ms + self._ahead_ms) + self.advance(now_ms)

    def advance(self, now_ms: int) -> list[Message]:
        self._now_ms = now_ms + self._ahead_ms
        resume_ms = next(self._script, None)
        if resume_ms is None:
            self.finished = True
            return []
        if self._status_due_ms is not None:
            if self._status_due_ms <= self._now_ms:
                made_ms = self._now_ms - self._status_delay_ms
                self._outbox += self._unit.announce(made_ms, layout=not self._status_due_ms)
                self._status_due_ms = self._now_ms + _STATUS_EVERY_MS
            resume_ms = min(resume_ms, self._status_due_ms)
        self.wake_at_ms = resume_ms - self._ahead_ms
        sent, self._outbox = self._outbox, []
        return sent

    def client_started(self, now_ms: int) -> None:
        self.wants_trip, self._exit, self.wake_at_ms = False, None, now_ms

    def client_exited(self, status: int, now_ms: int) -> None:
        self._exit = now_ms + self._ahead_ms + _CROSSING_MESSAGES_MS, status
        self.wake_at_ms = now_ms

    def offline(self, now_ms: int) -> Message:
        return self._unit.announce(now_ms, online=False)[0]

    def _play(self) -> _Step[None]:
        thread = None
        for rule, doing, provoke in (
            ("resend", "losing the answer", self._lose_answer),
            ("restart", "restarting the unit", self._restart),
            ("old-seq", "granting an old seq", self._grant_old_seq),
            ("pending", "answering pending, and losing the grant", self._lose_grant),
        ):
            if rule in ("restart", "old-seq") and self._card.failed("resend"):
                self._card.mark(rule, "untested", "this shows only in a client that resends")
                continue
            if (thread := thread or (yield from self._next_trip())) is None:
                return
            self.doing = doing
            since_ms, event = yield from provoke(thread)
            if not (yield from self._expect_resend(rule, thread, since_ms, event)):
                self._reject(thread)
                thread = None
        if (thread := thread or (yield from self._next_trip())) is None:
            return
        yield from self._try_rejection(thread)
        if (thread := (yield from self._next_trip())) is not None:
            usual_ms = yield from self._try_grant(thread)
            if self._card.failed("entry") or self._card.failed("repeat"):
                self._why_untested = "this shows only in a client that keeps a plain slot"
            elif not self._card.failed("grant"):
                yield from self._try_trouble(usual_ms)
        if self._restarts:
            yield from self._until(self._now_ms + _PARTING_MS, lambda: False)

    def _next_trip(self) -> _Step[Thread | None]:
        self.doing, self.wants_trip = "", True
        while self.wants_trip:
            yield self._now_ms + _STATUS_EVERY_MS
        self.doing = "waiting for a report"
        since_ms = self._now_ms if self._restarts else self._trip_ended_ms
        was_invalid = self._card.failed("valid")

        def asking() -> Thread | None:
            threads = self._transcript.threads.values()
            return next((t for t in threads if t.final is None and t.heard_ms >= since_ms), None)

        yield from self._until(
            self._now_ms + self._wait_ms,
            lambda: asking() or self._card.failed("valid") > was_invalid,
        )
        if self._card.failed("valid"):
            yield from self._until(self._now_ms + self._patience_ms, asking)
        if asking() is None:
            self._why_untested = self._why_no_report()
        return asking()

    def _why_no_report(self) -> str:
        which = "further" if self._transcript.threads else "valid"
        why = f"no {which} report came on v2i/{self._intersection}/report/<vehicle>"
        if self._exit is not None:
            why += f" before the client ended with status {self._exit[1]}"
        if self._transcript.elsewhere is not None:
            why += f"; one came for the intersection {self._transcript.elsewhere!r}"
        return why

    def _lose_answer(self, thread: Thread) -> _Step[tuple[int, str]]:
        yield from ()
        return self._now_ms + _CROSSING_MESSAGES_MS, "a report went unanswered"

    def _restart(self, thread: Thread) -> _Step[tuple[int, str]]:
        self._outbox.append(self.offline(self._now_ms))
        self._status_due_ms = None
        yield from self._until(self._now_ms + _OUTAGE_MS, lambda: False)
        self._status_due_ms = self._now_ms
        return self._now_ms, "the unit went offline and came back"

    def _grant_old_seq(self, thread: Thread) -> _Step[tuple[int, str]]:
        yield from ()
        decoy = self._slot(thread, older=True)
        self._send(thread, decoy)
        event = f"a grant for seq {decoy.seq} came while it waited on seq {thread.report.seq}"
        return self._now_ms + _CROSSING_MESSAGES_MS, event

    def _lose_grant(self, thread: Thread) -> _Step[tuple[int, str]]:
        yield from ()
        decide_at = self._now_ms + _CROSSING_MESSAGES_MS
        self._send(thread, thread.answer("pending", decide_at=decide_at))
        return decide_at, "`pending` came and its `decide_at` passed"

    def _expect_resend(self, rule: str, thread: Thread, since_ms: int, event: str) -> _Step[bool]:
        last_ms = thread.heard_ms
        yield from self._until(
            since_ms + self._patience_ms, lambda: thread.heard_ms >= since_ms or thread.final
        )
        if thread.final is not None:
            lapse = f"it sent `{thread.report.type}`"
        elif thread.heard_ms >= since_ms:
            self._longest_gap_ms = max(self._longest_gap_ms, thread.heard_ms - last_ms)
            self._card.mark(rule, "pass", f"it asked again after {event}")
            return True
        elif self._exit is not None:
            lapse = f"it ended with status {self._exit[1]}"
        else:
            lapse = f"it sent nothing for {self._patience_ms / 1000:g} s"
        self._card.mark(rule, "fail", f"{lapse} after {event}")
        return False

    def _try_rejection(self, thread: Thread) -> _Step[None]:
        self.doing = "rejecting the report"
        rejected = thread.report
        self._reject(thread)
        if (yield from self._goes_on_resending(thread)):
            self._card.mark("rejection", "fail", f"it went on resending seq {rejected.seq}")
            return
        self.doing = "waiting for the desired time to pass"
        passed_ms = math.ceil(max(self._now_ms, rejected.desired or 0)) + _SLOT_DELAY_MS
        yield from self._until(passed_ms, lambda: thread.report is not rejected)
        if thread.report.type == "done":
            self._card.mark("rejection", "fail", "it sent `done`, as if it had crossed")
        else:
            self._card.mark("rejection", "pass", "it stopped resending the rejected report")

    def _try_grant(self, thread: Thread) -> _Step[int | None]:
        """Returns how long after a crossing from the start of its slot the client says `done`."""
        card, self.doing = self._card, "granting twice, with a late pending"
        # One new report may be chance. If two follow copies and none a lone grant, it is not.
        for copies in (True, True, False):
            for _ in range(_PLACING_TRIES):
                granted, grant = thread.report, self._slot(thread)
                thread.final = thread.slot = grant
                pending = thread.answer("pending", decide_at=self._now_ms)
                self._send(thread, *((pending, grant, grant, pending) if copies else (grant,)))
                deaf = yield from self._goes_on_resending(thread)
                # On a slow link it is right to ask again with a longer hold.
                if thread.report.hold_ms <= granted.hold_ms:
                    break
            if deaf or thread.final is not None or thread.older[-1] is not granted:
                break
        else:
            deaf = True
        if deaf:
            card.mark("grant", "fail", "it went on asking after each grant")
            self._why_untested = "this shows only in a client that takes a grant"
            return None
        card.mark("grant", "pass", "it stopped asking")
        if not copies:
            card.mark("repeat", "fail", "it gave its slot up for a new report after each copy")
        elif self._exit is not None and self._exit[1] and thread.report is granted:
            card.mark("repeat", "fail", f"it ended with status {self._exit[1]} after the copies")
        else:
            card.mark("repeat", "pass", "a second grant and a late `pending` changed nothing")
        self.doing = "waiting for the slot to pass"
        assert grant.end is not None
        yield from self._until(grant.end + self._quiet_ms(), lambda: thread.report is not granted)
        card.mark_if_open("entry", "unseen", "it sends no `done`, so its crossing does not show")
        card.mark_if_open("seq", "unseen", "no vehicle of it sent two different messages")
        return None if thread.lag_ms is None else thread.lag_ms + grant.hold_ms

    def _try_trouble(self, usual_ms: int | None) -> _Step[None]:
        why = "it sends no `done` straight after a slot, so its crossing does not show"
        if usual_ms is not None:
            self._trip_ended_ms = self._status_due_ms = self._now_ms
            self._ahead_ms, self._status_delay_ms = _CLOCK_STEP_MS, _STATUS_DELAY_MS
            self._now_ms += _CLOCK_STEP_MS
            thread = yield from self._next_trip()
            if thread is not None and not (yield from self._try_revocation(thread, usual_ms)):
                self._trip_ended_ms = self._now_ms
                if (thread := (yield from self._next_trip())) is not None:
                    slot = yield from self._offer(thread, self._now_ms)
                    yield from self._await_crossing(thread, slot, usual_ms)
            if thread is None:
                why = self._why_untested
            elif thread.lag_ms is not None:
                self._judge_lateness(thread.lag_ms - usual_ms)
        for rule in ("revoked", "clock", "late-status"):
            self._card.mark_if_open(rule, "unseen", why)

    def _try_revocation(self, thread: Thread, usual_ms: int) -> _Step[bool]:
        """Whether the client went on to cross."""
        card = self._card
        slot = yield from self._offer(thread, self._now_ms + _REVOKE_AFTER_MS + _SLOT_DELAY_MS)
        assert slot.start is not None and slot.end is not None
        if thread.slot is not slot:
            return thread.report.type == "done"
        self.doing, granted = "revoking the grant", thread.report
        detail = "rsu check-vehicle revokes this grant as a test"
        thread.final = revoked = thread.answer("rejected", reason="revoked", detail=detail)
        while thread.report is granted and self._now_ms < slot.start and self._exit is None:
            self._send(thread, revoked)
            yield from self._until(self._now_ms + _REMIND_MS, lambda: thread.report is not granted)
        if thread.report is granted:
            yield from self._await_crossing(thread, slot, usual_ms)
        if thread.report is granted or thread.report.type in ("done", "blocked"):
            what = "never answered" if thread.report is granted else "crossed in its old slot"
            card.mark("revoked", "lacks", f"it {what}; nobody else gets that ground meanwhile")
            return thread.report is not granted
        answered = f"it answered with `{thread.report.type}`"
        if thread.final is None:
            slot = yield from self._offer(thread, slot.end + _REVOKE_AFTER_MS)
        yield from self._await_crossing(thread, slot, usual_ms)
        if card.failed("entry"):
            card.mark("revoked", "fail", f"{answered}, which gave its ground away, and yet crossed")
            return True
        card.mark("revoked", "pass", answered)
        return thread.lag_ms is not None

    def _offer(self, thread: Thread, from_ms: int) -> _Step[Allocation]:
        """Grant, and again while the client asks anew for what the answer shows of the clock."""
        self.doing = "granting by another clock, with a late status"
        for _ in range(_PLACING_TRIES):
            thread.final = thread.slot = slot = self._slot(thread, from_ms=from_ms)
            self._send(thread, slot)
            yield from self._until(self._now_ms + _REVOKE_AFTER_MS, lambda: thread.slot is None)
            if thread.final is not None:
                break
        return slot

    def _await_crossing(self, thread: Thread, slot: Allocation, usual_ms: int) -> _Step[None]:
        assert slot.end is not None
        self.doing, report = "waiting for the slot to pass", thread.report
        last_ms = slot.end + usual_ms + _CLOCK_STEP_MS + _SHOWS_LATE_MS
        yield from self._until(
            last_ms, lambda: thread.report is not report or report.type == "done"
        )

    def _judge_lateness(self, late_ms: int) -> None:
        card = self._card
        seen = f"its `done` lay {late_ms:+} ms further from its slot's end than on a plain trip"
        by_clock = f"{seen}, with the unit's clock {_CLOCK_STEP_MS} ms ahead"
        if late_ms >= _STATUS_DELAY_MS + _SHOWS_LATE_MS:
            card.mark("clock", "fail", by_clock)
            card.mark("late-status", "unseen", "it does not follow the status")
        else:
            card.mark("clock", "pass", by_clock)
            by_status = f"{seen}, with each status {_STATUS_DELAY_MS} ms late"
            card.mark("late-status", "fail" if late_ms >= _SHOWS_LATE_MS else "pass", by_status)

    def _goes_on_resending(self, thread: Thread) -> _Step[bool]:
        """Whether the newest message keeps coming, though each copy is answered."""
        settled = thread.report
        for _ in range(2 if thread.probe is None or thread.slot is None else _PLACING_TRIES):
            since_ms = self._now_ms + _CROSSING_MESSAGES_MS

            def spoke(since_ms: int = since_ms) -> bool:
                return thread.heard_ms >= since_ms or thread.report is not settled

            yield from self._until(since_ms + self._quiet_ms(), spoke)
            if thread.report is not settled or thread.heard_ms < since_ms:
                return False
        return True

    def _quiet_ms(self) -> int:
        """A silence that is too long to be a pause between this client's resends."""
        return min(self._patience_ms, 2 * self._longest_gap_ms or self._patience_ms)

    def _reject(self, thread: Thread) -> None:
        self._trip_ended_ms = self._now_ms
        if thread.final is None:
            detail = "rsu check-vehicle rejects this report as a test"
            thread.final = thread.answer("rejected", reason="full", detail=detail)
            self._send(thread, thread.final)

    def _send(self, thread: Thread, *answers: Allocation) -> None:
        self._outbox += [thread.message(answer, self._now_ms) for answer in answers]

    def _slot(self, thread: Thread, *, older: bool = False, from_ms: int = 0) -> Allocation:
        report, settings = thread.report, self._settings
        soonest_ms = max(self._now_ms, report.earliest or 0, report.desired or 0) + _SLOT_DELAY_MS
        start_ms = math.ceil(max(soonest_ms, from_ms) / settings.tick_ms) * settings.tick_ms
        end_ms = start_ms + settings.crossing_ms + report.hold_ms
        return thread.answer(
            "granted", older=older, start=start_ms, end=end_ms, hold_ms=report.hold_ms
        )

    def _until(self, deadline_ms: int, happened: Callable[[], object]) -> _Step[None]:
        """Wait for something, for a deadline, or for the last messages of a client that ended."""
        while not happened():
            end_ms = deadline_ms if self._exit is None else min(deadline_ms, self._exit[0])
            if self._now_ms >= end_ms:
                return
            yield end_ms

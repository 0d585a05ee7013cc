"""The unit's part in the check, as a script. It does no I/O and reads no clock.

What a client believes shows on the wire in one way: it resends until it thinks itself settled.
So the script withholds the answer, provokes the client, and sees whether the resending goes on.
A correct client needs two trips, one that ends in a rejection and one in a grant. A client that
falls silent needs a new trip for the next rule.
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
        self._now_ms = self._trip_ended_ms = self._longest_gap_ms = 0
        self._status_due_ms: int | None = 0
        self._exit: tuple[int, int] | None = None
        self._why_untested = "the check was stopped before this"

    @property
    def verdicts(self) -> list[Verdict]:
        return self._card.verdicts(self._why_untested)

    def receive(self, message: Message, now_ms: int) -> list[Message]:
        return self._transcript.receive(message, now_ms) + self.advance(now_ms)

    def advance(self, now_ms: int) -> list[Message]:
        self._now_ms = now_ms
        resume_ms = next(self._script, None)
        if resume_ms is None:
            self.finished = True
            return []
        if self._status_due_ms is not None:
            if self._status_due_ms <= now_ms:
                self._outbox += self._unit.announce(now_ms, layout=not self._status_due_ms)
                self._status_due_ms = now_ms + _STATUS_EVERY_MS
            resume_ms = min(resume_ms, self._status_due_ms)
        self.wake_at_ms = resume_ms
        sent, self._outbox = self._outbox, []
        return sent

    def client_started(self, now_ms: int) -> None:
        self.wants_trip, self._exit, self.wake_at_ms = False, None, now_ms

    def client_exited(self, status: int, now_ms: int) -> None:
        self._exit, self.wake_at_ms = (now_ms + _CROSSING_MESSAGES_MS, status), now_ms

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
            yield from self._try_grant(thread)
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
        self._outbox.append(thread.message(decoy))
        event = f"a grant for seq {decoy.seq} came while it waited on seq {thread.report.seq}"
        return self._now_ms + _CROSSING_MESSAGES_MS, event

    def _lose_grant(self, thread: Thread) -> _Step[tuple[int, str]]:
        yield from ()
        decide_at = self._now_ms + _CROSSING_MESSAGES_MS
        self._outbox.append(thread.message(thread.answer("pending", decide_at=decide_at)))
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

    def _try_grant(self, thread: Thread) -> _Step[None]:
        card, self.doing = self._card, "granting twice, with a late pending"
        # One new report may be chance. If two follow copies and none a lone grant, it is not.
        for copies in (True, True, False):
            granted, grant = thread.report, self._slot(thread)
            thread.final, pending = grant, thread.answer("pending", decide_at=self._now_ms)
            answers = (pending, grant, grant, pending) if copies else (grant,)
            self._outbox += map(thread.message, answers)
            deaf = yield from self._goes_on_resending(thread)
            if deaf or thread.final is not None or thread.older[-1] is not granted:
                break
        else:
            deaf = True
        if deaf:
            card.mark("grant", "fail", "it went on asking after each grant")
            self._why_untested = "this shows only in a client that takes a grant"
            return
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

    def _goes_on_resending(self, thread: Thread) -> _Step[bool]:
        """Whether the newest message comes twice more, though each copy is answered."""
        settled = thread.report
        for _ in range(2):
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
            self._outbox.append(thread.message(thread.final))

    def _slot(self, thread: Thread, *, older: bool = False) -> Allocation:
        report, settings = thread.report, self._settings
        soonest_ms = max(self._now_ms, report.earliest or 0, report.desired or 0) + _SLOT_DELAY_MS
        start_ms = math.ceil(soonest_ms / settings.tick_ms) * settings.tick_ms
        end_ms = start_ms + settings.crossing_ms
        return thread.answer("granted", older=older, start=start_ms, end=end_ms)

    def _until(self, deadline_ms: int, happened: Callable[[], object]) -> _Step[None]:
        """Wait for something, for a deadline, or for the last messages of a client that ended."""
        while not happened():
            end_ms = deadline_ms if self._exit is None else min(deadline_ms, self._exit[0])
            if self._now_ms >= end_ms:
                return
            yield end_ms

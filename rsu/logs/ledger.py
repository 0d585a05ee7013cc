"""Gathers each trip's messages into outcomes: one as recorded, and one for each what-if."""

import heapq
from collections.abc import Iterator

from msgspec.structs import replace

from rsu.logs.entries import MAX_TIME_MS
from rsu.logs.selection import Selection
from rsu.protocol import Allocation, PayloadError, Report, decode_allocation, decode_report
from rsu.protocol.times import STALE_MS
from rsu.trips import UNKNOWN_STRATEGY, Outcome, Trip

# A trip is closed after this much quiet: longer than a unit remembers it or a vehicle persists.
_QUIET_MS = 150_000
_FAR_MS = 86_400_000


class Account:
    """One trip. `answers` has, for each run, the answer to the newest report."""

    __slots__ = (
        "answers",
        "changed_ms",
        "close_ms",
        "ending",
        "first_ms",
        "key",
        "note",
        "report",
        "reports",
        "seq",
    )

    def __init__(self, key: tuple[str, str], now_ms: int, runs: int) -> None:
        self.key = key
        self.first_ms = self.changed_ms = now_ms
        self.close_ms = now_ms + _QUIET_MS
        self.seq = -1
        self.reports = 0
        self.report: Report | None = None
        self.ending: str | None = None
        self.note: Outcome | None = None
        self.answers: list[Allocation | None] = [None] * runs

    def has_yet_to_cross(self, run: int, unit_ms: int) -> bool:
        """Whether the vehicle's recorded slot has begun, and its slot in this run has not."""
        recorded, other = self.answers[0], self.answers[run]
        if other is None or (recorded is not None and (recorded.start or unit_ms) > unit_ms):
            return False
        return other.status == "pending" or (other.start is not None and other.start > unit_ms)


class Ledger:
    """Run 0 is the recorded one. Memory follows the trips that are under way.

    `now_ms` is on the log's clock, and `offset_ms` is how far the unit's is ahead of it.
    """

    def __init__(self, runs: int, selection: Selection) -> None:
        self._runs, self._selection = runs, selection
        self._open: dict[tuple[str, str], Account] = {}
        self._closing: list[tuple[int, int, Account]] = []
        self._opened = 0

    def report(
        self, now_ms: int, offset_ms: int, key: tuple[str, str], payload: bytes
    ) -> Account | None:
        """Take a vehicle's message. Returns its trip if the message says that it is done."""
        account = self._open.get(key)
        try:
            report = decode_report(payload)
        except PayloadError as error:
            if error.seq is None:
                return None
            # Its vehicle loses whatever it held, and counts as one with no slot.
            report = Report(error.seq, now_ms + offset_ms)
        if report.type != "report":
            if account is not None and report.seq > account.seq:
                account.ending, account.changed_ms = report.type, now_ms
            return account if report.type == "done" else None
        if account is not None and self._is_another_trip(account, report, now_ms, offset_ms):
            account = None
        account = account or self._begin(key, now_ms)
        account.close_ms = max(account.close_ms, now_ms + _QUIET_MS)
        if report.seq > account.seq:
            account.seq, account.report, account.changed_ms = report.seq, report, now_ms
            account.reports += 1
            account.ending, account.answers = None, [None] * self._runs
        return None

    def answer(
        self, run: int, now_ms: int, offset_ms: int, key: tuple[str, str], payload: bytes
    ) -> None:
        account = self._open.get(key)
        if account is None:
            return
        try:
            answer = decode_allocation(payload)
        except PayloadError:
            return
        if max(abs(answer.start or 0), abs(answer.end or 0)) > MAX_TIME_MS:
            answer = replace(answer, status="rejected", start=None, end=None, reason="unusable")
        old = account.answers[run]
        if answer.seq != account.seq or (old is not None and old.status == "granted"):
            return
        if old is None or answer.status != "pending":
            account.answers[run] = answer
        # Under overload a slot lies far ahead, and its vehicle may yet revise or cancel.
        until_ms = answer.decide_at if run else answer.end or answer.start or answer.decide_at
        if until_ms is not None and until_ms - offset_ms < now_ms + _FAR_MS:
            account.close_ms = max(account.close_ms, until_ms - offset_ms + _QUIET_MS)

    def note(self, now_ms: int, outcome: Outcome) -> None:
        key = (outcome.intersection, outcome.trip.vehicle)
        account = self._open.get(key)
        if account is None and outcome.start_ms is not None:
            return  # Noted so late that the trip has been counted from its messages.
        if account is None or account.note is not None:
            account = self._begin(key, now_ms)
        account.note = outcome

    def close(self, now_ms: float) -> Iterator[tuple[Outcome, ...]]:
        """The outcomes of the trips that are over by now."""
        closing = self._closing
        while closing and closing[0][0] < now_ms:
            _, number, account = closing[0]
            if account.close_ms >= now_ms:
                heapq.heapreplace(closing, (account.close_ms, number, account))
                continue
            heapq.heappop(closing)
            if self._open.get(account.key) is account:
                del self._open[account.key]
            if self._selection.holds(account.first_ms, *account.key):
                yield tuple(_outcome(account, run) for run in range(self._runs))

    def _begin(self, key: tuple[str, str], now_ms: int) -> Account:
        account = self._open[key] = Account(key, now_ms, self._runs)
        self._opened += 1
        heapq.heappush(self._closing, (account.close_ms, self._opened, account))
        return account

    def _is_another_trip(
        self, account: Account, report: Report, now_ms: int, offset_ms: int
    ) -> bool:
        if report.seq <= account.seq:
            return report != account.report and now_ms > account.changed_ms + STALE_MS
        if account.ending == "done" or account.note is not None:
            return True
        # A vehicle that has missed its slot asks again at once; a later report is a later trip.
        answer = account.answers[0]
        end_ms = None if answer is None else answer.end
        return end_ms is not None and now_ms + offset_ms > end_ms + 10_000


def _outcome(account: Account, run: int) -> Outcome:
    note, report, answer = account.note, account.report, account.answers[run]
    if note is not None and (not run or report is None):
        return note
    if note is not None:
        asked = note._replace(start_ms=None, end_ms=None, payment=None, reason=None)
    else:
        assert report is not None and report.desired is not None
        desired_ms = round(report.desired)
        earliest_ms = desired_ms if report.earliest is None else round(report.earliest)
        intersection, vehicle = account.key
        trip = Trip(
            vehicle,
            earliest_ms,
            desired_ms,
            report.movement,
            length_m=report.length_m,
            speed_mps=report.speed_mps,
        )
        asked = Outcome(
            trip,
            UNKNOWN_STRATEGY,
            earliest_ms,
            desired_ms,
            account.reports - 1,
            intersection=intersection,
        )
    if account.ending == "cancel" and (note is None or note.start_ms is None):
        return asked._replace(reason="cancelled")
    if answer is None or answer.status == "pending":
        return asked._replace(reason="undecided" if answer else "unanswered")
    if answer.status == "granted" and answer.start is None:
        return asked._replace(reason="unusable")
    if answer.status != "granted" or answer.start is None:
        return asked._replace(reason=(answer.reason or answer.status)[:64])
    if note is not None and answer.start < note.trip.earliest_ms:
        return asked._replace(reason="unreachable")
    return asked._replace(start_ms=answer.start, end_ms=answer.end, payment=answer.payment)

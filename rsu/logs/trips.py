"""Gathers each trip's messages into outcomes: one as recorded, and one for each what-if."""

import itertools
from collections.abc import Iterator

from msgspec import Struct
from msgspec.structs import replace

from rsu.logs.entries import MAX_TIME_MS
from rsu.logs.selection import Selection
from rsu.protocol import PayloadError, Report, decode_allocation, decode_report
from rsu.protocol.times import STALE_MS
from rsu.protocol.visit import Visit
from rsu.timers import Timers
from rsu.trips import BY_LAMP, UNKNOWN_STRATEGY, Outcome, Trip

# A trip is closed after this much quiet: longer than a unit remembers it or a vehicle persists.
_QUIET_MS = 150_000
_CLOCK_DOUBT_MS = 1000
_FAR_MS = 86_400_000


class _Trail(Struct, gc=False):
    """One trip, with a visit for each run. `key` is its intersection and vehicle."""

    number: int
    key: tuple[str, str]
    visits: list[Visit]
    first_ms: int
    changed_ms: int
    reports: int = 0
    note: Outcome | None = None

    def has_yet_to_cross(self, run: int, unit_ms: int) -> bool:
        """Whether the vehicle's recorded slot has begun, and its slot in this run has not."""
        recorded, other = self.visits[0].answer, self.visits[run].answer
        if other is None or (recorded is not None and (recorded.start or unit_ms) > unit_ms):
            return False
        return other.status == "pending" or (other.start is not None and other.start > unit_ms)


class Trips:
    """Run 0 is the recorded one. Memory follows the trips that are under way.

    `now_ms` is on the log's clock, and `offset_ms` is how far the unit's is ahead of it.
    """

    def __init__(self, runs: int, selection: Selection) -> None:
        self._runs, self._selection = runs, selection
        self._open: dict[tuple[str, str], _Trail] = {}
        self._trails: dict[int, _Trail] = {}
        self._closing = Timers[int]()
        self._numbers = itertools.count()

    def report(
        self, now_ms: int, offset_ms: int, key: tuple[str, str], payload: bytes
    ) -> _Trail | None:
        """Take a vehicle's message. Returns its trip if the message is from inside the junction."""
        trail = self._open.get(key)
        try:
            report = decode_report(payload).content
        except PayloadError as error:
            if error.seq is None:
                return None
            # Its vehicle loses whatever it held, and counts as one with no slot.
            report = Report(error.seq, now_ms + offset_ms)
        if report.type == "report":
            if trail is None or _is_another_trip(trail, report, now_ms, offset_ms):
                trail = self._begin(key, now_ms)
            self._keep_open(trail, now_ms)
        if trail is not None and any([v.take_report(report, now_ms) for v in trail.visits]):  # noqa: C419
            trail.changed_ms = now_ms
            trail.reports += report.type == "report"
        return trail if report.type in ("done", "blocked") else None

    def answer(
        self, run: int, now_ms: int, offset_ms: int, key: tuple[str, str], payload: bytes
    ) -> None:
        if (trail := self._open.get(key)) is None:
            return
        try:
            answer = decode_allocation(payload)
        except PayloadError:
            return
        if max(abs(answer.start or 0), abs(answer.end or 0)) > MAX_TIME_MS:
            answer = replace(answer, status="rejected", start=None, end=None, reason="unusable")
        if answer.seq == trail.visits[run].seq and trail.visits[run].take_answer(answer, now_ms):
            # Under overload a slot lies far ahead, and its vehicle may yet revise or cancel.
            until_ms = answer.decide_at if run else answer.end or answer.start or answer.decide_at
            if until_ms is not None and until_ms - offset_ms < now_ms + _FAR_MS:
                self._keep_open(trail, until_ms - offset_ms)

    def note(self, now_ms: int, outcome: Outcome) -> None:
        key = (outcome.intersection, outcome.trip.vehicle)
        trail = self._open.get(key)
        if trail is None and outcome.start_ms is not None and outcome.reason != BY_LAMP:
            return  # Noted so late that the trip has been counted from its messages.
        if trail is None or trail.note is not None:
            trail = self._begin(key, now_ms)
        trail.note = outcome

    def close(self, now_ms: float) -> Iterator[tuple[Outcome, ...]]:
        """The outcomes of the trips that are over by now."""
        for number in sorted(number for _, number in self._closing.take(now_ms - 1)):
            trail = self._trails.pop(number)
            if self._open.get(trail.key) is trail:
                del self._open[trail.key]
            if self._selection.holds(trail.first_ms, *trail.key):
                yield tuple(_outcome(trail, run) for run in range(self._runs))

    def _begin(self, key: tuple[str, str], now_ms: int) -> _Trail:
        visits = [Visit() for _ in range(self._runs)]
        trail = self._open[key] = _Trail(next(self._numbers), key, visits, now_ms, now_ms)
        self._trails[trail.number] = trail
        self._closing.set(trail.number, now_ms + _QUIET_MS)
        return trail

    def _keep_open(self, trail: _Trail, until_ms: int) -> None:
        self._closing.set(trail.number, max(self._closing.due[trail.number], until_ms + _QUIET_MS))


def _is_another_trip(trail: _Trail, report: Report, now_ms: int, offset_ms: int) -> bool:
    visit = trail.visits[0]
    if report.seq <= visit.seq:
        return report != visit.report and now_ms > trail.changed_ms + STALE_MS
    note = trail.note
    if note and note.reason == BY_LAMP and report.desired is not None:
        # Its last report may have been under way as it rode the green.
        return report.desired > note.reported_desired_ms + _CLOCK_DOUBT_MS
    if (visit.ending and visit.ending.type == "done") or trail.note is not None:
        return True
    # A vehicle that has missed its slot asks again at once; a later report is a later trip.
    end_ms = None if visit.answer is None else visit.answer.end
    return end_ms is not None and now_ms + offset_ms > end_ms + 10_000


def _outcome(trail: _Trail, run: int) -> Outcome:
    visit = trail.visits[run]
    note, report, answer = trail.note, visit.report, visit.answer
    # The lights are not run again, so those who went by them do the same in a what-if.
    if note is not None and (not run or report is None or note.reason == BY_LAMP):
        return note
    if note is not None:
        asked = note._replace(start_ms=None, end_ms=None, payment=None, reason=None)
    else:
        assert report is not None and report.desired is not None
        desired_ms = round(report.desired)
        earliest_ms = desired_ms if report.earliest is None else round(report.earliest)
        intersection, vehicle = trail.key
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
            trail.reports - 1,
            intersection=intersection,
        )
    if visit.ending and visit.ending.type == "cancel" and (note is None or note.start_ms is None):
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

"""A log that can be shown at any of its times, in flat memory but for its true times.

One pass copies its messages to a temporary file, in chapters that each begin with the board as it
then stood. To show a time is to load one chapter and play it up to there.
"""

import bisect
import heapq
from collections import Counter
from collections.abc import Iterator
from typing import IO

import msgspec
from msgspec import Struct

from rsu.errors import InputError
from rsu.logs.bills import timed_bills
from rsu.logs.entries import Noted, messages_in
from rsu.logs.log import Log
from rsu.logs.replay import Replay
from rsu.logs.truths import Truths
from rsu.progress import OnProgress
from rsu.protocol import MAX_PAYLOAD_BYTES, Message, Status, bill_topic, encode
from rsu.views.board import MAX_INTERSECTIONS, Board, Place
from rsu.views.frames import Frame, Query, frame_of

_CHAPTER_MESSAGES = 2000
_TRAFFIC_BARS = 160
# A simulated log ends at its last grant. The page goes on until that vehicle has crossed.
_LONGEST_ENCORE_MS = 120_000


class Recording(Struct, frozen=True):
    """What the page's player needs. `traffic` counts the reports in equal parts of the span."""

    first_ms: int
    last_ms: int
    traffic: list[int]
    violations_ms: list[int]


class _Chapter(Struct):
    board: msgspec.Raw
    messages: list[tuple[int, Message]]


class Playback:
    """`spool` is an empty file for its own use. `on_progress` counts up to the log's size.

    With `settle`, bills are worked out from the log, and each is shown from when it could be known.
    """

    def __init__(
        self, log: Log, spool: IO[bytes], on_progress: OnProgress, *, settle: bool = False
    ) -> None:
        if log.start_ms is None:
            raise InputError(f"{log.path} holds no message to show")
        self._replay = replay = Replay(log, repeat=False)
        for _ in replay.outcomes(lambda done: on_progress(done / 2)):
            pass
        self.notes = replay.notes
        self._spool, self._settle, self._truths = spool, settle, Truths()
        self._starts_ms: list[int] = []
        self._offsets = [0]
        self.recording = self._copy(log.start_ms, lambda at: on_progress((log.size_bytes + at) / 2))
        self._load(0)

    def frame(self, query: Query) -> Frame:
        first_ms, last_ms = self.recording.first_ms, self.recording.last_ms
        now_ms = first_ms if query.at is None else min(max(query.at, first_ms), last_ms)
        index = bisect.bisect_right(self._starts_ms, now_ms) - 1
        if index != self._index or (self._played and self._messages[self._played - 1][0] > now_ms):
            self._load(index)
        while self._played < len(self._messages) and self._messages[self._played][0] <= now_ms:
            self._board.see(*self._messages[self._played])
            self._played += 1
        replay = self._replay
        return frame_of(
            self._board,
            now_ms,
            query,
            replay.checker,
            replay.settings_at,
            doubts=replay.doubts,
            truths=self._truths,
        )

    def _copy(self, first_ms: int, on_progress: OnProgress) -> Recording:
        board, now_ms = self._opening_board(), first_ms
        chapter = self._begin(board, now_ms)
        reports_by_second: Counter[int] = Counter()
        bills = (
            (time_ms, Message(bill_topic(bill.intersection, bill.vehicle), encode(bill)))
            for time_ms, bill in (timed_bills(self._replay.log) if self._settle else ())
        )
        for time_ms, message in heapq.merge(self._read(on_progress), bills, key=lambda it: it[0]):
            now_ms = max(now_ms, time_ms)
            # A chapter is at least as long as its board is large, so the copying stays linear.
            if len(chapter.messages) >= _CHAPTER_MESSAGES + board.vehicles + len(board.places):
                self._end(chapter)
                chapter = self._begin(board, now_ms)
            board.see(now_ms, message)
            payload = message.payload[: MAX_PAYLOAD_BYTES + 1]
            chapter.messages.append((now_ms, Message(message.topic, payload, message.retain)))
            if message.topic.split("/")[2:3] == ["report"]:
                reports_by_second[(now_ms - first_ms) // 1000] += 1
        self._end(chapter)

        last_ms = max(now_ms + _encore_ms(board, now_ms), first_ms + 1000)
        seconds = (last_ms - first_ms) // 1000 + 1
        traffic = [0] * min(_TRAFFIC_BARS, seconds)
        for second, count in reports_by_second.items():
            traffic[second * len(traffic) // seconds] += count
        violations_ms = [violation.time_ms for violation in self._replay.checker.violations]
        return Recording(first_ms, last_ms, traffic, violations_ms)

    def _read(self, on_progress: OnProgress) -> Iterator[tuple[int, Message]]:
        for entry in self._replay.log.entries(on_progress):
            if isinstance(entry, Noted):
                self._truths.note(*entry)
            yield from ((entry.time_ms, message) for message in messages_in(entry))

    def _opening_board(self) -> Board:
        """Every intersection is there from the start. A unit's own log tells its settings."""
        log, names = self._replay.log, self._replay.intersections[:MAX_INTERSECTIONS]
        if not log.exact:
            return Board({name: Place() for name in names})
        told = msgspec.structs.asdict(log.settings) | {"layout": log.settings.layout.name}
        status = msgspec.convert(told | {"online": True}, Status)
        return Board({name: Place(status, online=True, same_round_ms=0) for name in names})

    def _begin(self, board: Board, now_ms: int) -> _Chapter:
        self._starts_ms.append(now_ms)
        return _Chapter(msgspec.Raw(msgspec.json.encode(board)), [])

    def _end(self, chapter: _Chapter) -> None:
        self._offsets.append(self._offsets[-1] + self._spool.write(msgspec.json.encode(chapter)))

    def _load(self, index: int) -> None:
        self._spool.seek(self._offsets[index])
        stored = self._spool.read(self._offsets[index + 1] - self._offsets[index])
        chapter = msgspec.json.decode(stored, type=_Chapter)
        self._index, self._played, self._messages = index, 0, chapter.messages
        self._board = msgspec.json.decode(chapter.board, type=Board)


def _encore_ms(board: Board, now_ms: int) -> int:
    """None after a live unit's log, since the unit would seem to fall silent."""
    if any(place.beats for place in board.places.values()):
        return 0
    left_ms = (
        end_ms - place.skew_ms - now_ms + 1000
        for place in board.places.values()
        for visit in place.visits.values()
        if (end_ms := visit.slot[1]) is not None
    )
    return min(max([0, *left_ms]), _LONGEST_ENCORE_MS)

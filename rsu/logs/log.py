"""Opens a log in any format, by its content, and streams it."""

import copy
import os
import re
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

from rsu.errors import InputError
from rsu.files.drafts import check_output
from rsu.logs.announced import Announced
from rsu.logs.entries import Entry, Gap, Seen, messages_in
from rsu.logs.formats import captures, native
from rsu.logs.formats.lines import Lines
from rsu.progress import OnProgress
from rsu.protocol import Message, parse_topic
from rsu.settings import Settings
from rsu.unit import Kept

# A capture's settings are looked for this far ahead, so that its first reports are judged by them.
_LOOK_AHEAD_MESSAGES = 20_000
_HEAD_LINES = 200
_HEAD_CHARS = 2**20
# A clock may be set back by this much without the capture counting as interrupted.
_STEP_BACK_MS = 1000


class Log:
    """A log on disk. Each pass reads it afresh, in flat memory.

    `exact` says that a unit wrote it, so that it holds the seed and the unit's own times. Else it
    is a capture from outside. `release` is ours that wrote it, and `start_ms` is its first entry's.
    `notes`, `skipped` and `cut_off` are complete once a pass has reached the end.
    """

    def __init__(self, path: Path, fallback: Mapping[str, Any] | None = None) -> None:
        self.path = path
        self.notes: list[str] = []
        self.skipped = 0
        self.cut_off = False
        self.records: list[Kept] = []
        self._header: native.Header | None = None
        self.format, self._reader = _recognise(path)
        if self._reader is None:
            self._header, self.records = native.read_start(Lines(path))
        self.exact = self._header is not None and self._header.source == "unit"
        self.release = None if self._header is None else self._header.release
        self.version = None if self._header is None else self._header.version
        self.size_bytes = path.stat().st_size
        self.start_ms: int | None = None
        self.has_answers = self.exact
        self._announced = Announced(fallback)
        for entry in islice(self.entries(), 1 if self.exact else _LOOK_AHEAD_MESSAGES):
            self.start_ms = entry.time_ms if self.start_ms is None else self.start_ms
            if isinstance(entry, Seen):
                self._announced.hear(entry.message, first_only=True)
                self.has_answers |= entry.message.topic.split("/")[2] == "allocation"

    @property
    def intersections(self) -> list[str]:
        """Of a capture, only those that show near its start."""
        if self.exact and self._header is not None:
            return self._header.intersections
        return self._announced.intersections

    @property
    def settings(self) -> Settings:
        """Of a capture, those of its first intersection, and with no true seed."""
        return self.settings_at(next(iter(self.intersections), ""))

    def settings_at(self, intersection: str) -> Settings:
        if self.exact and self._header is not None and self._header.settings is not None:
            return self._header.settings
        return self._announced.settings(intersection)

    def announced(self) -> Announced:
        """What the start of a capture tells of its settings, as a copy to go on from."""
        return copy.deepcopy(self._announced)

    def messages(self, on_progress: OnProgress | None = None) -> Iterator[tuple[int, Message]]:
        """Each message, in and out alike, with its time in milliseconds."""
        for entry in self.entries(on_progress):
            for message in messages_in(entry):
                yield entry.time_ms, message

    def entries(self, on_progress: OnProgress | None = None) -> Iterator[Entry]:
        lines, notes = Lines(self.path, on_progress), list[str]()
        if self._header is not None:
            entries = native.read_entries(lines, self._header)
        else:
            entries = self._captured(lines, notes)
        yield from entries if self.exact else self._ours(entries, notes)
        if lines.cut_off:
            cause = "" if self._header is None else ": its writer crashed, or still runs"
            notes.append(
                f"The log is cut off at line {lines.number:,}{cause}. It was read up to the cut."
            )
        self.notes, self.cut_off = notes, lines.cut_off

    def _ours(self, entries: Iterator[Entry], notes: list[str]) -> Iterator[Entry]:
        skipped = gaps = 0
        for entry in entries:
            if isinstance(entry, Seen) and parse_topic(entry.message.topic) is None:
                skipped += 1
                continue
            gaps += isinstance(entry, Gap)
            yield entry
        self.skipped = skipped
        if skipped:
            notes.append(f"Messages on other topics, skipped: {skipped:,}.")
        if gaps:
            notes.append(
                f"Places where messages may be missing: {gaps:,}. "
                "No grant is compared with one from before such a place."
            )

    def _captured(self, lines: Lines, notes: list[str]) -> Iterator[Entry]:
        assert self._reader is not None
        # For each kind of trouble: how often, and the first line.
        troubles: dict[str, tuple[int, int]] = {}
        last_ms, usable, lost, unread = None, 0, False, ""

        def trouble(kind: str) -> None:
            count, first = troubles.get(kind, (0, lines.number))
            troubles[kind] = (count + 1, first)

        for row in self._reader(lines):
            if unread:
                trouble("unreadable")
                if "v2i/" in unread and last_ms is not None:
                    yield Gap(last_ms)
            if isinstance(row, str):
                unread = row
                troubles.setdefault("unreadable", (0, lines.number))
                continue
            unread = ""
            if row.caveat and row.caveat not in notes:
                notes.append(row.caveat)
            if last_ms is not None and row.time_ms < last_ms - _STEP_BACK_MS:
                trouble("backwards")
                yield Gap(row.time_ms)
            last_ms, topic = row.time_ms, parse_topic(row.topic)
            if topic is not None and "\ufffd" in row.topic:
                trouble("encoding")
            if topic is not None and row.payload is None:
                trouble("destroyed")
                lost = True
                yield Gap(row.time_ms)
            else:
                if row.payload is None:
                    trouble("destroyed")
                usable += topic is not None and bool(topic.vehicle)
                yield Seen(row.time_ms, Message(row.topic, row.payload or b"", row.retain))
        if lines.broken or (unread and not unread.endswith("\n") and _begins_a_row(unread)):
            lines.cut_off = True
        elif unread:
            trouble("unreadable")
        for kind, (count, first) in troubles.items():
            sentence = _TROUBLES[kind].format(f"{count:,} (the first is on line {first:,})")
            if kind == "destroyed" and lost and not usable:
                raise InputError(f"{self.path}: no report or allocation is left. {sentence}")
            if count:
                notes.append(sentence)


_TROUBLES = {
    "unreadable": "Lines that hold no message, skipped: {}.",
    "encoding": (
        "Topics that are not UTF-8, so that names are shown wrongly: {}. "
        "Use the file as the tool wrote it, or save it as UTF-8."
    ),
    "backwards": "Times that run backwards: {}. Sort the file by time, unless a clock was set.",
    "destroyed": (
        "Payloads that the recording tool destroyed, as it keeps only text and msgpack is binary: "
        f"{{}}. {captures.RECORD_PROPERLY}"
    ),
}


def open_log(path: str | os.PathLike[str], *, fallback: Mapping[str, Any] | None = None) -> Log:
    """Open one of our logs or another tool's capture, gzipped or not. Raises InputError.

    `fallback` gives fields of `Settings` for a capture whose status does not.
    """
    return Log(Path(path), fallback)


def refuse_a_log(path: Path) -> None:
    """Check an output that may replace any file but a log."""
    check_output(path)
    try:
        is_log = path.is_file() and open_log(path)
    except InputError:
        return
    if is_log:
        raise InputError(f"{path} is a log, and a log is not overwritten: choose another name")


def _begins_a_row(text: str) -> bool:
    return "v2i/" in text or re.match(r'\d|\{"t', text) is not None


def _recognise(path: Path) -> tuple[str, captures.Reader | None]:
    head, chars = [], 0
    for line in islice(Lines(path), _HEAD_LINES):
        if native.is_header(line):
            return "rsu log", None
        head.append(line)
        if (chars := chars + len(line)) > _HEAD_CHARS:
            break
    rows = [
        sum(isinstance(row, captures.Row) for row in read(head)) for _, read in captures.READERS
    ]
    if max(rows):
        return captures.READERS[rows.index(max(rows))]
    text = "".join(head).strip()
    if not text:
        raise InputError(f"{path} is empty")
    if re.match(r'\{\s*"kind"', text):
        raise InputError(f"{path} is part of one of our logs, but lacks its first line, the header")
    if found := re.match(r'\{"version": ?(\d{1,9}), ?"time_ms"', text):
        raise InputError(f"{path} is an export of version {found[1]}; this release reads version 1")
    if why := captures.why_not_json(text):
        raise InputError(f"{path} {why}")
    if re.search(r"(?i)(true|false)\W+\d([.,]\d+)?e\+?0?9|(true|false)\W+\d([,. ]\d{3}){3}", text):
        raise InputError(
            f"{path}: a spreadsheet has rounded or regrouped its times. "
            "Use the file as mqtt-recorder wrote it"
        )
    if re.match(r"[\w$-]*/\S* ", text) or re.match(r'\{\s*"(seq|v|online|topic)"', text):
        cause = (
            "holds no times, like the output of `mosquitto_sub -v`, which also breaks "
            "binary payloads"
        )
    else:
        cause = (
            "is in no known format: not one of our logs, nor mosquitto_sub's "
            "`-F '%U %t %x'`, `%j` or `%J`, nor mqtt-recorder's CSV"
        )
    raise InputError(f"{path} {cause}. {captures.RECORD_PROPERLY}")

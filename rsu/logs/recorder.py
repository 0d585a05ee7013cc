"""Writes logs: from inside a unit, or from a tap on a broker."""

import gzip
import io
import os
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Self

import msgspec

from rsu.errors import InputError, RunError
from rsu.files.drafts import check_output
from rsu.logs.formats import native
from rsu.protocol import Message
from rsu.trips import Outcome
from rsu.unit import Unit

_WRITE_FROM_BYTES = 2**16
_encode_lines = msgspec.json.Encoder().encode_lines


class LogWriter:
    """An append-only log, gzipped if its name ends in `.gz`. `see` adds a broker's messages.

    Adding never raises, so that a full disk cannot break a unit's step in two. After a failed
    write nothing more is added, and `flush` and `close` raise RunError.
    """

    def __init__(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        self.path = Path(path)
        self.messages = 0
        self._buffer = bytearray()
        self._failure: OSError | None = None
        self.check_free(self.path, overwrite=overwrite)
        try:
            self._raw = io.FileIO(self.path, "w" if overwrite else "x")
        except OSError as error:
            raise InputError(f"cannot write {self.path}: {error.strerror}") from None
        self._file: io.BufferedIOBase = io.BufferedWriter(self._raw)
        self._plain = self._file
        if self.path.suffix == ".gz":
            self._file = gzip.GzipFile("", "wb", 3, self._plain, mtime=0)
        self._add(self._start())
        try:
            self.flush()
        except RunError:
            self._close_files()
            raise

    @staticmethod
    def check_free(path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Raise InputError unless a log can be begun at `path`."""
        check_output(Path(path), overwrite=overwrite)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is None:
            self.close()
            return
        self._finish()
        # A run that failed before its first message should not block the next try.
        if not self.messages and self.path.is_file() and not self.path.is_symlink():
            self.path.unlink()

    def see(self, now_ms: int, message: Message) -> None:
        self.messages += 1
        self._add([native.Heard(now_ms, *_kept(message))])

    def note_gap(self, now_ms: int) -> None:
        """Say that messages may have been missed just before this time."""
        self._add([native.Missed(now_ms)])

    def note_outcome(self, now_ms: int, outcome: Outcome) -> None:
        """Store a vehicle's true times and strategy. Call it as soon as the trip has ended."""
        self._add([native.Ended.of(now_ms, outcome)])

    def flush(self) -> None:
        """Hand all so far to the operating system, where it outlives this process."""
        self._write(flush=True)
        self._raise_failure()

    def close(self) -> None:
        self._finish()
        self._raise_failure()

    def _start(self) -> Iterable[object]:
        return [native.Header(source="broker", release=metadata.version("rsu"))]

    def _add(self, items: Iterable[object]) -> None:
        self._buffer += _encode_lines(items)
        if len(self._buffer) >= _WRITE_FROM_BYTES:
            self._write()

    def _write(self, *, flush: bool = False) -> None:
        data, self._buffer = self._buffer, bytearray()
        if self._failure is None and not self._raw.closed:
            try:
                self._file.write(data)
                if flush:
                    self._file.flush()
            except OSError as error:
                self._failure = error

    def _finish(self) -> None:
        self._add([native.End()])
        self._write()
        self._close_files()

    def _close_files(self) -> None:
        for file in (self._file, self._plain):
            try:
                file.close()
            except OSError as error:
                self._failure = self._failure or error

    def _raise_failure(self) -> None:
        if self._failure is not None:
            raise RunError(f"cannot write the log {self.path}: {self._failure.strerror}")


class Recorder(LogWriter):
    """Records a unit from before its first report: settings, seed, starting state, and each step.

    An existing file is refused unless `overwrite` is set.
    """

    def __init__(
        self, path: str | os.PathLike[str], unit: Unit, *, overwrite: bool = False
    ) -> None:
        if unit.counts["received"] or unit.counts["rounds"]:
            raise InputError("a log repeats a run only if it begins before the unit's first report")
        self._unit = unit
        super().__init__(path, overwrite=overwrite)
        unit.taps.append(self._tap)

    def _start(self) -> Iterable[object]:
        unit = self._unit
        header = native.Header(
            source="unit",
            release=metadata.version("rsu"),
            settings=unit.settings,
            intersections=unit.intersections,
        )
        return [header, *map(native.State, unit.records())]

    def _tap(self, now_ms: int, message: Message | None, answers: Sequence[Message]) -> None:
        first = native.Wake(now_ms) if message is None else native.In(now_ms, *_kept(message))
        self.messages += len(answers) + (message is not None)
        self._add([first, *(native.Out(now_ms, *answer[:3]) for answer in answers)])

    def _finish(self) -> None:
        if self._tap in self._unit.taps:
            self._unit.taps.remove(self._tap)
        super()._finish()


def _kept(message: Message) -> tuple[str, bytes, bool, int]:
    size = len(message.payload)
    if size <= native.MAX_KEPT_BYTES:
        return message.topic, message.payload, message.retain, 0
    return message.topic, message.payload[: native.MAX_KEPT_BYTES], message.retain, size

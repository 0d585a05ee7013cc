"""A log's lines: unpacked, decoded, numbered and bounded."""

import gzip
import io
import stat
import zlib
from collections.abc import Iterator
from pathlib import Path

from rsu.errors import InputError
from rsu.files import decode_stream
from rsu.progress import OnProgress, unwatched

MAX_LINE_CHARS = 16 * 2**20
# Logs shrink some 10 to 40 times under gzip. A bomb shrinks 1,000 times.
MAX_GZIP_RATIO = 250

_RATIO_FROM_CHARS = 4 * 2**20
_LOOK_EVERY_CHARS = 2**18
_OTHER_FILES = {
    b"\x89MCAP": "an MCAP file, which is for export only. Use the log that it was made from",
    b"PK\x03\x04": "a zip archive or a workbook. Unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz. Unpack it, or use gzip",
    b"BZh9": "compressed with bzip2. Unpack it, or use gzip",
    b"SQLite format": "a database, such as a unit's state, and not a log",
    b"\xd4\xc3\xb2\xa1": "a packet capture, which is not read. Record with `rsu record`",
    b"\x0a\x0d\x0d\x0a": "a packet capture, which is not read. Record with `rsu record`",
}


class Lines:
    """One pass over a file. `number` is that of the last line given, and `broken` says that a
    gzip stream stopped short. `on_progress` counts its bytes."""

    def __init__(self, path: Path, on_progress: OnProgress | None = None) -> None:
        self.path = path
        self.number = 0
        self.broken = self.cut_off = False
        self._on_progress = on_progress or unwatched

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.number}: {cause}")

    def __iter__(self) -> Iterator[str]:
        with self._open() as file:
            head = file.peek(16)
            for signature, what in _OTHER_FILES.items():
                if head.startswith(signature):
                    raise InputError(f"{self.path} is {what}")
            try:
                yield from self._read(file, packed=head.startswith(b"\x1f\x8b"))
            except EOFError:
                self.broken = True
            except (gzip.BadGzipFile, zlib.error) as error:
                raise self.fault(f"the gzip stream is damaged after this line: {error}") from None

    def _open(self) -> io.BufferedReader:
        try:
            if not stat.S_ISREG(self.path.stat().st_mode):
                raise InputError(
                    f"{self.path} is not a regular file. A log is read more than once, "
                    "so save what a pipe gives to a file first"
                )
            return self.path.open("rb")
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None

    def _read(self, file: io.BufferedReader, *, packed: bool) -> Iterator[str]:
        readline = decode_stream(gzip.GzipFile(fileobj=file) if packed else file).readline
        chars = look_at = 0
        while line := readline(MAX_LINE_CHARS + 1):
            self.number += 1
            chars += len(line)
            if chars >= look_at:
                look_at, read_bytes = chars + _LOOK_EVERY_CHARS, file.tell()
                if len(line) > MAX_LINE_CHARS:
                    raise self.fault(f"it is over the limit of {MAX_LINE_CHARS:,} characters")
                if chars > max(_RATIO_FROM_CHARS, MAX_GZIP_RATIO * read_bytes):
                    raise self.fault(
                        f"the file unpacks to more than {MAX_GZIP_RATIO} times its size, which "
                        "is the limit. If it is a real log, unpack it with gunzip first"
                    )
                self._on_progress(read_bytes)
            yield line

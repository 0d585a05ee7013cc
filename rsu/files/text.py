"""Bytes to text, in whichever encoding the file itself shows."""

import codecs
import io
from pathlib import Path
from typing import IO, TYPE_CHECKING, TextIO

from rsu.errors import InputError

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_HEAD_BYTES = 1024
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


def read_text(path: Path, limit_bytes: int) -> str:
    """The text of a file of at most `limit_bytes`, with every line ending as a line feed."""
    try:
        with path.open("rb") as file:
            data = file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit_bytes:
        raise InputError(f"{path} is larger than the limit of {limit_bytes:,} bytes")
    return decode_stream(io.BytesIO(data)).read()


def decode_stream(stream: IO[bytes] | io.BufferedIOBase) -> TextIO:
    """`stream` as text, decoded as it is read, with every line ending as a line feed.

    It never raises for the content: bytes that do not decode become U+FFFD. Bound a line with
    `readline(limit)`. Closing the result leaves `stream` open.
    """
    head = stream.read(_HEAD_BYTES)
    encoding, skip = _encoding_of(head)
    rejoined = io.BufferedReader(_Rejoined(head[skip:], stream), 1 << 16)
    return io.TextIOWrapper(rejoined, encoding, errors="replace")


def _encoding_of(head: bytes) -> tuple[str, int]:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding, len(mark)
    return "utf-8", 0


class _Rejoined(io.RawIOBase):
    """The bytes that were looked at, then the rest, since a pipe cannot seek back."""

    def __init__(self, head: bytes, rest: IO[bytes] | io.BufferedIOBase) -> None:
        self._head = head
        # One raw read at a time, so that a cut gzip stream gives up all it has before it raises.
        self._read = getattr(rest, "read1", rest.read)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer", /) -> int:
        view = memoryview(buffer)
        data, self._head = self._head[: len(view)], self._head[len(view) :]
        data = data or self._read(len(view))
        view[: len(data)] = data
        return len(data)

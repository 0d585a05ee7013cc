"""Bytes to text, in whichever encoding the file itself shows."""

import codecs
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, TextIO

from rsu.errors import InputError
from rsu.files.wording import fault, shown
from rsu.progress import OnProgress, unwatched

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

NOT_UTF8 = (
    "is not UTF-8, and the file does not say which code page it is in. Save the file as UTF-8 "
    "(in Excel: CSV UTF-8), or name its code page in a first line such as `# encoding: cp1252`"
)

# How these files begin.
WORKBOOK = b"PK\x03\x04"
PARQUET = b"PAR1\x15"

_HEAD_BYTES = 1024
_BLOCK_BYTES = 1 << 20
# The mark of UTF-32-LE begins with that of UTF-16-LE, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    WORKBOOK: "a workbook or a zip archive. Save the sheet as CSV, or unpack the archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook or another Office file. Save it as CSV or plain text",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    PARQUET: "a Parquet file. Export it as CSV",
    b"%PDF-": "a PDF. Save its source as plain text",
    b"{\\rtf": "rich text. Save it as plain text",
}
_DECLARATION = re.compile(rb"#[^\r\n]{0,20}coding[:=] *([\w.-]{1,40})", re.IGNORECASE)
# Python's registry also holds codecs that are no character sets, such as zlib and punycode.
_CODE_PAGE = re.compile(r"cp\d+|iso8859-\d+|mac-\w+|koi8-\w|gb\w+|big5|shift_jis|euc_\w+|utf-8")
_COMMON_CODE_PAGES = (
    *(f"cp{number}" for number in (437, 850, 932, 936, 949, 950, *range(1250, 1259))),
    "mac-roman",
)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)


def read_text(path: Path, limit_bytes: int) -> str:
    """The text of a file of at most `limit_bytes`, with every line ending as a line feed."""
    text = "".join(_decoded(_blocks(path, limit_bytes), path))
    if stray := _STRAY_BYTE.search(text):
        line = text.count("\n", 0, stray.start())
        raise fault(path, line + 1, f"{shown(text.split(chr(10), line + 1)[line])} {NOT_UTF8}")
    return text


def read_document(path: Path, limit_bytes: int) -> str:
    """As `read_text`, for a file in which titles, comments and notes do not count.

    Bytes of an unknown code page are left in, to be refused where `has_stray_bytes` finds them in
    text that does count. A code fence that was copied along with the text becomes a blank line.
    """
    return _unfenced("".join(_decoded(_blocks(path, limit_bytes), path)))


def read_lines(
    path: Path, limit_bytes: int, limit_characters: int, on_progress: OnProgress = unwatched
) -> Iterator[list[str]]:
    """The lines of `read_document`, some at a time. One past the limit may come in pieces."""
    rest = ""
    for text in _decoded(_blocks(path, limit_bytes, on_progress), path):
        whole, parted, rest = (rest + text).rpartition("\n")
        if parted:
            yield _unfenced(whole).split("\n")
        if len(rest) > limit_characters:
            yield [rest]
            rest = ""
    yield [_unfenced(rest)]


def _unfenced(text: str) -> str:
    return _FENCE.sub("", text) if "```" in text else text


def has_stray_bytes(text: str) -> bool:
    return not text.isascii() and _STRAY_BYTE.search(text) is not None


def in_some_code_page(text: str, known: Collection[str]) -> str | None:
    """The one of `known` that `text`, with its stray bytes, spells in a common code page."""
    data = text.encode(errors="surrogateescape")
    matches = {data.decode(page, "replace") for page in _COMMON_CODE_PAGES}.intersection(known)
    return matches.pop() if len(matches) == 1 else None


def likely_code_page(texts: Iterable[str]) -> str | None:
    """A code page for labels with stray bytes, in which they stay as distinct as they are."""
    data = "".join(filter(has_stray_bytes, texts)).encode(errors="surrogateescape")
    if not data:
        return None
    # Unlike that of Windows, the Mac's has a letter for every byte.
    return "mac-roman" if "\ufffd" in data.decode("cp1252", "replace") else "cp1252"


def in_code_page(text: str, page: str | None) -> str:
    if page is None or not has_stray_bytes(text):
        return text
    return text.encode(errors="surrogateescape").decode(page)


def decode_stream(stream: IO[bytes] | io.BufferedIOBase) -> TextIO:
    """`stream` as text, decoded as it is read, with every line ending as a line feed.

    It never raises for the content: bytes that do not decode become U+FFFD. Bound a line with
    `readline(limit)`. Closing the result leaves `stream` open.
    """
    # One raw read at a time, so that a cut gzip stream gives up all it has before it raises.
    read = getattr(stream, "read1", stream.read)
    head = b""
    while len(head) < 4 and (more := read(_HEAD_BYTES)):
        head += more
    encoding, skip = _encoding_of(head)
    rejoined = io.BufferedReader(_Rejoined(head[skip:], read), 1 << 16)
    return io.TextIOWrapper(rejoined, encoding, errors="replace")


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    return b"".join(_blocks(path, limit_bytes))


def _blocks(path: Path, limit_bytes: int, on_progress: OnProgress = unwatched) -> Iterator[bytes]:
    done = 0
    try:
        with path.open("rb") as file:
            # A pipe or a device has no size, so the reading is bounded too.
            size = path.stat().st_size
            while size <= limit_bytes and (block := file.read(_BLOCK_BYTES)):
                if (done := done + len(block)) > limit_bytes:
                    break
                yield block
                on_progress(done / max(size, done))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if max(size, done) > limit_bytes:
        raise InputError(f"{path} is larger than the limit of {limit_bytes:,} bytes")


def _decoded(blocks: Iterator[bytes], path: Path) -> Iterator[str]:
    head = next(blocks, b"")
    for signature, what in _NOT_TEXT.items():
        if head.startswith(signature):
            raise InputError(f"{path} is {what}")
    encoding, skip = _encoding_of(head[:_HEAD_BYTES])
    decoder = codecs.getincrementaldecoder(encoding)()
    lines, held = 0, ""
    for block in itertools.chain([head[skip:]], blocks, [b""]):
        data = decoder.getstate()[0] + block
        try:
            try:
                text = held + decoder.decode(block, final=not block)
            except UnicodeDecodeError:
                if encoding != "utf-8":
                    raise
                encoding = _declared(head[skip:], path)
                errors = "surrogateescape" if encoding == "utf-8" else "strict"
                decoder = codecs.getincrementaldecoder(encoding)(errors)
                text = held + decoder.decode(data, final=not block)
        except UnicodeDecodeError as error:
            before = _with_line_feeds(held + data[: error.start].decode(encoding, "replace"))
            cause = f"the file begins as {encoding}, but is cut off or in another encoding here"
            line = lines + before.count("\n") + 1
            raise fault(path, line, f"{cause}. Save it again as UTF-8") from None
        # What these mean depends on what follows, in the next block.
        held = text[max(len(text.rstrip("\r\x1a")), len(text) - 2) :] if block else ""
        text = text.removesuffix(held if block else "\x1a")
        # Files that were joined end to end have a byte-order mark at each joint.
        text = _with_line_feeds(text).replace("\ufeff", "")
        lines += text.count("\n")
        yield text


def _declared(head: bytes, path: Path) -> str:
    """The code page that the first line names, or else UTF-8."""
    if not (declared := _DECLARATION.match(head)):
        return "utf-8"
    name = declared[1].decode()
    try:
        encoding = codecs.lookup(name).name
    except LookupError:
        encoding = ""
    if not _CODE_PAGE.fullmatch(encoding):
        raise fault(path, 1, f"{name!r} is not a known code page. Save the file as UTF-8")
    return encoding


def _with_line_feeds(text: str) -> str:
    # Python's csv module writes two carriage returns on Windows, unless told not to.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding_of(head: bytes) -> tuple[str, int]:
    """The encoding that a file's first bytes show, and the length of its byte-order mark."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding, len(mark)
    # With no mark, wide text still shows by where its zero bytes stand.
    zeros = tuple(
        4 * head[start::4].count(0) > 3 * len(head[start::4]) > 0 for start in (0, 1, 2, 3)
    )
    wide: dict[tuple[bool, ...], str] = {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }
    return wide.get(zeros, "utf-8"), 0


class _Rejoined(io.RawIOBase):
    """The bytes that were looked at, then the rest, since a pipe cannot seek back."""

    def __init__(self, head: bytes, read: Callable[[int], bytes]) -> None:
        self._head = head
        self._read = read

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer", /) -> int:
        view = memoryview(buffer)
        data, self._head = self._head[: len(view)], self._head[len(view) :]
        data = data or self._read(len(view))
        view[: len(data)] = data
        return len(data)

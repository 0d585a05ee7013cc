import gzip
import io
import os
from pathlib import Path

import pytest

from rsu.errors import InputError
from rsu.files import decode_stream, read_text
from rsu.files.text import read_lines
from rsu.files.timestamps import parse_timestamp

TEXT = "plain, then Süd, 北 and 🚗\n" * 5000
WIDE = ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


class Trickle(io.RawIOBase):
    """A pipe at its worst: one byte a read, and no seeking."""

    def __init__(self, data):
        self.data = io.BytesIO(data)

    def read(self, size=-1):
        return self.data.read(1)


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", *WIDE])
def test_each_encoding_gives_the_same_text(saved, encoding, mark):
    data = (mark + TEXT.replace("\n", "\r\n")).encode(encoding)
    assert read_text(saved(data), 1 << 20) == TEXT
    assert decode_stream(io.BytesIO(data)).read() == TEXT
    assert decode_stream(Trickle(data[:400])).readline() == TEXT.splitlines(keepends=True)[0]


def test_a_stream_is_read_no_further_than_needed_and_left_open():
    stream = io.BytesIO(TEXT.encode() * 10)
    with decode_stream(stream) as text:
        text.readline()
    assert stream.tell() < 100_000


def test_a_stream_with_bad_bytes_goes_on():
    assert decode_stream(io.BytesIO(b"a\xff\nb\n")).readlines() == ["a\ufffd\n", "b\n"]


@pytest.mark.parametrize("count", [20, 50_000])
def test_a_cut_gzip_stream_gives_its_lines_before_it_raises(count):
    data = gzip.compress(b"".join(b"%d\n" % n for n in range(count)))[:-8]
    lines = []
    with pytest.raises(EOFError):
        for line in decode_stream(gzip.GzipFile(fileobj=io.BytesIO(data))):
            lines.append(line)
    assert len(lines) == count


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"a\r\nS\xfcd\n", "line 2: 'S\\xfcd' is not UTF-8"),
        ("a\nb\n".encode("utf-16")[:-1], "line 2: the file begins as utf-16"),
        (b"# coding: zlib\n\xfc", "line 1: 'zlib' is not a known code page"),
        (b"# coding: klingon\n\xfc", "line 1: 'klingon' is not a known code page"),
        (b"x" * 101, "is larger than the limit of 100 bytes"),
    ],
)
def test_unreadable_text_is_refused(refusal, content, expected):
    assert refusal(read_text, content, limit_bytes=100).startswith(expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_text_is_the_same_wherever_its_blocks_end(saved, monkeypatch, encoding):
    lines = ["# encoding: cp1252", *(f"Süd €{'x' * n}" for n in range(40))]
    path = saved(
        ("\r\r\n".join(lines[:20]) + "\r" + "\r\n".join(lines[20:]) + "\x1a").encode(encoding)
    )
    for size in range(20, 60):
        monkeypatch.setattr("rsu.files.text._BLOCK_BYTES", size)
        assert [line for some in read_lines(path, 10_000, 100) for line in some] == lines


@pytest.mark.skipif(os.name != "posix", reason="needs /dev/zero")
def test_an_endless_file_is_refused_at_the_limit():
    with pytest.raises(InputError, match="larger than the limit"):
        read_text(Path("/dev/zero"), 100)


@pytest.mark.parametrize("name", ["absent", ".", "a\0b", "x" * 5000], ids=range(4))
def test_a_path_that_cannot_be_opened_is_bad_input(tmp_path, name):
    with pytest.raises(InputError, match="cannot read"):
        read_text(tmp_path / name, 100)


def test_a_lone_timestamp_must_be_whole_and_clear():
    assert parse_timestamp("1970-01-02 01:00:00.5+01:00") == 86_400_500
    assert parse_timestamp("1/13/1970 0:00") == 12 * 86_400_000
    for text, cause in (
        ("1/2/1970 0:00", "month first"),
        ("10:00:00", "no date"),
        ("x", "no time"),
    ):
        with pytest.raises(InputError, match=cause):
            parse_timestamp(text)

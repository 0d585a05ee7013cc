"""Ways to change an input: as bytes, as text, as a tree of values, and within a log's lines."""

import base64
import contextlib
import gzip
import json
import re

import msgpack

_MAX_BYTES = 300_000
_EDGES = [2**power + step for power in (7, 8, 16, 31, 32, 53, 62, 63, 64) for step in (-1, 0)]
_NUMBERS = [0, 1, -1, 2, 0.5, 1e-300, 1e19, 1e308, -1e308, *_EDGES, *(-edge for edge in _EDGES)]
_VALUES = [
    *_NUMBERS,
    *(float("nan"), float("inf"), None, True, [], {}, [[]], {"": None}, "", " ", "a/b", "#"),
    *("\0", "\x1b[2J", "é" * 200, "x" * 3000, "granted", "cancel", "done", "vcg", "os:system"),
]
_WORDS = [
    *(str(number).encode() for number in _NUMBERS),
    *(b"1e999", b"1e-999", b"nan", b"-inf", b"9" * 5000, b"0x" + b"f" * 50, b"1,234", b"1.234"),
    *(b"true", b"null", b"[]", b"{}", b'""', b"1979-05-27", b"07:32:00", b"24:00:00", b"Total"),
    *(b"0001-01-01T00:00:00+14:00", b"9999-12-31 23:59:59.9999-14", b"desired", b"ms", b"-"),
    *(text.encode() for text in ("²", "٣", "\uff11", "İ", "\u0301", "\u2028", "\ufeff", "\xa0")),
]
_MARKS = [
    *(bytes([byte]) for byte in b"\"'[]{},;:.=#|/\\ \t\r\n\0\x1f\xff\xfe\x81\x91\xdd\xc6"),
    *(b'"""', b"'''", b"\\ud800", b"\\u0000", b"a.", b"[[", b'{"a":', b"```\n", b"1 ", b"1,"),
]
_TOKEN = re.compile(rb'-?\d[\d.]*|"[^"\n]*"|[A-Za-z_-]+')
_NUMBER = re.compile(rb"\d+")
_CARRIED = re.compile(rb"(?<![A-Za-z0-9+/])[A-Za-z0-9+/]{12,}+={0,2}(?=[\",\n])")
_UNFIT = (ValueError, TypeError, OverflowError, RecursionError, msgpack.UnpackException)


def raw(rng, data):
    start = rng.randrange(len(data) + 1)
    end = min(len(data), start + rng.choice((1, 1, 2, 8, 64)))
    piece = data[start:end]
    choice = rng.randrange(8)
    if choice < 3 and piece:
        piece = bytes([piece[0] ^ 1 << rng.randrange(8)]) + piece[1:]
    elif choice == 3:
        piece = rng.randbytes(rng.choice((0, len(piece), len(piece))))
    elif choice == 4:
        piece = rng.choice(_MARKS) + piece
    elif choice == 5:
        piece = rng.choice([piece, *_MARKS]) * rng.choice((2, 30, 1500, 30_000))
    elif choice == 6:
        return data[:start]
    else:
        piece = rng.choice(_MARKS)
    return (data[:start] + piece + data[end:])[:_MAX_BYTES]


def text(rng, data):
    choice = rng.random()
    if choice < 0.35:
        tokens = _TOKEN.findall(data) or [b""]
        return _replace(rng, data, _TOKEN, lambda _: rng.choice(rng.choice((_WORDS, tokens))))
    if choice < 0.55:
        return _replace(rng, data, _NUMBER, lambda old: b"%d" % abs(_near(rng, int(old[:30]))))
    if choice < 0.7:
        return _lines(rng, data)
    if choice < 0.73:
        encoding = rng.choice(("utf-16", "utf-16-be", "utf-32", "utf-8-sig", "cp1252"))
        return data.decode(errors="replace").encode(encoding, "replace")[:_MAX_BYTES]
    return raw(rng, data)


def payload(rng, data):
    """Mostly keeps the payload well formed, so that the change gets past the decoder."""
    if rng.random() < 0.75:
        with contextlib.suppress(*_UNFIT):
            if data.startswith(b"{"):
                return json.dumps(_changed(rng, json.loads(data))).encode()
            return msgpack.packb(_changed(rng, msgpack.unpackb(data)))
    return raw(rng, data)[:70_000]


def traffic(rng, data):
    """For lines that carry payloads in hex or base64."""
    choice = rng.random()
    if choice < 0.75:
        return _replace(rng, data, _CARRIED, lambda old: _recoded(rng, old))
    return _lines(rng, data) if choice < 0.9 else text(rng, data)


def log(rng, data):
    choice = rng.random()
    if choice < 0.03:
        packed = gzip.compress(data, mtime=0)
        return rng.choice((packed, raw(rng, packed)))
    if choice < 0.4 and data.startswith(b"{"):
        lines = data.split(b"\n")
        index = rng.choice((0, 1 % len(lines), *rng.choices(range(len(lines)), k=2)))
        lines[index] = payload(rng, lines[index])
        return b"\n".join(lines)
    return traffic(rng, data) if choice < 0.8 else text(rng, data)


def _replace(rng, data, pattern, change):
    if not (matches := list(pattern.finditer(data))):
        return raw(rng, data)
    found = rng.choice(matches)
    return data[: found.start()] + change(found[0]) + data[found.end() :]


def _lines(rng, data):
    lines = data.splitlines(keepends=True) or [b""]
    line = lines.pop(rng.randrange(len(lines))) if rng.random() < 0.6 else rng.choice(lines)
    lines.insert(rng.randrange(len(lines) + 1), line * rng.choice((0, 1, 1, 3)))
    return b"".join(lines)[:_MAX_BYTES]


def _recoded(rng, old):
    with contextlib.suppress(ValueError):
        return payload(rng, bytes.fromhex(old.decode())).hex().encode()
    with contextlib.suppress(ValueError):
        return base64.b64encode(payload(rng, base64.b64decode(old)))
    return raw(rng, old)


def _near(rng, number):
    step = rng.choice((1, 100, 2100, 60_000, 10**9))
    return rng.choice((number + step, number - step, number * 1000, number // 1000, 0))


def _changed(rng, value):
    if isinstance(value, dict | list) and value and rng.random() < 0.97:
        key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
        if rng.random() < 0.1:
            del value[key]
        else:
            value[key] = _changed(rng, value[key])
        return value
    if type(value) in (int, float) and rng.random() < 0.8:
        return _near(rng, value) if rng.random() < 0.5 else rng.choice(_NUMBERS)
    return json.loads(json.dumps(rng.choice(_VALUES)))

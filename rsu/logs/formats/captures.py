"""What other tools save: mosquitto_sub's hex and JSON lines, and mqtt-recorder's CSV."""

import base64
import csv
import json
import re
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from functools import partial
from typing import NamedTuple

import msgspec

from rsu.logs.entries import MAX_TIME_MS
from rsu.logs.formats.lines import MAX_LINE_CHARS
from rsu.protocol import encoding_of

RECORD_PROPERLY = (
    "Record with `rsu record --broker URL FILE`, or with "
    "`mosquitto_sub -h HOST -q 1 -t 'v2i/#' -F '%U %t %x' > FILE`."
)
_ONLY_JSON = (
    "`mosquitto_sub -F %J` leaves out every payload that is not JSON, so vehicles that speak "
    f"msgpack are missing. {RECORD_PROPERLY}"
)
_ONLY_TEXT = (
    "Without `--encode_b64`, mqtt-recorder keeps no binary payload, so vehicles that speak "
    "msgpack are missing. Record again with that flag, or with `rsu record --broker URL FILE`."
)
_JOINED = (
    "tshark joined the messages of one packet with commas, and left out an empty payload, so "
    "they cannot be told apart."
)

_SECONDS = re.compile(r"(\d{1,11})(?:[.,](\d+))?", re.ASCII)
# A spreadsheet's spelling, if it has kept the milliseconds.
_EXPONENT = re.compile(r"(\d)[.,](\d{12,})[eE]\+?0?9", re.ASCII)
_TIMED_LINE = re.compile(r"\s*(\d[\d.,:TZ+-]{0,40})[ \t]+(\S.*)", re.ASCII)
_HEX = re.compile(r"[0-9a-fA-F]*")
_TOPICS_AND_PAYLOADS = re.compile(r"([^\t]+)\t([0-9a-fA-F,]+)")
_TWO_TOPICS = re.compile(r"v2i/[^/,]+/[^,]+,[^/]*/")
_FLAGS = {"true": True, "1": True, "false": False, "0": False}
_UNREADABLE = (msgspec.DecodeError, RecursionError, ValueError, OverflowError)


class Row(NamedTuple):
    """One captured message. The payload is None where the tool destroyed it.

    `caveat` says how the form of this row shows that the tool may have left others out.
    """

    time_ms: int
    topic: str
    payload: bytes | None
    retain: bool = False
    caveat: str = ""


Reader = Callable[[Iterable[str]], Iterator[Row | str]]
"""Gives a row for each message, and the text of whatever else is not blank."""


def read_hex(lines: Iterable[str]) -> Iterator[Row | str]:
    """`mosquitto_sub -F '%U %t %x'`, also with `%I` for the time or `%p` for a JSON payload."""
    for line in lines:
        found = _TIMED_LINE.match(line)
        if found and (time_ms := _time_ms(found[1])) is not None:
            if line.endswith("\n") and (rows := _joined(time_ms, found[2])):
                yield from rows
                continue
            topic, payload = _split_payload(found[2])
            # With no line end, a payload that does not decode was cut short.
            if line.endswith("\n") or _is_whole(payload) or not topic.startswith("v2i/"):
                yield Row(time_ms, topic, payload)
                continue
        if line.strip():
            yield line


def _joined(time_ms: int, text: str) -> list[Row]:
    """tshark gives a packet one line, with commas between its topics and between its payloads."""
    if "," not in text or not (found := _TOPICS_AND_PAYLOADS.fullmatch(text.rstrip())):
        return []
    payloads = found[2].split(",")
    # A name may hold a comma too.
    for topics in (re.split(",(?=v2i/)", found[1]), found[1].split(",")):
        if len(topics) == len(payloads) > 1:
            return [
                Row(time_ms, topic, None if len(digits) % 2 else bytes.fromhex(digits))
                for topic, digits in zip(topics, payloads, strict=True)
            ]
    if len(payloads) == 1 and ",v2i/" not in found[1] and not _TWO_TOPICS.match(found[1]):
        return []
    return [Row(time_ms, topic, None, caveat=_JOINED) for topic in found[1].split(",")]


def _split_payload(text: str) -> tuple[str, bytes | None]:
    # A topic may hold spaces, and an editor may have trimmed the one before an empty payload.
    topic, _, digits = text.rpartition("\t" if "\t" in text.rstrip() else " ")
    if not digits and " " in topic.strip():
        # Either that, or a space was added after the payload. Only real payloads decode.
        shorter, payload = _split_payload(text.rstrip())
        return (shorter, payload) if _is_whole(payload) else (topic.rstrip(), b"")
    digits = digits.strip()
    if topic and _HEX.fullmatch(digits) and not (" " in topic and "\ufffd" in topic):
        return topic, None if len(digits) % 2 else bytes.fromhex(digits)
    topic, brace, rest = text.partition(" {")
    if brace and "\ufffd" not in text:
        return topic, f"{{{rest}".encode()
    topic, space, _ = text.strip().partition(" ")
    return topic, None if space else b""


class _JsonLine(msgspec.Struct):
    topic: str
    tst: str | float | None = None
    retain: bool | int = False
    payloadlen: int | None = None
    payload: msgspec.Raw = msgspec.Raw(b"null")
    # These two are of our own export.
    time_ms: int | None = None
    payload_base64: bytes | None = None
    version: int = 1


_decode_json_line = msgspec.json.Decoder(_JsonLine, strict=False).decode


def read_json(lines: Iterable[str]) -> Iterator[Row | str]:
    """`mosquitto_sub -F %j` and `-F %J`, and what `rsu replay --export` writes as JSON lines."""
    for line in lines:
        try:
            item = _decode_json_line(line)
            time_ms = _time_ms(str(item.tst)) if item.time_ms is None else item.time_ms
            if time_ms is not None and abs(time_ms) <= MAX_TIME_MS and item.version == 1:
                embedded = item.time_ms is None and bytes(item.payload).startswith(b"{")
                caveat = _ONLY_JSON if embedded else ""
                yield Row(time_ms, item.topic, _json_payload(item), bool(item.retain), caveat)
                continue
        except _UNREADABLE:
            # Some builds print a payload into the line as it is, whatever it holds.
            found = re.match(r'\s*\{"tst":"?([^",]+)"?,"topic":"([^"]*)".*"payload":', line)
            if found and line.endswith("\n") and (time_ms := _time_ms(found[1])) is not None:
                yield Row(time_ms, found[2], None)
                continue
        if line.strip():
            yield line


def why_not_json(text: str) -> str | None:
    """Why a file that begins with `text` is no capture, if it is JSON of a known shape."""
    if re.match(r"\[?\s*\{", text) and '"messages"' in text and '"createAt"' in text:
        return f"is an export of MQTTX, whose times have no zone. It is not read. {RECORD_PROPERLY}"
    if not re.match(r"\[\s*\{", text):
        return None
    # The advice is given only if what comes of it would be read.
    try:
        first = json.dumps(json.JSONDecoder().raw_decode(text, text.index("{"))[0])
    except _UNREADABLE:
        first = ""
    if any(isinstance(row, Row) for row in read_json([first])):
        return "is one JSON array. A log has an object a line: use `jq -c '.[]'`"
    return f"is one JSON array, and not of messages with times. {RECORD_PROPERLY}"


def _json_payload(item: _JsonLine) -> bytes | None:
    if item.payload_base64 is not None:
        return item.payload_base64
    raw = bytes(item.payload)
    if raw == b"null":
        return None if item.payloadlen else b""
    if not raw.startswith(b'"'):
        return raw
    text: str = msgspec.json.decode(raw)
    payload = text.encode()
    if item.payloadlen is None:
        return None if "\ufffd" in text else payload
    whole = item.payloadlen in (len(payload), len(raw)) and not text.startswith("\ufffd")
    return payload if whole else None


def read_csv(lines: Iterable[str], delimiter: str) -> Iterator[Row | str]:
    """mqtt-recorder's rows: topic, payload, QoS, retain, epoch seconds, and seconds since."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_CHARS))
    rows, plain = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), False
    while True:
        try:
            cells = next(rows)
        except StopIteration:
            return
        except csv.Error:
            yield "v2i/"
            continue
        retain = _FLAGS.get(cells[3].strip().lower()) if len(cells) >= 6 else None
        if retain is None or (time_ms := _time_ms(cells[4].strip())) is None:
            if any(cell.strip() for cell in cells):
                yield delimiter.join(cells)
            continue
        # The file does not say whether it was made with --encode_b64, but JSON is never base64.
        payload: bytes | None
        try:
            payload = base64.b64decode(cells[1].strip(), validate=True)
            if plain and payload and not _is_whole(payload):
                payload = cells[1].encode()
        except ValueError:
            plain, payload = True, None if "\ufffd" in cells[1] else cells[1].encode()
        topic = cells[0].strip() if cells[3].endswith(" ") else cells[0]
        yield Row(time_ms, topic, payload, retain, _ONLY_TEXT if plain else "")


READERS: list[tuple[str, Reader]] = [
    ("JSON lines", read_json),
    *(("mqtt-recorder CSV", partial(read_csv, delimiter=mark)) for mark in ",;\t|"),
    ("mosquitto_sub hex", read_hex),
]


def _time_ms(text: str) -> int | None:
    if found := _SECONDS.fullmatch(text):
        return int(found[1]) * 1000 + int((found[2] or "").ljust(3, "0")[:3])
    if found := _EXPONENT.fullmatch(text):
        return int((found[1] + found[2])[:13])
    try:
        # mosquitto_sub writes local time, then a `Z` that means nothing, then the true offset.
        moment = datetime.fromisoformat(re.sub(r"Z(?=[+-]\d)", "", text))
    except ValueError:
        return None
    if moment.tzinfo is None:
        return None
    return int(moment.replace(microsecond=0).timestamp()) * 1000 + moment.microsecond // 1000


def _is_whole(payload: bytes | None) -> bool:
    if not payload:
        return False
    codec = msgspec.json if encoding_of(payload) == "json" else msgspec.msgpack
    try:
        codec.decode(payload, type=_Anything)
    except _UNREADABLE:
        return False
    return True


class _Anything(msgspec.Struct):
    """Any map, checked without being built."""

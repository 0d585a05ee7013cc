"""A log's messages for other tools and for people: MCAP, JSON lines, or a line of text."""

import base64
import math
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import msgspec

from rsu.errors import InputError
from rsu.files.drafts import check_output, replacing
from rsu.layout import Layout
from rsu.logs.log import Log
from rsu.protocol import (
    MAX_PAYLOAD_BYTES,
    Allocation,
    Bill,
    Command,
    Message,
    Report,
    Result,
    Status,
    encoding_of,
    parse_topic,
)
from rsu.protocol.codec import MAX_LIST_BYTES
from rsu.protocol.lights import Aspects, Detection, Held, Hold
from rsu.settings import Settings

EXPORT_VERSION = 1

_TYPES = {
    "report": Report,
    "allocation": Allocation,
    "status": Status,
    "layout": Layout,
    "command": Command,
    "result": Result,
    "bill": Bill,
    "hold": Hold,
    "held": Held,
    "detection": Detection,
    "heads": Aspects,
}
_SCHEMA_TYPES = {
    str: ["string"],
    bool: ["boolean"],
    int: ["integer", "number"],
    float: ["number"],
    dict: ["object"],
}
_MAX_BYTES = {"layout": math.inf, **dict.fromkeys(("held", "detection", "heads"), MAX_LIST_BYTES)}
_MAX_CHANNELS = 65_535
_MAX_MCAP_MS = 2**64 // 10**6 - 1

Timed = Iterable[tuple[int, Message]]


def content_of(message: Message) -> msgspec.Raw | None:
    """The payload as a JSON object, or None if it is not one map."""
    payload = message.payload.removeprefix(b"\xef\xbb\xbf")
    kind = topic.kind if (topic := parse_topic(message.topic)) else ""
    if len(payload) > _MAX_BYTES.get(kind, MAX_PAYLOAD_BYTES):
        return None
    codec = msgspec.json if encoding_of(payload) == "json" else msgspec.msgpack
    try:
        return msgspec.Raw(msgspec.json.encode(codec.decode(payload, type=dict[str, Any])))
    except (msgspec.MsgspecError, RecursionError, ValueError, TypeError, OverflowError):
        return None


def describe(message: Message) -> str:
    content = content_of(message)
    shown = f"{len(message.payload)} bytes: {message.payload[:40]!r}"
    return f"{message.topic[:300]} {shown if content is None else bytes(content).decode()[:1000]}"


def _row(time_ms: int, message: Message) -> dict[str, Any] | None:
    if (topic := parse_topic(message.topic)) is None:
        return None
    row = {
        "version": EXPORT_VERSION,
        "time_ms": time_ms,
        "topic": message.topic,
        "intersection": topic.intersection,
        "kind": topic.kind,
        "vehicle": topic.vehicle or None,
        "retain": message.retain,
        "payload": content_of(message),
        "payload_base64": base64.b64encode(message.payload).decode(),
    }
    if topic.kind in ("command", "result"):
        row |= {"vehicle": None, "operator": topic.vehicle}
    elif topic.kind == "detection":
        row |= {"vehicle": None, "detector": topic.vehicle}
    return row


def export(log: Log, messages: Timed, path: Path, *, overwrite: bool = False) -> int:
    """Write some of a log's messages in the format that the name of `path` asks for.

    Returns how many. Nothing appears at `path` until all are written.
    """
    suffix = path.suffix.lower()
    if suffix not in (".mcap", ".jsonl", ".ndjson"):
        raise InputError(f"cannot tell the format from {path}: name it FILE.mcap or FILE.jsonl")
    if path.exists() and path.samefile(log.path):
        raise InputError(f"{path} is the log itself: choose another name")
    check_output(path, overwrite=overwrite)
    with replacing(path) as draft, draft.open("wb") as file:
        if suffix == ".mcap":
            settings = log.settings if log.exact else None
            return _write_mcap(messages, file, settings, max(0, -(log.start_ms or 0)))
        return _write_json_lines(messages, file)


def _write_json_lines(messages: Timed, file: IO[bytes]) -> int:
    """One object a message, with the payload both decoded and raw. Returns how many."""
    count, encode = 0, msgspec.json.Encoder().encode
    for time_ms, message in messages:
        if (row := _row(time_ms, message)) is not None:
            file.write(encode(row) + b"\n")
            count += 1
    return count


def _write_mcap(messages: Timed, file: IO[bytes], settings: Settings | None, shift_ms: int) -> int:
    """The same objects, on a channel for each intersection and kind of message. Returns how many.

    MCAP has no time before 1970, so `shift_ms` is added to its own stamps.
    """
    from mcap.writer import Writer

    writer = Writer(file)
    writer.start(library="rsu")
    about = {"version": str(EXPORT_VERSION), "shift_ms": str(shift_ms)}
    if settings is not None:
        about["settings"] = msgspec.json.encode(settings).decode()
    writer.add_metadata("rsu", about)
    shapes = {kind: _schema(type_) for kind, type_ in _TYPES.items()}
    encode = msgspec.json.encode
    schemas = {
        kind: writer.register_schema(f"rsu.{type_.__name__}", "jsonschema", encode(shapes[kind]))
        for kind, type_ in _TYPES.items()
    }
    channels: dict[str, int] = {}
    count = 0
    for time_ms, message in messages:
        if (row := _row(time_ms, message)) is None:
            continue
        name = f"v2i/{row['intersection']}/{row['kind']}"
        if name not in channels:
            if len(channels) >= _MAX_CHANNELS:
                raise InputError(f"MCAP holds {_MAX_CHANNELS:,} channels: pick some intersections")
            channels[name] = writer.register_channel(name, "json", schemas[row["kind"]])
        time_ns = min(max(0, time_ms + shift_ms), _MAX_MCAP_MS) * 10**6
        count += 1
        row["payload"] = row["payload"] and msgspec.json.decode(row["payload"])
        data = encode(_within(shapes[row["kind"]], row))
        writer.add_message(channels[name], time_ns, data, time_ns, count % 2**32)
    writer.finish()  # type: ignore[no-untyped-call]
    return count


def _within(schema: dict[str, Any], fields: dict[str, Any]) -> dict[str, Any]:
    """Without the nulls, and a faulty message's values, that the schema does not allow."""
    kept = {}
    for name, value in fields.items():
        if (rule := schema["properties"].get(name)) is None:
            kept[name] = value
        elif rule["type"] in _SCHEMA_TYPES.get(type(value), ()):
            kept[name] = _within(rule, value) if isinstance(value, dict) else value
    return kept


def _schema(type_: type) -> dict[str, Any]:
    """Plain types and no references, which is all that MCAP viewers read."""
    _, components = msgspec.json.schema_components([type_])
    fields = {}
    for name, field in components[type_.__name__]["properties"].items():
        first = next(it for it in field.get("anyOf", [field]) if it.get("type") != "null")
        plain = "object" if "$ref" in first else first.get("type", "string")
        if plain not in ("object", "array"):
            fields[name] = {"type": plain}
    properties: dict[str, object] = {
        "time_ms": {"type": "integer"},
        **{name: {"type": "string"} for name in ("topic", "intersection", "kind", "vehicle")},
        **({"operator": {"type": "string"}} if type_ in (Command, Result) else {}),
        "retain": {"type": "boolean"},
        "payload": {"type": "object", "properties": fields},
        "payload_base64": {"type": "string"},
    }
    return {"type": "object", "properties": properties}

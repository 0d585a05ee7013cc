"""Messages to bytes and back, in msgpack or JSON."""

from typing import Any, Generic, Literal, TypeVar

import msgspec
from msgspec import Struct

from rsu.protocol.lights import Aspects, Detection, Held, Hold
from rsu.protocol.messages import (
    MAX_MS,
    MAX_SEQ,
    VERSION,
    Allocation,
    Bill,
    Command,
    Message,
    Reason,
    Report,
    Result,
    Status,
)

Encoding = Literal["msgpack", "json"]

# Checked before decoding, since a decoded payload can be 70 times its size.
MAX_PAYLOAD_BYTES = 4096
# For the messages that list a whole junction's heads, lanes or road users. The unit reads none.
MAX_LIST_BYTES = 65_536

_BOM = b"\xef\xbb\xbf"
_WHOLE_FIELDS = (
    "seq",
    "v",
    "decide_at",
    "start",
    "end",
    "now",
    "hold_ms",
    "probe",
    "probed_at",
    "expected",
)
_SHORT_HEADERS = [bytes([0x80 + count]) for count in range(16)]
_UNREADABLE = (msgspec.DecodeError, RecursionError, ValueError, TypeError, OverflowError)
_ENCODERS = {"msgpack": msgspec.msgpack.Encoder().encode, "json": msgspec.json.Encoder().encode}

_T = TypeVar("_T")


class PayloadError(ValueError):
    """The peer's mistake. `reason` is a stable code, and `seq` is set if it could be read."""

    def __init__(self, reason: Reason, detail: str, seq: int | None = None) -> None:
        super().__init__(detail)
        self.reason = reason
        self.detail = detail
        self.seq = seq


def encoding_of(payload: bytes) -> Encoding:
    """No msgpack map starts with an ASCII byte, so whatever does is taken for JSON."""
    return "json" if not payload or payload[0] < 0x80 or payload.startswith(_BOM) else "msgpack"


def encode(message: Struct | dict[Any, Any], encoding: Encoding = "msgpack") -> bytes:
    payload = _ENCODERS[encoding](message)
    # For a type of over 15 fields msgspec writes the long header, however few of them are set.
    if payload[0] == 0xDE and payload[1] == 0 and payload[2] < 16:
        return _SHORT_HEADERS[payload[2]] + payload[3:]
    return payload


class _Decoder(Generic[_T]):
    def __init__(self, kind: type[_T], max_bytes: int = MAX_PAYLOAD_BYTES) -> None:
        self._kind, self._max_bytes = kind, max_bytes
        self._json = msgspec.json.Decoder(kind)
        self._msgpack = msgspec.msgpack.Decoder(kind)

    def __call__(self, payload: bytes) -> _T:
        if not payload:
            raise PayloadError("empty", "the payload is empty")
        if len(payload) > self._max_bytes:
            raise PayloadError(
                "too_large",
                f"the payload has {len(payload)} bytes; the limit is {self._max_bytes}",
            )
        try:
            if encoding_of(payload) == "json":
                return self._json.decode(payload)
            return self._msgpack.decode(payload)
        except _UNREADABLE:
            return self._decode_slowly(payload)

    def _decode_slowly(self, payload: bytes) -> _T:
        """Accept whole numbers sent as floats, or else find the `seq` that a rejection needs."""
        fields = {k: v for k, v in map_in(payload).items() if isinstance(k, str) and v is not None}
        for name in _WHOLE_FIELDS:
            value = fields.get(name)
            if isinstance(value, float) and value.is_integer():
                fields[name] = int(value)
        # A grant for a time that no clock can reach is one with no start, which a checker must see.
        if isinstance(start := fields.get("start"), int) and abs(start) > MAX_MS:
            del fields["start"]
        try:
            return msgspec.convert(fields, self._kind)
        except _UNREADABLE as error:
            seq = fields.get("seq")
            readable = seq if type(seq) is int and 0 <= seq <= MAX_SEQ else None
            cause = str(error).replace("`$.", "`")
            if len(cause) > 200:
                cause = f"{cause[:100]}...{cause[-60:]}"
            raise PayloadError("invalid", f"a field is wrong: {cause}", readable) from None


def map_in(payload: bytes) -> dict[Any, Any]:
    """A payload's fields as they were sent. Raises PayloadError."""
    encoding = encoding_of(payload)
    try:
        if encoding == "json":
            value = msgspec.json.decode(payload.removeprefix(_BOM))
        else:
            value = msgspec.msgpack.decode(payload)
    except RecursionError:
        raise PayloadError("unreadable", "the payload is nested too deeply") from None
    except _UNREADABLE as error:
        raise PayloadError("unreadable", f"the payload is not {encoding}: {error}") from None
    if not isinstance(value, dict):
        raise PayloadError("unreadable", "the payload must be one msgpack map or one JSON object")
    return value


_report = _Decoder(Report)
decode_allocation = _Decoder(Allocation)
decode_bill = _Decoder(Bill)
decode_status = _Decoder(Status)
decode_command = _Decoder(Command)
decode_result = _Decoder(Result)
decode_hold = _Decoder(Hold)
decode_held = _Decoder(Held, MAX_LIST_BYTES)
decode_detection = _Decoder(Detection, MAX_LIST_BYTES)
decode_aspects = _Decoder(Aspects, MAX_LIST_BYTES)


def decode_report(payload: bytes) -> Report:
    """Read a vehicle's message, or raise PayloadError."""
    report = _report(payload)
    if report.v != VERSION:
        raise PayloadError(
            "unsupported_version", f"`v` must be {VERSION}, the version spoken here", report.seq
        )
    if report.type == "report" and report.desired is None:
        raise PayloadError("invalid", "a report needs `desired`", report.seq)
    return report


def online_status(message: Message) -> Status | None:
    """The status in it, if it holds one that says that the unit is online."""
    try:
        status = decode_status(message.payload)
    except PayloadError:
        return None
    return status if status.online else None

"""UPER bytes in either standard, through pycrate. Its types hold state: use one thread only.

An ETSI message starts with its version, 1 or 2, and its type. A J2735 frame starts with a zero, its
type and its length. The bodies of requests, statuses, maps and SPaTs are the same in both. Either
may come inside unsigned IEEE 1609.2 data.
"""

from typing import Any

from pycrate_asn1dir import ITS_IS
from pycrate_asn1rt.asnobj import ASN1Obj

from rsu.gateway.beacons import read_bsm, read_cam
from rsu.gateway.messages import (
    Answer,
    Beacon,
    Body,
    Srm,
    Standard,
    Undecodable,
    checked,
    status_body,
)

MAX_BYTES = 4096
MAP_TYPE, SPAT_TYPE = ITS_IS.DSRC.MapData, ITS_IS.DSRC.SPAT

_CAM, _SPATEM, _MAPEM, _SREM, _SSEM = 2, 4, 5, 9, 10
_ETSI_TYPES = range(1, 32)
_MAP, _SPAT, _BSM, _SRM, _SSM = 18, 19, 20, 29, 30
_J2735_TYPES = {*range(18, 64), *range(240, 256)}
_ETSI_HEADER_BYTES = 6
_LONGEST_FRAME_BYTES = 16_383
_PER_DEGREE = 10_000_000
_DSRC = ITS_IS.DSRC

# Else pycrate prints a line for each extension that it does not know.
ASN1Obj._SILENT = True


def decode(payload: bytes) -> Srm | Beacon | None:
    """None for a message of another type, which is not read. Raises Undecodable."""
    if len(payload) > MAX_BYTES:
        raise Undecodable(f"it has {len(payload):,} bytes; the limit is {MAX_BYTES:,}")
    payload = _unwrapped(payload)
    version, kind, body = _split(payload)
    if version == 0:
        if kind == _BSM:
            return read_bsm(body)
        return Srm("j2735", _request(body, j2735=True)) if kind == _SRM else None
    station = int.from_bytes(payload[2:_ETSI_HEADER_BYTES])
    if kind == _SREM:
        return Srm("etsi", _request(body, j2735=False), version, station)
    return read_cam(station, body) if kind == _CAM else None


def encode(answer: Answer, sequence_number: int, station: int, now_ms: int) -> bytes:
    """An SSEM or an SSM, whichever goes with the request."""
    value = status_body(answer, sequence_number, now_ms)
    package = value["status"][0]["sigStatus"][0]
    requester = package["requester"]
    ((kind, identity),) = requester["id"].items()
    requester["id"] = (kind, bytes.fromhex(identity) if kind == "entityID" else identity)
    if "role" in requester:
        requester["role"] = _DSRC.BasicVehicleRole._cont_rev[requester["role"]]
    for name in {"inboundOn", "outboundOn"} & package.keys():
        (package[name],) = package[name].items()
    package["status"] = answer.status
    body: bytes = _DSRC.SignalStatusMessage.to_uper(value)
    if answer.srm.standard == "j2735":
        return _framed(_SSM, body)
    return bytes([answer.srm.version, _SSEM]) + station.to_bytes(4) + body


def decode_map(payload: bytes) -> dict[str, Any]:
    """A MAP or MAPEM as pycrate's value, with ETSI's longitudes. Raises Undecodable."""
    version, body = _body_of(payload, _MAPEM, _MAP)
    value: dict[str, Any] = _portable(_read(MAP_TYPE, body), int(version == 0))
    return value


def encode_map(value: dict[str, Any], standard: Standard, station: int) -> bytes:
    """Raises Undecodable if the value is none that the standard allows."""
    try:
        body: bytes = MAP_TYPE.to_uper(_portable(value, -(standard == "j2735")))
    except Exception as error:  # pycrate raises errors of many classes on bad values.
        raise Undecodable(f"a field is wrong: {str(error)[:160]}") from None
    if len(body) > _LONGEST_FRAME_BYTES:
        raise Undecodable(f"it has {len(body):,} bytes; the limit is {_LONGEST_FRAME_BYTES:,}")
    return _framed(_MAP, body) if standard == "j2735" else _headed(_MAPEM, station, body)


def decode_spat(payload: bytes) -> dict[str, Any]:
    """A SPaT or SPATEM as pycrate's value. Raises Undecodable."""
    return _read(SPAT_TYPE, _body_of(payload, _SPATEM, _SPAT)[1])


def encode_spat(value: dict[str, Any], standard: Standard, station: int) -> bytes:
    body = SPAT_TYPE.to_uper(value)
    return _framed(_SPAT, body) if standard == "j2735" else _headed(_SPATEM, station, body)


def plain(value: Any) -> Any:
    """pycrate gives a CHOICE as (name, value). Here it is a dict of one item, as in JSON."""
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list):
        return [plain(item) for item in value]
    if isinstance(value, tuple) and isinstance(value[0], str):
        return {value[0]: plain(value[1])}
    return value.hex() if isinstance(value, bytes) else value


def _portable(value: Any, step: int) -> Any:
    """Without extensions, which differ between the standards, and with longitudes moved by `step`.

    J2735's range of longitudes starts one step later than that of ETSI's types, used here.
    """
    if isinstance(value, dict):
        return {
            name: max(-1_800_000_000, min(item + step, 1_800_000_001))
            if name in ("long", "lon")
            else _portable(item, step)
            for name, item in value.items()
            if name not in ("regional", "preemptPriorityData") and not name.startswith("_ext")
        }
    if isinstance(value, list | tuple):
        return type(value)(_portable(item, step) for item in value)
    return value


def _framed(kind: int, body: bytes) -> bytes:
    length = bytes([len(body)]) if len(body) < 128 else (0x8000 | len(body)).to_bytes(2)
    return bytes([0, kind]) + length + body


def _headed(kind: int, station: int, body: bytes) -> bytes:
    return bytes([2, kind]) + station.to_bytes(4) + body


def _body_of(payload: bytes, etsi_kind: int, j2735_kind: int) -> tuple[int, bytes]:
    version, kind, body = _split(_unwrapped(payload))
    if kind != (etsi_kind if version else j2735_kind):
        raise Undecodable(f"it is {'an ETSI' if version else 'a J2735'} message of type {kind}")
    return version, body


def _unwrapped(payload: bytes) -> bytes:
    """IEEE 1609.2 data starts with its version, 3, its kind and, if unsigned, a length in OER."""
    if len(payload) < 3 or payload[0] != 3 or not 0x80 <= payload[1] <= 0x83:
        return payload
    if payload[1] != 0x80:
        raise Undecodable("it is signed or encrypted; the radio's stack must check and unwrap it")
    start, length = 3, payload[2]
    if length & 0x80:
        start += length & 0x7F
        length = int.from_bytes(payload[3:start])
    if start + length > len(payload):
        raise Undecodable("its IEEE 1609.2 wrapper declares more bytes than it holds")
    return payload[start : start + length]


def _split(payload: bytes) -> tuple[int, int, bytes]:
    """(ETSI version or 0 for J2735, message type, body). Bytes after a frame are dropped."""
    if len(payload) <= _ETSI_HEADER_BYTES:
        raise Undecodable(f"it has only {len(payload)} bytes")
    version, kind, length = payload[:3]
    if version in (1, 2) and kind in _ETSI_TYPES:
        return version, kind, payload[_ETSI_HEADER_BYTES:]
    if version == 0 and kind in _J2735_TYPES:
        body = payload[3:]
        if length & 0x80:
            length, body = (length & 0x7F) << 8 | body[0], body[1:]
        if length > len(body):
            raise Undecodable(f"its J2735 frame declares {length} bytes, but holds {len(body)}")
        return 0, kind, body[:length]
    if payload[:4].lower() in (b"001d", b"0014", b"0380", b"0109", b"0209", b"0202"):
        raise Undecodable("it is hexadecimal text; send the bytes themselves")
    raise Undecodable(f"it starts with {payload[:4].hex()}: no ETSI header, and no J2735 frame")


def _read(kind: Any, body: bytes) -> dict[str, Any]:
    try:
        kind.from_uper(body)
    except Exception as error:  # pycrate raises errors of many classes on bad bytes.
        raise Undecodable(f"it is no whole {kind._name}: {str(error)[:120]}") from None
    value: dict[str, Any] = kind.get_val()
    return value


def _request(body: bytes, *, j2735: bool) -> Body:
    value = plain(_read(_DSRC.SignalRequestMessage, body))
    for package in value.get("requests", ()):
        _number(package["request"], "requestType", _DSRC.PriorityRequestType)
    requestor = value["requestor"]
    if "type" in requestor:
        _number(requestor["type"], "role", _DSRC.BasicVehicleRole)
    if "position" in requestor:
        point = requestor["position"]["position"]
        point["lat"] /= _PER_DEGREE
        point["long"] = (point["long"] + j2735) / _PER_DEGREE
    return checked(value, Body)


def _number(fields: dict[str, Any], name: str, enumeration: Any) -> None:
    """Put an enumeration's number in place of its name: -1 for one from a later edition."""
    numbers = enumeration._cont
    fields[name] = numbers[fields[name]] if fields[name] in numbers else -1  # noqa: SIM401

"""UPER bytes in either standard, through pycrate. Its types hold state: use one thread only.

An ETSI message starts with its version, 1 or 2, and its type. A J2735 frame starts with a zero, its
type and its length. The bodies of requests, statuses and maps are the same in both.
"""

from typing import Any

from pycrate_asn1dir import ITS_CAM_2, ITS_IS
from pycrate_asn1rt.asnobj import ASN1Obj

from rsu.gateway.messages import (
    Answer,
    Body,
    Cam,
    Srm,
    Undecodable,
    checked,
    position_of,
    status_body,
)

MAX_BYTES = 4096

_CAM, _MAPEM, _SREM, _SSEM = 2, 5, 9, 10
_ETSI_TYPES = range(1, 32)
_MAP, _SRM, _SSM = 18, 29, 30
_J2735_TYPES = {*range(18, 64), *range(240, 256)}
_ETSI_HEADER_BYTES = 6
_PER_DEGREE = 10_000_000
_DSRC = ITS_IS.DSRC

# Else pycrate prints a line for each extension that it does not know.
ASN1Obj._SILENT = True


def decode(payload: bytes) -> Srm | Cam | None:
    """None for a message of another type, which is not read. Raises Undecodable."""
    if len(payload) > MAX_BYTES:
        raise Undecodable(f"it has {len(payload):,} bytes; the limit is {MAX_BYTES:,}")
    version, kind, body = _split(payload)
    if version == 0:
        return Srm("j2735", _request(body, j2735=True)) if kind == _SRM else None
    station = int.from_bytes(payload[2:_ETSI_HEADER_BYTES])
    if kind == _SREM:
        return Srm("etsi", _request(body, j2735=False), version, station)
    if kind == _CAM and version == 2:
        return _cam(station, body)
    return None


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
        return bytes([0, _SSM, len(body)]) + body  # One status is always under 128 bytes.
    return bytes([answer.srm.version, _SSEM]) + station.to_bytes(4) + body


def decode_map(payload: bytes) -> tuple[dict[str, Any], bool]:
    """A MAP or MAPEM as plain dicts, and whether it is J2735's. Raises Undecodable."""
    version, kind, body = _split(payload)
    if kind != (_MAPEM if version else _MAP):
        standard = "an ETSI" if version else "a J2735"
        raise Undecodable(f"it is {standard} message of type {kind}")
    return _read(_DSRC.MapData, body), version == 0


def degrees(latitude: int, longitude: int, *, j2735: bool) -> tuple[float, float]:
    """J2735's range of longitudes starts one step later than that of ETSI's types, used here."""
    return latitude / _PER_DEGREE, (longitude + j2735) / _PER_DEGREE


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
    if payload[:4].lower() in (b"001d", b"0109", b"0209", b"0202"):
        raise Undecodable("it is hexadecimal text; send the bytes themselves")
    raise Undecodable(f"it starts with {payload[:4].hex()}: no ETSI header, and no J2735 frame")


def _read(kind: Any, body: bytes) -> dict[str, Any]:
    try:
        kind.from_uper(body)
    except Exception as error:  # pycrate raises errors of many classes on bad bytes.
        raise Undecodable(f"it is no whole {kind._name}: {str(error)[:120]}") from None
    plain: dict[str, Any] = _plain(kind.get_val())
    return plain


def _plain(value: Any) -> Any:
    """pycrate gives a CHOICE as (name, value). Here it is a dict of one item, as in JSON."""
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, tuple) and isinstance(value[0], str):
        return {value[0]: _plain(value[1])}
    return value.hex() if isinstance(value, bytes) else value


def _request(body: bytes, *, j2735: bool) -> Body:
    value = _read(_DSRC.SignalRequestMessage, body)
    for package in value.get("requests", ()):
        _number(package["request"], "requestType", _DSRC.PriorityRequestType)
    requestor = value["requestor"]
    if "type" in requestor:
        _number(requestor["type"], "role", _DSRC.BasicVehicleRole)
    if "position" in requestor:
        point = requestor["position"]["position"]
        point["lat"], point["long"] = degrees(point["lat"], point["long"], j2735=j2735)
    return checked(value, Body)


def _number(fields: dict[str, Any], name: str, enumeration: Any) -> None:
    """Put an enumeration's number in place of its name: -1 for one from a later edition."""
    numbers = enumeration._cont
    fields[name] = numbers[fields[name]] if fields[name] in numbers else -1  # noqa: SIM401


def _cam(station: int, body: bytes) -> Cam:
    value = _read(ITS_CAM_2.CAM_PDU_Descriptions.CoopAwareness, body)
    parameters = value["camParameters"]
    point = parameters["basicContainer"]["referencePosition"]
    position = position_of(*degrees(point["latitude"], point["longitude"], j2735=False))
    speed_mps = length_m = None
    if vehicle := parameters["highFrequencyContainer"].get("basicVehicleContainerHighFrequency"):
        speed = vehicle["speed"]["speedValue"]
        length = vehicle["vehicleLength"]["vehicleLengthValue"]
        speed_mps = speed / 100 if speed < 16_383 else None
        length_m = length / 10 if length < 1023 else None
    return Cam(station, value["generationDeltaTime"], position, speed_mps, length_m)

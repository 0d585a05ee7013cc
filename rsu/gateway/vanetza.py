"""Vanetza-NAP's JSON. It keeps the standard's field names, and gives enumerations as numbers.

Positions, and a CAM's speed, heading and length, are scaled to degrees and SI units unless they are
unavailable. A request's speed stays in the standard's unit.
"""

from typing import Any

import msgspec

from rsu.gateway import documents, uper
from rsu.gateway.messages import (
    Answer,
    Beacon,
    Body,
    Srm,
    StationNumber,
    Undecodable,
    Word,
    checked,
    position_of,
    status_body,
)

MAX_BYTES = 65_536

_VEHICLE = "highFrequencyContainer.basicVehicleContainerHighFrequency"


class _Readings(msgspec.Struct):
    station: StationNumber
    latitude: float
    longitude: float
    generation: Word | None
    speed: float | None
    length: float | None
    heading: float | None
    stationType: int | None


class _Request(msgspec.Struct):
    srm: Body
    station: StationNumber | None


def decode_request(payload: bytes) -> Srm:
    """A message of `out/srem`. Raises Undecodable."""
    document = _document(payload)
    body, station = _at(document, "fields.srm") or document.get("srm"), _station(document)
    if body is None:
        raise Undecodable("it has no `fields.srm`")
    # Older releases leave an `entityID` out, so the header's number must stand in.
    if _at(body, "requestor.id") == {}:
        body["requestor"]["id"] = {"stationID": station}
    request = checked({"srm": body, "station": station}, _Request)
    return Srm("vanetza", request.srm, station=request.station)


def decode_cam(payload: bytes) -> Beacon:
    """A message of `out/cam` or `out/cam_full`, flat or nested. Raises Undecodable."""
    document = _document(payload)
    cam = _at(document, "fields.cam") or document
    flat = ("latitude", "longitude", "speed", "length", "heading", "stationType")
    found = {name: _at(cam, name) for name in flat}
    if (nested := _at(cam, "camParameters")) is not None:
        found = {
            "latitude": _at(nested, "basicContainer.referencePosition.latitude"),
            "longitude": _at(nested, "basicContainer.referencePosition.longitude"),
            "speed": _at(nested, f"{_VEHICLE}.speed.speedValue"),
            "length": _at(nested, f"{_VEHICLE}.vehicleLength.vehicleLengthValue"),
            "heading": _at(nested, f"{_VEHICLE}.heading.headingValue"),
            "stationType": _at(nested, "basicContainer.stationType"),
        }
    found |= {"station": _station(document), "generation": _at(cam, "generationDeltaTime")}
    read = checked(found, _Readings)
    return Beacon(
        "cam",
        f"v2x-{read.station}",
        read.generation,
        position_of(read.latitude, read.longitude),
        read.speed if read.speed is not None and 0 <= read.speed < 163.83 else None,
        read.length if read.length is not None and 0 < read.length < 102.3 else None,
        read.heading if read.heading is not None and 0 <= read.heading <= 360 else None,
        read.stationType,
    )


def decode_map(text: str) -> dict[str, Any]:
    """A message of `out/mapem` or `in/mapem`, as pycrate's value. Raises Undecodable."""
    document = _object(text.encode(errors="replace"))
    value: dict[str, Any] = documents.from_json(
        uper.MAP_TYPE, _at(document, "fields.map") or document
    )
    return value


def encode_map(value: dict[str, Any]) -> bytes:
    return msgspec.json.encode(documents.to_json(uper.MAP_TYPE, value))


def encode_spat(value: dict[str, Any]) -> bytes:
    return msgspec.json.encode(documents.to_json(uper.SPAT_TYPE, value))


def encode(answer: Answer, sequence_number: int, now_ms: int) -> bytes:
    """A message for `in/ssem`: the body alone, to which Vanetza adds its own header."""
    return msgspec.json.encode(status_body(answer, sequence_number, now_ms))


def _document(payload: bytes) -> dict[str, Any]:
    if len(payload) > MAX_BYTES:
        raise Undecodable(f"it has {len(payload):,} bytes; the limit is {MAX_BYTES:,}")
    return _object(payload)


def _object(payload: bytes) -> dict[str, Any]:
    try:
        return msgspec.json.decode(payload, type=dict[str, Any])
    except RecursionError:
        raise Undecodable("it is nested too deeply") from None
    except (msgspec.DecodeError, ValueError) as error:
        raise Undecodable(f"it is not a JSON object: {str(error)[:120]}") from None


def _station(document: dict[str, Any]) -> Any:
    header = _at(document, "fields.header") or document.get("header")
    places = (document.get("stationID"), _at(header, "stationID"), _at(header, "stationId"))
    return next((number for number in places if number is not None), None)


def _at(value: Any, path: str) -> Any:
    for name in path.split("."):
        value = value.get(name) if isinstance(value, dict) else None
    return value

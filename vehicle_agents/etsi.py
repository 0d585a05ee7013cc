"""A vehicle's own ETSI messages: its CAM and SREM out, and the SSEM that answers."""

from typing import Any, NamedTuple

from pycrate_asn1dir import ITS_CAM_2, ITS_IS

from rsu.gateway.ground import Point
from rsu.gateway.times import BEACON_CLOCKS, from_unix_ms, to_unix_ms

_CAM, _SREM = ITS_CAM_2.CAM_PDU_Descriptions.CAM, ITS_IS.SREM_PDU_Descriptions.SREM
_SSEM = ITS_IS.SSEM_PDU_Descriptions.SSEM


class Pose(NamedTuple):
    """Of the vehicle's front."""

    position: Point
    heading_deg: float
    speed_mps: float


class Plan(NamedTuple):
    """To cross the line at `start_ms` and at this speed, with all of this length."""

    connection: int
    start_ms: int
    speed_mps: float
    length_m: float


class Told(NamedTuple):
    """`number` is the `sequenceNumber` of the request, and `slot` is (start, end)."""

    station: int
    number: int
    status: str
    slot: tuple[int, int] | None


def cam(station: int, pose: Pose, length_m: float, now_ms: int) -> bytes:
    period_ms, epoch_ms = BEACON_CLOCKS["cam"]
    point = {
        "latitude": round(pose.position[0] * 1e7),
        "longitude": round(pose.position[1] * 1e7),
        "positionConfidenceEllipse": {
            "semiMajorConfidence": 4095,
            "semiMinorConfidence": 4095,
            "semiMajorOrientation": 3601,
        },
        "altitude": _reading("altitude", 800_001, "unavailable"),
    }
    vehicle = {
        "heading": _reading("heading", round(10 * pose.heading_deg) % 3600, 127),
        "speed": _reading("speed", min(round(100 * pose.speed_mps), 16_382), 127),
        "driveDirection": "forward",
        "vehicleLength": {
            "vehicleLengthValue": min(max(int(10 * length_m + 1e-6), 1), 1022),
            "vehicleLengthConfidenceIndication": "unavailable",
        },
        "vehicleWidth": 62,
        "longitudinalAcceleration": _reading("longitudinalAcceleration", 161, 102),
        "curvature": _reading("curvature", 1023, "unavailable"),
        "curvatureCalculationMode": "unavailable",
        "yawRate": _reading("yawRate", 32_767, "unavailable"),
    }
    parameters = {
        "basicContainer": {"stationType": 0, "referencePosition": point},
        "highFrequencyContainer": ("basicVehicleContainerHighFrequency", vehicle),
    }
    body = {"generationDeltaTime": (now_ms - epoch_ms) % period_ms, "camParameters": parameters}
    payload: bytes = _CAM.to_uper({"header": _header(2, station), "cam": body})
    return payload


def srem(
    station: int, number: int, junction: int, plan: Plan, kind: str, pose: Pose, now_ms: int
) -> bytes:
    """In the form that `rsu gateway --arrival planned` reads. `kind` is the `requestType`."""
    request = {
        "id": {"id": junction},
        "requestID": 1,
        "requestType": kind,
        "inBoundLane": ("connection", plan.connection),
    }
    speed = min(max(round(50 * plan.speed_mps), 1), 8190)
    covering_ms = min(max(round(1000 * plan.length_m * 50 / speed), 1), 60_000)
    minute, second = from_unix_ms(plan.start_ms)
    package = {"request": request, "minute": minute, "second": second, "duration": covering_ms}
    position = {
        "position": {"lat": round(pose.position[0] * 1e7), "long": round(pose.position[1] * 1e7)},
        "heading": round(80 * pose.heading_deg) % 28_800,
        "speed": {"transmisson": "forwardGears", "speed": speed},
    }
    minute, second = from_unix_ms(now_ms)
    body = {
        "timeStamp": minute,
        "second": second,
        "sequenceNumber": number,
        "requests": [package],
        "requestor": {"id": ("stationID", station), "position": position},
    }
    payload: bytes = _SREM.to_uper({"header": _header(9, station), "srm": body})
    return payload


def read_ssem(payload: bytes, now_ms: int) -> Told:
    _SSEM.from_uper(payload)
    package = _SSEM.get_val()["ssm"]["status"][0]["sigStatus"][0]
    start_ms = to_unix_ms(package.get("minute"), package.get("second"), now_ms)
    slot = None if start_ms is None else (start_ms, start_ms + package["duration"])
    requester = package["requester"]
    return Told(requester["id"][1], requester["sequenceNumber"], package["status"], slot)


def _header(kind: int, station: int) -> dict[str, int]:
    return {"protocolVersion": 2, "messageID": kind, "stationID": station}


def _reading(name: str, value: int, confidence: int | str) -> dict[str, Any]:
    return {f"{name}Value": value, f"{name}Confidence": confidence}

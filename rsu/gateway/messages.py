"""What the gateway uses of a signal request, a CAM and a BSM, and the status that it sends.

UPER and Vanetza's JSON both arrive here as plain dicts with the standard's field names, and with
enumerations as numbers and positions in degrees.
"""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import msgspec
from msgspec import Meta, Struct

from rsu.gateway.times import from_unix_ms

Standard = Literal["etsi", "j2735", "vanetza"]
Status = Literal["processing", "granted", "rejected"]

CANCELLATION = 3
# Roles in a request: emergency, police, fire and ambulance; publicTransport and transit; cyclist.
EMERGENCY_ROLES, TRANSIT_ROLES, CYCLIST_ROLE = (6, 12, 13, 14), (1, 16), 19
CYCLIST_TYPE = 2
STATUS_CODES: dict[Status, int] = {"processing": 2, "granted": 4, "rejected": 5}

Byte = Annotated[int, Meta(ge=0, le=255)]
Word = Annotated[int, Meta(ge=0, le=65_535)]
StationNumber = Annotated[int, Meta(ge=0, le=2**32 - 1)]
_Minute = Annotated[int, Meta(ge=0, le=527_040)]
_UNAVAILABLE_SPEED = 8191
_UNAVAILABLE_HEADING = 28_800
_LONGEST_DURATION_MS = 65_534

_T = TypeVar("_T")


class Undecodable(ValueError):
    """The sender's mistake. The message names it."""


class Refusal(Exception):
    """A request that was read but cannot be served. `reason` is a stable code."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class _Part(Struct, frozen=True, omit_defaults=True, rename="camel"):
    pass


class JunctionId(_Part, frozen=True):
    id: Word
    region: Word | None = None


class AccessPoint(_Part, frozen=True):
    """One of the three is set."""

    lane: Byte | None = None
    approach: Annotated[int, Meta(ge=0, le=15)] | None = None
    connection: Byte | None = None

    def __post_init__(self) -> None:
        if (self.lane, self.approach, self.connection).count(None) != 2:
            raise ValueError("Expected one of `lane`, `approach` and `connection`")


class Request(_Part, frozen=True):
    id: JunctionId
    number: Byte = msgspec.field(name="requestID")
    request_type: int
    in_bound_lane: AccessPoint
    out_bound_lane: AccessPoint | None = None


class Package(_Part, frozen=True):
    """A request, and its time of arrival."""

    request: Request
    minute: _Minute | None = None
    second: Word | None = None
    duration: Word | None = None


class VehicleId(_Part, frozen=True):
    entity: Annotated[str, Meta(pattern=r"\A[0-9A-Fa-f]{8}\Z")] | None = msgspec.field(
        name="entityID", default=None
    )
    station: StationNumber | None = msgspec.field(name="stationID", default=None)

    def __post_init__(self) -> None:
        if (self.entity is None) == (self.station is None):
            raise ValueError("Expected one of `entityID` and `stationID`")

    @property
    def vehicle(self) -> str:
        """The name under which the unit knows it."""
        return f"v2x-{self.station}" if self.entity is None else f"v2x-0x{self.entity.lower()}"


class _Point(_Part, frozen=True):
    lat: float
    long: float


class _Speed(_Part, frozen=True):
    speed: Annotated[int, Meta(ge=0, le=_UNAVAILABLE_SPEED)]


class _Position(_Part, frozen=True):
    position: _Point
    speed: _Speed | None = None
    heading: float = _UNAVAILABLE_HEADING


class _Type(_Part, frozen=True):
    role: int


class Requestor(_Part, frozen=True):
    id: VehicleId
    type: _Type | None = None
    position: _Position | None = None


class Body(_Part, frozen=True):
    """A SignalRequestMessage. `time_stamp` and `second` say when it was sent."""

    second: Word
    requestor: Requestor
    time_stamp: _Minute | None = None
    sequence_number: Annotated[int, Meta(ge=0, le=127)] = 0
    requests: Annotated[tuple[Package, ...], Meta(max_length=32)] = ()


@dataclass(frozen=True, slots=True)
class Srm:
    """A signal request as it came. `version` and `station` are from an ETSI header."""

    standard: Standard
    body: Body
    version: int = 2
    station: int | None = None

    @property
    def position(self) -> tuple[float, float] | None:
        given = self.body.requestor.position
        return None if given is None else position_of(given.position.lat, given.position.long)

    @property
    def speed_mps(self) -> float | None:
        given = self.body.requestor.position
        if given is None or given.speed is None or given.speed.speed == _UNAVAILABLE_SPEED:
            return None
        return given.speed.speed / 50

    @property
    def heading_deg(self) -> float | None:
        given = self.body.requestor.position
        return given.heading / 80 if given and 0 <= given.heading < _UNAVAILABLE_HEADING else None

    @property
    def role(self) -> int | None:
        return None if self.body.requestor.type is None else self.body.requestor.type.role

    @property
    def sender(self) -> str:
        """The name in its CAMs or BSMs."""
        return self.body.requestor.id.vehicle if self.station is None else f"v2x-{self.station}"


class Beacon(NamedTuple):
    """Where a station is. Whatever was unavailable is None.

    `stamp` is a CAM's `generationDeltaTime` or a BSM's `secMark`. A CAM's position is that of the
    vehicle's front, and a BSM's that of its middle. `station_type` is ETSI's.
    """

    kind: Literal["cam", "bsm", "request"]
    sender: str
    stamp: int | None
    position: tuple[float, float] | None
    speed_mps: float | None = None
    length_m: float | None = None
    heading_deg: float | None = None
    station_type: int | None = None


@dataclass(frozen=True, slots=True)
class Answer:
    """What to tell the sender of one request. `slot` is (start, end) if it is granted."""

    srm: Srm
    package: Package
    status: Status
    slot: tuple[int, int] | None = None


def checked(value: object, kind: type[_T]) -> _T:
    try:
        return msgspec.convert(value, kind)
    except (ValueError, OverflowError, msgspec.ValidationError) as error:
        raise Undecodable(f"a field is wrong: {str(error)[:200]}") from None


def position_of(latitude: float, longitude: float) -> tuple[float, float] | None:
    """Each form of "unavailable", scaled or not, lies off the globe."""
    return (latitude, longitude) if abs(latitude) <= 90 and abs(longitude) <= 180 else None


def status_body(answer: Answer, sequence_number: int, now_ms: int) -> dict[str, Any]:
    """A SignalStatusMessage. It has times only where it grants, and then they are the slot's."""
    body, request = answer.srm.body, answer.package.request
    requester = {
        "id": body.requestor.id,
        "request": request.number,
        "sequenceNumber": body.sequence_number,
    }
    # 0 to 22 are the roles that every edition of both standards has.
    if body.requestor.type is not None and 0 <= body.requestor.type.role <= 22:
        requester["role"] = body.requestor.type.role
    package: dict[str, Any] = {"requester": requester, "inboundOn": request.in_bound_lane}
    if request.out_bound_lane is not None:
        package["outboundOn"] = request.out_bound_lane
    if answer.slot is not None:
        start_ms, end_ms = answer.slot
        package["minute"], package["second"] = from_unix_ms(start_ms)
        package["duration"] = min(end_ms - start_ms, _LONGEST_DURATION_MS)
    package["status"] = STATUS_CODES[answer.status]
    minute, second = from_unix_ms(now_ms)
    status = {"sequenceNumber": sequence_number, "id": request.id, "sigStatus": [package]}
    plain: dict[str, Any] = msgspec.to_builtins(
        {
            "timeStamp": minute,
            "second": second,
            "sequenceNumber": sequence_number,
            "status": [status],
        }
    )
    return plain

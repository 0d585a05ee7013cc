"""CAMs and BSMs, which a vehicle sends up to ten times a second to say where it is.

All that the gateway needs of either lies at fixed places at its start, so the bits are read
directly. pycrate has no BSM, and takes 0.5 ms for a CAM, which is a whole core at 200 vehicles.
"""

from itertools import accumulate

from rsu.gateway.messages import Beacon, Undecodable, position_of


class _Fields:
    """The widths in bits of a message's first fields. Those that start with `_` are skipped."""

    def __init__(self, name: str, **widths: int) -> None:
        self._name, self._bytes = name, -(-sum(widths.values()) // 8)
        self._places = [
            (8 * self._bytes - end, (1 << width) - 1)
            for (field, width), end in zip(widths.items(), accumulate(widths.values()), strict=True)
            if field[0] != "_"
        ]

    def read(self, body: bytes) -> list[int]:
        if len(body) < self._bytes:
            raise Undecodable(f"it is no whole {self._name}: it has only {len(body)} bytes")
        bits = int.from_bytes(body[: self._bytes])
        return [bits >> shift & mask for shift, mask in self._places]


_BASIC = {
    "stamp": 16,
    "_containers": 3,
    "extended": 1,
    "station_type": 8,
    "latitude": 31,
    "longitude": 32,
    "_accuracy": 36,
    "_altitude": 24,
    "other_than_vehicle": 2,
}
_STATION = _Fields("CAM", **_BASIC)
_MOTION = _Fields(
    "CAM",
    _basic=sum(_BASIC.values()),
    _options=7,
    heading=12,
    _heading_error=7,
    speed=14,
    _speed_error=7,
    _direction=2,
    length=10,
    _rest=62,
)
_BSM = _Fields(
    "BSM",
    _options=3,
    _count=7,
    id=32,
    stamp=16,
    latitude=31,
    longitude=32,
    _elevation=16,
    _accuracy=32,
    _gear=3,
    speed=13,
    heading=15,
    _steering=8,
    _acceleration=48,
    _brakes=15,
    _width=10,
    length=12,
)


def read_cam(station: int, body: bytes) -> Beacon:
    """Versions 1 and 2 begin alike."""
    stamp, extended, station_type, latitude, longitude, other = _STATION.read(body)
    position = position_of((latitude - 900_000_000) / 1e7, (longitude - 1_800_000_000) / 1e7)
    if extended or other:
        return Beacon("cam", f"v2x-{station}", stamp, position, station_type=station_type)
    heading, speed, length = _MOTION.read(body)
    return Beacon(
        "cam",
        f"v2x-{station}",
        stamp,
        position,
        speed / 100 if speed < 16_383 else None,
        (length + 1) / 10 if length < 1022 else None,
        heading / 10 if heading <= 3600 else None,
        station_type,
    )


def read_bsm(body: bytes) -> Beacon:
    """The core data, as it has been since J2735's edition of 2016."""
    identity, stamp, latitude, longitude, speed, heading, length = _BSM.read(body)
    return Beacon(
        "bsm",
        f"v2x-0x{identity:08x}",
        stamp,
        position_of((latitude - 900_000_000) / 1e7, (longitude - 1_799_999_999) / 1e7),
        speed / 50 if speed < 8191 else None,
        length / 100 or None,
        heading / 80 if heading < 28_800 else None,
    )

"""Degrees to metres east and north of a point, and back. Good to centimetres at a junction."""

import math

Point = tuple[float, float]

_EQUATOR_M = 6_378_137.0
_ECCENTRICITY_SQUARED = 0.00669438


def to_metres(origin: Point, position: Point) -> Point:
    east, north = _metres_per_degree(origin[0])
    return _wrapped(position[1] - origin[1]) * east, (position[0] - origin[0]) * north


def to_degrees(origin: Point, offset_m: Point) -> Point:
    east, north = _metres_per_degree(origin[0])
    latitude, longitude = origin[0] + offset_m[1] / north, origin[1] + offset_m[0] / east
    return round(latitude, 7), round(_wrapped(longitude), 7)


def _wrapped(longitude: float) -> float:
    return (longitude + 180) % 360 - 180


def _metres_per_degree(latitude: float) -> Point:
    """On the WGS 84 ellipsoid."""
    flat = 1 - _ECCENTRICITY_SQUARED * math.sin(math.radians(latitude)) ** 2
    across = math.radians(_EQUATOR_M / math.sqrt(flat))
    return across * math.cos(math.radians(latitude)), across * (1 - _ECCENTRICITY_SQUARED) / flat

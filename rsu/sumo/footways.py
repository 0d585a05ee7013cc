"""The ground that people use at a junction. A point is a complex number, x + iy."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from rsu.sumo.junctions import Junction, Stretch

Points = NDArray[np.complex128]

# People wait along the whole end of a crossing, even where SUMO has it stick out from the kerb.
_WAITING_M = 0.6


def paved(walk: Stretch, beyond_m: float, grain_m: float) -> Points:
    """Points all over a crossing, and this far beyond each end."""
    across, points = 1j * np.arange(-walk.width_m / 2, (walk.width_m + grain_m) / 2, grain_m), []
    for start, end in _legs(walk):
        along = np.arange(-beyond_m, abs(end - start) + beyond_m, grain_m)
        points.append((start + (along[:, None] + across) * _unit(end - start)).ravel())
    return np.concatenate(points)


def on_kerbs(points: Points, junction: Junction) -> NDArray[np.bool_]:
    """Where people may be, whatever the lamps show."""
    found = np.zeros(len(points), bool)
    for kerb in junction.kerbs:
        inside = np.zeros(len(points), bool)
        for (x0, y0), (x1, y1) in pairwise((*kerb.shape, kerb.shape[0])):
            if y0 != y1:
                edge_x = x0 + (points.imag - y0) * (x1 - x0) / (y1 - y0)
                inside ^= ((y0 > points.imag) != (y1 > points.imag)) & (points.real < edge_x)
        found |= inside
    for walk in junction.crosswalks:
        legs = _legs(walk)
        for end, inner in (legs[0], legs[-1][::-1]):
            seen = (points - end) / _unit(end - inner)
            found |= (
                (seen.real > 0) & (seen.real < _WAITING_M) & (abs(seen.imag) < walk.width_m / 2)
            )
    return found


def _legs(walk: Stretch) -> list[tuple[complex, complex]]:
    legs = [(complex(*a), complex(*b)) for a, b in pairwise(walk.shape) if a != b]
    return legs or [(complex(*walk.shape[0]), complex(*walk.shape[0]) + 0.1)]


def _unit(vector: complex) -> complex:
    return vector / abs(vector)

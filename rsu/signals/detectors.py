"""What the detectors say, put together by lane. Times here are the controller's own."""

from collections import Counter
from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import NamedTuple

from rsu.protocol import PayloadError
from rsu.protocol.lights import Detection
from rsu.protocol.messages import VERSION

MAX_DETECTORS = 256
MAX_SEEN_A_LANE = 40
# Two detectors that see somebody this close together see the same one.
_SAME_M = 2.0

User = tuple[float, float]
"""Metres before the line, or in `inside` past it, and metres a second."""


class View(NamedTuple):
    """`coming` has each lane's users, the nearest first. Nobody watches the `blind` lanes.

    `connected` counts those of each lane who are coming and known to be connected.
    """

    coming: dict[str, list[User]]
    inside: dict[str, list[User]]
    blind: frozenset[str]
    connected: Mapping[str, int] = {}


class Detectors:
    """`pressed` has the lanes where a button was pressed, until the controller takes them."""

    def __init__(self, lanes: Collection[str], silent_ms: int) -> None:
        self.pressed: set[str] = set()
        self._lanes, self._silent_ms = frozenset(lanes), silent_ms
        self._latest: dict[str, tuple[int, Detection]] = {}

    def hear(self, name: str, detection: Detection, now_ms: int) -> None:
        """Raises PayloadError, and then nothing of it counts."""
        if detection.v != VERSION:
            raise PayloadError("unsupported_version", f"`v` must be {VERSION}")
        named = {*detection.lanes, *detection.pressed, *(seen.lane for seen in detection.seen)}
        if unknown := named - self._lanes:
            raise PayloadError("invalid", f"the layout has no lane {min(unknown)!r}")
        if name not in self._latest and len(self._latest) >= MAX_DETECTORS:
            raise PayloadError("invalid", f"there are {MAX_DETECTORS} detectors already")
        self._latest[name] = now_ms, detection
        self.pressed.update(detection.pressed)

    def view(self, now_ms: int) -> View:
        coming: dict[str, list[User]] = {}
        inside: dict[str, list[User]] = {}
        blind, connected = self._lanes, Counter[str]()
        for name, (heard_ms, detection) in list(self._latest.items()):
            if now_ms - heard_ms > self._silent_ms:
                del self._latest[name]
                continue
            blind = blind.difference(detection.lanes) if detection.lanes else frozenset()
            age_s = (now_ms - heard_ms) / 1000
            for seen in detection.seen:
                if seen.distance_m < 0:
                    past_m = age_s * seen.speed_mps - seen.distance_m
                    inside.setdefault(seen.lane, []).append((past_m, seen.speed_mps))
                else:
                    ahead_m = max(0.0, seen.distance_m - age_s * seen.speed_mps)
                    coming.setdefault(seen.lane, []).append((ahead_m, seen.speed_mps))
                    connected[seen.lane] += seen.connected
        for users in coming.values():
            users.sort()
            if len(self._latest) > 1:
                users[1:] = [b for a, b in pairwise(users) if b[0] - a[0] > _SAME_M]
            del users[MAX_SEEN_A_LANE:]
        return View(coming, inside, blind, connected)

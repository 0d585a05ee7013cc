"""Judges that share nothing with the vehicles' control or with the layout's zones."""

import cmath
import math
from collections import deque
from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import msgspec

from rsu.protocol import Message, parse_topic
from rsu.sumo.junctions import Junction
from rsu.sumo.lamp_judge import LampJudge

# Vehicles this near the junction's paths are judged too.
_SURROUNDS_M = 35.0
# A longer vehicle may be articulated, and SUMO then gives only the heading of its cab.
_RIGID_M = 5.5
# SUMO takes any vehicle round any U-turn. One whose ends come this near each other is as long as
# they are apart, since no rigid body could lie there.
_FOLDED_SHARE = 0.7
# No vehicle covers a metre in less, so one that is far off need not be looked at for a while.
_MS_PER_M = 15

# A vehicle's lane, front, length and width.
_Seen = tuple[str, complex, float, float]
# The speed mode in which SUMO's own driver heeds lamps and the right of way.
_OWN_DRIVER = 31

Pair = tuple[str, str]


def pair_of(a: str, b: str) -> Pair:
    return min(a, b), max(a, b)


class Rectangle(NamedTuple):
    """Its centre, the unit vector along it, and its half length and half width."""

    x: float
    y: float
    along_x: float
    along_y: float
    half_length: float
    half_width: float

    @classmethod
    def behind(
        cls, front: tuple[float, float], heading_deg: float, length: float, width: float
    ) -> "Rectangle":
        """From the middle of the front bumper, and a heading clockwise from north."""
        dx, dy = math.sin(math.radians(heading_deg)), math.cos(math.radians(heading_deg))
        half = length / 2
        return cls(front[0] - dx * half, front[1] - dy * half, dx, dy, half, width / 2)

    def overlaps(self, other: "Rectangle") -> bool:
        """Two rectangles are apart exactly if the direction of some side separates them."""
        dx, dy = other.x - self.x, other.y - self.y
        if abs(dx) + abs(dy) > 1.5 * (self[4] + self[5] + other[4] + other[5]):
            return False
        return all(
            abs(dx * x + dy * y) < self._reach(x, y) + other._reach(x, y)
            for box in (self, other)
            for x, y in ((box.along_x, box.along_y), (-box.along_y, box.along_x))
        )

    def _reach(self, x: float, y: float) -> float:
        along, across = self.along_x * x + self.along_y * y, self.along_x * y - self.along_y * x
        return self.half_length * abs(along) + self.half_width * abs(across)


class _Trail:
    """Where a long vehicle's front has been, and so where its tail is."""

    def __init__(self, length_m: float) -> None:
        self._length_m, self._lane = length_m, ""
        self._points: deque[tuple[float, complex]] = deque()

    def pose(
        self, odometer_m: float, front: tuple[float, float], cab_deg: float, lane: str
    ) -> tuple[float, float]:
        """The heading from tail to front, and the length to judge."""
        points, here, tail_m = self._points, complex(*front), odometer_m - self._length_m
        same_road = lane.rpartition("_")[0] == self._lane.rpartition("_")[0]
        if not points or (same_road and lane != self._lane):
            # A change of lane moves the whole vehicle at once.
            back = cmath.rect(self._length_m, math.radians(90 - cab_deg))
            points = self._points = deque([(tail_m, here - back)])
        self._lane = lane
        if odometer_m > points[-1][0]:
            points.append((odometer_m, here))
        while points[1][0] <= tail_m:
            points.popleft()
        (from_m, first), (to_m, second) = points[0], points[1]
        tail = first + (second - first) * (tail_m - from_m) / (to_m - from_m)
        chord_m, angle = cmath.polar(here - tail)
        folded = chord_m < _FOLDED_SHARE * self._length_m
        return 90 - math.degrees(angle), chord_m if folded else self._length_m


class GrantBook:
    """Who holds a grant, going only by the bytes that vehicles sent and that reached them."""

    def __init__(self) -> None:
        self._names: dict[str, str] = {}
        self._owners: dict[str, str] = {}
        self._seqs: dict[str, int] = {}
        self._slots_ms: dict[str, tuple[int, int]] = {}
        self._revoked: set[str] = set()

    def register(self, owner: str, name: str) -> None:
        self._names[owner], self._owners[name] = name, owner

    def forget(self, name: str) -> None:
        if self._names.get(owner := self._owners.pop(name)) == name:
            del self._names[owner]
        self._seqs.pop(name, None)
        self._slots_ms.pop(name, None)

    def see(self, message: Message) -> None:
        topic = parse_topic(message.topic)
        try:
            fields = msgspec.msgpack.decode(message.payload, type=dict[str, Any])
        except msgspec.DecodeError:
            return
        assert topic is not None
        name, seq = topic.vehicle, fields.get("seq")
        if topic.kind == "report" and seq != self._seqs.get(name):
            self._seqs[name] = fields["seq"]
            self._revoked.discard(name)
            self._slots_ms.pop(name, None)
        elif fields.get("status") == "granted" and seq == self._seqs.get(name):
            self._slots_ms[name] = fields["start"], fields["end"]
        elif fields.get("reason") == "revoked" and seq == self._seqs.get(name):
            self._revoked.add(name)

    def take_revocations(self, can_stop: Callable[[str], bool]) -> None:
        """Void each revoked grant whose holder, named as in SUMO, can stop before the line."""
        for name in self._revoked:
            if name in self._owners and can_stop(self._owners[name]):
                self._slots_ms.pop(name, None)
        self._revoked.clear()

    def slot_ms(self, owner: str) -> tuple[int, int] | None:
        return self._slots_ms.get(self._names.get(owner, ""))


class Referee:
    """Watches one junction. `overlaps` has the time at which each pair of rectangles first met.

    `slot_errors_ms` has, for each entry with a grant, how long after its start the front crossed.
    `against_lamps` has those of them for which a lane across their way was lit, with that lane.

    With `lights`, vehicles have lamps. `steered` then says of each pair that has touched, by either
    judge, whether one was on a slot, or was moving as we steered it.
    """

    def __init__(
        self,
        api: Any,
        junction: Junction,
        grants: GrantBook,
        *,
        lights: bool = False,
        is_connected: Callable[[str], bool] = lambda name: True,
    ) -> None:
        self.overlaps: dict[Pair, int] = {}
        self.steered: dict[Pair, bool] = {}
        self.against_lamps: list[tuple[str, str]] = []
        self.entries_by_lamp = self.entries_on_red = 0
        self._lights, self._is_connected = lights, is_connected
        self._lamps = LampJudge(api, junction, vehicles=lights)
        self._footways = [each.edge for each in (*junction.kerbs, *junction.crosswalks)]
        self._came_unlit: set[str] = set()
        self.ungranted: list[str] = []
        self.slot_errors_ms: list[float] = []
        self._api, self._grants = api, grants
        self._signals = set(junction.signals.values())
        # For each lane inside or after the junction, how far its start is past the stop line.
        self._past_line_m = {way.exit.lane: way.length_m for way in junction.ways}
        for way in junction.ways:
            for index, stretch in enumerate(way.inside):
                past_m = sum(s.length_m for s in way.inside[:index])
                self._past_line_m[stretch.lane] = min(
                    past_m, self._past_line_m.get(stretch.lane, past_m)
                )
        self._entries = {way.entry.lane for way in junction.ways}
        self._lanes = sorted(self._entries | set(self._past_line_m))
        self._centre = complex(*junction.centre)
        points = (point for way in junction.ways for s in way.inside for point in s.shape)
        self._radius_m = _SURROUNDS_M + max(math.dist(point, junction.centre) for point in points)
        self._near: dict[str, _Seen] = {}
        # When to look next at each long vehicle of the network, and the trails of the near ones.
        self._long_ms: dict[str, float] = {}
        self._trails: dict[str, _Trail] = {}

    def watch(self, now_ms: int) -> None:
        """Call it after every step."""
        vehicles, before = self._api.vehicle, self._near
        for name in self._api.simulation.getStartingTeleportIDList():
            before.pop(name, None)
        self._follow_long(now_ms)
        near = self._near = self._look()
        for name, (lane, _, _, _) in near.items():
            if lane in self._entries:
                continue
            if before[name][0] in self._entries if name in before else lane.startswith(":"):
                past_m = self._past_line_m[lane] + vehicles.getLanePosition(name)
                crossed_ms = now_ms - 1000 * past_m / max(vehicles.getSpeed(name), 0.01)
                self._enter(name, before.get(name, ("",))[0], lane, crossed_ms)
        for (a, first), (b, second) in combinations(near.items(), 2):
            # Each rectangle lies within its length and half its width of its front.
            reach_m = first[2] + second[2] + (first[3] + second[3]) / 2
            if abs(first[1] - second[1]) < reach_m and self._box(a).overlaps(self._box(b)):
                self._overlap(a, b, now_ms)
        if near and self._footways:
            self._watch_people(now_ms)
        if self._lights:
            for crash in self._api.simulation.getCollisions():
                self._blame(crash.collider, crash.victim)

    def _watch_people(self, now_ms: int) -> None:
        people, on_edge = self._api.person, self._api.edge.getLastStepPersonIDs
        for person in (name for edge in self._footways for name in on_edge(edge)):
            place = people.getPosition(person)
            here = complex(*place)
            for name, (_, front, length_m, width_m) in self._near.items():
                if abs(front - here) < length_m + width_m + 1 and not people.getVehicle(person):
                    size = people.getLength(person), people.getWidth(person)
                    body = Rectangle.behind(place, people.getAngle(person), *size)
                    if body.overlaps(self._box(name)):
                        self._overlap(name, person, now_ms)

    def _overlap(self, a: str, b: str, now_ms: int) -> None:
        self.overlaps.setdefault(pair_of(a, b), now_ms)
        if self._lights:
            self._blame(a, b)

    def _blame(self, a: str, b: str) -> None:
        if (pair := pair_of(a, b)) not in self.steered:
            self.steered[pair] = any(map(self._is_steered, pair))

    def _is_steered(self, name: str) -> bool:
        vehicles = self._api.vehicle
        if name in self._came_unlit or self._grants.slot_ms(name) is not None:
            return True
        moves = name in vehicles.getIDList() and vehicles.getSpeed(name) > 0
        return moves and vehicles.getSpeedMode(name) != _OWN_DRIVER

    def _look(self) -> dict[str, _Seen]:
        vehicles, on_lane = self._api.vehicle, self._api.lane.getLastStepVehicleIDs
        near = {}
        for lane in self._lanes:
            if not (names := on_lane(lane)):
                continue
            # From the junction outwards. A lane can be an exit and, by a loop, an entry too.
            entry = lane in self._entries
            for name in reversed(names) if entry else names:
                front = complex(*vehicles.getPosition(name))
                if abs(front - self._centre) > self._radius_m:
                    if entry and lane in self._past_line_m:
                        continue
                    break
                if (seen := self._near.get(name)) is None:
                    near[name] = lane, front, vehicles.getLength(name), vehicles.getWidth(name)
                else:
                    near[name] = lane, front, seen[2], seen[3]
        return near

    def _follow_long(self, now_ms: int) -> None:
        """On any lane, so that a tail's place is known by the time that the front is on ours."""
        vehicles, simulation = self._api.vehicle, self._api.simulation
        arrived = simulation.getArrivedIDList()
        for name in simulation.getDepartedIDList():
            if name not in arrived and vehicles.getLength(name) > _RIGID_M:
                self._long_ms[name] = now_ms
        for name in arrived:
            self._long_ms.pop(name, None)
        for name in (*arrived, *simulation.getStartingTeleportIDList()):
            self._trails.pop(name, None)
        for name, due_ms in self._long_ms.items():
            if due_ms <= now_ms and vehicles.getLaneID(name):
                front = complex(*vehicles.getPosition(name))
                if (outside_m := abs(front - self._centre) - self._radius_m) <= 0:
                    self._trail(name)
                else:
                    self._long_ms[name] = now_ms + outside_m * _MS_PER_M
                    self._trails.pop(name, None)

    def _trail(self, name: str) -> tuple[float, float]:
        vehicles = self._api.vehicle
        if name not in self._trails:
            self._trails[name] = _Trail(vehicles.getLength(name))
        front, cab_deg = vehicles.getPosition(name), vehicles.getAngle(name)
        lane = vehicles.getLaneID(name)
        return self._trails[name].pose(vehicles.getDistance(name), front, cab_deg, lane)

    def _box(self, name: str) -> Rectangle:
        _, front, length_m, width_m = self._near[name]
        if length_m > _RIGID_M:
            heading_deg, length_m = self._trail(name)
        else:
            heading_deg = self._api.vehicle.getAngle(name)
        return Rectangle.behind((front.real, front.imag), heading_deg, length_m, width_m)

    def judge_revocations(self) -> None:
        """Call it once the vehicles have heard this step's messages, and before they move."""
        self._grants.take_revocations(self._can_stop)

    def _can_stop(self, name: str) -> bool:
        vehicles = self._api.vehicle
        signals = vehicles.getNextTLS(name) if name in vehicles.getIDList() else ()
        if not signals or vehicles.getLaneID(name) in self._past_line_m:
            return False
        ahead_m = next((ahead_m for signal, _, ahead_m, _ in signals if signal in self._signals), 0)
        return bool(vehicles.getSpeed(name) ** 2 / (2 * vehicles.getDecel(name)) < ahead_m - 0.5)

    def _enter(self, name: str, entry: str, lane: str, crossed_ms: float) -> None:
        slot_ms, way = self._grants.slot_ms(name), self._lamps.way(name, entry, lane)
        if slot_ms is not None and crossed_ms <= slot_ms[1]:
            self._came_unlit.add(name)
            self.slot_errors_ms.append(crossed_ms - slot_ms[0])
            if lit := self._lamps.lit_against(way):
                self.against_lamps.append((name, lit))
        elif self._lamps.lets_in(way):
            self._came_unlit.discard(name)
            self.entries_by_lamp += 1
        elif self._is_connected(name):
            self._came_unlit.add(name)
            self.ungranted.append(name)
        else:
            self.entries_on_red += 1

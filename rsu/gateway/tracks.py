"""Each vehicle that says where it is, followed up its lane and across the junction."""

import math
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Literal

from rsu.gateway.ground import Point, to_metres
from rsu.gateway.lanes import LaneMap
from rsu.gateway.matching import AT_LINE_M, Matcher, Place
from rsu.gateway.messages import CYCLIST_TYPE, Beacon

# A position older than this is not used, and a request's own stamp is believed up to this age.
FRESH_MS = 3000
STANDING_MPS = 0.5

State = Literal["unknown", "outside", "at_line", "crossing", "stuck"]

_PEDESTRIAN, _ROADSIDE = 1, 15
_USUAL_LENGTH_M = 5.0
# A vehicle changes lane only once it is this much nearer to the other's centre line.
_STICKY_M = 0.7
# With no heading given, this much travel shows it.
_STRIDE_M = 3.0
# A new name is an old vehicle's if it turns up this near to where that one should be, this soon.
_SAME_M, _SAME_MPS, _SAME_WITHIN_MS = 2.0, 2.0, 1500
_CELL_M, _MOST_NEAR = 100.0, 1000


@dataclass(eq=False, slots=True)
class Track:
    """A vehicle, under the `sender` name that it has now. Times are on the steady clock.

    `point` is its front at `made_ms`. `place` is on its inbound lane, also while it is `inside` the
    junction, and `places` has every lane that it may be on. `exit` is the lane by which it leaves.
    """

    sender: str
    first_ms: int
    made_ms: int = 0
    point: Point = (0.0, 0.0)
    heading: Point | None = None
    speed_mps: float | None = None
    length_m: float | None = None
    cyclist: bool = False
    place: Place | None = None
    places: list[Place] = field(default_factory=list)
    inside: bool = False
    exit: int | None = None
    # When it was last seen to move, and to leave the junction.
    moved_ms: int = 0
    crossed_ms: int | None = None
    # The name under which the unit knows it.
    booked_as: str | None = None
    # Where its heading was last taken from, and the square in which it is listed.
    anchor: Point | None = None
    cell: tuple[int, int] | None = None

    @property
    def stands(self) -> bool:
        return self.speed_mps is not None and self.speed_mps < STANDING_MPS

    @property
    def leaving(self) -> bool:
        return self.exit is not None

    def is_fresh(self, now_ms: int) -> bool:
        return now_ms - self.made_ms <= FRESH_MS

    def state(self, now_ms: int) -> State:
        if not self.is_fresh(now_ms):
            return "unknown"
        if self.inside:
            return "stuck" if self.stands else "crossing"
        at_line = self.place is not None and self.place.distance_m <= AT_LINE_M
        return "at_line" if at_line and self.stands else "outside"


class Tracks:
    """`renamed` counts changes of pseudonym."""

    def __init__(self, lanes: LaneMap, limit: int) -> None:
        self.matcher = Matcher(lanes)
        self.renamed = 0
        self._lanes, self._limit = lanes.lanes, limit
        # By name, the longest unheard first. A vehicle's former name stays until it is forgotten.
        self._tracks: OrderedDict[str, tuple[int, Track]] = OrderedDict()
        self._cells: dict[tuple[int, int] | None, dict[Track, None]] = {}

    def __len__(self) -> int:
        return len(self._tracks)

    def __iter__(self) -> Iterator[Track]:
        return (track for name, (_, track) in self._tracks.items() if track.sender == name)

    def get(self, sender: str) -> Track | None:
        return self._tracks[sender][1] if sender in self._tracks else None

    def hear(self, beacon: Beacon, made_ms: int, now_ms: int) -> Track | None:
        """None if it is no vehicle, or does not say where it is."""
        if beacon.position is None or beacon.station_type in (_PEDESTRIAN, _ROADSIDE):
            return None
        sender, track = beacon.sender, self.get(beacon.sender)
        point, heading = to_metres(self.matcher.origin, beacon.position), None
        if beacon.heading_deg is not None:
            angle = math.radians(beacon.heading_deg)
            heading = math.sin(angle), math.cos(angle)
        if beacon.kind == "bsm" and (ahead := heading or (track and track.heading)):
            half_m = (beacon.length_m or _USUAL_LENGTH_M) / 2
            point = point[0] + half_m * ahead[0], point[1] + half_m * ahead[1]
        if track is None:
            track = self._predecessor(beacon, point, heading, made_ms)
            self.renamed += track is not None
            track = track or Track(sender, made_ms, made_ms, moved_ms=made_ms)
        elif made_ms < track.made_ms and beacon.kind != "request":
            return track  # It was overtaken on its way.
        elif track.sender != sender:
            # The former name is still in use, so they are two vehicles after all.
            self.renamed -= 1
            other = Track(track.sender, now_ms, now_ms - FRESH_MS - 1, moved_ms=now_ms)
            self._tracks[track.sender] = (now_ms, other)
        track.sender, track.made_ms = sender, made_ms
        track.cyclist |= beacon.station_type == CYCLIST_TYPE
        self._move(track, beacon, point, heading)
        self._tracks[sender] = (now_ms, track)
        self._tracks.move_to_end(sender)
        if len(self._tracks) > self._limit:
            self._drop()
        return track

    def forget(self, now_ms: int) -> None:
        while self._tracks and now_ms - next(iter(self._tracks.values()))[0] > 2 * FRESH_MS:
            self._drop()

    def _drop(self) -> None:
        name, (_, track) = self._tracks.popitem(last=False)
        if track.sender == name:
            self._list(track, None)

    def _list(self, track: Track, cell: tuple[int, int] | None) -> None:
        """Only vehicles on the map are listed, so that a new name is compared with few."""
        if cell != track.cell:
            self._cells.get(track.cell, {}).pop(track, None)
            if cell is not None:
                self._cells.setdefault(cell, {})[track] = None
            track.cell = cell

    def _move(self, track: Track, beacon: Beacon, point: Point, heading: Point | None) -> None:
        track.point, track.length_m = point, beacon.length_m or track.length_m
        if beacon.speed_mps is not None or beacon.kind != "request":
            track.speed_mps = beacon.speed_mps
        anchor = track.anchor or point
        stride_m = math.dist(anchor, point)
        if track.anchor is None or stride_m >= _STRIDE_M:
            track.anchor = point
        if not track.stands:
            # At rest a receiver's heading wanders, and so does its position.
            track.moved_ms = track.made_ms
            if heading is None and stride_m >= _STRIDE_M:
                heading = (point[0] - anchor[0]) / stride_m, (point[1] - anchor[1]) / stride_m
            track.heading = heading or track.heading
        if self.matcher.has_shapes:
            self._match(track)
            self._list(track, track.place and _cell_of(point))

    def _match(self, track: Track) -> None:
        matcher, point, old = self.matcher, track.point, track.place
        places, out = matcher.match(point, track.heading)
        track.places, track.exit = places, None if out is None else out.lane
        places = [place for place in places if track.cyclist or not self._lanes[place.lane].cycle]
        if places:
            near = (p for p in places if p.aside_m <= places[0].aside_m + _STICKY_M)
            track.place = next((p for p in near if old and p.lane == old.lane), places[0])
            if old is not None and track.place.distance_m < 0 and old.distance_m < AT_LINE_M:
                track.place = track.place._replace(lane=old.lane)  # It has begun to turn.
            track.inside = False
            return
        lane = None
        entered = old is not None and old.distance_m < 4 * AT_LINE_M
        if out is not None:
            tail_inside = -out.distance_m < (track.length_m or _USUAL_LENGTH_M)
            lane = old.lane if old and entered and tail_inside else None
        elif not track.places and matcher.is_inside(point):
            lane = old.lane if old and entered else matcher.came_from(point, track.heading)
        if track.inside and lane is None:
            track.crossed_ms = track.made_ms
        track.inside = lane is not None
        track.place = None if lane is None else Place(0.0, lane, -matcher.past_m(lane, point))

    def _predecessor(
        self, beacon: Beacon, point: Point, heading: Point | None, made_ms: int
    ) -> Track | None:
        """The one vehicle that would be just here now, if there is one."""
        found, (column, row) = [], _cell_of(point)
        cells = ((column + i, row + k) for i in (-1, 0, 1) for k in (-1, 0, 1))
        near = (track for cell in cells for track in self._cells.get(cell, ()))
        for track in islice(near, _MOST_NEAR):
            age_ms, speed_mps = made_ms - track.made_ms, track.speed_mps or 0.0
            if not 0 < age_ms <= _SAME_WITHIN_MS or track.first_ms == track.made_ms:
                continue
            east, north = track.heading or (0.0, 0.0)
            gone_m = speed_mps * age_ms / 1000
            due = track.point[0] + gone_m * east, track.point[1] + gone_m * north
            lengths = {track.length_m, beacon.length_m} - {None}
            turned = heading and not track.stands and heading[0] * east + heading[1] * north < 0.7
            alike = abs(speed_mps - (beacon.speed_mps or 0.0)) <= _SAME_MPS and len(lengths) < 2
            if alike and not turned and math.dist(due, point) <= _SAME_M:
                found.append(track)
        return found[0] if len(found) == 1 else None


def _cell_of(point: Point) -> tuple[int, int]:
    return int(point[0] // _CELL_M), int(point[1] // _CELL_M)

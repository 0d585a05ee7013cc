"""Which lane a request truly comes in on. Its position counts for more than its lane's number."""

import contextlib
import math
from typing import NamedTuple

from rsu.gateway.ground import Point, to_metres
from rsu.gateway.lanes import Lane, LaneMap
from rsu.gateway.matching import Matcher, Nearest, Place
from rsu.gateway.messages import Refusal, Request
from rsu.gateway.tracks import Track

POSITION_ERROR_M = 15.0

# A lane may bend where it is not drawn, so a position is held against it only this near.
_NEAR_M = 100.0
# A vehicle is believed about its lane while it is no further than this outside it.
_BELIEVED_M = 1.0


class Placed(NamedTuple):
    """`distance_m` is to the stop line. A `corrected` request named another lane."""

    lane: int | None
    movement: str | None
    distance_m: float | None = None
    corrected: bool = False


def place(
    request: Request, track: Track | None, lanes: LaneMap, matcher: Matcher, *, cyclist: bool
) -> Placed:
    """`track` is the vehicle's, if it is known where it is. Raises Refusal."""
    seen = None if track is None else track.place
    if track and seen and track.heading is None and not _is_within(seen, lanes):
        seen = None  # It may as well be going the other way, on a lane that is not drawn.
    try:
        named = lanes.named(request, cyclist=cyclist)
    except Refusal:
        if seen is None:
            raise
        named = []
    if not lanes.lanes:
        return Placed(None, None)
    for fit in () if track is None else track.places:
        if fit.lane in named and _is_within(fit, lanes):
            movement = lanes.movement(fit.lane, request, cyclist=cyclist)
            return Placed(fit.lane, movement, fit.distance_m)
    if track and seen and not (len(named) == 1 and _is_unseen(named[0], track, lanes, matcher)):
        try:
            movement = lanes.movement(seen.lane, request, cyclist=cyclist)
            return Placed(seen.lane, movement, seen.distance_m, seen.lane not in named)
        except Refusal:
            # It may yet change lane, to go where it says.
            if not named or track.inside:
                raise
    if len(named) == 1:
        lane, movement = named[0], lanes.movement(named[0], request, cyclist=cyclist)
    else:
        lane, movement = None, lanes.covering(named, request)
    if track is None:
        return Placed(lane, movement)
    if track.leaving and not matcher.is_inside(track.point) and not track.stands:
        raise Refusal("past_stop_line", "it is on a lane that leads out of the junction")
    for number in named[1:]:
        with contextlib.suppress(Refusal):
            return Placed(lane, movement, _distance_m(number, lanes.lanes[number], track, matcher))
    return Placed(lane, movement, _distance_m(named[0], lanes.lanes[named[0]], track, matcher))


def _is_within(fit: Place, lanes: LaneMap) -> bool:
    return fit.aside_m <= lanes.lanes[fit.lane].width_m / 2 + _BELIEVED_M


def _is_unseen(number: int, track: Track, lanes: LaneMap, matcher: Matcher) -> bool:
    """Whether the vehicle may be bound for this lane, though no match could show it: before a
    turning lane begins, or on a waiting lane."""
    if (nearest := matcher.nearest(number, track.point)) is None:
        return True
    if lanes.lanes[number].inside:
        return math.dist(nearest.point, track.point) <= POSITION_ERROR_M / 3
    past_m, aside_m = _offsets_m(nearest, track.point)
    return nearest.is_far_end and aside_m <= POSITION_ERROR_M - past_m / 4


def _distance_m(number: int, lane: Lane, track: Track, matcher: Matcher) -> float | None:
    """To the stop line. Raises Refusal if the vehicle cannot be coming along this lane."""
    if (nearest := matcher.nearest(number, track.point)) is None:
        if lane.stop_line is None:
            return None
        line = to_metres(matcher.origin, lane.stop_line)
        if lane.heading_deg is None:
            return _from_afar_m(line, track)
        angle = math.radians(lane.heading_deg)
        nearest = Nearest(line, (math.sin(angle), math.cos(angle)), 0.0, is_far_end=True)
    past_m, aside_m = _offsets_m(nearest, track.point)
    if nearest.is_far_end and math.hypot(past_m, aside_m) > _NEAR_M and past_m < aside_m:
        return nearest.distance_m + _from_afar_m(nearest.point, track)
    if (distance_m := nearest.distance_m - past_m) < -POSITION_ERROR_M:
        raise Refusal("past_stop_line", f"it is {-distance_m:.0f} m past the stop line")
    # A slot on the wrong lane would keep the wrong traffic away.
    if aside_m > POSITION_ERROR_M + max(0.0, -past_m):
        raise Refusal("off_lane", f"it is {aside_m:.0f} m to the side of the lane that it names")
    if _goes_against(nearest.direction, track):
        raise Refusal("off_lane", "it drives against the direction of the lane that it names")
    return distance_m


def _from_afar_m(goal: Point, track: Track) -> float:
    east, north = goal[0] - track.point[0], goal[1] - track.point[1]
    distance_m = math.hypot(east, north)
    if distance_m > _NEAR_M and _goes_against((east / distance_m, north / distance_m), track):
        raise Refusal("off_lane", f"it is {distance_m:.0f} m from its lane, and heads away")
    return distance_m


def _goes_against(direction: Point, track: Track) -> bool:
    east, north = track.heading or direction
    return not track.stands and east * direction[0] + north * direction[1] < -0.5


def _offsets_m(nearest: Nearest, point: Point) -> Point:
    """How far the point lies ahead, and how far to one side."""
    east, north = point[0] - nearest.point[0], point[1] - nearest.point[1]
    along = nearest.direction
    return east * along[0] + north * along[1], abs(east * along[1] - north * along[0])

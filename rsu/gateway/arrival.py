"""What a request asks for, in the unit's terms: a movement, an earliest and a desired time."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

from rsu.gateway.ground import Point, to_metres
from rsu.gateway.lanes import Lane, LaneMap
from rsu.gateway.messages import Cam, Package, Refusal, Srm
from rsu.gateway.times import to_span_ms, to_unix_ms

Arrival = Literal["absolute", "relative-ms", "relative-s"]

# A CAM older than this is not used, and a request's own stamp is believed up to this age.
FRESH_MS = 3000

_FARTHEST_MS = 3_600_000
# A slower vehicle is taken to gather speed gently, or one that stands would never arrive.
_CRUISE_MPS = 8.0
_ACCELERATION_MPS2 = 1.0
# Lanes bend, so a position is held against its lane only this near to the stop line.
_NEAR_M = 100.0
_POSITION_ERROR_M = 15.0
_LONGEST_M = 100.0


@dataclass(frozen=True, slots=True)
class Wish:
    """`located` says that `earliest_ms` comes from a position, and not from the requested time."""

    srm: Srm
    package: Package
    movement: str | None
    earliest_ms: int
    desired_ms: int
    located: bool
    length_m: float | None


def wish_of(
    srm: Srm,
    package: Package,
    cam: tuple[int, Cam] | None,
    lanes: LaneMap,
    arrival: Arrival,
    now_ms: int,
) -> Wish:
    """`cam` is the station's latest, with the time that it was made. Raises Refusal."""
    lane, movement = lanes.route(package.request)
    sent_ms = to_unix_ms(srm.body.time_stamp, srm.body.second, now_ms)
    if sent_ms is None or not 0 <= now_ms - sent_ms <= FRESH_MS:
        sent_ms = now_ms
    seen_ms, position, speed_mps, length_m = sent_ms, srm.position, srm.speed_mps, None
    if cam is not None and now_ms - cam[0] <= FRESH_MS:
        made_ms, latest = cam
        if position is None:
            seen_ms, position = made_ms, latest.position
        speed_mps = latest.speed_mps if speed_mps is None else speed_mps
        length_m = latest.length_m and min(latest.length_m, _LONGEST_M)
    estimate_ms = None
    if position is not None and lane.stop_line is not None:
        distance_m = _distance_m(lane, to_metres(lane.stop_line, position))
        if speed_mps is not None:
            estimate_ms = seen_ms + math.ceil(1000 * _travel_s(distance_m, speed_mps))
            if estimate_ms > now_ms + _FARTHEST_MS:
                raise Refusal("off_lane", f"it is {distance_m / 1000:,.0f} km from the stop line")
    asked_ms = _asked_ms(package, arrival, sent_ms)
    earliest_ms = asked_ms if estimate_ms is None else estimate_ms
    if earliest_ms is None:
        raise Refusal(
            "no_arrival_time",
            "it gives no arrival time, and to work one out takes a position, a speed and the "
            "lane's `stop_line`",
        )
    desired_ms = earliest_ms if asked_ms is None else max(asked_ms, earliest_ms)
    return Wish(srm, package, movement, earliest_ms, desired_ms, estimate_ms is not None, length_m)


def _asked_ms(package: Package, arrival: Arrival, sent_ms: int) -> int | None:
    minute, second = package.minute, package.second
    if arrival != "absolute":
        span_ms = to_span_ms(minute, second, 1000 if arrival == "relative-s" else 1)
        if span_ms is None:
            return None
        if span_ms > _FARTHEST_MS:
            other = "absolute" if (minute or 0) >= 60 else "relative-ms"
            raise Refusal(
                "bad_arrival_time",
                f"minute {minute}, second {second} is over an hour from now; try --arrival {other}",
            )
        return sent_ms + span_ms
    asked_ms = to_unix_ms(minute, second, sent_ms)
    if asked_ms is None or abs(asked_ms - sent_ms) <= _FARTHEST_MS:
        return asked_ms
    advice = "check the vehicle's clock"
    if minute is not None and second is not None and minute < 60:
        unit = "s" if second < 60 else "ms"
        advice = f"if the vehicle counts from now, run the gateway with --arrival relative-{unit}"
    moment = datetime.fromtimestamp(asked_ms // 1000, UTC)
    raise Refusal(
        "bad_arrival_time",
        f"minute {minute}, second {second} is {moment:%Y-%m-%d %H:%M:%S} UTC; {advice}",
    )


def _distance_m(lane: Lane, offset_m: Point) -> float:
    """From a vehicle to the stop line. Raises Refusal if it cannot be coming along this lane."""
    distance_m = math.hypot(*offset_m)
    if lane.heading_deg is None or distance_m > _NEAR_M:
        return distance_m
    heading = math.radians(lane.heading_deg)
    past_m = offset_m[0] * math.sin(heading) + offset_m[1] * math.cos(heading)
    aside_m = abs(offset_m[0] * math.cos(heading) - offset_m[1] * math.sin(heading))
    if past_m > _POSITION_ERROR_M:
        raise Refusal("past_stop_line", f"it is {past_m:.0f} m past the stop line")
    # A slot on the wrong lane would keep the wrong traffic away.
    if aside_m > _POSITION_ERROR_M + max(0.0, -past_m):
        raise Refusal("off_lane", f"it is {aside_m:.0f} m to the side of the lane that it names")
    return max(0.0, -past_m)


def _travel_s(distance_m: float, speed_mps: float) -> float:
    top_mps = max(speed_mps, _CRUISE_MPS)
    gathering_m = min(distance_m, (top_mps**2 - speed_mps**2) / (2 * _ACCELERATION_MPS2))
    reached_mps = math.sqrt(speed_mps**2 + 2 * _ACCELERATION_MPS2 * gathering_m)
    return (reached_mps - speed_mps) / _ACCELERATION_MPS2 + (distance_m - gathering_m) / top_mps

"""What a request asks for, in the unit's terms: a movement, an earliest and a desired time."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime

from rsu.gateway.messages import EMERGENCY_ROLES, TRANSIT_ROLES, Package, Refusal, Srm
from rsu.gateway.options import Arrival, Options
from rsu.gateway.placing import Placed
from rsu.gateway.times import LAST_LEAP_MS, to_span_ms, to_unix_ms
from rsu.gateway.tracks import FRESH_MS, Track

_FARTHEST_MS = 3_600_000
# A slower vehicle is taken to gather speed gently, or one that stands would never arrive.
_CRUISE_MPS = 8.0
_ACCELERATION_MPS2 = 1.0
_LONGEST_M = 100.0


@dataclass(frozen=True, slots=True)
class Wish:
    """Times are on the steady clock. `placed` is where the vehicle was at `seen_ms`.

    `located` says that `earliest_ms` comes from a position, and not from the requested time. A
    `planned` one is the vehicle's own plan, to cross at `crossing_mps`.
    """

    srm: Srm
    package: Package
    placed: Placed
    earliest_ms: int
    desired_ms: int
    located: bool
    length_m: float | None
    seen_ms: int
    speed_mps: float | None
    emergency: bool
    weight: float
    planned: bool
    crossing_mps: float | None

    @property
    def movement(self) -> str | None:
        return self.placed.movement


def sent_at_ms(srm: Srm, system_ms: int) -> int:
    """By the request's own stamp, if that is likely."""
    sent_ms = to_unix_ms(srm.body.time_stamp, srm.body.second, system_ms)
    return system_ms if sent_ms is None or not 0 <= system_ms - sent_ms <= FRESH_MS else sent_ms


def wish_of(
    srm: Srm,
    package: Package,
    placed: Placed,
    track: Track | None,
    options: Options,
    now_ms: int,
    lead_ms: int,
) -> Wish:
    """`lead_ms` is how far the system clock is ahead of the steady one. Raises Refusal."""
    seen_ms, speed_mps, length_m = now_ms, None, None
    if track is not None:
        seen_ms, speed_mps, length_m = track.made_ms, track.speed_mps, track.length_m
    estimate_ms = crossing_mps = None
    if (distance_m := placed.distance_m) is not None and speed_mps is not None:
        estimate_ms = seen_ms + math.ceil(1000 * _travel_s(max(0.0, distance_m), speed_mps))
        if estimate_ms > now_ms + _FARTHEST_MS:
            raise Refusal("off_lane", f"it is {distance_m / 1000:,.0f} km from the stop line")
    asked_ms = _asked_ms(package, options.arrival, sent_at_ms(srm, now_ms + lead_ms))
    asked_ms = None if asked_ms is None else asked_ms - lead_ms
    if planned := options.arrival == "planned":
        crossing_mps, covering_ms = srm.speed_mps, package.duration
        if asked_ms is None or not crossing_mps or not 0 < (covering_ms or 0) <= LAST_LEAP_MS:
            raise Refusal("no_plan", "--arrival planned needs a time, a speed and a `duration`")
        estimate_ms = None
        length_m = max(length_m or 0.1, round(crossing_mps * (covering_ms or 0) / 1000, 1))
    earliest_ms = asked_ms if estimate_ms is None else estimate_ms
    if earliest_ms is None:
        raise Refusal(
            "no_arrival_time",
            "it gives no arrival time, and to work one out takes a position, a speed and the "
            "lane's `stop_line`",
        )
    return Wish(
        srm,
        package,
        placed,
        earliest_ms,
        earliest_ms if asked_ms is None else max(asked_ms, earliest_ms),
        estimate_ms is not None,
        length_m and min(length_m, _LONGEST_M),
        seen_ms,
        speed_mps,
        options.allow_emergency and srm.role in EMERGENCY_ROLES,
        options.transit_weight if srm.role in TRANSIT_ROLES else 1.0,
        planned,
        crossing_mps,
    )


def _asked_ms(package: Package, arrival: Arrival, sent_ms: int) -> int | None:
    minute, second = package.minute, package.second
    if arrival.startswith("relative"):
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


def _travel_s(distance_m: float, speed_mps: float) -> float:
    top_mps = max(speed_mps, _CRUISE_MPS)
    gathering_m = min(distance_m, (top_mps**2 - speed_mps**2) / (2 * _ACCELERATION_MPS2))
    reached_mps = math.sqrt(speed_mps**2 + 2 * _ACCELERATION_MPS2 * gathering_m)
    return (reached_mps - speed_mps) / _ACCELERATION_MPS2 + (distance_m - gathering_m) / top_mps

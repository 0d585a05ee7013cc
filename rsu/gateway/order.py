"""A lane's order at the unit is that of its reports. Here it is made the order on the road."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

from rsu.gateway.matching import AT_LINE_M
from rsu.gateway.proxy import Proxy

# No lane holds more. Any further vehicles go in the order in which they ask.
MAX_IN_LANE = 200

# Two fronts that seem nearer to each other than this may be either way round.
_APART_M = 3.0
_ACCELERATION_MPS2 = 1.0


class InLane(NamedTuple):
    """A vehicle is from `least_m` to `most_m` before the line. With no `proxy` it asks for no
    slot."""

    most_m: float
    least_m: float
    proxy: Proxy | None

    @classmethod
    def since(
        cls, distance_m: float, speed_mps: float | None, age_ms: int, proxy: Proxy | None
    ) -> "InLane":
        """Since it was last seen it may have stopped, or gathered speed."""
        age_s = age_ms / 1000
        gone_m = age_s * (
            (20.0 if speed_mps is None else speed_mps) + _ACCELERATION_MPS2 * age_s / 2
        )
        return cls(distance_m, distance_m - gone_m, proxy)

    @classmethod
    def of(cls, proxy: Proxy, now_ms: int) -> "InLane | None":
        """None unless it asks for a slot, and is known to be in that lane before the line."""
        wish, track = proxy.wish, proxy.track
        if wish is None or wish.placed.distance_m is None or proxy.rejection or proxy.blocked:
            return None
        seen = wish.placed.distance_m, wish.speed_mps, now_ms - wish.seen_ms
        if track is not None and track.made_ms >= wish.seen_ms and (track.place or track.leaving):
            place = next((each for each in track.places if each.lane == wish.placed.lane), None)
            if place is None or (place.aside_m > _APART_M / 1.5 and place != track.place):
                return None
            seen = place.distance_m, track.speed_mps, now_ms - track.made_ms
        # One that went silent and has had its slot may be anywhere.
        unheard = track is None or not track.is_fresh(now_ms)
        if seen[0] < -AT_LINE_M or (unheard and proxy.covers(now_ms)):
            return None
        return cls.since(*seen, proxy)


def arrange(lane: Sequence[InLane]) -> list[Proxy]:
    """Say who may report now, and return those that must leave the lane for one ahead of them."""
    queue = sorted(lane, key=lambda each: each.most_m)
    fronts_m = [each.most_m + _APART_M for each in queue]
    tickets = [math.inf if p is None or p.ticket is None else p.ticket for _, _, p in queue]
    latest = list(accumulate(tickets, max, initial=-1.0))
    unanswered = (p is None or p.ticket is None or p.booking.answer is None for _, _, p in queue)
    waiting = list(accumulate(unanswered, initial=0))
    joined_m = [each.least_m for each, n in zip(queue, tickets, strict=True) if n < math.inf]
    last_m, leaving = max(joined_m, default=-math.inf), []
    for (most_m, least_m, proxy), ticket in zip(queue, tickets, strict=True):
        if proxy is not None:
            ahead = bisect_left(fronts_m, least_m)
            proxy.may_join = not waiting[ahead] and last_m <= most_m + _APART_M
            leaving += [proxy] * (latest[ahead] > ticket)
    return leaving

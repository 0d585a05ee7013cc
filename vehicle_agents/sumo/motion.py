"""Kinematics along a line, in metres and seconds."""

import math
from collections.abc import Sequence

from rsu.sumo.engine import STEP_S

Leg = tuple[float, float]
"""A length of road, and the top speed on it."""


def stopping_m(speed: float, decel: float) -> float:
    return speed * speed / (2 * decel)


def stopping_speed(gap_m: float, decel: float) -> float:
    """The highest speed for the next step from which a vehicle still stops within `gap_m`."""
    if not 0 < gap_m < math.inf:
        return max(0.0, gap_m)
    # SUMO holds each speed for a whole step, so the speeds on the way to rest form a staircase.
    drop = decel * STEP_S
    more_steps = int(math.sqrt(0.25 + 2 * gap_m / (drop * STEP_S)) - 0.5)
    return gap_m / (STEP_S * (more_steps + 1)) + drop * more_steps / 2


def soonest(
    legs: Sequence[Leg], speed: float, end_speed: float, accel: float, decel: float
) -> tuple[float, float]:
    """The least time over `legs` that ends no faster than `end_speed`, and the speed it ends at."""
    exits = []
    for length_m, top in reversed(legs):
        end_speed = min(end_speed, top)
        exits.append(end_speed)
        end_speed = min(top, math.sqrt(end_speed * end_speed + 2 * decel * length_m))
    seconds = 0.0
    for length_m, top in legs:
        speed = min(speed, top)
        reachable2 = speed * speed + 2 * accel * length_m
        last = min(exits.pop(), math.sqrt(reachable2))
        peak2 = (decel * reachable2 + accel * last * last) / (accel + decel)
        if peak2 <= speed * speed:
            seconds += 2 * length_m / max(speed + last, 1e-6)
        else:
            peak = min(top, math.sqrt(peak2))
            ramps_m = (peak**2 - speed**2) / (2 * accel) + (peak**2 - last**2) / (2 * decel)
            seconds += (peak - speed) / accel + (peak - last) / decel + (length_m - ramps_m) / peak
        speed = last
    return seconds, speed


def shortfall_m(start_speed: float, speed: float, accel: float) -> float:
    """The ground that a vehicle loses, to one at a steady `speed`, while it gathers that speed."""
    return max(0.0, speed - start_speed) ** 2 / (2 * accel)


def after(seconds: float, speed: float, accel: float, goal: float) -> tuple[float, float]:
    """The distance and speed of a vehicle that changes speed at `accel` until it has `goal`."""
    ramp_s = min(seconds, max(0.0, (goal - speed) / accel)) if accel else 0.0
    last = speed + accel * ramp_s
    return (speed + last) / 2 * ramp_s + last * (seconds - ramp_s), last


def time_over(length_m: float, speed: float, accel: float, goal: float) -> float:
    """How long such a vehicle takes over `length_m`: for ever, if it stops short."""
    if length_m <= 0:
        return 0.0
    ramp_s = max(0.0, (goal - speed) / accel) if accel else 0.0
    ramp_m, last = after(ramp_s, speed, accel, goal)
    if ramp_m >= length_m:
        return 2 * length_m / (speed + math.sqrt(max(0.0, speed * speed + 2 * accel * length_m)))
    return ramp_s + (length_m - ramp_m) / last if last > 0.01 else math.inf

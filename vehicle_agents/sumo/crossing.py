"""One vehicle's way over one junction: the slot that it holds, and the speed that keeps it.

A slot is a promise: the front is never ahead of a point that passes the line at `start` at the
reported speed, and the tail is never much more than the reported length behind that point. So a
vehicle that must wait does so a run-up short of the line, and one whose run-up is too short reports
the ground that it will lose as part of its length.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from rsu.layout import MIN_SPEED_MPS
from rsu.sumo.engine import STEP_S
from rsu.sumo.zones import Passage, folds
from vehicle_agents.sumo.car import Car
from vehicle_agents.sumo.course import Course
from vehicle_agents.sumo.motion import shortfall_m, soonest, stopping_m, stopping_speed

# A waiting vehicle keeps this far short of the ground that others use.
SETBACK_M = 0.5

_MAX_RUN_UP_M = 60.0
_RUN_UP_SHARE = 0.8
_GENTLE_DECEL = 3.0
_COMMIT_S = 0.7
_ON_TIME_S = 1e-3
# Plans use this share of the brakes, so that feedback has some left.
_BRAKE_SHARE = 0.9


class Promise(NamedTuple):
    """The speed and length that a vehicle reports."""

    speed_mps: float
    length_m: float


class Wait(NamedTuple):
    """The vehicle that another waits for, and a verb for why."""

    vehicle: str
    why: str


@dataclass
class Crossing:
    """`start_s` is the slot's start, or None with no grant. Places are on the odometer.

    `waits_for` is whoever its lookout last saw in its way.
    """

    car: Car
    passage: Passage
    course: Course
    promise: Promise = Promise(MIN_SPEED_MPS, 0.0)  # noqa: RUF009
    start_s: float | None = None
    waits_for: Wait | None = None

    def __post_init__(self) -> None:
        self.line_m = self.course.line_m
        self._decel = _BRAKE_SHARE * self.car.decel
        # Where it is when it takes itself to be at the line.
        self._mark_m = self.line_m - self.car.misplaced_m
        self.gate_m = self._mark_m + self.passage.gate_m - self.car.senses.position_error_m
        self.move_gate()
        self.hold_m, self._hold_decel = self.gate_m - SETBACK_M, self._decel
        self.follow(self.passage, self.course)

    def follow(self, passage: Passage, course: Course) -> None:
        """Take this way over the line, with the same slot."""
        self.passage, self.course = passage, course
        self._legs = course.legs(self.car)
        self.exit_m = self.line_m + passage.way.length_m
        # Where the front is when the tail is out of everybody's way.
        self.clear_m = self._mark_m + passage.clear_m + self.car.length_m
        self.clear_m += self.car.senses.position_error_m
        self.folds = folds(passage.way, self.car.length_m)
        # It must get off the junction's lanes, however short the next, to be driven on from there.
        self.halt_m = course.halt_m - min(SETBACK_M, (course.halt_m - self.exit_m) / 2)

    @property
    def past_line_m(self) -> float:
        return self.car.odometer_m - self.line_m

    @property
    def can_stop(self) -> bool:
        """Whether the vehicle can still keep out of the junction, and so may give up its slot."""
        car = self.car
        gap_m = self.gate_m - 0.1 - car.odometer_m
        if gap_m < 0:
            return car.speed == 0 and car.odometer_m < self.gate_m
        return car.speed - car.decel * STEP_S <= stopping_speed(gap_m, car.decel)

    @property
    def stops_before_line(self) -> bool:
        """Whether it can stop before the line, though perhaps where turning vehicles sweep."""
        return self.past_line_m + stopping_m(self.car.speed, self.car.decel) < -0.2

    @property
    def overhangs(self) -> bool:
        """Whether it may have to stop beyond the junction with its tail still inside."""
        return self.course.halt_m - 2 * SETBACK_M < self.clear_m

    @property
    def committing(self) -> bool:
        """Whether it will soon be unable to stop."""
        car = self.car
        rest_m = car.odometer_m + stopping_m(car.speed, car.decel)
        return self.gate_m - rest_m < 1 + car.speed * _COMMIT_S

    @property
    def top_speed(self) -> float:
        """Its cruising speed across the junction."""
        limit_mps = min(self.passage.limit_mps, self.course.before[-1].limit_mps)
        return self.car.top_speed(limit_mps)

    def move_gate(self) -> None:
        """For a vehicle that is past the gate or too near it: wait nearer the line instead."""
        rest_m = self.car.odometer_m + stopping_m(self.car.speed, self.car.decel) + 0.2
        self.gate_m = min(self.line_m, max(self.gate_m, rest_m))

    def choose_hold(self, not_before_m: float, unanswered_s: float) -> None:
        """Pick where to wait: a run-up short of the gate, or as near that as it can still stop."""
        car = self.car
        run_up_m = min(_MAX_RUN_UP_M, _RUN_UP_SHARE * self.top_speed**2 / (2 * car.accel))
        reach_m = car.speed * (STEP_S + unanswered_s) + stopping_m(car.speed, self._decel)
        hold_m = max(self.gate_m - run_up_m, car.odometer_m + reach_m, not_before_m)
        for span in self.course.before:
            if span.crossed and span.start_m < hold_m < span.end_m + car.length_m:
                hold_m = span.end_m + car.length_m  # It would block the junction before this one.
        self.hold_m = min(hold_m, self.gate_m - SETBACK_M)
        room_m = max(0.1, self.hold_m - car.odometer_m - car.speed * (STEP_S + unanswered_s))
        self._hold_decel = min(self._decel, max(_GENTLE_DECEL, car.speed**2 / (2 * room_m)))

    def promise_at(self, speed: float) -> Promise:
        """A promise, at no more than `speed`, that it can keep even after a stop."""
        car = self.car
        run_up_m = max(0.0, self.gate_m - max(self.hold_m, car.odometer_m))
        speed = min(speed, math.sqrt(2 * car.accel * (run_up_m + self.clear_m - self.gate_m)))
        speed = min(100.0, max(MIN_SPEED_MPS, math.floor(speed * 10) / 10))
        lost_m = shortfall_m(math.sqrt(2 * car.accel * run_up_m), speed, car.accel)
        return Promise(speed, min(100.0, math.ceil((car.length_m + lost_m) * 10 - 1e-6) / 10))

    def time_to_line(self, promise: Promise, state: tuple[float, float] | None = None) -> float:
        """The soonest start, from now or from a later (place, speed)."""
        place_m, speed = state or (self.car.odometer_m, self.car.speed)
        return self._to_gate(place_m, speed, promise.speed_mps)[0] + (
            (self._mark_m - self.gate_m) / promise.speed_mps
        )

    def waiting_step(self, place_m: float, speed: float) -> tuple[float, float]:
        """The (place, speed) one step on, for a vehicle that has no grant."""
        car = self.car
        cap = stopping_speed(self.hold_m - place_m, self._hold_decel)
        top = self._legs[0][2]
        speed = max(0.0, speed - car.decel * STEP_S, min(speed + car.accel * STEP_S, top, cap))
        return place_m + speed * STEP_S, speed

    def lateness_s(self, now_s: float) -> float:
        """How far behind its promise the vehicle falls if it goes flat out from here."""
        assert self.start_s is not None
        car, (speed, length_m) = self.car, self.promise
        seconds, gate_speed = self._to_gate(car.odometer_m, car.speed, speed)
        lost_m = shortfall_m(gate_speed, speed, car.accel) - (length_m - car.length_m)
        # Length to spare would excuse a late start, but followers count on the front too.
        lost_s = lost_m / speed if car.odometer_m >= self.gate_m else max(lost_m / speed, -0.1)
        return now_s + seconds - self.due_s(self.gate_m) + lost_s

    def due_s(self, place_m: float) -> float:
        """When the promise has the front at this place."""
        assert self.start_s is not None
        return self.start_s + (place_m - self._mark_m) / self.promise.speed_mps

    def is_overstaying(self, now_s: float) -> bool:
        """Whether it is past the line, and should have been out of everybody's way by now."""
        if self.start_s is None or self.past_line_m <= 0:
            return False
        return now_s > self.due_s(self.clear_m + self.promise.length_m - self.car.length_m)

    def may_cruise(self, now_s: float, seconds: float) -> bool:
        """Whether it can keep its speed this long, with nothing to decide in that time."""
        car = self.car
        place_m = car.odometer_m + car.speed * (seconds + STEP_S)
        rest_m = place_m + stopping_m(car.speed, self._decel)
        if rest_m + 1 + car.speed * _COMMIT_S > self.gate_m:
            return False
        if self.start_s is not None:
            due_s = self.due_s(self.gate_m) - now_s - seconds - STEP_S
            spare_s = due_s - self._to_gate(place_m, car.speed, self.promise.speed_mps)[0]
            if spare_s < _ON_TIME_S:
                return car.speed >= self._legs[0][2] - 1e-6
        return car.speed <= stopping_speed(self.hold_m - place_m, self._hold_decel)

    def holding_speed(self) -> float:
        return stopping_speed(self.hold_m - self.car.odometer_m, self._hold_decel)

    def paced_speed(self, now_s: float) -> float:
        """The most speed that never takes the front ahead of its promise."""
        speed = self.promise.speed_mps
        behind_m = (now_s - self.due_s(self.car.odometer_m)) * speed
        return speed + math.copysign(stopping_speed(abs(behind_m), self._decel), behind_m)

    def slot_speed(self, now_s: float) -> float:
        """The speed for the next step of a vehicle that has a grant."""
        car, speed = self.car, self.promise.speed_mps
        fastest = car.speed + car.accel * STEP_S
        if car.odometer_m >= self.gate_m:
            limit = car.top_speed(self.passage.way.limit_mps)
            return min(fastest, self.paced_speed(now_s), limit)
        gap_m = max(0.0, self.gate_m - car.odometer_m - car.speed * STEP_S)
        fastest = min(fastest, self._legs[0][2], math.sqrt(speed * speed + 2 * self._decel * gap_m))
        holding = self.holding_speed()
        slowest = max(car.speed - car.decel * STEP_S, holding)
        if slowest >= fastest:
            car.halts_at_m = self.hold_m if holding >= fastest else math.inf
            return fastest
        left_s = self.due_s(self.gate_m) - now_s - STEP_S

        def spare_s(next_speed: float) -> float:
            place_m = car.odometer_m + next_speed * STEP_S
            return left_s - self._to_gate(place_m, next_speed, speed)[0]

        if (spare_if_fast := spare_s(fastest)) <= 0:
            return fastest
        if (spare_if_slow := spare_s(slowest)) >= 0:
            car.halts_at_m = self.hold_m if spare_if_slow > 0.5 else math.inf
            return slowest
        return slowest + (fastest - slowest) * spare_if_slow / (spare_if_slow - spare_if_fast)

    def _to_gate(self, place_m: float, speed: float, gate_speed: float) -> tuple[float, float]:
        if place_m >= self.gate_m:
            return (self.gate_m - place_m) / gate_speed, speed
        legs = [
            (length_m, top)
            for start_m, end_m, top in self._legs
            if (length_m := min(end_m, self.gate_m) - max(start_m, place_m)) > 0
        ]
        return soonest(legs, speed, gate_speed, self.car.accel, self._decel)

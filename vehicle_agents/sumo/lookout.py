"""What a vehicle sees for itself: room beyond the junction, and vehicles overdue inside it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from rsu.sumo.zones import Site
from vehicle_agents.sumo.car import Car
from vehicle_agents.sumo.course import LOOK_BEYOND_M
from vehicle_agents.sumo.crossing import Crossing, Promise, Wait
from vehicle_agents.sumo.motion import after, stopping_m, time_over

CRAWL_MPS = 2.5

# A vehicle that brakes is taken to go on for this long, or a third of it if still fast.
_BRAKING_S = 1.5
# The part of its headway that a vehicle may use up, since a little braking costs little time.
_HEADWAY_GIVE = 0.7
_GUARD_S = 0.15
_NO_ROOM = "needs the room of"


# A vehicle, its place and where it will halt on its lane, its speed, acceleration and top speed.
_Ahead = tuple[Car, float, float, float, float, float]


class _Forecast(NamedTuple):
    crossing: Crossing
    acceleration: float
    goal_speed: float

    def time_to(self, place_m: float) -> float:
        car = self.crossing.car
        return time_over(place_m - car.odometer_m, car.speed, self.acceleration, self.goal_speed)


class Lookout:
    """For one junction. Call `scan` at each step with all the crossings that hold a grant."""

    def __init__(self, api: Any, site: Site, cars: Mapping[str, Car], tolerance_s: float) -> None:
        self._passages = site.passages
        self._intruders: Mapping[str, tuple[str, float]] = {}
        self._api, self._cars, self._tolerance_s = api, cars, tolerance_s
        # The lookouts of all junctions, this one among them.
        self.neighbours: Sequence[Lookout] = [self]
        # As `danger_m`, for people and for vehicles that go by the lamps. It takes the time to go.
        self.others: Callable[[Crossing, Promise, float], float] | None = None
        self._now_s = 0.0
        self._lanes: dict[str, list[_Ahead]] = {}
        self._granted: list[Crossing] = []
        self._entering: list[Crossing] = []
        self._overdue: dict[str, _Forecast | None] = {}

    def scan(
        self, now_s: float, granted: Iterable[Crossing], intruders: Mapping[str, tuple[str, float]]
    ) -> None:
        """`intruders` stand where others sweep: by name, their lane and place from its line."""
        self._now_s, self._granted, self._intruders = now_s, list(granted), intruders
        self._lanes.clear()
        self._overdue.clear()
        self._entering = [
            c for c in self._granted if c.car.odometer_m > c.hold_m and not c.can_stop
        ]

    def inside(self, crossing: Crossing) -> str:
        """The names of other lanes' vehicles that are in the junction, or are just entering."""
        return " ".join(
            other.car.name
            for other in self._granted
            if other.past_line_m > -3 and other.course.way.entry != crossing.course.way.entry
        )

    def has_room(self, crossing: Crossing, promise: Promise, start_s: float) -> bool:
        """Whether the vehicle can keep `promise` until its tail is out, behind all ahead."""
        car, course, speed = crossing.car, crossing.course, promise.speed_mps
        way = course.way
        for stretch in (way.inside[-1], way.exit):
            limit_mps = self._api.lane.getMaxSpeed(stretch.lane)
            if limit_mps < stretch.limit_mps and car.top_speed(limit_mps) < speed:
                return False
        clear_s = start_s + (crossing.clear_m - crossing.line_m) / speed - self._now_s
        give_m = (1 - _HEADWAY_GIVE) * car.headway_s * speed
        # Where the front must be free to go, and the same with the vehicles between added.
        own_m = needed_m = crossing.clear_m + give_m + stopping_m(speed, car.decel)
        if car.stop_m < own_m and speed > CRAWL_MPS:
            return False
        between = [
            other
            for other in self._granted
            if other.course.way.exit.lane == way.exit.lane
            if other is not crossing and other.car.odometer_m < other.exit_m
            if other.start_s is not None and other.start_s < start_s
        ]
        between.sort(key=lambda other: -(other.start_s or 0))
        for other in between:
            needed_m += other.car.length_m + car.min_gap_m
            stop_m = other.car.stop_m - other.exit_m + crossing.exit_m
            if stop_m < needed_m and not car.senses.sight_only:
                crossing.waits_for = Wait(other.car.name, _NO_ROOM)
                return False
        clear_s -= len(between) * car.headway_s
        last = None
        for span in course.beyond:
            for other_car, place_m, halt_m, other_speed, acceleration, top in self._on(span.lane):
                if other_car is car or span.start_m + place_m < car.odometer_m:
                    continue
                if span.start_m + place_m > crossing.exit_m + LOOK_BEYOND_M:
                    break
                needed_m += other_car.length_m + car.min_gap_m
                last = other_car
                braking_s = _BRAKING_S if other_speed < 0.7 * top else _BRAKING_S / 3
                goal = top if acceleration > 0 else max(0, other_speed + acceleration * braking_s)
                moved_m, then = after(max(0.0, clear_s), other_speed, acceleration, goal)
                rest_m = min(halt_m, place_m + moved_m + stopping_m(then, car.decel))
                if span.start_m + rest_m < needed_m:
                    crossing.waits_for = Wait(last.name, _NO_ROOM)
                    return False
                clear_s -= car.headway_s
        # A line too near to clear at any speed must not shut the junction, so a crawl will do.
        if course.halt_m >= needed_m or (speed <= CRAWL_MPS and needed_m == own_m):
            return True
        if last is not None:
            crossing.waits_for = Wait(last.name, _NO_ROOM)
        return False

    def may_lock(self, crossing: Crossing) -> bool:
        """Whether it could end up waiting, tail in this junction, for one that waits for it.

        That one has its tail in the next junction, or stands beside it where one must change lane.
        """
        if not crossing.overhangs:
            return False
        way, next_way = crossing.course.way, crossing.course.next_way
        for lookout in self.neighbours:
            for other in lookout._granted:
                if other.car is crossing.car or other.start_s is None or not other.overhangs:
                    continue
                beside = other.course.way.exit
                changes = next_way is None or other.course.next_way is None
                if (next_way is not None and other.course.way.junction == next_way.junction) or (
                    changes and beside.edge == way.exit.edge and beside.lane != way.exit.lane
                ):
                    crossing.waits_for = Wait(other.car.name, _NO_ROOM)
                    return True
        return False

    def danger_m(self, crossing: Crossing, promise: Promise, start_s: float) -> float:
        """Where the vehicle would first meet one that is overdue or in the way, if anywhere."""
        car = crossing.car
        nearest_m = self._intruder_m(crossing) if self._intruders else math.inf
        if self.others is not None:
            nearest_m = min(nearest_m, self.others(crossing, promise, start_s - self._now_s))
        for other in self._entering:
            if other.start_s is None or other.car is car:
                continue  # It has just given up, or is this vehicle on its last way across.
            for zone in crossing.passage.shared.get(other.passage.name, ()):
                enters_m = crossing.line_m + zone.enters_m
                other_leaves_m = other.line_m + zone.other_leaves_m + other.car.length_m
                if car.odometer_m > enters_m or other.car.odometer_m > other_leaves_m:
                    continue
                if other.start_s > start_s and other.past_line_m < zone.other_enters_m:
                    continue
                if other.car.name not in self._overdue:
                    self._overdue[other.car.name] = self._if_overdue(other)
                if (forecast := self._overdue[other.car.name]) is None:
                    break
                arrives_s = max(
                    start_s + zone.enters_m / promise.speed_mps - self._now_s,
                    time_over(enters_m - car.odometer_m, car.speed, car.accel, car.max_speed),
                )
                if forecast.time_to(other_leaves_m) + _GUARD_S > arrives_s:
                    nearest_m = min(nearest_m, enters_m)
                    crossing.waits_for = Wait(other.car.name, "would hit")
        return nearest_m

    def _intruder_m(self, crossing: Crossing) -> float:
        # One that intrudes itself goes first, or two could wait for each other for ever.
        if crossing.car.name in self._intruders or crossing.past_line_m > crossing.passage.gate_m:
            return math.inf
        places = (
            (crossing.line_m + zone.enters_m, intruder)
            for intruder, (lane, past_m) in self._intruders.items()
            for name, zones in crossing.passage.shared.items()
            if self._passages[name].way.entry.lane == lane
            for zone in zones
            if zone.other_enters_m < past_m
        )
        place_m, intruder = min(places, default=(math.inf, ""))
        if intruder:
            crossing.waits_for = Wait(intruder, "would hit")
        return place_m

    def _if_overdue(self, crossing: Crossing) -> _Forecast | None:
        """How the vehicle will go on, if that breaks its promise."""
        car, (speed, length_m) = crossing.car, crossing.promise
        assert crossing.start_s is not None
        if car.senses.sight_only:
            return self._if_seen_overdue(crossing)
        if car.halts_at_m < crossing.clear_m:
            return _Forecast(crossing, -car.decel, 0.0)
        forecast = _Forecast(crossing, car.accel if car.speed < speed else -car.decel, speed)
        if car.hindered_s and car.acceleration > 0:
            forecast = _Forecast(crossing, car.acceleration, speed)
        elif car.hindered_s and car.speed <= speed:
            slowed = car.speed + car.acceleration * min(_BRAKING_S, 3 * car.hindered_s)
            forecast = _Forecast(crossing, car.acceleration, max(0.0, min(speed, slowed)))
        if not self.has_room(crossing, crossing.promise, crossing.start_s):
            start_s = self._now_s - crossing.past_line_m / max(car.speed, 1.0)
            slower = (Promise(speed * share, 0.0) for share in (0.8, 0.6, 0.4, 0.2))
            goal = next((p.speed_mps for p in slower if self.has_room(crossing, p, start_s)), 0.0)
            if goal < forecast.goal_speed:
                return _Forecast(crossing, -car.decel if car.speed > goal else car.accel, goal)
        late_s = crossing.lateness_s(self._now_s)
        if car.hindered_s:
            due_s = crossing.due_s(crossing.clear_m + length_m - car.length_m)
            late_s = max(late_s, self._now_s + forecast.time_to(crossing.clear_m) - due_s)
        return forecast if late_s > self._tolerance_s else None

    def _if_seen_overdue(self, crossing: Crossing) -> _Forecast | None:
        """The same, from its slot, its place and how its speed changes."""
        car, (speed, length_m) = crossing.car, crossing.promise
        forecast = _Forecast(crossing, car.accel if car.speed < speed else -car.decel, speed)
        if car.speed < speed and crossing.past_line_m > 0 and car.acceleration <= 0:
            slowed = max(0.0, car.speed + car.acceleration * _BRAKING_S)
            forecast = _Forecast(crossing, car.acceleration, slowed)
        due_s = crossing.due_s(crossing.clear_m + length_m - car.length_m)
        late_s = self._now_s + forecast.time_to(crossing.clear_m) - due_s
        return forecast if late_s > self._tolerance_s else None

    def _on(self, lane: str) -> list[_Ahead]:
        """From the lane's start onwards."""
        if lane not in self._lanes:
            vehicles, found = self._api.vehicle, []
            for name in self._api.lane.getLastStepVehicleIDs(lane):
                if (place_m := vehicles.getLanePosition(name)) > LOOK_BEYOND_M:
                    break
                car = self._cars[name]
                halt_m = math.inf if car.senses.sight_only else min(car.halts_at_m, car.stop_m)
                if halt_m < math.inf:
                    halt_m = place_m + max(0.0, halt_m - vehicles.getDistance(name))
                speed, acceleration = vehicles.getSpeed(name), vehicles.getAcceleration(name)
                top = vehicles.getAllowedSpeed(name)
                if place_m < 0.25 * speed and acceleration > -1:
                    acceleration = car.accel  # It has only now left the turn's speed limit.
                found.append((car, place_m, halt_m, speed, acceleration, top))
            self._lanes[lane] = found
        return self._lanes[lane]

"""One vehicle from departure to arrival: which junction is next, and how fast to go."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from rsu.errors import InputError
from rsu.sumo.engine import STEP_S
from rsu.sumo.junctions import Stretch, Way
from vehicle_agents.strategies import Strategy
from vehicle_agents.sumo.applicant import REPORT_AHEAD_S, Applicant
from vehicle_agents.sumo.car import EMERGENCY, KEEP_LANE, NORMAL, OWN_WAY, PAST_RED, ROUTE_ONLY, Car
from vehicle_agents.sumo.course import Course, Roads
from vehicle_agents.sumo.crossing import SETBACK_M, Crossing
from vehicle_agents.sumo.lookout import Lookout
from vehicle_agents.sumo.motion import stopping_m, stopping_speed
from vehicle_agents.sumo.radio import Radio

RANGE_M = 200.0

# Nearer than this, a vehicle takes any lane that leads across, and looks for no better one.
_SETTLE_M = 40.0
_EXIT_ROOM_M = 25.0
_STANDING_MPS = 0.1
_STEADY_MPS = 1e-3
# A vehicle that is exactly on time is exactly on the line, and SUMO may put it on either side.
_ROUNDING_M = 0.01
# The share of the layout's margin by which a vehicle may be late and still use its slot.
_LATE_SHARE = 0.4
# One that holds a steady speed far from the line looks again after this long, or on an answer.
_DOZE_S = 0.5


class Stall(NamedTuple):
    """In its first junction, a vehicle brakes hard so as to stand this `share` of the way across,
    or as near that as it can from the line. It drives on after `seconds`."""

    share: float
    seconds: float


class Approaches:
    """The vehicles around one junction. Without `slots` they cross as if it were empty."""

    def __init__(self, api: Any, radio: Radio, cars: Mapping[str, Car], *, slots: bool) -> None:
        self.radio, self.slots = radio, slots
        # Whether vehicles have lamps here.
        self.lamps = False
        self.drivers: dict[str, Driver] = {}
        self.leaving: list[Applicant] = []
        self.api = api
        self.tolerance_s = max(0.1, _LATE_SHARE * radio.site.layout.margin_ms / 1000)
        self.lookout = Lookout(api, radio.site, cars, self.tolerance_s)
        # By lane, and by edge: how far before the line turning vehicles sweep over it.
        self.keep_back_m: dict[str, float] = defaultdict(float)
        for passage in radio.site.passages.values():
            for key in (passage.way.entry.lane, passage.way.entry.edge):
                self.keep_back_m[key] = max(self.keep_back_m[key], -passage.gate_m)


class Driver:
    """`approaches` are by the edges that lead into controlled junctions.

    `applicant` is set once the vehicle is in its lane with nobody left to yield to. Until then it
    is SUMO's to drive, short of the line. One that is `riding` is SUMO's altogether.
    """

    def __init__(
        self,
        api: Any,
        car: Car,
        roads: Roads,
        approaches: Mapping[str, Approaches],
        strategy: Strategy,
        stall: Stall | None = None,
    ) -> None:
        self.car = car
        self.place: Approaches | None = None
        self.applicant: Applicant | None = None
        self.wake_s = self._search_s = -math.inf
        self.line_m = math.inf
        # The lane that it must change into.
        self.wanted_lane: str | None = None
        # Where it must wait, with no report, to leave room for another vehicle.
        self.yield_at_m = math.inf
        # Where it would meet a body that SUMO does not keep it from.
        self.keep_off_m = math.inf
        self._api, self._roads, self._approaches, self._strategy = api, roads, approaches, strategy
        self._leaving: list[tuple[Approaches, Applicant]] = []
        self._course: Course | None = None
        self._seen = ("", "")
        self._route: Sequence[str] = ()
        self._last_exit_m = -math.inf
        self._keep_back_m = self._entry_m = 0.0
        self._departing = True
        self._guarding = self.stalled = self.riding = False
        self._stall, self._restart_s = stall, math.inf

    @property
    def intrusion(self) -> tuple[str, float] | None:
        """Its lane and its place from the line, if it stands with no grant, or is about to, where
        turning vehicles sweep. A stop of its route or a late departure can put it there."""
        car, course = self.car, self._course
        if course is None or self.riding or self.line_m - car.odometer_m > _SETTLE_M:
            return None
        place_m, gate_m = car.stop_m if self._stops_first else car.odometer_m, -self._keep_back_m
        if self.applicant is not None:
            if self.applicant.crossing.start_s is not None:
                return None
            gate_m = self.applicant.crossing.passage.gate_m
        past_m = place_m - self.line_m
        return (course.way.entry.lane, past_m) if past_m > gate_m else None

    @property
    def _committed(self) -> bool:
        crossing = None if self.applicant is None else self.applicant.crossing
        if crossing is None or crossing.start_s is None:
            return False
        return not (crossing.can_stop or crossing.stops_before_line)

    @property
    def _stops_first(self) -> bool:
        return self.car.stop_m < self.line_m + _ROUNDING_M

    @property
    def entry(self) -> Stretch | None:
        """The lane by which it will enter, unless it must first change lane."""
        return None if self._course is None else self._course.way.entry

    def ride(self) -> None:
        self._give_up()
        self.riding, self.wanted_lane, self.yield_at_m = True, None, math.inf

    def is_due(self, now_s: float) -> bool:
        return self.wake_s <= now_s or (self.applicant is not None and self.applicant.has_news)

    def observe(self, now_s: float) -> None:
        car, vehicles, self.wake_s = self.car, self._api.vehicle, now_s
        car.sense(now_s)
        while self._leaving and car.odometer_m >= self._leaving[0][1].crossing.clear_m:
            place, applicant = self._leaving.pop(0)
            place.leaving.remove(applicant)
            applicant.finish(crossed=True)
        if self.applicant is not None and self.place is not None:
            self.applicant.read_answer()
            # Not for a tail alone: that would shut out the vehicles that it may be yielding to.
            if car.speed < _STANDING_MPS and self.applicant.crossing.is_overstaying(now_s):
                self.applicant.say_blocked()
            if car.odometer_m > self.applicant.crossing.exit_m:
                self._leaving.append((self.place, self.applicant))
                self.place.leaving.append(self.applicant)
                self._last_exit_m, self.applicant = self.applicant.crossing.exit_m, None
                self._seen = ("", "")
            elif car.odometer_m > self.line_m - _ROUNDING_M:
                return
        if not car.lane:  # Parked off the road.
            self.vanish()
            return
        seen = (car.lane, vehicles.getRouteID(car.name))
        if seen[1] != self._seen[1] and self.applicant is not None and self._committed:
            self._keep_route(self.applicant.crossing.course.way)
            seen = (car.lane, vehicles.getRouteID(car.name))
        if car.stop_m < math.inf or seen != self._seen:
            car.stop_m = self._roads.next_stop_m(car)
        if seen != self._seen or (self.place is None and now_s >= self._search_s):
            self._seen = seen
            self._find_junction(now_s)
        if self.place is not None and self.applicant is None and not self.riding:
            self._line_up(self.place)
        self._departing = False

    def drive(self, now_s: float) -> None:
        car, place, applicant = self.car, self.place, self.applicant
        car.halts_at_m = math.inf
        if self._stall is not None and self._stalls(self._stall, now_s):
            return
        lane_mode = KEEP_LANE if self._leaving or applicant else ROUTE_ONLY if place else None
        if applicant is None and self._leaving and car.speed < _STANDING_MPS:
            lane_mode = ROUTE_ONLY  # The lane is too short to clear before it must change.
        at_junction = self._course is not None and car.odometer_m >= self._course.before[-1].start_m
        mode, speed = OWN_WAY if applicant and at_junction else NORMAL, math.inf
        paced = stopping_speed(self.keep_off_m - car.odometer_m, 0.9 * car.decel)
        for _, left in self._leaving:
            last = left.crossing
            if last.start_s is not None and last.past_line_m < last.passage.paced_m:
                paced = min(paced, last.paced_speed(now_s))
        if place is not None and not place.slots:
            lane_mode = None
        elif self.riding:
            lane_mode = lane_mode if self._leaving else None
        elif applicant is not None and applicant.crossing.start_s is not None:
            assert place is not None
            speed, emergency = self._keep_slot(place, applicant.crossing, now_s)
            mode = PAST_RED if place.lamps and mode == NORMAL else mode
            car.set_modes(EMERGENCY if emergency else mode, lane_mode)
            # Short of its last lane it must heed other junctions, but need not heed this one.
            near = not at_junction and self.line_m - car.odometer_m < RANGE_M / 2
            car.ignore(place.lookout.inside(applicant.crossing) if near else "")
            car.command(min(speed, paced))
            if abs(speed - car.speed) < _STEADY_MPS and car.odometer_m < self.line_m:
                self._doze(now_s)
            return
        elif place is not None and car.odometer_m <= self.line_m:
            # It may have to change lane on the last edge, so it must get there, however short.
            back_m = min(self._keep_back_m + SETBACK_M, max(self._entry_m / 2, self._entry_m - 0.5))
            car.halts_at_m = self.line_m - back_m
            if self._stops_first and car.stop_m > car.halts_at_m:
                car.halts_at_m = min(car.stop_m + 0.1, self.line_m - 5 * _ROUNDING_M)
            speed = stopping_speed(car.halts_at_m - car.odometer_m, 0.9 * car.decel)
            if applicant is not None:
                car.halts_at_m = applicant.crossing.hold_m
                speed = min(
                    applicant.crossing.holding_speed(),
                    stopping_speed(self.yield_at_m - car.odometer_m, 0.7 * car.decel),
                )
        car.set_modes(mode, lane_mode)
        car.ignore("")
        # Left free, it would slow down to let others change lane, with its tail in the junction.
        fastest = car.speed + car.accel * STEP_S
        speed = min(speed, paced)
        car.command(min(speed, fastest) if speed < fastest or self._leaving else None)
        if applicant is None or abs(car.acceleration) * STEP_S < _STEADY_MPS:
            self._doze(now_s)

    def _doze(self, now_s: float) -> None:
        car, applicant = self.car, self.applicant
        if self._leaving or min(self.yield_at_m, self.keep_off_m) < math.inf or car.hindered_s:
            return
        if self.place is None:
            # A route can change at any time, so no vehicle sleeps for long.
            self.wake_s = min(self._search_s, now_s + 2 * _DOZE_S)
            return
        if applicant is not None:
            idle_s = applicant.idle_s(now_s, _DOZE_S)
        elif self.riding:
            idle_s = _DOZE_S / 2
        else:
            speed = car.speed + car.accel * _DOZE_S
            reach_m = speed * _DOZE_S + stopping_m(speed, car.decel) + _SETTLE_M / 2
            idle_s = _DOZE_S * (car.odometer_m + reach_m < car.halts_at_m < math.inf)
        self.wake_s = now_s + idle_s - STEP_S / 2

    def vanish(self) -> None:
        """The vehicle has arrived, parked or been teleported."""
        for place, applicant in self._leaving:
            place.leaving.remove(applicant)
            applicant.finish(crossed=True)
        self._leaving, self._seen = [], ("", "")
        self._enter(None)

    def _stalls(self, stall: Stall, now_s: float) -> bool:
        car, applicant = self.car, self.applicant
        rest_m = car.odometer_m + stopping_m(car.speed, car.emergency_decel)
        if not self.stalled and applicant is not None:
            crossing = applicant.crossing
            place_m = crossing.line_m + stall.share * crossing.passage.way.length_m
            if crossing.past_line_m > 0 and rest_m >= place_m:
                self.stalled, self._restart_s = True, now_s + stall.seconds
                applicant.say_blocked()
        if now_s >= self._restart_s:
            self.stalled, self._stall = False, None
        if self.stalled:
            car.halts_at_m = rest_m
            car.set_modes(EMERGENCY, KEEP_LANE)
            car.command(car.speed - car.emergency_decel * STEP_S)
        return self.stalled

    def _keep_slot(self, place: Approaches, crossing: Crossing, now_s: float) -> tuple[float, bool]:
        car = self.car
        assert crossing.start_s is not None
        speed = min(
            crossing.slot_speed(now_s),
            stopping_speed(crossing.halt_m - car.odometer_m, 0.9 * car.decel),
        )
        if crossing.can_stop:
            return speed, False
        danger_m = place.lookout.danger_m(crossing, crossing.promise, crossing.start_s)
        gap_m = danger_m - SETBACK_M - car.odometer_m
        if (guarded := stopping_speed(gap_m, 0.9 * car.decel)) >= speed:
            return speed, False
        place.radio.counts["guarded"] += not self._guarding
        self._guarding, car.halts_at_m = True, danger_m
        needed = car.speed**2 / (2 * max(gap_m, 0.01))
        if needed <= car.decel:
            return guarded, False
        return car.speed - min(needed, car.emergency_decel) * STEP_S, True

    def _find_junction(self, now_s: float) -> None:
        car, vehicles = self.car, self._api.vehicle
        route, index = vehicles.getRoute(car.name), vehicles.getRouteIndex(car.name)
        self._route = route[index:]
        first = index + car.lane.startswith(":")
        target = next(
            (i for i in range(first, len(route) - 1) if route[i] in self._approaches), None
        )
        ahead_m, top = math.inf, min(car.max_speed, 50.0)
        if target is not None:
            end_m = self._entry_m = self._api.lane.getLength(f"{route[target]}_0")
            ahead_m = max(0.0, vehicles.getDrivingDistance(car.name, route[target], end_m))
        range_m = max(
            RANGE_M, (REPORT_AHEAD_S + 1) * car.speed, 2 * stopping_m(car.speed, car.decel)
        )
        if target is None or (
            ahead_m > range_m and self.place is not self._approaches[route[target]]
        ):
            self._enter(None)
            self._search_s = now_s + max(_DOZE_S, (ahead_m - range_m) / top)
            return
        place = self._approaches[route[target]]
        course = self._course = self._roads.course(car, target - index)
        self.line_m = car.odometer_m + ahead_m if course is None else course.line_m
        self._keep_back_m = place.keep_back_m[course.way.entry.lane if course else route[target]]
        self._enter(place)
        if self.applicant is not None:
            self._follow(place, self.applicant.crossing, course)
        if self._departing and place.slots:
            gap_m = self.line_m - self._keep_back_m - SETBACK_M - car.odometer_m
            if (speed := stopping_speed(gap_m, 0.9 * car.decel)) < car.speed:
                car.start_at(speed)

    def _follow(self, place: Approaches, crossing: Crossing, course: Course | None) -> None:
        """SUMO may have put the vehicle on another way than the one that it asked for."""
        car = self.car
        passage = course and place.radio.site.passage(course.way, car.length_m, car.width_m)
        if course and passage and (passage.name in crossing.passage.twins or self._committed):
            crossing.follow(passage, course)
        elif not self._committed:
            self._give_up()

    def _keep_route(self, way: Way) -> None:
        """A new route starts beyond the junction, for one that can no longer stop before it."""
        name, vehicles = self.car.name, self._api.vehicle
        route = vehicles.getRoute(name)[vehicles.getRouteIndex(name) :]
        if any(route[index : index + len(way.edges)] == way.edges for index in range(len(route))):
            return
        old = self._route[self._route.index(route[0]) :]
        onward = self._api.simulation.findRoute(way.exit.edge, route[-1], vehicles.getTypeID(name))
        vehicles.setRoute(
            name, [*old[: old.index(way.exit.edge)], *onward.edges] if onward.edges else old
        )

    def _line_up(self, place: Approaches) -> None:
        car, course = self.car, self._course
        self.wanted_lane = None
        ahead_m = self.line_m - car.odometer_m
        if course is None or ahead_m > _SETTLE_M + stopping_m(car.speed, car.decel):
            for lane, _, _, offset, *_ in self._api.vehicle.getBestLanes(car.name):
                if lane == car.lane and offset:
                    edge, _, index = lane.rpartition("_")
                    self.wanted_lane = f"{edge}_{int(index) + (1 if offset > 0 else -1)}"
                    return
        if course is None or not course.free or self._stops_first:
            return
        passage = place.radio.site.passage(course.way, car.length_m, car.width_m)
        if passage is None:
            raise InputError(
                f"the vehicle {car.name!r} is larger than any type that the scenario declares; "
                "give it a <vType> of its own"
            )
        spare_m = self.line_m - self._last_exit_m - car.length_m - _EXIT_ROOM_M
        self.applicant = Applicant(
            Crossing(car, passage, course),
            place.radio,
            place.lookout,
            self._strategy,
            # Waiting far back would fill the exit of the junction before.
            not_before_m=self.line_m - max(0.0, spare_m) / 2,
        )
        self._guarding = False

    def _enter(self, place: Approaches | None) -> None:
        if place is not self.place:
            self._give_up()
            if self.place is not None:
                del self.place.drivers[self.car.name]
            if place is not None:
                place.drivers[self.car.name] = self
            self.place, self.riding = place, place is not None and place.lamps
            self.keep_off_m = math.inf

    def _give_up(self) -> None:
        if self.applicant is not None:
            self.applicant.finish(crossed=self.applicant.crossing.past_line_m > 0)
            self.applicant = None

"""When a driving vehicle reports, what it reports, and when it gives up a slot.

Reports join a lane in order of arrival, so a vehicle reports only once the one ahead has been
answered and those behind hold nothing. While the junction is booked far ahead, all keep their
reports back and then send them together. One round then sees whole queues, and can let each lane's
vehicles pass as a group.

One that is told `closed` or `revoked` stays in its lane at the unit, and asks again from there.
"""

import math

from rsu.errors import RunError
from rsu.protocol import Allocation
from rsu.scheduling import Body
from rsu.settings import is_named
from rsu.sumo.engine import STEP_S
from rsu.sumo.junctions import topic_name
from rsu.trips import Outcome, Trip
from vehicle_agents.strategies import Strategy
from vehicle_agents.sumo.crossing import Crossing, Promise
from vehicle_agents.sumo.lookout import CRAWL_MPS, Lookout
from vehicle_agents.sumo.radio import Radio
from vehicle_agents.vehicle import Vehicle

REPORT_AHEAD_S = 11.0
# A junction with a slot further ahead than this is backed up.
BACKLOG_S = 14.0

_RETRY_S = 0.3
# Others that ask again after each walk can keep a junction backed up for good.
_MOST_BACKED_UP_S = 30.0
# How often it checks that it can keep its slot, until it is about to be past stopping.
_CHECK_S = 0.3
# How often the first of a closed lane asks, and how often the others do, to keep their places.
_CLOSED_RETRY_S, _KEEP_PLACE_S = 0.5, 4.0
# One that must wait this long crosses at this share of its lane's limit, or less.
_QUEUE_WAIT_S, _QUEUE_SHARE = 4.0, 0.9
_SPEED_SHARES = (1.0, 0.8, 0.6, 0.4, 0.0)
# Room counts from this long before the start, on top of the time to stop.
_WATCH_S = 2.0
# One that is held up this long between its gate and the line gives up its slot after all.
_HELD_UP_S = 1.0
# One that has stood this long for want of room draws up to the line.
_DRAW_UP_S = 10.0
# A smaller gain is not worth giving up a slot for.
_WORTH_ASKING_S = 3.0
_PASSING_REJECTIONS = ("lane_blocked", "beyond_horizon", "stale", "full")


class Applicant:
    """`not_before_m` is how far the vehicle must go before it may wait."""

    def __init__(
        self,
        crossing: Crossing,
        radio: Radio,
        lookout: Lookout,
        strategy: Strategy,
        not_before_m: float,
    ) -> None:
        self.crossing = crossing
        self._station, self._lookout, self._strategy = radio, lookout, strategy
        self._not_before_m = not_before_m
        self._vehicle: Vehicle | None = None
        self._asking = self.blocked = False
        self._read: Allocation | None = None
        self._weighed: Allocation | None = None
        self._misses, self._backed_up_s = 0, math.inf
        self._retry_s = self._check_s = self._expected_s = self._asked_s = -math.inf
        self._hindered_since_s = math.inf
        # As it stood with the last grant, which a revocation or `blocked` takes from the booking.
        self._outcome: Outcome | None = None
        globs = radio.channel.settings.emergency
        name = topic_name(crossing.car.name)
        self.urgent = crossing.car.emergency or is_named(name, globs)
        crossing.choose_hold(not_before_m, radio.answer_time_s)
        self._truth = self._trip(crossing.promise_at(crossing.top_speed), radio.now_ms / 1000)

    @property
    def answered(self) -> bool:
        """Whether the unit is known to have this vehicle in its lane."""
        return self._answer is not None

    @property
    def absent(self) -> bool:
        """Whether the unit is known to have no report of this vehicle's."""
        return not self._asking and (self._vehicle is None or self._vehicle.booking.settled)

    @property
    def told_to_wait(self) -> str | None:
        """`closed` or `revoked`, if it has no slot but the unit keeps its place."""
        answer = self._answer if self.crossing.start_s is None else None
        return answer.reason if answer and answer.reason in ("closed", "revoked") else None

    @property
    def _answer(self) -> Allocation | None:
        return self._vehicle.booking.answer if self._vehicle and self._asking else None

    @property
    def has_news(self) -> bool:
        return self._answer is not self._read

    def read_answer(self) -> None:
        crossing = self.crossing
        answer = self._read = self._answer
        if answer is None or self.blocked:
            return
        if answer.start is not None:
            if crossing.start_s is None:
                crossing.start_s, self._outcome = answer.start / 1000, self._scored(answer.start)
        elif answer.reason == "revoked":
            # One that cannot stop keeps its slot, whose ground is its own until its next message.
            if crossing.start_s is not None and (crossing.can_stop or crossing.stops_before_line):
                crossing.start_s = None
                crossing.move_gate()
                crossing.choose_hold(self._not_before_m, 0.0)
        elif answer.status == "rejected" and answer.reason != "closed":
            if answer.reason not in _PASSING_REJECTIONS:
                raise RunError(f"the unit rejected {crossing.car.name!r}: {answer.detail}")
            self._asking = False
            if answer.reason != "lane_blocked":
                self._retry_s = self._station.now_ms / 1000 + 1

    def say_blocked(self) -> None:
        """For one in the junction that cannot clear it in its slot."""
        radio = self._station
        if self._vehicle is not None and not self.blocked:
            self.blocked = True
            radio.counts["blocked"] += 1
            radio.send(self._vehicle, self._vehicle.blocked(radio.now_ms))

    def review(self, now_s: float, leader: "Applicant | None", tolerance_s: float) -> None:
        """Give up a report or a slot that cannot be kept, while the vehicle can still stop."""
        crossing = self.crossing
        if not self._asking:
            return
        if crossing.start_s is not None and not crossing.can_stop:
            if not crossing.stops_before_line or crossing.lateness_s(now_s) < _HELD_UP_S:
                return
            crossing.move_gate()
        if self.is_out_of_order(leader):
            self._withdraw("lane_order")
        elif reason := self.told_to_wait:
            first = leader is None or (leader.answered and not leader.told_to_wait)
            pause_s = _CLOSED_RETRY_S if first else _KEEP_PLACE_S
            due = reason == "revoked" or now_s >= self._asked_s + pause_s
            if due and not self._report(now_s, leader, True):
                self._withdraw(reason)
            elif due:
                self._station.counts[reason] += 1
        elif (start_s := crossing.start_s) is not None:
            if now_s < self._check_s and not crossing.committing:
                return
            self._check_s = now_s + _CHECK_S - STEP_S / 2
            promise, lookout = crossing.promise, self._lookout
            if crossing.lateness_s(now_s) > tolerance_s:
                self._misses += 1
                if (leader is None or leader.answered) and self._report(now_s, leader, True):
                    self._station.counts["late"] += 1
                else:
                    self._withdraw("late")
            elif self._takes_offer(now_s, start_s, leader):
                self._station.counts["sooner"] += self._report(now_s, leader, True)
            elif start_s - now_s < self._watch_s:
                if lookout.may_lock(crossing) or not lookout.has_room(crossing, promise, start_s):
                    self._withdraw("no_room")
                elif (
                    crossing.committing and lookout.danger_m(crossing, promise, start_s) < math.inf
                ):
                    self._withdraw("junction_occupied")

    def _takes_offer(self, now_s: float, start_s: float, leader: "Applicant | None") -> bool:
        """Whether the unit has told of a sooner slot that it can use. It weighs each offer once."""
        answer = self._answer
        if answer is None or answer.sooner is None or answer is self._weighed:
            return False
        if leader is not None and leader.crossing.start_s is None:
            return False
        self._weighed = answer
        soonest_s = max(
            answer.sooner / 1000, self._free_start_s(self.crossing.promise, now_s, leader)
        )
        return soonest_s < start_s - _WORTH_ASKING_S

    def idle_s(self, now_s: float, most_s: float) -> float:
        """For how long, at its present speed, only an answer or its leader can change its mind."""
        crossing = self.crossing
        if crossing.start_s is not None:
            if crossing.start_s - now_s < self._watch_s + most_s:
                most_s = min(most_s, _CHECK_S)
        elif self.told_to_wait if self._asking else self._is_near(most_s):
            return 0.0
        return most_s if crossing.may_cruise(now_s, most_s) else 0.0

    @property
    def _watch_s(self) -> float:
        return _WATCH_S + self.crossing.promise.speed_mps / self.crossing.car.decel

    def is_out_of_order(self, leader: "Applicant | None") -> bool:
        if leader is None or not self._asking:
            return False
        own_s, leader_s = self.crossing.start_s, leader.crossing.start_s
        if leader_s is not None:
            return own_s is not None and own_s <= leader_s
        return not leader._asking and leader.crossing.can_stop

    def may_apply(self, now_s: float) -> bool:
        return not self._asking and now_s >= self._retry_s and self.absent

    def apply(self, now_s: float, leader: "Applicant | None", backed_up: bool) -> None:
        """Report, if it is time to."""
        joins = leader is not None and leader.crossing.start_s is None
        self._backed_up_s = min(now_s, self._backed_up_s) if backed_up else math.inf
        backed_up &= now_s < self._backed_up_s + _MOST_BACKED_UP_S
        if not (reported := self._report(now_s, leader, joins, backed_up)):
            self._retry_s = now_s + _RETRY_S
        if reported or self.crossing.waits_for is None or self.crossing.car.speed > 0:
            self._hindered_since_s = math.inf
        elif now_s - self._hindered_since_s > _DRAW_UP_S:
            self._draw_up()
        else:
            self._hindered_since_s = min(now_s, self._hindered_since_s)

    def finish(self, *, crossed: bool) -> None:
        radio, vehicle = self._station, self._vehicle
        if vehicle is None:
            return
        if crossed:
            granted = self._outcome if self.crossing.start_s is not None else None
            for tell in radio.on_outcome:
                tell(radio.now_ms, granted or self._scored(self._truth.earliest_ms))
        radio.leave(vehicle, crossed=crossed)

    def _draw_up(self) -> None:
        """Give up the run-up, unless that leaves it in the junction before. The queue behind it
        may be blocking the way out for those whose room it needs."""
        crossing = self.crossing
        ends_m = (span.end_m for span in crossing.course.before if span.crossed)
        if max(ends_m, default=-math.inf) + crossing.car.length_m < crossing.gate_m:
            self._not_before_m = crossing.gate_m
            crossing.choose_hold(crossing.gate_m, 0.0)

    def _scored(self, start_ms: int) -> Outcome:
        assert self._vehicle is not None
        name, earliest_ms = self._vehicle.trip.vehicle, min(self._truth.earliest_ms, start_ms)
        return self._vehicle.outcome(self._truth._replace(vehicle=name, earliest_ms=earliest_ms))

    def _withdraw(self, cause: str) -> None:
        assert self._vehicle is not None
        self._asking, self.crossing.start_s = False, None
        self._station.counts[cause] += 1
        self._station.send(self._vehicle, self._vehicle.cancel(self._station.now_ms))
        self.crossing.choose_hold(self._not_before_m, 0.0)

    def _report(
        self, now_s: float, leader: "Applicant | None", at_once: bool, backed_up: bool = False
    ) -> bool:
        crossing, radio = self.crossing, self._station
        crossing.waits_for = None
        if crossing.start_s is not None:
            crossing.choose_hold(self._not_before_m, 0.0)
        if not (at_once or self._is_near()) or self._lookout.may_lock(crossing):
            return False
        if (offer := self._best_offer(now_s, leader)) is None:
            return False
        promise, expected_s = offer
        if backed_up and expected_s > now_s + REPORT_AHEAD_S + 1:
            return False
        if self._lookout.danger_m(crossing, promise, expected_s) < math.inf:
            return False
        revising = crossing.start_s is not None
        wait_s, earliest_s = self._patience(promise, now_s, -math.inf if revising else expected_s)
        # Allow for whatever keeps making it late, such as a driver model that accelerates gently.
        earliest_s += min(5.0, 0.2 * max(0, self._misses - 1) ** 2)
        trip = self._trip(promise, now_s)
        earliest_ms = math.ceil(1000 * earliest_s)
        trip = trip._replace(earliest_ms=earliest_ms, desired_ms=max(earliest_ms, trip.desired_ms))
        if self._vehicle is None:
            self._vehicle = radio.join(trip, self._strategy, crossing.car.name)
            self._vehicle.emergency = self.urgent
        self._asking, self._expected_s, self._asked_s = True, expected_s, now_s
        crossing.promise, crossing.start_s = promise, None
        trip = trip._replace(vehicle=self._vehicle.trip.vehicle)
        decide_by_ms = radio.now_ms + round(1000 * wait_s)
        radio.send(self._vehicle, self._vehicle.ask(radio.now_ms, trip, decide_by_ms=decide_by_ms))
        self.read_answer()
        return True

    def _patience(self, promise: Promise, now_s: float, aim_s: float) -> tuple[float, float]:
        """How long the round may take without costing the start at `aim_s`, and the earliest start
        that is left once its answer is here."""
        crossing, car = self.crossing, self.crossing.car
        answer_steps = math.ceil(self._station.answer_time_s / STEP_S - 0.01)
        window_steps = int(self._station.channel.settings.window_ms / 1000 / STEP_S)
        state, best = (car.odometer_m, car.speed), None
        for step in range(answer_steps + min(window_steps, 100) + 1):
            if step >= answer_steps and (step - answer_steps) % 3 == 0:
                then_s = now_s + step * STEP_S
                earliest_s = then_s + crossing.time_to_line(promise, state)
                if best is not None and earliest_s > aim_s:
                    break
                best = (max(0, step - answer_steps - 1) * STEP_S, earliest_s)
            state = crossing.waiting_step(*state)
        assert best is not None
        return best

    def _is_near(self, within_s: float = 0.0) -> bool:
        """A vehicle that queues is near, however far back it stands."""
        crossing, car = self.crossing, self.crossing.car
        promise = crossing.promise_at(crossing.top_speed)
        return car.speed < promise.speed_mps / 2 or (
            crossing.time_to_line(promise) <= REPORT_AHEAD_S + within_s
        )

    def _best_offer(self, now_s: float, leader: "Applicant | None") -> tuple[Promise, float] | None:
        """The fastest promise with room beyond, and the start that overheard grants leave it."""
        crossing = self.crossing
        promise = crossing.promise_at(crossing.top_speed)
        free_s = now_s + crossing.time_to_line(promise)
        fastest = promise.speed_mps
        if self._free_start_s(promise, now_s, leader) > free_s + _QUEUE_WAIT_S:
            # Vehicles of one speed can follow closest, so all that queue take the same.
            fastest = min(fastest, _QUEUE_SHARE * crossing.course.before[-1].limit_mps)
        speeds = {max(min(CRAWL_MPS, fastest), fastest * share) for share in _SPEED_SHARES}
        for speed in sorted(speeds, reverse=True):
            promise = crossing.promise_at(speed)
            start_s = self._free_start_s(promise, now_s, leader)
            if self._lookout.has_room(crossing, promise, start_s):
                return promise, start_s
        return None

    def _free_start_s(self, promise: Promise, now_s: float, leader: "Applicant | None") -> float:
        crossing, channel = self.crossing, self._station.channel
        body, tick_s = self._body(promise), channel.settings.tick_ms / 1000
        from_s = now_s + crossing.time_to_line(promise)
        if leader is not None:
            gap = channel.separation.ticks(leader._body(leader.crossing.promise), body)
            from_s = max(from_s, (leader.crossing.start_s or leader._expected_s) + gap * tick_s)
        return channel.granted.first_free(body, math.ceil(from_s / tick_s - 1e-3)) * tick_s

    def _body(self, promise: Promise) -> Body:
        return Body(self.crossing.passage.name, promise.length_m, promise.speed_mps)

    def _trip(self, promise: Promise, now_s: float) -> Trip:
        crossing, car = self.crossing, self.crossing.car
        due_ms = math.ceil(1000 * (now_s + crossing.time_to_line(promise)))
        return Trip(
            topic_name(car.name),
            due_ms,
            due_ms,
            crossing.passage.name,
            length_m=promise.length_m,
            speed_mps=promise.speed_mps,
        )

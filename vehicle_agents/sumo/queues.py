"""The order in which the vehicles of each lane report."""

import math
from collections import defaultdict
from collections.abc import Sequence

from rsu.sumo.engine import STEP_S
from vehicle_agents.sumo.applicant import BACKLOG_S, Applicant
from vehicle_agents.sumo.crossing import Crossing, Wait
from vehicle_agents.sumo.driver import Approaches, Driver

_SLOW_MPS = 3.0


def negotiate(place: Approaches, now_s: float) -> None:
    """Let each vehicle, from the front of its lane backwards, report or give up its slot."""
    queues: dict[str, list[tuple[Driver, Applicant]]] = defaultdict(list)
    merging, granted = [], [applicant.crossing for applicant in place.leaving]
    folded, intruders = [gone for gone in granted if gone.folds], {}
    for driver in place.drivers.values():
        if (applicant := driver.applicant) is not None:
            queues[applicant.crossing.course.way.entry.lane].append((driver, applicant))
            granted.append(applicant.crossing)
        elif driver.wanted_lane is not None and driver.car.speed < _SLOW_MPS:
            merging.append(driver)
        if (intrusion := driver.intrusion) is not None:
            intruders[driver.car.name] = intrusion
    granted = [crossing for crossing in granted if crossing.start_s is not None]
    starts_s = [crossing.start_s or 0 for crossing in granted]
    place.lookout.scan(now_s, granted, intruders)
    for lane, queue in queues.items():
        if len(queue) > 1:
            queue.sort(key=lambda pair: -pair[1].crossing.past_line_m)
            _order_at_merges(place, queue)
        leader = None
        for driver, applicant in queue:
            if driver.wake_s <= now_s:
                applicant.review(now_s, leader, place.tolerance_s)
            elif merging or applicant.is_out_of_order(leader):
                driver.wake_s = now_s + STEP_S / 2
            leader = applicant
        leader = None
        folded_m = max((_folded_m(gone, lane) for gone in folded), default=0.0) if folded else 0.0
        for index, (driver, applicant) in enumerate(queue):
            driver.yield_at_m = _behind_merging(driver, applicant, merging) if merging else math.inf
            if folded_m:
                behind_m = driver.line_m - folded_m - driver.car.min_gap_m
                driver.yield_at_m = min(driver.yield_at_m, behind_m)
            if applicant.crossing.folds:
                folded_m = max(folded_m, applicant.crossing.car.length_m)
            if (
                applicant.may_apply(now_s)
                and driver.wake_s <= now_s
                and (leader is None or leader.answered or leader.crossing.past_line_m > 0)
                and driver.yield_at_m == math.inf
                and all(follower.absent for _, follower in queue[index + 1 :])
                and not _is_blocked(place, driver, lane)
            ):
                urgent = any(behind.urgent for _, behind in queue[index:])
                backed_up = any(start_s > now_s + BACKLOG_S for start_s in starts_s)
                applicant.apply(now_s, leader, backed_up and not urgent)
            elif leader is not None and not leader.answered and driver.yield_at_m == math.inf:
                applicant.crossing.waits_for = Wait(leader.crossing.car.name, "queues behind")
            leader = applicant


def _order_at_merges(place: Approaches, queue: list[tuple[Driver, Applicant]]) -> None:
    """Where lanes merge, SUMO lets whoever entered first go first, even from further back."""
    merging = {
        d.car.name for d, a in queue[1:] if d.car.lane[0] == ":" and a.crossing.past_line_m < 0
    }
    for pair in reversed(queue[:-1] if merging else ()):
        car, index = pair[0].car, queue.index(pair)
        behind = [driver.car.name for driver, _ in queue[index + 1 :]]
        if merging.isdisjoint(behind) or pair[1].crossing.past_line_m > 0:
            continue
        name, _ = place.api.vehicle.getLeader(car.name, car.length_m) or ("", 0.0)
        if name in behind:
            queue.insert(index + behind.index(name) + 1, queue.pop(index))


def _is_blocked(place: Approaches, driver: Driver, lane: str) -> bool:
    """Whether a vehicle that is not in the queue for `lane` holds it up before the line."""
    car = driver.car
    ahead_m = driver.line_m - car.odometer_m
    name, gap_m = place.api.vehicle.getLeader(car.name, ahead_m) or ("", 0.0)
    if not name or gap_m + car.min_gap_m >= ahead_m:
        return False
    assert driver.applicant is not None
    driver.applicant.crossing.waits_for = Wait(name, "stands behind")
    if (other := place.drivers.get(name)) is not None:
        if other.applicant is None:
            return True
        ahead = other.applicant.crossing
        if ahead.past_line_m > 0 or ahead.course.way.entry.lane == lane:
            return False
    return bool(place.api.vehicle.getSpeed(name) < _SLOW_MPS)


def _folded_m(crossing: Crossing, lane: str) -> float:
    """How much of `lane` a vehicle that folds needs to itself until it has turned."""
    return crossing.car.length_m * (crossing.course.way.entry.lane == lane)


def _behind_merging(driver: Driver, applicant: Applicant, merging: Sequence[Driver]) -> float:
    """Where to stop so as to let in a vehicle that waits for this lane. Infinite if none does."""
    car, nearest_m = driver.car, math.inf
    for other in merging:
        if other.wanted_lane == car.lane:
            tail_m = driver.line_m - (other.line_m - other.car.odometer_m) - other.car.length_m
            stop_m = tail_m - car.min_gap_m - 1
            if stop_m - car.odometer_m >= car.speed**2 / (2 * car.decel) - 0.5:
                nearest_m = min(nearest_m, stop_m)
                applicant.crossing.waits_for = Wait(other.car.name, "lets in")
    return nearest_m

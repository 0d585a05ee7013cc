"""Vehicles that have stood for minutes, and who waits for whom."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from vehicle_agents.sumo.crossing import Wait
from vehicle_agents.sumo.driver import Driver

LOCKED_S = 120
# SUMO teleports a vehicle after 300 s, so what holds it up is noted just before.
_STUCK_S = 280
_TOUCHING_M = 2.0
_MAX_NAMED = 12
# For `getNeighbors`: to the left or right, leaders or followers, and only those that block.
_RIGHT, _LEADERS, _BLOCKING = 1, 2, 4


class Jam(NamedTuple):
    """It is `locked` if its vehicles wait for each other in a circle."""

    junction: str
    locked: bool
    story: str


def find_jams(api: Any, drivers: Mapping[str, Driver]) -> list[Jam]:
    """One for each junction that has any. A wait for a scheduled stop is no jam."""
    stood_s = {name: api.vehicle.getWaitingTime(name) for name in drivers}
    jams: dict[str, Jam] = {}
    circling: set[str] = set()
    for name in sorted((n for n in drivers if stood_s[n] >= LOCKED_S), key=lambda n: -stood_s[n]):
        if (place := drivers[name].place) is None:
            continue
        chain: dict[str, Wait] = {}
        last = name
        while last not in chain and last in drivers and (wait := _wait(api, drivers[last])):
            chain[last], last = wait, wait.vehicle
        circle = list(chain)[list(chain).index(last) :] if last in chain else []
        locked = bool(circle) and all(stood_s[each] >= LOCKED_S for each in circle)
        if locked and last in circling:
            continue
        circling.update(circle if locked else ())
        if locked or (
            stood_s[name] >= _STUCK_S and last in drivers and not api.vehicle.isStopped(last)
        ):
            told = (circle if locked else list(chain))[-_MAX_NAMED:]
            lane = api.vehicle.getLaneID
            steps = [
                f"{each!r} on {lane(each)} {chain[each].why} {chain[each].vehicle!r}"
                for each in told
            ]
            if not circle:
                steps.append(f"{last!r} on {lane(last)} does not get away")
            junction = place.radio.site.junction.id
            if junction not in jams or locked > jams[junction].locked:
                jams[junction] = Jam(junction, locked, "; ".join(steps))
    return list(jams.values())


def _wait(api: Any, driver: Driver) -> Wait | None:
    vehicles, name, applicant = api.vehicle, driver.car.name, driver.applicant
    if vehicles.isStopped(name) or driver.stalled:
        return None
    leader, gap_m = vehicles.getLeader(name, _TOUCHING_M) or ("", 0.0)
    if leader and gap_m < _TOUCHING_M:
        return Wait(leader, "stands behind")
    if applicant is not None and driver.place is not None:
        if applicant.told_to_wait:
            around = (each.applicant for each in driver.place.drivers.values())
            stuck = (each for each in (*around, *driver.place.leaving) if each and each.blocked)
            return next((Wait(each.crossing.car.name, "is shut out by") for each in stuck), None)
        if applicant.crossing.waits_for is not None:
            return applicant.crossing.waits_for
    if driver.wanted_lane is not None:
        side = _RIGHT * (int(driver.wanted_lane.rpartition("_")[2]) < vehicles.getLaneIndex(name))
        for ahead in (_LEADERS, 0):
            for other, _ in vehicles.getNeighbors(name, side | ahead | _BLOCKING):
                return Wait(other, "cannot change lane for")
    for foe, *_, ours_yields, _ in vehicles.getJunctionFoes(name, _TOUCHING_M):
        if ours_yields and vehicles.getLaneID(foe).startswith(":"):
            return Wait(foe, "yields to")
    return None

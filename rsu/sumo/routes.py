"""The traffic on a four-arm junction as SUMO's routes: made up, or a demand file's trips."""

import math
import random
import re
import xml.etree.ElementTree as ET
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rsu.errors import InputError
from rsu.four_arm import FourArm
from rsu.four_arm.arms import goal
from rsu.four_arm.ground import MAX_LENGTH_M
from rsu.sumo.network import ARM_M, ROAD_MPS, entry_index
from rsu.trips import Trip

MAX_RATE_PER_HOUR = 20_000.0
MAX_TRIPS, MAX_SPAN_S = 200_000, 86_400
BICYCLE_M = 2.0

_TURN_SHARES = {"left": 0.15, "straight": 0.7, "right": 0.15}
_CAR_M = 5.0
# SUMO's class for a vehicle of up to each length. It gives width, power, brakes and top speed.
_CLASSES = {
    BICYCLE_M: "bicycle",
    2.5: "motorcycle",
    5.5: "passenger",
    7.5: "delivery",
    13.0: "truck",
    MAX_LENGTH_M: "trailer",
}
_CYCLING_MPS, _WALKING_MPS = 5.56, 1.39
# How far from the junction a walk begins and ends, and a bicycle leaves the road.
_WALK_M, _RIDE_ON_M = 10, 30


class Traffic(NamedTuple):
    """`per_hour` has each movement's people, or its vehicles counted in cars."""

    routes: ET.Element
    per_hour: dict[str, float]
    longest_m: float = _CAR_M


def made_up(
    junction: FourArm, rate_per_hour: float, pedestrians_per_hour: float, duration_s: float
) -> Traffic:
    """Poisson arrivals, shared equally among the arms and among the crossings."""
    for what, rate, least in (
        ("the rate", rate_per_hour, 1),
        ("the rate of pedestrians", pedestrians_per_hour, 0),
    ):
        if not least <= rate <= MAX_RATE_PER_HOUR:
            raise InputError(
                f"{what} must be from {least} to {MAX_RATE_PER_HOUR:,.0f} an hour, not {rate:g}"
            )
    if pedestrians_per_hour and not junction.crossings:
        raise InputError("pedestrians need a layout with crossings, such as four-arm:crossings")
    routes, per_hour = ET.Element("routes"), dict[str, float]()

    def flow(tag: str, name: str, rate: float) -> ET.Element:
        period = f"exp({max(rate / 3600, 1e-8):.8f})"
        return ET.SubElement(routes, tag, id=name, begin="0", end=str(duration_s), period=period)

    arms = dict.fromkeys(link.arm for link in junction.links)
    for arm in arms:
        shares = {t: share for t, share in _TURN_SHARES.items() if junction.lanes_for(arm, t)}
        for turn, share in shares.items():
            rate = rate_per_hour / len(arms) * share / sum(shares.values())
            ends = {"from": f"from-{arm}", "to": f"to-{goal(arm, turn)}"}
            flow("flow", f"{arm}-{goal(arm, turn)}", rate).attrib |= ends
            names = [way.name for way in junction.links if (way.arm, way.turn) == (arm, turn)]
            per_hour |= dict.fromkeys(names, rate / len(names))
    for name, arm in junction.crossings.items() if pedestrians_per_hour else ():
        for side in (0, 1):
            rate = pedestrians_per_hour / len(junction.crossings) / 2
            per_hour[name] = 2 * rate
            _walk(flow("personFlow", f"{name}-{side}", rate), arm, side)
    return Traffic(routes, per_hour)


def from_trips(junction: FourArm, trips: Sequence[Trip]) -> Traffic:
    """Each sets off so that with a free road it would come at about its desired time, but for a
    shift that is the same for all. The trips are in order, and name the junction's movements."""
    span_s = (trips[-1].desired_ms - trips[0].desired_ms) / 1000
    if len(trips) > MAX_TRIPS or span_s > MAX_SPAN_S:
        raise InputError(
            f"SUMO takes at most {MAX_TRIPS:,} trips within {MAX_SPAN_S:,} s, and the demand has "
            f"{len(trips):,} within {span_s:,.0f} s. Take its beginning with --duration"
        )
    links, crossings = {link.name: link for link in junction.links}, junction.crossings
    per_hour, sides = dict.fromkeys([*links, *crossings], 0.0), random.Random(0)
    types: dict[str, ET.Element] = {}
    users: list[tuple[float, ET.Element]] = []
    for name, trip in zip(_ids(trips), trips, strict=True):
        if trip.movement in crossings:
            user, lead_s = ET.Element("person", id=name), _WALK_M / _WALKING_MPS
            _walk(user, crossings[trip.movement], sides.randrange(2))
            per_hour[trip.movement] += 3600 / max(span_s, 60)
        else:
            link, kind = links[trip.movement or ""], _type(trip)
            types.setdefault(kind.attrib["id"], kind)
            ends = {"from": f"from-{link.arm}", "to": f"to-{link.goal}", "type": kind.attrib["id"]}
            user = ET.Element("trip", ends, id=name, departLane=str(entry_index(junction, link)))
            lead_s = ARM_M / ROAD_MPS
            if kind.get("vClass") == "bicycle":
                user.set("arrivalPos", str(_RIDE_ON_M))
                lead_s = ARM_M / _CYCLING_MPS
            cars = max(1.0, math.sqrt((trip.length_m or _CAR_M) / _CAR_M))
            per_hour[link.name] += cars * 3600 / max(span_s, 60)
        users.append(((trip.desired_ms - trips[0].desired_ms) / 1000 - lead_s, user))
    if not types:
        raise InputError("the demand has only pedestrians, so there is nothing to drive")
    users.sort(key=lambda user: user[0])
    routes = ET.Element("routes")
    routes.extend(types.values())
    for depart_s, user in users:
        user.set("depart", f"{depart_s - users[0][0]:.2f}")
        routes.append(user)
    return Traffic(routes, per_hour, max(float(kind.attrib["length"]) for kind in types.values()))


def _walk(person: ET.Element, arm: str, side: int) -> None:
    """From one of the arm's sidewalks to the other."""
    ends = [(f"from-{arm}", -_WALK_M), (f"to-{arm}", _WALK_M)]
    (start, start_m), (end, end_m) = ends[side], ends[1 - side]
    person.set("departPos", str(start_m))
    ET.SubElement(person, "walk", {"from": start, "to": end}, arrivalPos=str(end_m))


def _type(trip: Trip) -> ET.Element:
    length_m = math.ceil(round(10 * (trip.length_m or _CAR_M), 6)) / 10
    if length_m > MAX_LENGTH_M:
        raise InputError(
            f"the vehicle {trip.vehicle!r} is {length_m:g} m long, "
            f"and the most for SUMO is {MAX_LENGTH_M:g} m"
        )
    name = next(name for most_m, name in _CLASSES.items() if length_m <= most_m)
    return ET.Element("vType", id=f"{name}-{length_m:g}", vClass=name, length=str(length_m))


def _ids(trips: Sequence[Trip]) -> Iterator[str]:
    """The vehicles' own names, as far as SUMO allows: it takes each once, and few signs."""
    seen: dict[str, int] = {}
    for trip in trips:
        name = re.sub(r"[^A-Za-z0-9_.-]", "_", trip.vehicle)
        seen[name] = seen.get(name, 0) + 1
        yield name if seen[name] == 1 else f"{name}~{seen[name]}"

"""A made-up junction with what real maps have, and a gateway, unit and lights that serve it.

Lane 5 bends, 11 and 12 are for bicycles, and 13 is a place to wait inside. The crosswalk over the
west arm is two stubs, and that over the north arm is one line.
"""

import functools
from itertools import pairwise

from tests.gateway.support import IN, ITS_IS, NOW, cam, of_the_year, package, request, told

# isort: split
from rsu.gateway.maps import import_map
from rsu.gateway.options import Options
from rsu.gateway.roadside import Roadside
from rsu.protocol import Message
from rsu.safety import SafetyChecker
from rsu.settings import Settings
from rsu.signals import Controller
from rsu.unit import Unit
from tests.fixtures import unpack

INBOUND, OUTBOUND, BOTH = 2, 1, 3
# Kind, direction, approach, nodes in metres, and the signal group of each connection.
LANES = {
    1: ("vehicle", INBOUND, 1, [(-2, 10), (-2, 200)], {6: 1, 8: 1}),
    2: ("vehicle", OUTBOUND, 1, [(2, 10), (2, 60)], {}),
    3: ("vehicle", INBOUND, 2, [(12, 2), (200, 2)], {8: 3}),
    4: ("vehicle", OUTBOUND, 2, [(12, -2), (200, -2)], {}),
    5: ("vehicle", INBOUND, 3, [(5.5, -10), (5.5, -40), (20, -50), (90, -50)], {4: 2, 2: 2}),
    6: ("vehicle", OUTBOUND, 3, [(-2, -10), (-2, -200)], {}),
    7: ("vehicle", INBOUND, 4, [(-12, -2), (-200, -2)], {4: 4, 13: 4}),
    8: ("vehicle", OUTBOUND, 4, [(-12, 2), (-200, 2)], {}),
    9: ("vehicle", INBOUND, 3, [(2, -10), (2, -250)], {2: 2, 8: 2}),
    11: ("bikeLane", INBOUND, 3, [(8.5, -10), (8.5, -35)], {12: 2, 4: 2}),
    12: ("bikeLane", OUTBOUND, 1, [(5.5, 10), (5.5, 30)], {}),
    13: ("vehicle", INBOUND, 4, [(1.5, 1), (-3, -1.5)], {2: 5}),
    20: ("crosswalk", BOTH, None, [(-10, -5), (-10, -6)], {21: 6}),
    21: ("crosswalk", BOTH, None, [(-10, 5), (-10, 6)], {20: 6}),
    22: ("crosswalk", BOTH, None, [(-5, 15), (7, 15)], {22: 7}),
}


def geometry(numbers=LANES):
    lanes = []
    for number in numbers:
        kind, direction, approach, nodes, links = LANES[number]
        steps = [(b[0] - a[0], b[1] - a[1]) for a, b in pairwise([(0, 0), *nodes])]
        deltas = [("node-XY6", {"x": round(100 * x), "y": round(100 * y)}) for x, y in steps]
        lane = {
            "laneID": number,
            "laneAttributes": {
                "directionalUse": (direction, 2),
                "sharedWith": (0, 10),
                "laneType": (kind, (0, 8 if kind == "vehicle" else 16)),
            },
            "nodeList": ("nodes", [{"delta": delta} for delta in deltas]),
        }
        if approach:
            lane["ingressApproach" if direction == INBOUND else "egressApproach"] = approach
        if links:
            lane["connectsTo"] = [
                {"connectingLane": {"lane": to}, "signalGroup": group}
                for to, group in links.items()
            ]
        lanes.append(lane)
    origin = {"lat": 500_000_000, "long": 80_000_000}
    return {"id": {"id": 1}, "revision": 3, "refPoint": origin, "laneWidth": 350, "laneSet": lanes}


def mapem(*parts):
    value = {"msgIssueRevision": 0, "intersections": list(parts or [geometry()])}
    return bytes([2, 5, 0, 0, 0, 0]) + ITS_IS.DSRC.MapData.to_uper(value)


@functools.cache
def imported(payload=None):
    return import_map(payload or mapem(), junction_id=None, speed_mps=6, length_m=12)


def without_crosswalks():
    return imported(mapem(geometry([number for number in LANES if number < 20])))


def at(east_m, north_m):
    return 50 + north_m / 111_229, 8 + east_m / 71_696


def start_of(answer):
    return NOW + (answer["minute"] - of_the_year(NOW)[0]) * 60_000 + answer["second"]


class Town:
    """`wire` has what the unit heard and said, and `radio` what the gateway sent, with times."""

    def __init__(self, made=None, *, lights=False, unit=None, now=NOW, **options):
        made = made or imported()
        self.now, self.wire, self.radio = now, [], []
        self.unit = Unit(Settings(layout=made.layout, **{"window_ms": 0} | (unit or {})), ["x"])
        self.checker = SafetyChecker(self.unit.settings)
        self.unit.taps += [self._tap, self.checker.tap]
        controller = Controller(made.layout, "x") if lights else None
        self.roadside = Roadside(Options("x", made.lanes, **options), self.unit, now, controller)
        self.gateway = self.roadside.gateway
        self.counts = self.gateway.counts

    def _tap(self, now_ms, message, answers):
        for each in filter(None, [message, *answers]):
            self.wire.append((now_ms, each.topic.removeprefix("v2i/x/"), unpack(each.payload)))

    def said(self, prefix):
        return [body for _, topic, body in self.wire if topic.startswith(prefix)]

    @property
    def reports(self):
        return [body for body in self.said("report/") if "desired" in body]

    @property
    def blocked(self):
        return self.unit.closed("x")[1]

    def hear(self, payload):
        self.radio += self.roadside.hear(Message(IN, payload), self.now)

    def wait(self, span_ms):
        self.now += span_ms
        self.radio += self.roadside.advance(self.now)

    def cam(self, station, point, speed, heading=0, **fields):
        fields = {"length": 4.5, "made": self.now} | fields
        self.hear(cam(station, at(*point), speed, heading=heading, **fields))

    def drive(self, station, point, speed, steps):
        """North, with a CAM each 200 ms. Returns where it then is."""
        for _ in range(steps):
            self.cam(station, point, speed)
            self.wait(200)
            point = point[0], point[1] + speed / 5
        return point

    def ask(self, station, point=None, speed=None, heading=None, role="basicVehicle", **fields):
        """Returns the newest status for this station."""
        where = {"position": point and at(*point), "speed": speed, "heading": heading}
        self.hear(request(station, package(**{"lane": 9} | fields), role=role, **where))
        return self.status(station)

    def statuses(self, station):
        heard = (told(m.payload) for _, m in self.radio if m.payload[1] in (10, 30))
        return [each for each in heard if each["requester"]["id"][1] == station]

    def status(self, station):
        return self.statuses(station)[-1]

"""A judge of a layout's geometry that shares no code with its builder: it drives outlines along
the paths, and sees with Shapely which of them touch."""

import math
from functools import cache
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
import shapely

from rsu.heads import Heads
from rsu.scheduling.separation import Separation

STEP_M = 0.5
APRON_M = 8
SPEEDS_MPS = (1, 4, 14)


class Vehicle(NamedTuple):
    """Each of `parts` has three distances back from its nose or hitch: its axle, the next hitch,
    and its tail. With none, it spans two places on the path that are its length apart."""

    length_m: float
    width_m: float
    parts: tuple = ()


CAR = Vehicle(5, 1.9, ((3.8, 0, 5),))
BUS = Vehicle(13, 2.6, ((9.7, 0, 13),))
SEMI = Vehicle(16.5, 2.6, ((5.2, 4.5, 6), (7.8, 0, 12)))
FLEET = (
    Vehicle(2, 0.8),
    CAR,
    Vehicle(6, 2.2, ((4.5, 0, 6),)),
    Vehicle(6, 2.2),
    Vehicle(6.1, 2.6, ((4.4, 0, 6.1),)),
    Vehicle(10, 2.6, ((7, 0, 10),)),
    BUS,
    Vehicle(13, 2.6),
    Vehicle(13.1, 2.6),
    Vehicle(15, 2.6, ((10.6, 0, 15),)),
    SEMI,
    Vehicle(22.4, 2.6, ((7.1, 7.1, 8.5), (12.5, 0, 15.3))),
    Vehicle(26, 2.6, ((6.5, 9, 10), (4, 4, 4), (8.5, 0, 13))),
    Vehicle(26, 2.6),
)


def compass(leg):
    return max((1, 1j, -1, -1j), key=lambda side: (leg / side).real)


def box(nose, tail, width_m):
    aside = (nose - tail) / abs(nose - tail) * 0.5j * width_m
    corners = np.stack([nose + aside, nose - aside, tail - aside, tail + aside], axis=1)
    return shapely.polygons(np.stack([corners.real, corners.imag], axis=2))


@cache
def outlines(path, vehicle):
    """Metres of the front past the line, and an outline for each; several if it has trailers."""
    points = np.array([complex(*point) for point in path])
    before, after = (compass(leg) * 99 for leg in np.diff(points)[[0, -1]])
    points = np.array([points[0] - before, *points, points[-1] + after])
    marks = np.append(0, np.cumsum(abs(np.diff(points)))) - 99
    fine = np.arange(-APRON_M, marks[-2] + vehicle.length_m + APRON_M + 9, STEP_M / 5)
    nose, shapes = np.interp(fine, marks, points), []
    if not vehicle.parts:
        tail = np.interp(fine - vehicle.length_m, marks, points)
        shapes.append(box(nose[::5], tail[::5], vehicle.width_m))
    for axle_m, hitch_m, tail_m in vehicle.parts:
        angles = [np.angle(before)]
        for move in np.diff(nose).tolist():
            sideways = move.imag * math.cos(angles[-1]) - move.real * math.sin(angles[-1])
            angles.append(angles[-1] + sideways / axle_m)
        heading = np.exp(1j * np.array(angles))
        shapes.append(box(nose[::5], (nose - heading * tail_m)[::5], vehicle.width_m))
        nose = nose - heading * hitch_m
    return np.tile(fine[::5], len(shapes)), np.concatenate(shapes)


class Judge:
    """Ground counts up to `APRON_M` outside the junction. For two that come by one lane or leave by
    one, it counts only inside: outside, one follows the other."""

    def __init__(self, layout):
        self.layout, self.separation = layout, Separation(layout, 10, 2000)
        self.ways = {name: way for name, way in layout.movements.items() if not way.crossing}
        edges = {-1: -99, -1j: -99, 1: 99, 1j: 99}
        for way in self.ways.values():
            for end, inner in (way.path[:2], way.path[:-3:-1]):
                side = compass(complex(*end) - complex(*inner))
                edges[side] = end[0] if side.real else end[1]
        self.inside = shapely.box(*edges.values())
        self.on = cache(self._on)

    def _on(self, name, vehicle, apron_m):
        fronts_m, shapes = outlines(self.ways[name].path, vehicle)
        shapes = shapely.intersection(shapes, self.inside.buffer(apron_m, join_style="mitre"))
        return fronts_m, shapes, shapely.STRtree(shapes)

    def touching(self, a, one, b, other):
        """The places of the two fronts, for each way in which they can touch."""
        shared = any(self.ways[a].path[end] == self.ways[b].path[end] for end in (0, -1))
        apron_m = 0 if shared else APRON_M
        (a_m, shapes, _), (b_m, _, tree) = self.on(a, one, apron_m), self.on(b, other, apron_m)
        in_a, in_b = tree.query(shapes, predicate="intersects")
        return a_m[in_a], b_m[in_b]

    def crashes(self, pairs):
        """Those that can touch if the second starts when the unit would let it, or any later."""
        for (one, other), (a, b) in product(pairs, combinations_with_replacement(self.ways, 2)):
            for x, y in dict.fromkeys([(one, other), (other, one)]):
                a_m, b_m = self.touching(a, x, b, y)
                for lead, follow in (((a, x, a_m), (b, y, b_m)), ((b, y, b_m), (a, x, a_m))):
                    if len(a_m) and (short_s := self._short_s(lead, follow)) > 0:
                        yield lead[:2], follow[:2], short_s

    def _short_s(self, lead, follow):
        worst_s = 0
        for speeds in product(SPEEDS_MPS, repeat=2):
            first, second = (
                self.separation.body(name, vehicle.length_m, speed)
                for (name, vehicle, _), speed in zip((lead, follow), speeds, strict=True)
            )
            ticks = self.separation.ticks(first, second)
            needed_s = (lead[2] / speeds[0] - follow[2] / speeds[1]).max()
            worst_s = max(worst_s, needed_s - ticks / 100 if ticks else math.inf)
        return worst_s

    def on_crossing(self, name, vehicle, crossing):
        """The places of the front at which the vehicle is on a crossing 4 m wide."""
        fronts_m, shapes = outlines(self.ways[name].path, vehicle)
        stripes = shapely.LineString(self.layout.movements[crossing].path).buffer(
            2, cap_style="flat"
        )
        return fronts_m[shapely.intersects(shapes, stripes)]

    def run_over(self, vehicles):
        """Vehicles that are on a crossing outside every zone that they have with it."""
        crossings = self.layout.movements.keys() - self.ways.keys()
        for name, vehicle, crossing in product(self.ways, vehicles, crossings):
            fronts_m = self.on_crossing(name, vehicle, crossing)
            for zone in self.layout.zones:
                holds = vehicle.length_m > (zone.over_m or 0)
                if holds and (zone.first, zone.second) == (name, crossing):
                    begins_m, ends_m = zone.first_m
                    late = fronts_m > ends_m + vehicle.length_m
                    fronts_m = fronts_m[(fronts_m < begins_m) | late]
            if len(fronts_m):
                yield name, vehicle, crossing

    def meet(self, a, b, vehicle):
        if a not in self.ways:
            return b in self.ways and self.meet(b, a, vehicle)
        if b not in self.ways:
            return len(self.on_crossing(a, vehicle, b)) > 0
        return len(self.touching(a, vehicle, b, vehicle)[0]) > 0

    def wrong_lights(self, left_hand):
        """A head must shut all that any vehicle of its own can touch. If two may be green at once,
        their cars meet only where one turns, and the other walks or comes towards it."""
        heads, ways = Heads(self.layout), self.layout.movements
        for a, b in product(ways, repeat=2):
            one, other = heads.of_lane[ways[a].lane], heads.of_lane[ways[b].lane]
            if b not in heads.shuts[one] and any(self.meet(a, b, v) for v in (SEMI, *FLEET[-2:])):
                yield one, "does not shut", b
            together = ways[a].lane != ways[b].lane and not heads.clash(one, other)
            yields = self._gives_way(a, b, left_hand) or self._gives_way(b, a, left_hand)
            if together and not yields and self.meet(a, b, CAR):
                yield a, "may go with", b

    def _gives_way(self, a, b, left_hand):
        """By the paths alone."""
        own, other = ([complex(*p) for p in self.layout.movements[name].path] for name in (a, b))
        ahead, onward = compass(own[1] - own[0]), compass(own[-1] - own[-2])
        if a not in self.ways or ahead == onward:
            return False
        if b not in self.ways:
            return compass(other[0] + other[-1]) == onward
        return compass(other[1] - other[0]) == -ahead and onward / ahead == (
            -1j if left_hand else 1j
        )

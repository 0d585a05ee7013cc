"""The layout, the rectangles and the kinematics, each against a plainer calculation."""

import itertools
import math
import random

import numpy as np
import pytest
import sumolib
from matplotlib.path import Path as Outline
from sumolib.geomhelper import polyLength, positionAtShapeOffset

from rsu.protocol import check_name
from rsu.scheduling import Separation
from rsu.sumo.judges import Rectangle
from rsu.sumo.junctions import topic_name
from tests.sumo.scenes import crossroads, generated, study_of
from vehicle_agents.sumo.motion import soonest, stopping_speed


def outline(front, heading_deg, length, width):
    along = np.array([math.sin(math.radians(heading_deg)), math.cos(math.radians(heading_deg))])
    side = np.array([along[1], -along[0]]) * width / 2
    back = front - along * length
    return Outline([front + side, front - side, back - side, back + side, front + side])


def test_rectangles_overlap_when_their_outlines_do():
    rng, verdicts = random.Random(1), set()
    for _ in range(2000):
        a, b = (
            (
                (rng.uniform(-6, 6), rng.uniform(-6, 6)),
                rng.uniform(0, 360),
                rng.uniform(1, 12),
                rng.uniform(0.5, 3),
            )
            for _ in range(2)
        )
        expected = outline(*a).intersects_path(outline(*b), filled=True)
        assert Rectangle.behind(*a).overlaps(Rectangle.behind(*b)) == expected
        verdicts.add(expected)
    assert verdicts == {True, False}


def test_vehicles_at_the_least_separation_never_touch_even_when_the_first_is_late(tmp_path):
    path = generated(tmp_path, "--grid --grid.number 1 --grid.attach-length 150 --tls.set A0")
    (site,) = study_of(path, tmp_path).sites
    separation, rng, met = Separation(site.layout, 100, 2000), random.Random(1), 0

    def box(name, place_m):
        way = site.passages[name].way
        shape = [point for s in (way.entry, *way.inside, way.exit) for point in s.shape]
        front, back = (
            positionAtShapeOffset(shape, polyLength(way.entry.shape) + place_m - behind_m)
            for behind_m in (0, 5)
        )
        heading_deg = math.degrees(math.atan2(front[0] - back[0], front[1] - back[1]))
        return Rectangle.behind(front, heading_deg, 5, 1.8)

    def touch(a, b, apart_s):
        for time_s in np.arange(0, 6, 0.05):
            first_m, second_m = a.speed_mps * time_s, b.speed_mps * (time_s - apart_s)
            inside = first_m < site.passages[a.movement].clear_m + 5 and second_m > 0
            if inside and box(a.movement, first_m).overlaps(box(b.movement, second_m)):
                return True
        return False

    for names in itertools.product(site.layout.movements, repeat=2):
        a, b = (separation.body(name, 5.0, rng.uniform(4, 14)) for name in names)
        if ticks := separation.ticks(a, b):
            assert not touch(a, b, ticks / 10 - 0.5), names
            met += touch(a, b, ticks / 10 - 1.5)
        else:
            assert not any(touch(a, b, apart_s) for apart_s in (0, 0.5, 1, 2)), names
    assert met > 30


def test_separation_follows_length_and_speed(tmp_path):
    (site,) = study_of(crossroads(tmp_path), tmp_path).sites
    separation = Separation(site.layout, 100, 2000)
    down, up, across = (
        f"from-{a}_0>to-{b}_0"
        for a, b in (("north", "south"), ("south", "north"), ("east", "west"))
    )

    def ticks(other, length_m, speed_mps):
        return separation.ticks(separation.body(down, length_m, speed_mps), separation.body(other))

    assert ticks(up, 5, 14) == 0
    assert 0 < ticks(across, 5, 14) < ticks(across, 15, 14) < ticks(across, 15, 5)


def test_a_path_is_the_whole_chain_of_a_turn(tmp_path):
    (site,) = study_of(crossroads(tmp_path), tmp_path).sites
    net = sumolib.net.readNet(str(tmp_path / "four-arm.net.xml"))
    centre = np.array(net.getNode("centre").getCoord())
    assert len(site.layout.movements) == 12
    assert max(len(passage.way.inside) for passage in site.passages.values()) == 2
    for name, movement in site.layout.movements.items():
        entry, leave = map(net.getLane, name.split(">"))
        assert movement.lane == entry.getID()
        assert centre + movement.path[0] == pytest.approx(entry.getShape()[-1], abs=0.02)
        assert centre + movement.path[-1] == pytest.approx(leave.getShape()[0], abs=0.02)


def test_the_soonest_time_is_that_of_a_fine_simulation():
    rng = random.Random(1)
    for _ in range(40):
        legs = [(rng.uniform(30, 90), rng.uniform(5, 15)) for _ in range(rng.randint(1, 3))]
        speed, end_speed = rng.uniform(0, legs[0][1]), rng.uniform(2, 15)
        tops = np.concatenate([np.full(round(length * 100), top) for length, top in legs])
        speeds = [speed, *tops[:-1], min(end_speed, tops[-1])]
        for i in range(1, len(speeds)):
            speeds[i] = min(speeds[i], math.sqrt(speeds[i - 1] ** 2 + 2 * 2.0 * 0.01))
        for i in reversed(range(len(speeds) - 1)):
            speeds[i] = min(speeds[i], math.sqrt(speeds[i + 1] ** 2 + 2 * 4.0 * 0.01))
        seconds = sum(0.02 / (a + b) for a, b in itertools.pairwise(speeds))
        expected = pytest.approx((seconds, speeds[-1]), abs=0.02)
        assert soonest(legs, speed, end_speed, 2.0, 4.0) == expected


@pytest.mark.parametrize("gap_m", [0.01, 0.4, 3, 21, 90])
def test_the_stopping_speed_stops_in_the_gap_without_harder_braking(gap_m):
    speed = stopping_speed(gap_m, 4.0)
    while speed > 1e-9:
        gap_m -= speed / 10
        speed, before = stopping_speed(gap_m, 4.0), speed
        assert before - speed <= 0.4 + 1e-9
    assert gap_m == pytest.approx(0, abs=1e-6)


def test_any_names_become_distinct_topic_levels():
    names = ["a#1", "a+1", "a/1", "a_1", "ä", "x" * 300, "x" * 301, "car.7"]
    levels = [check_name(topic_name(name)) for name in names]
    assert len(set(levels)) == len(names)
    assert levels[-1] == "car.7"

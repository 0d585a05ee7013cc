"""The four-arm builder, judged by what a driver or a signal engineer would expect of it."""

import math
import random
from collections import Counter
from itertools import combinations

import pytest

from rsu.errors import InputError
from rsu.four_arm import ARMS, build_layout, in_lanes, read_spec, write_spec
from rsu.heads import Heads
from rsu.layout import FOUR_WAY
from rsu.trips import Trip


def built(items=""):
    return build_layout(read_spec(f"four-arm:{items}"))


def junctions(count):
    rng = random.Random(1)
    while count:
        items = [flag for flag in ("left-hand", "crossings") if rng.random() < 0.5]
        for arm in ARMS:
            if rng.random() < 0.25:
                items.append(rng.choice([f"no-{arm}", f"no-{arm}-entry", f"no-{arm}-exit"]))
            else:
                items.append(f"{arm}-lanes={rng.choice([0, 1, 1, 2, 2, 3, 4])}")
                sides = rng.sample(["left", "right"], rng.randint(0, 2))
                items += [f"{arm}-{side}-lanes={rng.choice([1, 1, 2])}" for side in sides]
        try:
            yield read_spec(f"four-arm:{','.join(items)}")
            count -= 1
        except InputError:
            pass


def meeting(layout):
    ways = layout.movements
    pairs = ((zone.first, zone.second) for zone in layout.zones if not zone.over_m)
    return {frozenset((a, b)) for a, b in pairs if ways[a].lane != ways[b].lane}


def test_one_lane_an_arm_has_the_movements_and_conflicts_of_four_way():
    layout = built()
    assert {n: m.lane for n, m in layout.movements.items()} == {
        n: m.lane for n, m in FOUR_WAY.movements.items()
    }
    assert meeting(layout) == {
        frozenset((name, other)) for name, m in FOUR_WAY.movements.items() for other in m.conflicts
    }
    ours, theirs = Heads(layout), Heads(FOUR_WAY)
    assert all(ours.clash(a, b) == theirs.clash(a, b) for a, b in combinations(ARMS, 2))


@pytest.mark.parametrize(
    ("items", "lanes"),
    [
        ("lanes=2", ["straight right", "left straight"]),
        ("lanes=2,left-hand", ["left straight", "straight right"]),
        ("lanes=2,left-lanes=1,right-lanes=1", ["right", "straight", "straight", "left"]),
        ("left-lanes=1,left-hand", ["left", "straight right"]),
        ("lanes=2,no-south", ["right", "left"]),
        ("lanes=3,no-south-exit", ["right", "left right", "left"]),
        ("lanes=2,left-lanes=1,no-south", ["right", "right", "left"]),
        ("lanes=2,left-lanes=1,no-east", ["straight right", "straight"]),
        ("north-lanes=0,left-lanes=1", ["left"]),
    ],
)
def test_lanes_of_the_north_arm_from_the_kerb(items, lanes):
    turns = {}
    for name, way in built(items).movements.items():
        if name.startswith("north"):
            turns.setdefault(way.lane, []).append(name.split("-")[1])
    assert [" ".join(turns[lane]) for lane in sorted(turns)] == lanes


def test_left_hand_traffic_is_the_mirror_image():
    right = built("lanes=2,left-lanes=1,north-right-lanes=1,east-crossing")
    left = built("lanes=2,right-lanes=1,north-left-lanes=1,west-crossing,left-hand")
    swap = {"east": "west", "west": "east", "left": "right", "right": "left"}

    def mirrored(name):
        return "-".join(swap.get(word, word) for word in name.split("-"))

    assert {mirrored(n): [(-x, y) for x, y in m.path] for n, m in right.movements.items()} == {
        n: list(m.path) for n, m in left.movements.items()
    }
    assert {frozenset(map(mirrored, pair)) for pair in meeting(right)} == meeting(left)
    assert right.movements["north-straight-2"].path[0][0] < 0


def test_heads_share_as_a_signal_s_do():
    def clashing(items, head):
        heads = Heads(built(items))
        return {other for other in heads.names if heads.clash(head, other)}

    side_road = {"east", "west", "east-left", "west-left"}
    items = "lanes=2,left-lanes=1,crossings"
    assert clashing(items, "north") == side_road | {"north-crossing", "south-crossing"}
    assert clashing(items, "north-left") == side_road | {"north-crossing"}
    assert clashing(items, "east-crossing") == {"east", "east-left", "west"}
    assert {"south", "east-crossing"} <= clashing(f"{items},north-left-lanes=2", "north-left")
    assert clashing("no-north,crossings", "south") == {"east", "west", "south-crossing"}


def test_any_junction_keeps_its_spec_and_lanes_of_one_arm_do_not_meet():
    for junction in junctions(300):
        assert read_spec(write_spec(junction)) == junction
        used = {(link.arm, link.lane) for link in junction.links}
        assert len(used) == sum(arm.entries for arm in junction.arms.values())
    for junction in junctions(10):
        arms = {link.name: link.arm for link in junction.links}
        assert all(arms.get(a, a) != arms.get(b, b) for a, b in meeting(build_layout(junction)))


def test_a_crossing_spans_its_arm_and_meets_all_that_use_it():
    layout = built("lanes=2,left-lanes=1,north-crossing")
    assert Heads(layout).clear_ms("north-crossing") == math.ceil(1000 * 5 * 3.5 / 1.2)
    zones = {z.first: z for z in layout.zones if z.second == "north-crossing" and not z.over_m}
    assert {zone.second_m for zone in zones.values()} == {(0, 17.5)}
    assert set(zones) == {
        *("north-left", "north-straight-1", "north-straight-2", "north-right"),
        *("west-left", "south-straight-1", "south-straight-2", "east-right"),
    }


def test_trips_take_the_lane_with_the_shortest_queue():
    names = ["north-left", "north-straight", "north-straight", "north-straight-2", "north-straight"]
    trips = [Trip(f"v{n}", n, n, name) for n, name in enumerate(names)]
    taken = [trip.movement[6:] for trip in in_lanes(trips, built("lanes=2"))]
    assert taken == ["left", "straight-1", "straight-2", "straight-2", "straight-1"]
    layout = built("lanes=3")
    trips = (Trip("", n, n, "north-straight" if n % 4 else "north-left") for n in range(1200))
    lanes = Counter(layout.movements[trip.movement].lane for trip in in_lanes(trips, layout))
    assert max(lanes.values()) <= 401


@pytest.mark.parametrize(
    ("items", "cause"),
    [
        ("lane=2", "'lane' is unknown. Use lanes=N"),
        ("lanes=2,", "'' is unknown"),
        ("lanes=5", "lanes needs a number from 0 to 4"),
        ("left-lanes", "left-lanes needs a number from 0 to 2"),
        ("lanes=²", "lanes needs a number"),
        ("lanes=2,lanes=3", "lanes is given twice"),
        ("crossings=no", "crossings takes no value"),
        ("lanes=0", "no lane leads into the junction"),
        ("no-north,north-crossing", "north-crossing does not go with no-north"),
        ("no-north-entry,north-lanes=2", "north-lanes does not go with no-north-entry"),
        ("no-north-entry,no-north-exit", "the north arm has no way in or out"),
        ("no-east,north-left-lanes=1", "the north arm has a left lane, but no exit to the east"),
        ("no-east,no-south,no-west", "vehicles from the north have no arm to leave by"),
    ],
)
def test_a_spec_is_refused_with_the_cause(items, cause):
    with pytest.raises(InputError, match=cause):
        built(items)

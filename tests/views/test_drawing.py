"""The geometry of the junction and of the charts, and the colours."""

import math
import re
from collections import Counter
from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from rsu.files import load_layout
from rsu.layout import FOUR_WAY, SINGLE, Layout, Movement
from rsu.views.charts import curves, histogram
from rsu.views.junction import junction_of
from tests.support import ROOT


def test_roads_run_straight_even_where_paths_turn():
    inward = {"north": (0, -1), "east": (-1, 0), "south": (0, 1), "west": (1, 0)}
    junction = junction_of(FOUR_WAY)
    assert not junction.schematic
    for way in junction.ways:
        arm, turn = way.movement.split("-")
        x, y = inward[arm]
        assert way.inward == (x, y)
        assert way.outward == {"left": (-y, x), "straight": (x, y), "right": (y, -x)}[turn]


def test_a_layout_is_drawn_alike_from_any_origin():
    moved = {
        name: replace(it, path=tuple((x + 11_800, y - 13_300) for x, y in it.path))
        for name, it in FOUR_WAY.movements.items()
    }
    assert junction_of(replace(FOUR_WAY, movements=moved)) == junction_of(FOUR_WAY)


@pytest.mark.parametrize("path", [(), ((1.0, 1.0),), ((1.0, 1.0), (1.0, 1.0))])
def test_a_movement_with_no_usable_path_makes_a_schematic(path):
    layout = Layout({"a": Movement(path=((0.0, 0.0), (9.0, 0.0))), "b": Movement(path=path)})
    assert junction_of(layout).schematic and junction_of(SINGLE).schematic


def test_a_schematic_crosses_just_the_lanes_that_conflict():
    layout = load_layout(str(ROOT / "examples" / "arterial.toml"))

    def splits(line, ends):
        (x0, y0), (x1, y1) = line
        return math.prod((x1 - x0) * (y - y0) - (y1 - y0) * (x - x0) for x, y in ends) < 0

    for a, b in combinations(junction_of(layout).ways, 2):
        conflict = b.movement in layout.movements[a.movement].conflicts
        assert (splits(a.path, b.path) and splits(b.path, a.path)) == conflict


deviations = st.lists(st.integers(-(10**4), 10**8), min_size=1).map(Counter)


@given(deviations, st.sampled_from([1, 100, 1000]))
def test_a_histogram_holds_every_moved_vehicle_on_its_side(counts, tick_ms):
    chart = histogram(counts, tick_ms)
    sides = Counter()
    for bar in chart.bars if chart else []:
        assert 0 <= bar.left < bar.left + bar.width <= 1.001 and 0 < bar.height <= 1
        late = bar.left + bar.width / 2 > chart.zero
        sides[late] += int(bar.title.rpartition(" ")[2])
    assert sides == Counter(ms > 0 for ms in counts.elements() if ms)


def test_a_curve_rises_by_each_vehicles_share():
    chart = curves({"all": Counter({0: 2, -1000: 1, 3000: 1})})
    assert chart.x_ticks[-1] == (1, "3")
    points = [tuple(map(float, point.split(","))) for point in chart.lines["all"].split()]
    assert dict(points) == {0: 50, 33.3: 25, 100: 0}


def linear(colour):
    parts = (int(colour[at : at + 2], 16) / 255 for at in (1, 3, 5))
    return [c / 12.92 if c <= 0.04045 else ((c + 0.055) / 1.055) ** 2.4 for c in parts]


@pytest.mark.parametrize("schemes", [1, 2], ids=["light", "dark"])
def test_text_has_the_contrast_that_wcag_aa_asks(schemes):
    blocks = re.findall(r":root \{(.*?)\}", (ROOT / "rsu/views/assets/base.css").read_text(), re.S)
    colours = dict(re.findall(r"--([\w-]+): (#\w{6})", "".join(blocks[:schemes])))
    pairs = "ink/card muted/page muted/band on-blue/blue on-orange/orange good/good-wash"
    for pair in f"{pairs} bad/bad-wash orange-ink/warn-wash".split():
        shades = (linear(colours[name]) for name in pair.split("/"))
        dark, light = sorted(0.2126 * r + 0.7152 * g + 0.0722 * b for r, g, b in shades)
        assert (light + 0.05) / (dark + 0.05) >= 4.5, pair

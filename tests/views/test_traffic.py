"""An engineer's part of the report: delay, queues, throughput, the junction and the policies."""

import csv
import random
from collections import defaultdict
from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rsu.files import load_layout
from rsu.layout import FOUR_WAY
from rsu.scheduling import POLICIES
from rsu.views import comparison
from rsu.views.charts import course
from rsu.views.junction import junction_of
from rsu.views.report import write_report
from tests.support import rsu
from tests.views.support import BLUE, overflows, painted, report, table, write_log

SPEC = "four-arm:lanes=2,left-hand"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """From 07:45, a vehicle each 4 s. From 07:50, more from the north than its lane can take."""
    folder, rng = tmp_path_factory.mktemp("traffic"), random.Random(1)
    turns = [f"{arm}-{turn}" for arm in ("east", "south", "west") for turn in ("left", "right")]
    trips = [(4 * n, rng.choice(turns)) for n in range(90)]
    trips += [(300 + n // 4, "north-left") for n in range(130)]
    rows = [f"2024-05-06 07:{45 + s // 60}:{s % 60:02},{movement}\n" for s, movement in trips]
    (folder / "demand.csv").write_text("desired,movement\n" + "".join(rows))
    files = ["--record", folder / "run.log", "--slots", folder / "slots.csv"]
    unit = ["--layout", SPEC, "--policy=fcfs", "--horizon-ms=600000", "--seed=1"]
    rsu("simulate", "--demand", folder / "demand.csv", *unit, *files)
    printed = rsu("report", folder / "run.log", "--out", folder / "run.html", "--no-compare")
    assert "Demand exceeds capacity on 'north'" in printed.stderr
    return folder


def test_delay_queue_and_throughput_are_those_of_the_slots_file(run, visit):
    groups = defaultdict(list)
    for row in csv.DictReader((run / "slots.csv").read_text().splitlines()):
        for name in (row["movement"], row["movement"].split("-")[0], "all vehicles"):
            groups[name].append((int(row["desired_ms"]), int(row["start_ms"])))
    times = [ms for pair in groups["all vehicles"] for ms in pair]
    span_s = (max(times) - min(times)) / 1000
    page = visit(run / "run.html", width=320)
    shown = table(page, ".traffic")
    assert set(shown) == set(groups)
    for name, pairs in groups.items():
        delays = [max(start - desired, 0) / 1000 for desired, start in pairs]
        queue = max(sum(a <= now < b for a, b in pairs) for now, _ in pairs)
        expected = [len(pairs), sum(delays) / len(pairs), max(delays), sum(delays) / span_s, queue]
        *figures, hourly = (float(cell.replace(",", "")) for cell in shown[name])
        assert figures == pytest.approx(expected, abs=0.051)
        assert hourly == pytest.approx(len(pairs) * 3600 / span_s, abs=0.51)
    assert f"north: up to {shown['north'][4]}" in page.inner_text(".course")
    assert not overflows(page)


def test_an_overload_is_told_by_the_clock_of_the_input(run, visit):
    page = visit(run / "run.html")
    (warning,) = page.locator("#overload li").all_inner_texts()
    assert warning.startswith("2024-05-06 07:50") and "capacity on 'north'" in warning
    assert page.inner_text("#stretch").startswith("2024-05-06 07:")
    assert "07:50" in page.locator(".course text").all_text_contents()
    assert "UTC" not in page.inner_text("main")


def test_the_junction_is_drawn_and_tells_each_turns_traffic(run, visit):
    page = visit(run / "run.html")
    assert "Traffic keeps left" in page.inner_text(".traffic figcaption")
    assert comparison.RULES["fcfs"] in page.inner_text("#policy")
    plan = page.locator("canvas.plan")
    size = plan.bounding_box()["width"]
    # Keeping left, the turn from the north to the east hugs the north-east corner.
    plan.hover(position={"x": size * 0.65, "y": size * 0.35})
    assert page.inner_text("#tip").split("\n\n")[:2] == ["north-left", "130 vehicles"]
    assert painted(page, "canvas.plan", BLUE) > 100


@pytest.mark.parametrize("spec", ["four-arm", "four-arm:lanes=3,crossings", "four-arm:no-west"])
def test_the_side_of_the_road_is_read_from_the_paths(spec):
    mirrored = f"{spec}{',' if ':' in spec else ':'}left-hand"
    assert [junction_of(load_layout(it)).keeps_left for it in (spec, mirrored)] == [False, True]


def test_slots_of_one_lane_do_not_hide_each_other(run, visit):
    page = visit(run / "run.html")
    page.fill("#find", "v150")
    page.press("#find", "Enter")
    slots = page.evaluate(
        """() => explorer.drawn.spots.slice(0, explorer.drawn.spots.length / 2)
            .map(([, y, { row, start, end }]) => [row, start, end, y])"""
    )
    overlapping = [
        abs(a[3] - b[3])
        for a, b in combinations(slots, 2)
        if a[0] == b[0] and a[1] < b[2] and b[1] < a[2]
    ]
    assert len(overlapping) > 5 and min(overlapping) >= 10


def test_a_long_queue_stands_in_sight(run, visit):
    page = visit(run / "run.html")
    page.fill("#find", "v150")
    page.press("#find", "Enter")
    assert page.evaluate("explorer.replay.spots.map((it) => it[2].row)").count("north-left") > 4


def test_the_junction_plays_on_from_a_chosen_vehicle(run, visit):
    page = visit(run / "run.html")
    page.fill("#find", "v2")
    page.press("#find", "Enter")
    assert f"slot {page.inner_text('#clock')} " in page.inner_text("#chosen")
    before = page.inner_text("#stretch")
    page.select_option("#speed", "10")
    page.click("#play")
    page.wait_for_function("before => byId('stretch').textContent > before", arg=before)
    page.press("#detail", "Space")
    assert page.inner_text("#play") == "Play"


def test_a_long_log_is_compared_on_its_busiest_hour(tmp_path, visit, monkeypatch):
    """Pairs that clash, one in ten minutes but five times as many from 2:00 to 3:00."""
    minutes = sorted({*range(5, 240, 10), *range(121, 180, 2)})
    timed = [
        (60_000 * minute, report(f"{arm}{minute}", 60_000 * minute + 9000, movement=f"{arm}-left"))
        for minute in minutes
        for arm in ("north", "east")
    ]
    log, out = write_log(tmp_path / "a.log", timed, layout=FOUR_WAY), tmp_path / "a.html"
    whole = write_report(log, out, compare="peak").policies
    assert whole["fcfs"].vehicles == len(timed)
    monkeypatch.setattr(comparison, "LONG_MESSAGES", 100)
    assert write_report(log, out).policies == whole
    peak = write_report(log, out, compare="peak")
    assert peak.recorded.vehicles == len(timed) and peak.flows["x"].overloads == ()
    page = visit(out)
    assert "from 2:00:00 to 3:00:00" in page.inner_text("#policies")
    assert page.locator("#policies .rule").count() == len(POLICIES) == len(comparison.RULES)
    assert page.locator("#overload").count() == 0
    for name, results in peak.policies.items():
        assert results.vehicles == 60 and results.verdict == "safe"
        assert results.mean_deviation_s == pytest.approx(whole[name].mean_deviation_s, abs=0.01)
    both = ("--no-compare", "--compare-all")
    assert "either" in rsu("report", log, "--out", out, *both, status=2).stderr


@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(-(10**6), 10**9), st.integers(0, 10**6)), min_size=1))
def test_the_chart_over_time_holds_every_vehicle_and_the_longest_queue(trips):
    pairs = [(ms, ms + wait_ms) for ms, wait_ms in trips]
    chart = course({"a": tuple(map(sorted, zip(*pairs, strict=True)))}, ["a"])
    if chart is None:
        assert max(map(max, pairs)) - min(map(min, pairs)) < 120_000
        return
    counts = [title.rpartition(": ")[2].split() for title in chart.titles]
    assert [sum(int(words[at]) for words in counts) for at in (0, 2)] == [len(pairs)] * 2
    assert chart.strips[0].longest == max(sum(a <= now < b for a, b in pairs) for now, _ in pairs)

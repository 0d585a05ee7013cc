"""The report, in a real browser."""

import csv
import random
import statistics

import pytest

from rsu.layout import FOUR_WAY
from rsu.logs import open_log
from rsu.protocol import Message
from rsu.studies.liars import judge_liars
from rsu.views.report import write_report
from tests.support import rsu, rsu_json
from tests.views.support import (
    AWKWARD_NAMES,
    BLUE,
    ORANGE,
    grant,
    overflows,
    painted,
    report,
    status,
    table,
    write_capture,
    write_log,
)

EPOCH_MS = 1_800_000_000_000
SEED = 987654321


def report_of(log, **options):
    out = log.with_suffix(".html")
    write_report(log, out, **options)
    return out


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    fleet = ["--rate", 1500, "--count", 80, "--strategic", 0.3, "--seed", SEED]
    files = ["--record", folder / "run.log", "--slots", folder / "slots.csv"]
    rsu("simulate", "--layout", "four-way", *fleet, *files)
    rsu("report", folder / "run.log", "--out", folder / "run.html")
    return folder


def test_figures_are_those_of_the_slots_file(run, visit):
    page = visit(run / "run.html")
    with (run / "slots.csv").open() as file:
        slots = list(csv.DictReader(file))

    def figures(rows):
        offs = [abs(int(row["start_ms"]) - int(row["desired_ms"])) / 1000 for row in rows]
        return [statistics.mean(off**2 for off in offs), statistics.mean(offs), len(offs)]

    for section, column in (("#sides", "strategy"), ("#movements", "movement")):
        shown = table(page, section)
        assert set(shown) == {row[column] for row in slots}
        for name, (squared, mean, _, served, _) in shown.items():
            expected = figures(row for row in slots if row[column] == name)
            assert [float(squared), float(mean), int(served)] == pytest.approx(expected, abs=0.006)
    moved = sum(row["start_ms"] != row["desired_ms"] for row in slots)
    bars = page.locator("#spread rect title").all_text_contents()
    assert sum(int(title.rpartition(" ")[2]) for title in bars) == moved
    assert page.inner_text("#verdict h2") == "Safe: no violation in 80 grants"
    assert painted(page, "#detail", BLUE) and painted(page, "#detail", ORANGE)
    assert str(SEED) not in (run / "run.html").read_text()


def test_liars_are_listed_with_their_gains_and_lead_to_the_timeline(run, visit):
    liars = judge_liars(open_log(run / "run.log")).judged
    page = visit(run / "run.html")
    shown = table(page, "#liars")
    assert list(shown) == [liar.vehicle for liar in liars]
    best = liars[0]
    victim, loss = best.losses_s2[0]
    _, gain, _, lost, who = shown[best.vehicle]
    assert (gain, lost) == (f"{best.gain_s2:.2f}", f"{best.others_lost_s2:.2f}")
    assert best.gain_s2 > 0 and who.startswith(f"{victim}\xa0{loss:.2f}")
    page.click("#liars a")
    assert page.inner_text("#chosen").startswith(f"{best.vehicle} · ")


def test_a_vehicle_that_only_revised_is_not_coloured_as_a_liar(tmp_path, visit):
    timed = [(0, report("a", 9000)), (100, report("a", 9500, seq=2)), (200, report("b", 20_000))]
    page = visit(report_of(write_log(tmp_path / "run.log", timed), compare=False))
    assert list(table(page, "#sides")) == ["did not revise", "revised"]
    assert painted(page, "#detail", BLUE) and not painted(page, "#detail", ORANGE)
    assert page.locator("#liars, .marked").count() == 0


def test_policies_are_compared_as_replay_compares_them(run, visit):
    shown = table(visit(run / "run.html"), "#policies")
    slots = run / "fcfs.csv"
    rsu("replay", run / "run.log", "--policy", "fcfs", "--slots", slots)
    with slots.open() as file:
        offs = [int(row["start_ms"]) - int(row["desired_ms"]) for row in csv.DictReader(file)]
    assert list(shown) == ["as recorded mechanism", "fcfs", "mechanism", "serial", "vcg", "rolling"]
    assert shown["mechanism"] == shown["as recorded mechanism"] != shown["fcfs"]
    squared = statistics.mean(off**2 for off in offs) / 1e6
    assert float(shown["fcfs"][0]) == pytest.approx(squared, abs=0.006)


def test_works_from_the_keyboard_on_a_narrow_dark_screen(run, visit):
    page = visit(run / "run.html", width=320, color_scheme="dark")
    assert not overflows(page)
    page.focus("#detail")
    seen = [page.inner_text("#stretch")]
    for key in ("Home", "ArrowRight", "+", "End"):
        page.keyboard.press(key)
        seen.append(page.inner_text("#stretch"))
    assert len(set(seen)) == len(seen)
    page.keyboard.press("Shift+Tab")
    page.keyboard.type("v7\n")
    assert page.inner_text("#chosen").startswith("v7 · ")
    page.keyboard.press("Tab")
    page.keyboard.press("ArrowDown")
    assert page.inner_text("#chosen").startswith("v8 · ")


def test_the_pointer_reads_a_vehicle_and_drags_the_timeline(tmp_path, visit):
    timed = [(number * 3000, report(f"v{number}", number * 3000 + 9000)) for number in range(60)]
    page = visit(report_of(write_log(tmp_path / "a.log", timed), compare=False))
    page.locator("#detail").scroll_into_view_if_needed()
    box = page.locator("#detail").bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + 220
    tips = set()
    for step in range(6):
        page.mouse.move(x + 12 * step, y)
        tips |= {page.inner_text("#tip")} if page.is_visible("#tip") else set()
    assert tips and all(tip.startswith("v") and "(0.0 s)" in tip for tip in tips)
    before = page.inner_text("#stretch")
    page.mouse.down()
    page.mouse.move(x - 300, y)
    page.mouse.up()
    assert page.inner_text("#stretch") > before


def test_all_but_the_timeline_stands_without_javascript(run, visit):
    page = visit(run / "run.html", java_script_enabled=False)
    assert page.locator("#spread rect").count() > 3
    assert "fcfs" in page.inner_text("#policies")


def test_ten_thousand_vehicles_at_several_intersections(tmp_path, visit):
    rng, places = random.Random(1), ["a", "b"]
    timed = []
    for number in range(10_000):
        movement = rng.choice(list(FOUR_WAY.movements))
        now_ms, at = number * 1500, places[number % 2]
        timed.append((now_ms, report(f"v{number}", now_ms + 9000, at=at, movement=movement)))
    settings = {"layout": FOUR_WAY, "policy": "fcfs", "window_ms": 0}
    log = write_log(tmp_path / "big.log", timed, intersections=places, **settings)
    out = report_of(log, compare=False)
    assert out.stat().st_size < 200_000
    page = visit(out)
    assert [row[3] for row in table(page, "#places").values()] == ["5,000", "5,000"]
    page.click("#whole")
    assert page.inner_text("#stretch").endswith("5,000 of 5,000 vehicles")
    page.fill("#find", "v9999")
    page.press("#find", "Enter")
    assert page.inner_text("#chosen").startswith("v9999 · ")
    assert page.locator("#place option:checked").inner_text() == "b"


def test_names_stay_text(tmp_path, visit):
    timed = [(EPOCH_MS, status(EPOCH_MS, at=name, layout="</script>")) for name in AWKWARD_NAMES]
    for number, name in enumerate(AWKWARD_NAMES):
        start_ms = EPOCH_MS + 9000 + number
        timed += [(EPOCH_MS, report(name, start_ms, at=name, movement=f"</script>{name}"))]
        timed += [(EPOCH_MS, grant(name, start_ms - 500, at=name))]
    page = visit(report_of(write_capture(tmp_path / "<i>.txt", timed)))
    assert page.locator("img, i, #verdict b, td b, th b").count() == 0
    assert page.inner_text("h1") == "rsu report <i>.txt"
    assert set(table(page, "#places")) == set(AWKWARD_NAMES)
    assert set(table(page, "#movements")) == {f"</script>{name}" for name in AWKWARD_NAMES}
    assert AWKWARD_NAMES[0] in page.inner_text("#verdict")
    for name in AWKWARD_NAMES:
        page.fill("#find", name)
        page.press("#find", "Enter")
        assert page.inner_text("#chosen").startswith(f"{name} · ")


def test_an_unsafe_capture_is_called_unsafe_and_exits_1(tmp_path, visit):
    timed = [status(EPOCH_MS), report("a", EPOCH_MS + 9000), report("b", EPOCH_MS + 9000)]
    timed += [grant("a", EPOCH_MS + 9000), grant("b", EPOCH_MS + 9500)]
    log = write_capture(tmp_path / "capture.txt", [(EPOCH_MS, message) for message in timed])
    result = rsu_json("report", log, "--out", tmp_path / "out.html", status=1)
    assert (result["recorded"]["violations"], result["policies"]["fcfs"]["violations"]) == (1, 0)
    page = visit(tmp_path / "out.html")
    assert page.inner_text("#verdict h2") == "Unsafe: 1 violation in 2 grants"
    assert "500 ms from 'a'" in page.inner_text("#verdict li")
    page.click("#verdict a")
    assert page.inner_text("#chosen").startswith("b · ")
    assert "cannot tell who was honest" in page.inner_text("#sides")


def test_grants_that_cannot_be_judged_are_not_called_safe(tmp_path, visit):
    timed = [status(EPOCH_MS, layout="theirs"), report("a", EPOCH_MS + 9000, movement="north-left")]
    timed += [grant("a", EPOCH_MS + 9000)]
    log = write_capture(tmp_path / "capture.txt", [(EPOCH_MS, message) for message in timed])
    page = visit(report_of(log))
    assert "1 of 1 grant could not be judged" in page.inner_text("#verdict h2")
    assert "--layout" in page.inner_text("#policies")
    page = visit(report_of(log, layout=FOUR_WAY))
    assert page.inner_text("#verdict h2") == "Safe: no violation in 1 grant"


def test_rejections_are_counted_by_reason_and_do_not_stretch_the_timeline(tmp_path, visit):
    timed = [
        report("fine", EPOCH_MS + 9000),
        report("seconds", EPOCH_MS / 1000),
        report("retries", EPOCH_MS + 900_000),
        report("retries", EPOCH_MS + 20_000, seq=2),
        Message("v2i/x/report/mute", b""),
    ]
    page = visit(report_of(write_log(tmp_path / "a.log", [(EPOCH_MS, it) for it in timed])))
    shown = table(page, "#rejections")
    counts = {reason: row[:2] for reason, row in shown.items()}
    assert counts == {"stale": ["1", "1"], "beyond_horizon": ["0", "1"], "empty": ["0", "1"]}
    assert "looks like seconds" in shown["stale"][2]
    assert page.inner_text("#stretch").endswith("2 of 2 vehicles")
    assert "Only 2 vehicles are drawn" in page.inner_text("#timeline")


def test_a_log_with_no_vehicle_says_so(tmp_path, visit):
    page = visit(report_of(write_log(tmp_path / "empty.log", [])))
    assert page.inner_text("#verdict h2") == "Nothing to judge"
    assert "No vehicle" in page.inner_text("#timeline")


def test_a_cut_log_is_reported_up_to_the_cut(run, tmp_path, visit):
    whole = (run / "run.log").read_bytes()
    (tmp_path / "cut.log").write_bytes(whole[: len(whole) // 2])
    assert "cut off" in visit(report_of(tmp_path / "cut.log")).inner_text("#notes")

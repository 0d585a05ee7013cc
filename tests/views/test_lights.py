"""Lights, walks, people and unconnected cars, on both pages."""

import csv
import time

import msgpack
import pytest

from rsu.files import save_layout
from rsu.layout import FOUR_WAY, Layout, Movement
from rsu.logs import open_log
from rsu.protocol import Message, parse_topic
from rsu.views.board import Board
from rsu.views.junction import junction_of
from rsu.views.lights import Lights
from rsu.views.users import User, detected
from tests.core.lit import STREET, LitTraffic
from tests.support import need_module, rsu
from tests.views.support import frame, overflows, painted, report, table, watch

need_module("playwright")
from playwright.sync_api import expect  # noqa: E402

GREEN, RED, GREEN_WASH = (0x2F, 0xE0, 0xA8), (0xFF, 0x6B, 0x4A), (0xC9, 0xEC, 0xDF)
GREY, PURPLE = (0x66, 0x72, 0x7F), (0xA8, 0x45, 0x7E)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lights")
    fleet = ["--connected=0.5", "--pedestrians=300", "--rate=900", "--count=24", "--seed=1"]
    files = ["--record", folder / "run.log", "--slots", folder / "slots.csv"]
    rsu("simulate", "--layout=four-arm:crossings", *fleet, *files)
    rsu("report", folder / "run.log", "--out", folder / "run.html")
    return folder


def trips(run, strategy):
    rows = csv.DictReader((run / "slots.csv").read_text().splitlines())
    return [row for row in rows if row["strategy"] == strategy]


def leases(run):
    messages = open_log(run / "run.log").messages()
    return [msgpack.unpackb(it.payload) for _, it in messages if it.topic.endswith("/heads")]


def showing(told, now_ms):
    """What lamps that obey their latest message show, in the pages' words."""
    heads = [it for it in told if it["now"] <= now_ms][-1].get("heads", {})
    found = set()
    for head, greens in heads.items():
        for green in (it for it in greens if it["start"] <= now_ms < it["amber_until"]):
            words = ("Clearing", "Walk") if "crossing" in head else ("Amber", "Green")
            found.add((words[now_ms < green["green_until"]], head))
    return found


def said(sentence):
    parts = (part.split(": ") for part in sentence.rstrip(".").split(". ") if ": " in part)
    return {(word, head) for word, heads in parts for head in heads.split(", ")}


def test_the_reports_lamps_are_at_each_moment_those_of_the_log(run, visit):
    page, told = visit(run / "run.html"), leases(run)
    first_ms, last_ms = page.evaluate("[explorer.first, explorer.last]")
    moments = list(range(max(first_ms, told[0]["now"]), last_ms, 1100))
    sentences = page.evaluate(
        "all => all.map(ms => (explorer.replay.seek(ms), byId('lamps').textContent))", moments
    )
    expected = [showing(told, ms) for ms in moments]
    assert list(map(said, sentences)) == expected
    assert {word for it in expected for word, _ in it} == {"Green", "Amber", "Walk", "Clearing"}
    assert "greens and walks" in page.inner_text("#verdict h2")
    assert "the lights would have acted otherwise" in page.inner_text("#policies")


def test_the_report_counts_and_draws_those_who_went_by_a_lamp(run, visit):
    page = visit(run / "run.html")
    shown = table(page, ".traffic")
    for strategy, row, colour in (
        ("pedestrian", "on foot", PURPLE),
        ("unconnected", "unconnected", GREY),
    ):
        rows = trips(run, strategy)
        assert int(shown[row][0]) == len(rows)
        page.fill("#find", rows[0]["vehicle"])
        page.press("#find", "Enter")
        assert f"{rows[0]['movement']}, {strategy}" in page.inner_text("#chosen")
        assert painted(page, "#junction", colour) > 5 and painted(page, "#detail", colour) > 20
        assert painted(page, "#detail", GREEN_WASH) > 500 and painted(page, "#junction", RED) > 20
    assert page.inner_text("#figures dd") == "24"
    assert page.locator("#sides, #liars, .marked").count() == 0


def test_each_aspect_and_each_kind_of_user_has_a_shape_of_its_own(run, visit):
    shapes = visit(run / "run.html").evaluate(
        """() => {
            const shape = (draw) => {
                const pen = new OffscreenCanvas(40, 40).getContext("2d");
                draw(pen);
                const { data } = pen.getImageData(0, 0, 40, 40);
                return data.filter((_, i) => i % 4 === 1).map((green) => green > 60).join("");
            };
            const mark = (user) => (pen) => {
                traceMark(pen, 20, 20, 10, user);
                pen.fillStyle = "#fff";
                pen.fill();
            };
            const users = [{ kind: "slot" }, { kind: "unconnected" }, { kind: "pedestrian" }];
            const lamp = (aspect) => (pen) => drawLamp(pen, [20, 20], 0, 12, aspect);
            const lamps = ["green", "amber", "red"].map(lamp);
            return [lamps.map(shape), users.map(mark).map(shape)];
        }"""
    )
    for a, b, c in shapes:
        assert min(sum(map(str.__ne__, *pair)) for pair in ((a, b), (b, c), (a, c))) > 50


def test_the_player_shows_a_person_who_waits_and_then_walks(run, visit):
    told, start_ms = leases(run), open_log(run / "run.log").start_ms
    person = max(
        trips(run, "pedestrian"), key=lambda it: int(it["start_ms"]) - int(it["desired_ms"])
    )
    where = """name => {
        const [x, y] = spots.junction.find((spot) => spot[2].name === name);
        return [Math.round(x), Math.round(y)];
    }"""
    with watch(run / "run.log") as process:
        page, places = visit(f"{process.url}#at=0"), []
        for after_ms in (-3000, -1000, 2000):
            now_ms = int(person["start_ms"]) + after_ms
            page.locator("#seek").fill(str(now_ms - start_ms))
            page.wait_for_function("ms => frame?.now_ms === ms && drawnFor === ms", arg=now_ms)
            assert said(page.inner_text("#lamps")) == showing(told, now_ms)
            places.append(page.evaluate(where, person["vehicle"]))
        assert ("Walk", person["movement"]) in said(page.inner_text("#lamps"))
        assert places[0] == places[1] != places[2]
        assert painted(page, "#junction", GREEN) > 5 and painted(page, "#slots", GREEN_WASH) > 100
        page.click("summary")
        expect(page.locator("#vehicles")).to_contain_text("on foot, goes on walk")
        page.set_viewport_size({"width": 320, "height": 700})
        assert not overflows(page)
        page.close()
        last = frame(process.url, at=10**9)["place"]
        assert last["rejections"] <= last["grants"], "to wait for a green is no rejection"


def test_the_live_page_draws_what_detectors_see_and_lets_a_lease_run_out(
    broker, serve, peer, visit, tmp_path
):
    odd = "<img src=x onerror=alert(1)>"
    walk = Movement(odd, path=((-4.0, 5.0), (4.0, 5.0)), speed_mps=1.2, crossing=True)
    drive = Movement("south", ("walk",), ((2.0, -8.0), (2.0, 8.0)))
    save_layout(Layout({"up": drive, "walk": walk}), tmp_path / "street.toml")
    serve("--layout", tmp_path / "street.toml")
    with watch("--broker", broker.url) as process:
        page, roadside = visit(process.url), peer()
        expect(page.locator("#health")).to_contain_text("Unit online")
        expect(page.locator("#lamps")).to_be_hidden()
        for topic in ("heads", "held", "detection/loop"):
            roadside.publish(f"v2i/x/{topic}", b"junk")
        seen = {"seen": [{"lane": "south", "distance_m": 6, "speed_mps": 0}], "pressed": [odd]}
        deadline = time.monotonic() + 30
        while not all(painted(page, "#junction", colour) > 20 for colour in (GREY, PURPLE, GREEN)):
            assert time.monotonic() < deadline
            now = round(time.time() * 1000)
            green = {"start": now, "green_until": now + 2500, "amber_until": now + 2600}
            roadside.publish("v2i/x/heads", msgpack.packb({"now": now, "heads": {odd: [green]}}))
            roadside.publish("v2i/x/detection/loop", msgpack.packb(seen))
            page.wait_for_timeout(200)
        assert page.inner_text("#lamps") == f"Walk: {odd}."
        expect(page.locator("#lamps")).to_have_text("Every lamp is red.")
        page.wait_for_function("() => spots.junction.length === 0")
        assert page.locator("img").count() == 0
        page.close()


@pytest.mark.parametrize("seed", range(6))
def test_the_ground_that_is_shown_as_held_is_all_that_was_held(seed):
    traffic, lights = LitTraffic(seed).run(), Lights()
    for now_ms, message in traffic.wire:
        if (topic := parse_topic(message.topic)).kind == "held":
            lights.hear(now_ms, topic, message.payload)
    shown = {
        (head, start): until
        for head, spans in lights.spans["held"].items()
        for start, until, _ in spans
    }
    # One that was cut at its very start never let anybody in.
    held = {key: until for key, until in traffic.holds.items() if until > key[1]}
    assert held and {key: ms for key, ms in shown.items() if ms > key[1]} == held


def test_a_schematic_lays_a_crossing_over_the_road_that_it_conflicts_with():
    ways = {way.movement: way for way in junction_of(STREET).ways}
    (a, b), (c, d) = ([complex(*point) for point in ways[name].path] for name in ("walk", "down"))
    assert ways["walk"].crossing
    for (p, q), ends in (((a, b), (c, d)), ((c, d), (a, b))):
        left, right = (((end - p) / (q - p)).imag for end in ends)
        assert left * right < 0


def test_a_detected_car_is_not_drawn_again_where_its_report_or_its_fleet_tells_of_it():
    board = Board()
    seen = [{"lane": "north", "distance_m": it, "speed_mps": 0} for it in (-9, 0, 7, 14)]
    board.see(5000, report("asks", 5000, movement="north-left"))
    board.see(5000, Message("v2i/x/detection/loop", msgpack.packb({"seen": seen})))
    crossing = User("rides", "rider", False, "north-straight", 0, 4000, 6000)
    for users, left in (([], [9, -7, -14]), ([crossing], [-7, -14])):
        assert [it.metres for it in detected(board.places["x"], FOUR_WAY, users, 5000)] == left

"""The live page, in a real browser."""

import csv
import re
import signal
import time

import pytest

from rsu.files import save_layout
from rsu.layout import FOUR_WAY, Layout, Movement
from rsu.protocol import Bill, encode
from tests.support import need_module, rsu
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
    watch,
    write_capture,
    write_log,
)

need_module("playwright")
from playwright.sync_api import expect  # noqa: E402

STALE = re.compile("stale")


def now_ms():
    return round(time.time() * 1000)


@pytest.fixture(scope="module")
def story(tmp_path_factory):
    """From -4 s: at `x`, two rivals, of which one revises, and a rejection. At `y`, odd names."""
    timed = [
        (-4000, report("anna", 10_000, movement="north-straight")),
        (-3000, report("ben", 10_500, movement="east-straight")),
        (-2000, report("ben", 9500, seq=2, movement="east-straight")),
        (3000, report("lost", 20_000, movement="sideways")),
    ]
    timed += [(4000, report(n, 30_000, at="y", movement="west-left")) for n in AWKWARD_NAMES]
    timed += [(100_000, report("last", 110_000, movement="south-left"))]
    log = tmp_path_factory.mktemp("story") / "story.log"
    write_log(log, timed, intersections=["x", "y"], layout=FOUR_WAY, policy="fcfs")
    with watch(log) as process:
        yield process.url


def test_a_log_shows_each_moment_as_it_was(story, visit):
    page = visit(f"{story}#at=3")
    expect(page.locator("#waiting")).to_have_text("2")
    expect(page.locator("#clock")).to_have_text("−0:01.0")
    expect(page.locator("#rounds li")).to_have_text(["in 2.0 sNext roundben↻1anna"])
    assert painted(page, "#junction", BLUE) == 0

    page.locator("#seek").fill("8000")
    expect(page.locator("#holding")).to_have_text("2")
    expect(page.locator("#rounds li").first).to_contain_text("lost: unknown_movement")
    expect(page.locator("#rounds li").last).to_have_text("0:01Round 1anna+1.6 sben↻10.0 s")
    for canvas in ("#junction", "#slots"):
        assert painted(page, canvas, BLUE) > 50 and painted(page, canvas, ORANGE) == 0
    expect(page.locator("#bills-card:visible, .truth:visible")).to_have_count(0)
    page.click("summary")
    expect(page.locator("#vehicles tr")).to_have_count(3)
    assert table(page, "#listing")["ben"] == ["east-straight", "granted", "0:09.5", "0:09.5", "1"]

    page.locator("#seek").fill("0")
    expect(page.locator("#waiting")).to_have_text("1")
    expect(page.locator("#grants")).to_have_text("0")


def test_a_log_with_true_times_marks_its_liars_and_shows_its_bills(tmp_path, visit):
    log, slots, bills = (tmp_path / name for name in ("run.log", "slots.csv", "bills.csv"))
    fleet = ("--rate=1500", "--count=10", "--strategic=0.5", "--seed=1")
    rsu("simulate", *fleet, "--record", log, "--slots", slots)
    rsu("settle", log, "--out", bills)
    signs = {}
    for row in csv.DictReader(slots.read_text().splitlines()):
        lied = any(row[f"reported_{time}"] != row[time] for time in ("earliest_ms", "desired_ms"))
        signs[row["vehicle"]] = "◆ lied" if lied else "" if row["strategy"] == "honest" else "◆"
    assert len(set(signs.values())) == 3
    with watch(log, "--settle") as process:
        page = visit(f"{process.url}#at=12")
        expect(page.locator("#rounds .strategic").first).to_be_visible()
        expect(page.locator("#bills tr")).to_have_count(0)
        page.wait_for_function("() => spots.slots.length")
        assert painted(page, "#slots", ORANGE) > 50
        page.locator("#seek").press("End")
        expect(page.locator("#bills tr")).to_have_count(10)
        chips = page.locator("#rounds .member").evaluate_all(
            "all => all.map(it => ['bdi', '.sign'].map(part => it.querySelector(part)?.innerText))"
        )
        assert {name: sign or "" for name, sign in chips} == signs
        shown = {
            name: float(cells[0].replace("−", "-"))
            for name, cells in table(page, "#bills-card").items()
        }
        rows = csv.DictReader(bills.read_text().splitlines())
        owed = {row["vehicle"] + signs[row["vehicle"]]: float(row["bill"]) for row in rows}
        assert any(owed.values()) and shown == pytest.approx(owed, abs=0.006)
        page.set_viewport_size({"width": 320, "height": 700})
        assert not overflows(page)
        page.close()


def test_a_brokers_bill_is_shown_once_under_the_name_of_its_topic(broker, peer, visit):
    assert "is for a LOG" in rsu("watch", "--broker", broker.url, "--settle", status=2).stderr
    with watch("--broker", broker.url) as process:
        page, unit = visit(process.url), peer()
        bill = encode(Bill(1, "x", "other", 0, -1.5, 0.25, True, 2))
        for name, payload in [("a", bill), ("a", bill), ("b", b"junk"), (AWKWARD_NAMES[0], bill)]:
            unit.publish(f"v2i/x/bill/{name}", payload)
        expect(page.locator("#bills bdi")).to_have_text([AWKWARD_NAMES[0], "a"])
        assert table(page, "#bills-card")["a"] == ["cut at −1.50", "0.25"]
        page.close()


def test_a_vehicle_is_at_the_stop_line_when_its_slot_starts(story, visit):
    """Ben comes from the east: to the right of the centre and above it, then past it."""
    find_ben = """() => {
        const [x, y] = spots.junction.find(([, , vehicle]) => vehicle.name === "ben");
        const { clientWidth, clientHeight } = document.getElementById("junction");
        const metre = Math.min(clientWidth, clientHeight) / 2 / (Math.hypot(8, 2) + APPROACH_M);
        return [(x - clientWidth / 2) / metre, (clientHeight / 2 - y) / metre];
    }"""
    page = visit(f"{story}#at=13.5")
    expect(page.locator("#clock")).to_have_text("0:09.5")
    assert page.evaluate(find_ben) == pytest.approx([8 + 2.1, 2], abs=0.1)
    page.locator("#seek").fill("15500")
    expect(page.locator("#clock")).to_have_text("0:11.5")
    assert page.evaluate(find_ben) == pytest.approx([-8 - 2.1, 2], abs=0.1)


def test_the_keyboard_plays_pauses_and_seeks_on_a_narrow_screen(story, visit):
    page = visit(f"{story}#at=0", width=320, color_scheme="dark")
    expect(page.locator("#clock")).to_have_text("−0:04.0")
    assert not overflows(page)
    page.keyboard.press("ArrowRight")
    expect(page.locator("#clock")).to_have_text("0:01.0")
    assert page.url.endswith("#at=5")
    page.keyboard.press("Space")
    expect(page.locator("#clock")).not_to_have_text("0:01.0")
    page.keyboard.press("Space")
    expect(page.locator("#play")).to_have_text("Play")
    page.select_option("#speed", "100")
    page.press("#play", "Enter")
    expect(page.locator("#play")).to_have_text("Replay")
    expect(page.locator("#grants")).to_have_text("3")


def test_another_intersection_can_be_chosen_and_its_names_stay_text(story, visit):
    page = visit(f"{story}#at=20")
    page.get_by_role("button", name="y", exact=True).press("Enter")
    expect(page.locator("#place")).to_have_text("y")
    page.click("summary")
    expect(page.locator("#vehicles th")).to_have_text(AWKWARD_NAMES)
    expect(page.locator("#rounds bdi")).to_have_text(AWKWARD_NAMES)
    assert page.locator("img, bdi *, th *").count() == 0
    page.reload()
    expect(page.locator("#place")).to_have_text("y")


def test_ten_thousand_vehicles_at_once_among_many_intersections(tmp_path, visit):
    start_ms = 1_800_000_000_000
    timed = [(start_ms, status(start_ms, at=f"i{number:02}")) for number in range(30)]
    for number in range(10_000):
        slot_ms = start_ms + 9000 + 2100 * number
        timed.append((start_ms, report(f"v{number}", start_ms + 9000, at="i07")))
        timed.append((start_ms, grant(f"v{number}", slot_ms, at="i07")))
    with watch(write_capture(tmp_path / "many.txt", timed)) as process:
        page = visit(f"{process.url}#at=1")
        page.get_by_label("Intersection", exact=True).select_option("i07")
        expect(page.locator("#holding")).to_have_text("10,000")
        expect(page.locator("#left-out")).to_contain_text("9,600 more are not")
        expect(page.locator("#rounds")).to_contain_text("and 9,988 more")
        assert painted(page, "#slots", BLUE) > 1000


def test_a_broker_goes_from_empty_to_live_to_stale(broker, serve, peer, visit, tmp_path):
    ways = {"up": ((500.0, 700.0), (500.0, 720.0)), "over": ((490.0, 710.0), (510.0, 710.0))}
    movements = {name: Movement(name, tuple(ways), path) for name, path in ways.items()}
    save_layout(Layout(movements, name="tee"), tmp_path / "tee.toml")
    with watch("--broker", broker.url) as process:
        page = visit(process.url)
        expect(page.locator("#empty")).to_be_visible()

        unit = serve("--layout", tmp_path / "tee.toml", "--window-ms", 0)
        expect(page.locator("#health")).to_contain_text("Unit online")
        vehicle = peer()
        vehicle.publish(*report("car", now_ms() + 60_000, movement="up")[:2])
        expect(page.locator("#rounds bdi")).to_have_text("car")
        expect(page.locator("#violations")).to_have_text("✓ 0")
        expect(page.locator("#rules")).to_contain_text("tee")
        expect(page.locator("#drawing")).not_to_contain_text("schematic")

        unit.send_signal(signal.SIGSTOP)
        expect(page.locator("#health")).to_contain_text("Unit silent")
        expect(page.locator("#board")).to_have_class(STALE)
        unit.send_signal(signal.SIGCONT)
        expect(page.locator("#board")).not_to_have_class(STALE)
        unit.kill()
        expect(page.locator("#health")).to_contain_text("Unit offline")
        expect(page.locator("#alarm")).to_be_visible()

        broker.stop()
        expect(page.locator("#health")).to_contain_text("Broker lost")
        broker.start()
        expect(page.locator("#health")).not_to_contain_text("Broker lost")
        assert page.faults == []
    expect(page.locator("#health")).to_contain_text("Disconnected")
    page.close()
    page.faults[:] = [fault for fault in page.faults if "net::ERR_" not in fault]


def test_another_units_unsafe_grants_raise_the_alarm(broker, peer, visit):
    with watch("--broker", broker.url) as process:
        page, other, slot_ms = visit(process.url), peer(), now_ms() + 60_000
        messages = [status(now_ms()), report("a", slot_ms), report("b", slot_ms)]
        for message in [*messages, grant("a", slot_ms), grant("b", slot_ms + 100)]:
            other.publish(message.topic, message.payload)
        expect(page.locator("#violations")).to_have_text("✕ 1")
        expect(page.locator("#alarm")).to_contain_text("100 ms from 'a'")
        page.close()

"""Closures, blocks, revocations and holds on both pages, and the three verdicts."""

import json
import time

import jsonschema
import pytest
from mcap.reader import make_reader

from rsu.layout import FOUR_WAY
from rsu.logs import Recorder
from rsu.protocol import Message
from rsu.settings import Settings
from rsu.unit import Unit
from rsu.views.report import write_report
from tests.service.support import ask, in_ms
from tests.support import need_module, rsu, rsu_json
from tests.views.support import (
    frame,
    grant,
    overflows,
    painted,
    report,
    status,
    table,
    watch,
    write_capture,
)

need_module("playwright")
from playwright.sync_api import expect  # noqa: E402

RED, WASH = (0xAD, 0x3D, 0x00), (0xFD, 0xE8, 0xDC)
STUCK = "<b>stuck"


def command(seq, action, **fields):
    return Message(
        "v2i/x/command/olga", json.dumps({"seq": seq, "action": action} | fields).encode()
    )


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    """As a simulation writes it: a status at each change, and two of those a second apart."""
    timed = [
        (0, report(STUCK, 3000, movement="north-straight")),
        (0, report("crossing", 9000, movement="east-straight")),
        (0, report("holder", 12_000, movement="south-straight", hold_ms=3000)),
        (0, report("turner", 18_000, movement="south-right")),
        (4000, report(STUCK, None, seq=2, type="blocked")),
        (4500, report("crossing", 9000, seq=2, movement="east-straight")),
        (5000, command(1, "close", movement="south-right")),
        (5500, command(1, "close", movement="south-right")),
        (90_000, command(2, "open", vehicle=STUCK)),
        (91_000, command(3, "open")),
        (92_000, report("crossing", 99_000, seq=3, movement="east-straight")),
    ]
    unit = Unit(Settings(layout=FOUR_WAY, window_ms=0), ["x"])
    with Recorder(path := tmp_path_factory.mktemp("incidents") / "run.log", unit):
        for now_ms, message in timed:
            unit.receive(message, now_ms)
            if news := unit.take_news():
                unit.announce(now_ms, only=news)
    return path


def test_the_player_shows_what_was_closed_blocked_revoked_and_held(log, visit):
    with watch(log) as process:
        page = visit(f"{process.url}#at=1")
        expect(page.locator("#holding")).to_have_text("4")
        expect(page.locator("#closures")).to_be_hidden()
        assert painted(page, "#slots", WASH) == painted(page, "#junction", RED) == 0
        page.locator("#seek").fill("6000")
        expect(page.locator("#closures")).to_contain_text(f"blocked by {STUCK}. Closed: ")
        expect(page.locator("#rounds")).to_contain_text("Revokedturner")
        page.click("summary")
        expect(page.locator("#vehicles")).to_contain_text("granted, held for 3.0 s")
        assert painted(page, "#slots", WASH) > 1000 and painted(page, "#junction", RED) > 200
        marks = frame(process.url, at=6000)["place"]["marks"]
        lost = {it["name"]: it["from"] for it in marks if it["kind"] == "revoked"}
        assert lost == {"crossing": 9000, "turner": 18_000}
        page.locator("#seek").fill("95000")
        expect(page.locator("#closures")).to_be_hidden()
        page.close()
        late = frame(process.url, at=89_000)
        (block,) = (it for it in late["place"]["marks"] if it["kind"] == "blocked")
        assert (block["movement"], block["from"]) == ("north-straight", 4000)
        assert (late["place"]["health"], late["verdict"]) == ("recorded", "safe")


def test_the_report_shows_them_too(log, visit, tmp_path):
    assert write_report(log, tmp_path / "r.html").verdict == "safe"
    page = visit(tmp_path / "r.html")
    events = page.locator("#incidents tbody td:last-child").all_inner_texts()
    assert events[0] == f"Blocked by {STUCK}" and events[-1] == "Open again: south-right"
    assert events.count("Command of olga: close south-right (grants revoked: 1)") == 1
    assert "Grants revoked: 2" in page.inner_text("#incidents")
    assert table(page, "#policies")["fcfs"][-1] == "safe"
    assert painted(page, "#detail", WASH) > 1000 and painted(page, "#detail", RED) > 200
    page.fill("#find", "holder")
    page.press("#find", "Enter")
    assert "held for 3.0 s" in page.inner_text("#chosen")
    assert not overflows(visit(tmp_path / "r.html", width=320))


def test_the_live_page_shows_a_closure_and_says_when_it_has_missed_messages(
    broker, serve, peer, visit
):
    serve("--window-ms=0")
    with watch("--broker", broker.url) as process:
        page = visit(process.url)
        ask(peer("v2i/x/allocation/+"), "a", in_ms(60_000))
        expect(page.locator("#safety")).to_have_text("violations: safe✓ 0")
        rsu("operate", "close", "--broker", broker.url, "--intersection=x")
        expect(page.locator("#closures")).to_have_text("Closed: through.")
        expect(page.locator("#rounds")).to_contain_text("Revokeda")
        broker.stop()
        expect(page.locator("#health")).to_contain_text("Broker lost")
        broker.start()
        expect(page.locator("#health")).to_contain_text("Unit online")
        expect(page.locator("#safety")).to_have_text("violations: incomplete? 0")
        page.close()


@pytest.mark.parametrize(
    ("verdict", "start_ms", "between"),
    [("safe", 20_000, ""), ("unsafe", 0, ""), ("incomplete", 0, "1 v2i/x/report/c zz\n")],
)
def test_each_reader_of_a_log_gives_the_same_verdict(verdict, start_ms, between, tmp_path):
    """Two grants of one slot, with a destroyed message between them, prove nothing either way."""
    now_ms, path, page = round(time.time() * 1000), tmp_path / "capture", tmp_path / "r.html"

    def lines(name, start_ms):
        timed = [status(now_ms), report(name, start_ms), grant(name, start_ms)]
        return write_capture(path, [(now_ms, message) for message in timed]).read_text()

    path.write_text(lines("a", now_ms + 9000) + between + lines("b", now_ms + 9000 + start_ms))
    usual, strict = int(verdict == "unsafe"), int(verdict != "safe")
    replayed = rsu_json("replay", path, status=usual)
    assert replayed["verdict"] == replayed["recorded"]["verdict"] == verdict
    assert replayed["what_if"]["fcfs"]["verdict"] == "safe"
    assert f"Verdict: {verdict}" in rsu("replay", path, "--strict", status=strict).stdout
    assert rsu_json("report", path, "--out", page, status=usual)["verdict"] == verdict
    assert (
        f"Verdict: {verdict}"
        in rsu("report", path, "--out", page, "--strict", status=strict).stdout
    )
    assert f'<h2 id="verdict-title">{verdict.capitalize()}:' in page.read_text()
    with watch(path) as process:
        assert frame(process.url)["verdict"] == verdict


def test_commands_are_listed_selected_and_exported_but_not_published_again(
    log, broker, peer, tmp_path
):
    listed = rsu("replay", log, "--messages", "--vehicle", STUCK).stdout
    assert (listed.count("/command/olga"), listed.count("/result/olga")) == (1, 1)
    assert rsu("replay", log, "--messages", "--vehicle", "olga").stdout == ""
    rsu("replay", log, "--export", tmp_path / "run.mcap")
    with (tmp_path / "run.mcap").open("rb") as file:
        rows = {}
        for schema, channel, message in make_reader(file).iter_messages():
            rows[channel.topic] = json.loads(message.data)
            jsonschema.validate(rows[channel.topic], json.loads(schema.data))
    last = rows["v2i/x/result"]
    assert (last["operator"], last.get("vehicle")) == ("olga", None)
    assert (
        last["payload"]["command"]
        == rows["v2i/x/command"]["payload"]
        == {"seq": 3, "action": "open"}
    )
    rsu("replay", log, "--export", tmp_path / "run.jsonl")
    assert rsu_json("replay", tmp_path / "run.jsonl")["verdict"] == "safe"
    listener = peer("v2i/#")
    assert rsu_json("replay", log, "--broker", broker.url, "--speed=inf")["published"] == 7
    assert {listener.next().topic.split("/")[2] for _ in range(7)} == {"report"}

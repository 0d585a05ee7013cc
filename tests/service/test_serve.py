"""`rsu serve` as its operator and its vehicles see it."""

import json
import os
import signal
import urllib.request
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from rsu.brokers.local import free_port, local_broker
from rsu.mqtt.endpoint import Endpoint
from rsu.service.store import default_folder
from rsu.settings import Settings
from tests.fixtures import PATIENCE_S, unpack
from tests.service.support import ANSWERS, GAP_MS, STATUS, ask, in_ms, live_status
from tests.support import rsu


def test_a_report_is_pending_then_granted_by_the_timer_in_its_own_encoding(host, peer):
    host(settings=Settings(window_ms=200))
    client, desired = peer(ANSWERS), in_ms(30_000)
    client.publish("v2i/x/report/a", json.dumps({"seq": 1, "desired": desired}))
    pending, grant = (json.loads(client.next().payload) for _ in range(2))
    assert (pending["status"], grant["status"], grant["start"]) == ("pending", "granted", desired)
    client.publish("v2i/x/report/a", {"seq": 2, "type": "cancel"})
    assert client.expect()["status"] == "released"
    assert ask(client, "b", desired)["start"] == desired


def test_the_status_beats_and_the_seed_is_logged_but_not_published(serve, peer):
    client = peer("#")
    unit = serve("--seed", 987654321, "--policy", "fcfs")
    first, second, third = (live_status(client) for _ in range(3))
    assert first.items() >= {"online": True, "policy": "fcfs", "tick_ms": 100}.items()
    assert first["now"] < second["now"] <= third["now"] - 500
    retained = peer("#")
    payloads = [retained.next().payload for _ in range(2)]
    assert not any(b"987654321" in payload for payload in payloads)
    assert "seed=987654321" in unit.log.read_text()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_it_cleanly_and_every_intersection_goes_offline(serve, peer, number):
    unit = serve("--intersection", "x", "--intersection", "y")
    unit.send_signal(number)
    assert unit.wait(PATIENCE_S) == 0
    client = peer("v2i/+/status")
    assert [unpack(client.next().payload)["online"] for _ in "xy"] == [False, False]


def test_a_crash_takes_the_first_intersection_offline(serve, peer):
    unit, client = serve(), peer(STATUS)
    unit.kill()
    assert client.expect(online=False)["intersection"] == "x"


def test_a_retained_report_is_ignored(host, peer):
    client, desired = peer(ANSWERS), in_ms(30_000)
    client.publish("v2i/x/report/ghost", {"seq": 1, "desired": desired}, retain=True)
    host()
    client.publish("v2i/x/report/a", {"seq": 1, "desired": desired})
    assert client.expect().items() >= {"vehicle": "a", "start": desired}.items()


def test_bad_messages_are_rejected_and_disturb_nobody(host, peer):
    host()
    client, desired = peer(ANSWERS), in_ms(30_000)
    for name, payload, reason in [
        ("a", b"", "empty"),
        ("b", b"\xc1", "unreadable"),
        ("c", b"\x80" * 1_000_000, "too_large"),
        ("d" * 5000, {"seq": 1, "desired": desired}, "bad_name"),
        ("", {"seq": 1, "desired": desired}, "bad_name"),
    ]:
        client.publish(f"v2i/x/report/{name}", payload)
        assert client.expect()["reason"] == reason
    for topic in (STATUS, "v2i/x/claim"):
        for payload in (b"", b"\xff", b'{"a":' * 800, b'{"state": 3}'):
            client.publish(topic, payload)
    assert ask(client, "e", desired)["start"] == desired


def test_a_broker_that_is_away_at_the_start_is_named_and_waited_for(broker, launch, tmp_path):
    broker.stop()
    unit = launch("--broker", broker.url, "--intersection", "x", "--state", tmp_path)
    assert "nothing listens there" in unit.event("no_broker")["message"]
    broker.start()
    unit.event("serving")


def test_the_wait_for_the_broker_can_be_bounded(tmp_path):
    url = f"mqtt://127.0.0.1:{free_port()}"
    flags = ("--intersection", "x", "--state", tmp_path, "--connect-timeout-s", 0.3)
    last_line = rsu("serve", "--broker", url, *flags, status=1).stderr.splitlines()[-1]
    assert last_line.startswith(f"Error: cannot connect to {url}: nothing listens there")


def test_after_a_brokers_restart_it_serves_again_with_its_grants(broker, host, peer):
    host()
    client, desired = peer(ANSWERS), in_ms(30_000)
    grant = ask(client, "a", desired)
    broker.stop()
    broker.start()
    client.wait_subscribed()
    assert ask(client, "b", desired)["start"] == desired + GAP_MS
    assert ask(client, "a", desired) == grant
    assert peer(STATUS).expect()["online"]


def test_it_serves_through_the_embedded_broker(host, peer):
    with local_broker(kind="embedded") as embedded:
        unit = host(url=embedded.url, intersections=["x", "y"])
        client, desired = peer(ANSWERS, url=embedded.url), in_ms(30_000)
        assert [ask(client, v, desired)["start"] - desired for v in "ab"] == [0, GAP_MS]
        unit.close()
    assert unit.error is None


def test_a_wrong_password_ends_the_start_and_is_not_shown(secured_broker, launch, tmp_path):
    login = secured_broker.login("unit")
    flags = ("--broker", secured_broker.url, "--cafile", login["cafile"], "--username", "unit")
    environment = os.environ | {"RSU_PASSWORD": "not-the-one"}
    unit = launch(*flags, "--intersection", "x", "--state", tmp_path / "s", env=environment)
    assert "refused the password" in unit.failure()
    assert "not-the-one" not in "".join(unit.lines)


def test_the_state_is_on_disk_by_default_and_the_log_says_where(broker, launch, tmp_path):
    environment = os.environ | {"XDG_STATE_HOME": str(tmp_path)}
    unit = launch("--broker", broker.url, "--intersection", "..", env=environment)
    folder = Path(unit.event("starting")["state"])
    assert folder.parent == tmp_path / "rsu"
    assert (folder / "state.sqlite3").is_file()


def test_default_folders_differ_by_broker_and_intersections_but_not_by_their_order():
    here, there = Endpoint("a", 1), Endpoint("a", 2)
    cases = [(here, "xy"), (there, "xy"), (here, "x"), (here, ["x y"]), (here, ["x_y"])]
    assert len({default_folder(*case) for case in cases}) == len(cases)
    assert default_folder(here, "xy") == default_folder(here, "yx")


def scrape(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
        families = text_string_to_metric_families(page.read().decode())
    return {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}


def test_metrics_and_the_debug_log_tell_of_the_answers(broker, launch, peer, tmp_path):
    flags = ("--window-ms", 0, "--metrics-port", 0, "--log-level", "debug")
    unit = launch("--broker", broker.url, "--intersection", "x", "--state", tmp_path, *flags)
    url = unit.event("metrics")["url"]
    client, desired = peer(ANSWERS), in_ms(30_000)
    at_first = scrape(url)
    ask(client, "a", desired)
    ask(client, "b", 5)
    assert unit.event("answer").items() >= {"vehicle": "a", "start": desired}.items()
    assert url.startswith("http://127.0.0.1:")
    values = scrape(url)
    assert values.keys() == at_first.keys()
    for cause in ("rate", "vehicle_queue", "queue", "oversized"):
        assert at_first["rsu_dropped_total", cause] == 0
    protocol = (Path(__file__).parents[2] / "docs" / "protocol.md").read_text()
    rows = protocol.partition("| `reason` | |")[2].partition("\n\n")[0].splitlines()[2:]
    reasons = {name.strip(" `") for row in rows for name in row.split("|")[1].split(",")}
    assert {
        key[1]: n for key, n in at_first.items() if "rsu_rejections_total" in key
    } == dict.fromkeys(reasons, 0)
    assert values["rsu_answers_total", "granted"] == 1
    assert values["rsu_rejections_total", "stale"] == 1
    assert (values["rsu_vehicles",], values["rsu_serving",]) == (2, 1)
    assert values["rsu_commit_seconds_count",] >= 1
    manual = (Path(__file__).parents[2] / "docs" / "operation.md").read_text()
    for name, *_ in values:
        name = name.removesuffix("_count").removesuffix("_sum")
        assert not name.startswith("rsu_") or f"`{name}`" in manual


def test_a_recording_made_after_a_restart_replays(host, peer, tmp_path):
    client, desired, log = peer(ANSWERS), in_ms(30_000), tmp_path / "run.jsonl"
    first = host(settings=Settings(window_ms=100))
    ask(client, "a", desired)
    first.close()
    second = host(settings=Settings(window_ms=100), record=log)
    assert [ask(client, v, desired)["start"] - desired for v in "ab"] == [0, GAP_MS]
    second.close()
    assert b"report/b" in log.read_bytes()
    rsu("replay", log)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--intersection", "a/b"], "cannot stand in a topic level"),
        (["--overwrite"], "--overwrite needs --record"),
        (["--metrics-host", "127.0.0.1"], "needs --metrics-port"),
        (["--record", __file__], "exists"),
        (["--state", __file__], "needs a folder"),
    ],
)
def test_a_bad_flag_is_named(flags, words, tmp_path):
    url = f"mqtt://127.0.0.1:{free_port()}"
    done = rsu(
        "serve", "--broker", url, "--intersection", "x", "--state", tmp_path, *flags, status=2
    )
    assert words in done.stderr

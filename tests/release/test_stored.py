"""What users stored with a release opens whole."""

import getpass
import json
from importlib.metadata import version

import msgspec
import pytest

from rsu.brokers.local import free_port
from rsu.files import load_layout, read_config
from tests.release import uses
from tests.release.surface import breaks
from tests.support import RSU, need_module, need_tool, rsu, rsu_json


def test_state_is_served_again(release, results, broker):
    before = results["state"]
    now = uses.restart(broker.url, release / "state", before)
    assert breaks(before["answers"], now["repeated"]) == []
    used, first, after = before["used slot"], before["answers"]["first"], now["after"]
    assert after["next"]["start"] >= used["end"]
    assert abs(after["rival"]["start"] - first["start"]) >= uses.CROSSING_MS
    assert after["waiting"]["status"] == "granted"
    assert breaks(before["after"], after) == []
    assert breaks(before["shown"], now["shown"]) == []


def test_state_from_another_machine_keeps_the_junction_closed(release, results, broker):
    serve = [*RSU, "serve", "--broker", broker.url, "--state", release / "state", *uses.UNIT]
    with uses.running(*serve, until=r'.*"waiting_for_grants".*') as line:
        last_ms = max(answer.get("end", 0) for answer in results["state"]["answers"].values())
        assert json.loads(line[0])["wait_ms"] >= last_ms - uses.RESTARTED_MS


def test_logs_replay_byte_for_byte(release, results):
    now = {log.name: uses.replayed(log) for log in (release / "logs").iterdir()}
    assert breaks(results["logs"], now) == []
    for replay in now.values():
        assert replay["identical"] and replay["compared"] and not replay["violations"]


def test_a_log_that_would_replay_otherwise_is_caught(release):
    log = release / "logs" / "restart.log"
    log.write_text("".join(line for line in log.read_text().splitlines(True) if '"/1"' not in line))
    assert rsu_json("replay", log, status=1)["identical"] is False


def test_export_is_read_as_a_capture(release, results):
    assert breaks(results["export"], uses.replayed(release / "export.jsonl")) == []


@pytest.mark.parametrize("suffix", ["jsonl", "mcap"])
def test_exports_keep_their_fields(release, suffix):
    again = release / f"again.{suffix}"
    rsu("replay", release / "logs" / "restart.log", "--export", again)
    released = uses.rows(release / f"export.{suffix}")
    assert released and breaks(released, uses.rows(again)) == []


def test_layout_is_read_whole(release, results):
    layout = load_layout(str(release / "layout.toml"))
    content = json.loads(msgspec.json.encode(layout))
    assert {"content": content, "digest": layout.digest()} == results["layout"]


def test_config_gives_its_settings(release, results):
    config = release / "config.toml"
    assert read_config(config) == results["config"] | {"layout": str(release / "layout.toml")}
    rsu("simulate", "--config", config, "--count", 3, "--record", release / "again.log")
    old, new = (
        json.loads((release / name).read_text().partition("\n")[0])["settings"]
        for name in ("logs/zones.log", "again.log")
    )
    assert breaks(old | {"seed": results["config"]["seed"]}, new) == []


def test_lane_file_books_the_same_movements(release, results, broker):
    need_module("pycrate_asn1dir")
    assert uses.movements(broker.url, release / "lanes.toml") == results["lanes"]


@pytest.mark.parametrize("flags", uses.SWEEPS, ids=lambda flags: flags[1])
def test_journal_spares_its_runs(release, results, flags):
    out = release / "sweep"
    journal = (out / "journal.jsonl").read_bytes()
    released = uses.table(out / f"{flags[1]}.csv")
    swept = rsu_json("sweep", *flags, "--out", out)
    assert (out / "journal.jsonl").read_bytes().startswith(journal)
    # A sweep never mixes the results of two version numbers.
    if version("rsu") == results["version"]:
        assert swept["reused"] == len(released) > 0
        added = (out / "journal.jsonl").read_bytes()[len(journal) :].splitlines()
        assert len(added) == swept["runs"] - len(released)
    # The rows of policies that are newer than the release follow its own.
    assert breaks(released, uses.table(out / "runs.csv")[: len(released)]) == []


@pytest.mark.parametrize("flags", uses.SWEEPS[1:], ids=lambda flags: flags[1])
def test_runs_in_the_journal_are_what_would_be_run_now(release, flags):
    rsu("sweep", *flags, "--out", release / "fresh")
    released = uses.table(release / "sweep" / f"{flags[1]}.csv")
    assert breaks(released, uses.table(release / "fresh" / "runs.csv")[: len(released)]) == []


def test_broker_set_up_runs_and_its_accounts_work(release, peer, serve):
    need_tool("mosquitto")
    folder, config = release / "broker", release / "broker" / "mosquitto.conf"
    moved = config.read_text().replace(uses.BROKER_FOLDER, str(folder))
    moved = moved.replace("listener 8883", f"listener {free_port()}")
    config.write_text(moved.replace("user mosquitto", f"user {getpass.getuser()}"))
    stored = json.loads((folder / "setup.json").read_text())["accounts"]
    rsu("broker", "add-vehicle", folder, "new")
    accounts = rsu_json("broker", "accounts", folder)
    assert breaks(stored, accounts) == []
    files = ("cafile", "certfile", "keyfile")

    def login(name, **changes):
        password = (folder / "accounts" / f"{name}.password").read_text().strip()
        paths = {key: accounts[name][key] for key in files}
        return {"username": name, "password": password} | paths | changes

    with uses.running(*RSU, "broker", "run", folder, until=r"(mqtts://\S+)\. Ctrl-C") as found:
        url = found[1]
        for name in accounts:
            peer(url=url, **login(name)).close()
        with pytest.raises(ConnectionRefusedError):
            peer(url=url, **login("ann", password="wrong"))
        keys = (*files, "username", "password_file")
        flags = [f"--{key.replace('_', '-')}={accounts['unit'][key]}" for key in keys]
        serve(*flags, "--window-ms", 0, url=url, watch=login("observer"))
        observer = peer("v2i/x/report/+", url=url, **login("observer"))
        for name in ("ann", "new"):
            car = peer("v2i/x/status", f"v2i/x/allocation/{name}", url=url, **login(name))
            car.publish("v2i/x/report/bob", {"seq": 1, "type": "cancel"})
            assert uses.ask(car, name, "through", uses.now_of(car))["status"] == "granted"
            assert observer.next().topic == f"v2i/x/report/{name}"

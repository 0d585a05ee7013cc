"""`rsu replay` with no broker."""

import base64
import json
import os
import subprocess

import jsonschema
import msgspec
import pytest
from mcap.reader import make_reader

from rsu.layout import Layout, Movement
from rsu.logs import open_log
from rsu.settings import Settings
from tests.logs.support import (
    EPOCH_MS,
    alter_grant,
    grant,
    hex_lines,
    report,
    simulated_log,
    slot_rows,
    steady_traffic,
)
from tests.support import ROOT, RSU, rsu, rsu_json
from vehicle_agents.mix import Mix


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = tmp_path_factory.mktemp("logs") / "run.log"
    return path, *simulated_log(path, mix=Mix(0.3))


@pytest.fixture
def log(run):
    return run[0]


def test_a_replay_gives_the_results_and_slots_of_the_run(tmp_path):
    flags = ["--rate", 1500, "--count", 80, "--strategic", 0.3, "--layout", "four-way"]
    log, first, second = tmp_path / "log", tmp_path / "first.csv", tmp_path / "second.csv"
    simulated = rsu_json("simulate", *flags, "--record", log, "--slots", first)
    result = rsu_json("replay", log, "--slots", second)
    assert (result["identical"], result["violations"], result["what_if"]) == (True, 0, {})
    assert result["recorded"].items() <= (simulated | {"flows": None}).items()
    assert slot_rows(first) == slot_rows(second)


def test_an_altered_grant_fails_with_the_first_difference(log, tmp_path):
    was = alter_grant(log, tmp_path / "altered", 9, start=lambda body: body["start"] - 20_000)
    output = rsu("replay", tmp_path / "altered", status=1).stdout
    assert "DIFFERS" in output
    assert f"earliest: At 'x', '{was['vehicle']}' starts at {was['start'] - 20_000}" in output


def test_what_ifs_stand_beside_the_recorded_run(run, tmp_path):
    log, results, _ = run
    slots = tmp_path / "slots.csv"
    result = rsu_json("replay", log, "--policy", "fcfs", "--compare", "--slots", slots)
    assert list(result["what_if"]) == ["fcfs", "mechanism", "serial", "vcg", "rolling"]
    assert result["what_if"]["mechanism"] == result["recorded"]
    assert result["recorded"] == msgspec.to_builtins(results) | {"flows": None}
    costs = [(int(row["start_ms"]) - int(row["desired_ms"])) ** 2 for row in slot_rows(slots)]
    cost = result["what_if"]["fcfs"]["mean_squared_deviation_s2"]
    assert cost == pytest.approx(sum(costs) / len(costs) / 1e6)
    assert cost > results.mean_squared_deviation_s2
    assert any("do not react" in note for note in result["notes"])


def test_a_log_never_loads_a_policy(tmp_path):
    policy = f"{ROOT / 'examples' / 'policy.py'}:policy"
    log, planted = tmp_path / "log", tmp_path / "planted.py"
    rsu("simulate", "--count", 20, "--policy", policy, "--record", log)
    assert rsu_json("replay", log, "--policy", policy)["identical"] is True
    planted.write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    header, rest = log.read_text().split("\n", 1)
    header = json.loads(header)
    header["settings"]["policy"] = f"{planted}:policy"
    log.write_text(f"{json.dumps(header)}\n{rest}")
    for flags in ([], ["--window-ms", 0]):
        assert "--policy FILE.py:NAME" in rsu("replay", log, *flags, status=2).stderr
    assert not (tmp_path / "ran").exists()


def test_filters_narrow_what_is_shown(run):
    log, _, outcomes = run
    result = rsu_json("replay", log, "--vehicle", "v3", "--vehicle", "v4", "--intersection", "x")
    assert (result["recorded"]["vehicles"], result["identical"]) == (2, True)
    expected = sum(40_000 <= outcome.trip.desired_ms - 15_000 <= 90_000 for outcome in outcomes)
    assert rsu_json("replay", log, "--from", 40, "--to", 90)["recorded"]["vehicles"] == expected > 0


def test_another_units_clash_is_found_and_filtered(tmp_path):
    start, name = EPOCH_MS + 9000, "\x1b[2J[red]b"
    messages = [report("a", start), grant("a", start), report(name, start), grant(name, start)]
    (tmp_path / "capture").write_text(hex_lines((EPOCH_MS, message) for message in messages))
    output = rsu("replay", tmp_path / "capture", status=1).stdout
    assert r"'\x1b[2J[red]b' starts at" in output
    assert "\x1b" not in output + rsu("replay", tmp_path / "capture", "--messages").stdout
    assert rsu_json("replay", tmp_path / "capture", "--vehicle", "a", status=1)["violations"] == 1
    assert rsu_json("replay", tmp_path / "capture", "--from", "2030-01-01 00:00")["violations"] == 0


@pytest.mark.parametrize("start", [10**400, None], ids=["huge", "absent"])
def test_a_grant_with_no_usable_start_is_a_violation_and_no_slot(tmp_path, start):
    body = {"v": 1, "intersection": "x", "vehicle": "a", "status": "granted", "seq": 1}
    odd = grant("a", 0)._replace(payload=json.dumps(body | {"start": start}).encode())
    (tmp_path / "capture").write_text(hex_lines([(EPOCH_MS, report("a", 0)), (EPOCH_MS, odd)]))
    result = rsu_json("replay", tmp_path / "capture", status=1)
    assert result["violations_by_rule"] == {"answer": 1}
    assert result["recorded"]["rejections"] == {"unusable": 1}


def test_a_capture_of_reports_alone_gets_slots(tmp_path):
    seen = steady_traffic(announce=False)
    (tmp_path / "capture").write_text(hex_lines(item for item in seen if "report" in item[1].topic))
    rsu("replay", tmp_path / "capture", "--slots", tmp_path / "slots.csv")
    granted = [m.topic for _, m in seen if b"granted" in m.payload]
    assert len(slot_rows(tmp_path / "slots.csv")) == len(granted) == 12


def test_a_capture_whose_layout_is_unknown_does_not_pass(tmp_path):
    settings = Settings(layout=Layout({"p": Movement("p"), "q": Movement("q")}))
    (tmp_path / "capture").write_text(hex_lines(steady_traffic(settings, announce=False)))
    assert "give it with --layout" in rsu("replay", tmp_path / "capture", status=2).stderr


def test_export_to_json_lines_loses_no_message(log, tmp_path):
    target = tmp_path / "out.jsonl"
    count = rsu_json("replay", log, "--export", target)["messages"]
    rows = [json.loads(line) for line in target.read_text().splitlines()]
    assert list(open_log(target).messages()) == list(open_log(log).messages())
    assert len(rows) == count
    assert sum(row["payload"].get("status") == "granted" for row in rows) >= 60
    assert "--overwrite" in rsu("replay", log, "--export", target, status=2).stderr


def test_export_to_mcap_reads_back_with_its_own_library(tmp_path):
    seen = [(-5000, report("early", 9000)), (-4000, report("bad", 0)._replace(payload=b"\xc1"))]
    lines = (
        {"time_ms": t, "topic": m.topic, "payload_base64": base64.b64encode(m.payload).decode()}
        for t, m in [*seen, (1000, grant("early", 9000))]
    )
    (tmp_path / "log").write_text("".join(json.dumps(line) + "\n" for line in lines))
    rsu("replay", tmp_path / "log", "--export", tmp_path / "out.mcap")
    with (tmp_path / "out.mcap").open("rb") as file:
        read = list(make_reader(file, validate_crcs=True).iter_messages())
    rows = [(c.topic, m.log_time, json.loads(m.data).get("payload")) for _, c, m in read]
    assert rows[:2] == [
        ("v2i/x/report", 0, {"seq": 1, "desired": 9000}),
        ("v2i/x/report", 10**9, None),
    ]
    assert (rows[2][0], rows[2][2]["start"]) == ("v2i/x/allocation", 9000)
    fields = json.loads(read[2][0].data)["properties"]["payload"]["properties"]
    assert fields["start"] == {"type": "integer"}


def test_each_mcap_message_is_valid_by_its_own_schema(tmp_path):
    sent = [
        ("status", b'{"online": true, "now": null}'),
        ("layout", msgspec.json.encode(Settings().layout)),
        ("report/a", b"[]"),
        ("report/a", b'{"seq": true, "desired": "soon", "movement": {}, "v": 1.5, "mine": 7}'),
        ("report/a", b'{"seq": 1, "desired": 1.5, "earliest": 1, "type": "report"}'),
    ]
    lines = (
        {"time_ms": 1, "topic": f"v2i/x/{topic}", "payload_base64": base64.b64encode(raw).decode()}
        for topic, raw in sent
    )
    (tmp_path / "log").write_text("".join(json.dumps(line) + "\n" for line in lines))
    rsu("replay", tmp_path / "log", "--export", tmp_path / "out.mcap")
    with (tmp_path / "out.mcap").open("rb") as file:
        read = [
            (json.loads(m.data), json.loads(s.data))
            for s, _, m in make_reader(file).iter_messages()
        ]
    for row, schema in read:
        jsonschema.validate(row, schema)
    assert [base64.b64decode(row["payload_base64"]) for row, _ in read] == [raw for _, raw in sent]
    assert [row["payload"] for row, _ in read[3:]] == [{"mine": 7}, json.loads(sent[4][1])]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--speed", 2], "--speed needs --broker"),
        (["--export", "a.mcap", "--policy", "fcfs"], "cannot be combined with --policy"),
        (["--export", "a.txt"], "FILE.mcap or FILE.jsonl"),
        (["--intersection", "z"], "no intersection 'z'"),
        (["--from", "soon"], "--from takes seconds or a timestamp"),
        (["--crossing-ms", 150], "even number of ticks"),
        (["--slots", "run.log"], "a log is not overwritten"),
    ],
)
def test_a_flag_is_honoured_or_refused(log, flags, cause):
    assert cause in rsu("replay", log, *flags, status=2, cwd=log.parent).stderr
    assert [path.name for path in log.parent.iterdir()] == ["run.log"]


def test_a_terminal_gets_a_progress_bar(log):
    pty = pytest.importorskip("pty")
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    subprocess.run([*RSU, "replay", log], stderr=theirs, env=environment, check=True)
    os.close(theirs)
    shown = os.read(ours, 1 << 16).decode(errors="replace")
    os.close(ours)
    assert "Bytes read" in shown
    assert "%" in shown

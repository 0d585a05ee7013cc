"""Our own logs: written, cut, damaged and repeated."""

import base64
import gzip
import json
import random
from pathlib import Path

import pytest

from rsu.errors import InputError, RunError
from rsu.layout import FOUR_WAY
from rsu.logs import Recorder, Replay, WhatIf, open_log
from rsu.protocol import Message
from rsu.results import Tally
from rsu.scheduling import POLICIES
from rsu.settings import Settings
from rsu.unit import Unit
from tests.logs.support import (
    alter_grant,
    random_layout,
    report,
    simulated_log,
    unruly_traffic,
)
from vehicle_agents.mix import Mix
from vehicle_agents.network import Impairment


def replayed(path, *what_ifs):
    replay = Replay(open_log(path), what_ifs)
    return replay, list(replay.outcomes())


def assert_exact(path):
    replay, _ = replayed(path)
    assert (replay.repeated, replay.difference, replay.checker.violations) == (True, None, [])
    assert replay.compared > 0
    return replay


@pytest.fixture
def log(tmp_path):
    simulated_log(tmp_path / "run.log")
    return tmp_path / "run.log"


@pytest.mark.parametrize("name", ["run.log", "run.log.gz"])
def test_every_message_comes_back_as_it_was(tmp_path, name):
    unit, seen = Unit(Settings(seed=2**63 - 1), ["x", "é y"]), []
    unit.taps.append(
        lambda now, heard, sent: seen.extend((now, m[:3]) for m in [heard, *sent] if m)
    )
    with Recorder(tmp_path / name, unit):
        now = unruly_traffic(unit, seed=3)
        unit.receive(Message("v2i/x/report/big", b"\x81" * 3_000_000)._replace(retain=True), now)
    log = open_log(tmp_path / name)
    *read, (_, big) = log.messages()
    assert [(now, message[:3]) for now, message in read] == seen[:-1]
    assert (len(big.payload), big.payload[0], big.retain) == (3_000_000, 0x81, True)
    assert (log.settings, log.intersections, log.notes) == (unit.settings, ["x", "é y"], [])


@pytest.mark.parametrize("seed", range(16))
def test_a_run_and_its_restart_repeat_exactly(tmp_path, seed):
    rng, policy = random.Random(seed), list(POLICIES)[seed % 4]
    settings = Settings(policy=policy, layout=rng.choice([FOUR_WAY, random_layout(rng)]), seed=seed)
    unit = Unit(settings, ["x", "y"])
    with Recorder(tmp_path / "first", unit):
        now = unruly_traffic(unit, seed, 100)
        unit.receive(Message("v2i/x/report/big", b"{" * 2_000_000), now)
    restarted = Unit(settings, ["x", "y"], records=unit.records())
    with Recorder(tmp_path / "second", restarted):
        unruly_traffic(restarted, seed + 100, 100, now)
    assert_exact(tmp_path / "first")
    assert assert_exact(tmp_path / "second").log.records


@pytest.mark.parametrize("after", [{}, {"crossing_ms": 1000}])
def test_coins_repeat_after_a_restart(tmp_path, after):
    unit = Unit(Settings(), ["x"])
    for number in range(3):
        unit.receive(report(f"old{number}", 20_000), 0)
    restarted = Unit(Settings(seed=5, **after), ["x"], records=unit.records())
    with Recorder(tmp_path / "log", restarted):
        for number in range(40):
            now = 10_000 * (number // 2 + 1)
            restarted.receive(report(f"v{number}", now + 30_000), now)
    assert_exact(tmp_path / "log")
    # The coins do decide this traffic: under another seed it comes out otherwise.
    text = (tmp_path / "log").read_text()
    (tmp_path / "reseeded").write_text(text.replace('"seed":5', '"seed":6'))
    assert replayed(tmp_path / "reseeded")[0].difference is not None


def test_an_altered_grant_is_the_first_difference(log, tmp_path):
    was = alter_grant(log, tmp_path / "altered", 20, end=lambda body: body["end"] + 1)
    difference = replayed(tmp_path / "altered")[0].difference
    assert f'"end":{was["end"] + 1}' in difference.recorded
    assert f'"end":{was["end"]}' in difference.replayed


@pytest.mark.parametrize("change", ["lacks", "doubles"])
def test_a_missing_or_extra_answer_is_a_difference(log, change):
    lines = log.read_text().splitlines(keepends=True)
    index = [n for n, line in enumerate(lines) if '"out"' in line][30]
    lines[index] *= 2 * (change == "doubles")
    log.write_text("".join(lines))
    assert replayed(log)[0].difference is not None


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("tail", [b"", b"\0" * 4096])
def test_a_log_cut_anywhere_reads_up_to_the_cut(log, tmp_path, pack, tail):
    whole = list(open_log(log).messages())
    data, counts = pack(log.read_bytes() + tail), []
    for size in range(len(data) // 4, len(data) * 3 // 4, len(data) // 40):
        (tmp_path / "cut").write_bytes(data[:size] + (tail if pack is bytes else b""))
        replay = assert_exact(tmp_path / "cut")
        assert replay.log.cut_off
        assert list(replay.log.messages()) == whole[: replay.messages]
        counts.append(replay.messages)
    assert counts == sorted(counts)
    assert counts[-1] > len(whole) // 2


@pytest.mark.parametrize("name", ["run.log", "run.log.gz"])
def test_what_was_flushed_can_be_read_while_the_unit_runs(tmp_path, name):
    unit = Unit(Settings(), ["x"])
    with Recorder(tmp_path / name, unit) as recorder:
        unit.receive(report("a", 9000), 0)
        recorder.flush()
        replay = assert_exact(tmp_path / name)
        assert (replay.messages, replay.log.cut_off) == (2, True)
    assert not assert_exact(tmp_path / name).log.cut_off


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda text: text.replace('"version":2', '"version":3', 1), "has version 3"),
        (lambda text: text[:100], "header is damaged or cut off"),
        (lambda text: text.split("\n", 1)[1], "lacks its first line"),
        (lambda text: text.replace('"tick_ms":100', '"tick_ms":0'), "tick_ms must be"),
        (
            lambda text: text.replace('"kind":"wake"', '"kind":"wa', 1),
            r"line \d+: the log is damaged",
        ),
        (lambda text: text.replace('"kind":"in"', '"kind":"out"', 1), "line 2: .* out of place"),
        (lambda text: text + text, "cannot be joined"),
        (lambda text: "", "is empty"),
    ],
)
def test_a_damaged_log_is_refused_by_cause(log, edit, cause):
    log.write_text(edit(log.read_text()))
    with pytest.raises(InputError, match=cause):
        replayed(log)


def test_no_damage_ends_in_a_traceback(tmp_path):
    unit = Unit(Settings(layout=FOUR_WAY), ["x"])
    now = unruly_traffic(unit, 1, 20, 0)
    unit = Unit(unit.settings, ["x"], records=unit.records())
    with Recorder(tmp_path / "log", unit):
        unruly_traffic(unit, 2, 15, now)
    lines, rng = (tmp_path / "log").read_text().splitlines(), random.Random(0)
    odd = [None, "", "x/+", -1, 0, 2**62, -(2**62), 2**70, 1e300, "granted", "pending", [], {}]
    ends = set()
    for _ in range(400):
        items = [json.loads(line) for line in lines]
        item = rng.choice(items[: rng.choice([12, None])])
        item = item.get("record") or rng.choice([item, item.get("settings", item)])
        name = rng.choice(list(item))
        item[name] = rng.choice(odd)
        if name == "payload":
            body = {"v": 1, "intersection": "x", "vehicle": "v", "status": "granted", "seq": 1}
            body[rng.choice(["start", "end", "seq", "desired", "decide_at"])] = rng.choice(odd)
            item[name] = base64.b64encode(json.dumps(body).encode()).decode()
        (tmp_path / "odd").write_text("".join(json.dumps(item) + "\n" for item in items))
        try:
            ends.add(replayed(tmp_path / "odd", WhatIf())[0].difference is None)
        except InputError:
            ends.add("refused")
    assert ends == {True, False, "refused"}


def test_an_existing_log_is_kept(log):
    before = log.read_bytes()
    for refuse in (Recorder.check_free, lambda path: Recorder(path, Unit(Settings(), ["x"]))):
        with pytest.raises(InputError, match="exists"):
            refuse(log)
    assert log.read_bytes() == before
    with Recorder(log, Unit(Settings(), ["other"]), overwrite=True):
        pass
    assert open_log(log).intersections == ["other"]


def test_a_run_that_fails_before_its_first_message_leaves_no_log(tmp_path):
    with pytest.raises(KeyError), Recorder(tmp_path / "log", Unit(Settings(), ["x"])):
        raise KeyError
    assert not (tmp_path / "log").exists()


def test_a_unit_that_has_run_cannot_be_recorded(tmp_path):
    unit = Unit(Settings(), ["x"])
    unit.receive(report("a", 9000), 0)
    with pytest.raises(InputError, match="before the unit's first report"):
        Recorder(tmp_path / "log", unit)


def test_a_full_disk_stops_the_log_and_not_the_unit(tmp_path):
    resource = pytest.importorskip("resource")
    unit, limits = Unit(Settings(window_ms=0), ["x"]), resource.getrlimit(resource.RLIMIT_FSIZE)
    recorder = Recorder(tmp_path / "log", unit)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        answers = [unit.receive(report(f"v{n}", 3000 * n + 900), 3000 * n) for n in range(500)]
        with pytest.raises(RunError, match="cannot write the log"):
            recorder.close()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert all(answers)
    assert assert_exact(tmp_path / "log").log.cut_off


@pytest.mark.parametrize("rate", [1300, 6000])
@pytest.mark.parametrize("link", [Impairment(), Impairment(0.4, 100, 900)])
def test_a_log_gives_the_outcomes_of_its_run(tmp_path, rate, link):
    _, outcomes = simulated_log(tmp_path / "log", 250, rate, Mix(0.1 * (rate < 2000)), link)
    _, rows = replayed(tmp_path / "log", WhatIf())

    def essence(outcome):
        return outcome.trip[:4], outcome.strategy, outcome.start_ms

    for column in zip(*rows, strict=True):
        assert sorted(map(essence, column)) == sorted(map(essence, outcomes))


@pytest.mark.parametrize("policy", ["fcfs", "serial", "vcg"])
def test_a_what_if_on_honest_traffic_is_that_policys_own_run(tmp_path, policy):
    simulated_log(tmp_path / "recorded", 150)
    expected, _ = simulated_log(tmp_path / "other", 150, policy=policy, window_ms=3000)
    replay, rows = replayed(tmp_path / "recorded", WhatIf({"policy": policy, "window_ms": 3000}))
    tally = Tally(replay.log.settings.layout)
    for _, outcome in rows:
        tally.add(outcome)
    assert tally.results(replay.violations[1]) == expected


def test_a_recorded_done_does_not_free_a_later_slot_in_a_what_if(tmp_path):
    unit = Unit(Settings(window_ms=0), ["x"])
    with Recorder(tmp_path / "log", unit):
        unit.receive(report("a", 10_000), 0)
        unit.receive(report("b", 12_100), 0)
        unit.receive(report("b", None, 2, type="done"), 14_100)
        unit.receive(report("c", 20_100), 15_000)
    _, rows = replayed(tmp_path / "log", WhatIf({"crossing_ms": 10_000}))
    starts = {
        recorded.trip.vehicle: (recorded.start_ms, other.start_ms) for recorded, other in rows
    }
    assert starts == {"a": (10_000, 10_000), "b": (12_100, 20_100), "c": (20_100, 30_200)}


def test_trips_under_one_name_are_told_apart(tmp_path):
    unit = Unit(Settings(window_ms=0), ["x"])
    with Recorder(tmp_path / "log", unit):
        unit.receive(report("bus", 9000), 0)
        unit.receive(report("bus", 10_000, 2), 100)
        unit.receive(report("bus", None, 3, type="done"), 12_000)
        unit.receive(report("bus", 20_000, 4), 13_000)
        unit.receive(report("bus", 100_000, 1), 95_000)
        unit.receive(report("bus", None, 2, type="cancel"), 96_000)
        unit.receive(report("junk", "soon"), 97_000)
    _, rows = replayed(tmp_path / "log")
    assert [(o.start_ms, o.revisions, o.reason) for (o,) in rows] == [
        (10_000, 1, None),
        (20_000, 0, None),
        (None, 0, "cancelled"),
        (None, 0, "invalid"),
    ]


def test_a_vehicle_that_crosses_in_its_revoked_slot_counts_as_served(tmp_path):
    unit = Unit(Settings(window_ms=0), ["x"])
    with Recorder(tmp_path / "log", unit):
        unit.receive(report("near", 9000), 0)
        unit.receive(report("far", 30_000), 0)
        unit.receive(Message("v2i/x/command/ops", b'{"seq": 1, "action": "close"}'), 8500)
        unit.receive(report("near", None, 2, type="done"), 11_000)
    _, rows = replayed(tmp_path / "log")
    assert [(o.start_ms, o.reason) for (o,) in rows] == [(9000, None), (None, "revoked")]


def test_a_log_of_version_1_still_opens():
    # Releases may schedule otherwise, so this asks what the log holds, and not for a repeat.
    log = open_log(Path(__file__).with_name("version-1.log"))
    replay = Replay(log, [WhatIf({"policy": "fcfs"})], repeat=False)
    rows = {recorded.trip.vehicle: recorded for recorded, _ in replay.outcomes()}
    assert (log.settings.seed, log.settings.policy, log.settings.layout.name) == (1, "vcg", "tee")
    assert [record.vehicle for record in log.records] == ["kept"]
    assert (replay.messages, replay.violations, log.notes) == (9, [0, 0], [])
    assert {name: (o.strategy, o.start_ms, o.reason) for name, o in rows.items()} == {
        "ann": ("best-responder", 1797000013100, None),
        "bob": ("unknown", 1797000011000, None),
        "cy": ("unknown", None, "unknown_movement"),
    }

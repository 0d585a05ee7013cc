import csv
import json

import pytest

from rsu import Settings, Unit
from rsu.logs import Recorder, open_log, settle
from rsu.protocol import encode
from tests.billing.support import play, say
from tests.support import ROOT, rsu, rsu_json

T = 1_700_000_000_000
RELEASED = sorted((ROOT / "tests/release/94e4b30/logs").iterdir())


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def log(tmp_path):
    unit = Unit(Settings(policy="serial", window_ms=0), ["x"])
    with Recorder(tmp_path / "run.log", unit):
        wish = {"desired": T + 20_000}
        play(unit, [say(T, '=1,"2"', 1, **wish), say(T + 1000, "b", 1, **wish)])
    return tmp_path / "run.log"


def test_simulation_and_its_log_have_the_same_bills(tmp_path):
    log, slots, bills = (tmp_path / name for name in ("run.log.gz", "slots.csv", "bills.csv"))
    run = ("--policy", "rolling", "--count", 40, "--seed", 0, "--loss", 0.1, "--drive")
    results = json.loads(
        rsu("simulate", *run, "--settle", "--record", log, "--slots", slots, "--json").stdout
    )
    assert json.loads(rsu("settle", log, "--out", bills, "--json").stdout) == results["bills"]
    paid = {row["vehicle"]: float(row["payment"]) for row in rows_of(slots)}
    assert {row["vehicle"]: float(row["bill"]) for row in rows_of(bills)} == paid
    assert results["mean_payment"] == pytest.approx(sum(paid.values()) / 40)
    assert results["mean_payment"] > 0


def test_names_stay_text_in_a_spreadsheet(log):
    rsu("settle", log, "--out", out := log.with_suffix(".csv"))
    first, _ = rows_of(out)
    assert (first["vehicle"], first["bill"], first["cut"]) == ('\'=1,"2"', "4.41", "0")


def test_log_that_is_cut_off_gives_bills_that_are_cut(log):
    log.write_text("".join(log.read_text().splitlines(keepends=True)[:-1]))
    assert [(bill.bill, bill.cut) for bill in settle(open_log(log))] == [(4.41, True), (0, True)]


def test_log_with_a_forged_answer_has_no_bills_and_the_older_file_stays(log):
    (out := log.with_suffix(".csv")).write_text("older")
    log.write_text(log.read_text().replace('"crossing_ms":2000', '"crossing_ms":4000'))
    assert "does not repeat" in rsu("settle", log, "--out", out, status=1).stderr
    assert out.read_text() == "older"


def test_capture_and_other_policy_and_the_log_as_output_are_refused(log):
    out, capture = log.with_suffix(".csv"), log.with_suffix(".txt")
    capture.write_text(f"1700000000.0 v2i/x/report/a {say(0, 'a', 1)[1].payload.hex()}\n")
    assert "is a capture" in rsu("settle", capture, "--out", out, status=2).stderr
    assert "not 'vcg'" in rsu("settle", log, "--out", out, "--policy", "vcg", status=2).stderr
    assert "is a log" in rsu("settle", log, "--out", log, status=2).stderr


def test_capture_with_bills_in_it_replays_and_exports(log):
    bills, lines = list(settle(open_log(log))), []
    for time_ms, message in open_log(log).messages():
        lines.append(f"{time_ms / 1000:.3f} {message.topic} {message.payload.hex()}")
    (capture := log.with_suffix(".txt")).write_text("\n".join([*lines, ""]))
    before = rsu_json("replay", capture)
    lines += [f"1700000030.0 v2i/x/bill/{bill.vehicle} {encode(bill).hex()}" for bill in bills]
    capture.write_text("\n".join([*lines, ""]))
    after = rsu_json("replay", capture)
    assert (after["recorded"], after["verdict"], after["skipped"]) == (
        before["recorded"],
        "safe",
        0,
    )
    rsu("replay", capture, "--export", export := log.with_suffix(".jsonl"))
    assert json.loads(export.read_text().splitlines()[-1])["kind"] == "bill"
    rsu("replay", capture, "--export", log.with_suffix(".mcap"))


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.name)
def test_released_log_can_be_settled(path):
    bills = list(settle(open_log(path)))
    assert bills and len({(bill.vehicle, bill.reported) for bill in bills}) == len(bills)

"""The examples of docs/files.md run as written."""

import csv
import re
import shlex

from tests.support import ROOT, rsu
from vehicle_agents.demand import read_demand

MANUAL = (ROOT / "docs" / "files.md").read_text(encoding="utf-8")


def example(language):
    return re.search(rf"```{language}\n(.*?)```", MANUAL, re.DOTALL)[1]


def test_the_examples_run(saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(example("csv"), "demand.csv")
    saved(example("toml"), "rsu.toml")
    rsu(*shlex.split(example("sh"))[1:], "--config", "rsu.toml")
    slots = csv.DictReader((tmp_path / "slots.csv").read_text().splitlines())
    assert {row["vehicle"]: row["desired_ms"] for row in slots} == {
        "bus-7": "6600",
        "v1": "6600",
        "v2": "9400",
    }
    names = {}
    exec(example("python"), names)
    assert (len(names["trips"]), names["settings"]["seed"]) == (3, 7)


def test_the_listed_numbers_and_timestamps_are_read(saved):
    def read(title):
        row = re.findall(rf"^\| {title} \|(.*)", MANUAL, re.MULTILINE)
        cells = [cell for cell in re.findall("`(.*?)`", " ".join(row)) if cell != "date"]
        return {read_demand(saved(f"desired;x\n{cell}\n"))[0].desired_ms for cell in cells}

    at_ms = 1_715_612_400_000
    assert read("Numbers") == {1_234_500, 6600}
    assert read("ISO 8601") == {at_ms + 6000, at_ms + 6600}
    assert read("Other dates") == {at_ms + 6000}
    assert read("Time of day alone") == {54_006_600, 54_000_000, 90_600_000}

"""SUMO's vehicles behind UPER, under SUMO's judges."""

import json

import pytest

from rsu.settings import Settings
from rsu.sumo.scenario import four_arm
from rsu.sumo.study import prepare
from tests.gateway.support import tshark
from tests.support import rsu, rsu_json
from vehicle_agents.sumo.run import Options, run

# isort: split
from rsu.gateway.roadside import Roadside
from vehicle_agents import etsi


def test_vehicles_cross_safely_by_srem_and_ssem(tmp_path):
    flags = ["--duration", 45, "--rate", 1800, "--seed", 1, "--out", tmp_path]
    result = rsu_json("sumo", "--via-gateway", *flags)
    assert result["arrived"] == result["entries"] > 15 and result["faults"] == []
    log = map(json.loads, (tmp_path / "log.jsonl").read_text().splitlines())
    topics = {entry.get("topic", "") for entry in log}
    assert len([each for each in topics if "/report/v2x-" in each]) == result["arrived"]


def test_the_judges_see_it_if_statuses_are_wrong(tmp_path, monkeypatch):
    def too_soon(payload, now_ms, read=etsi.read_ssem):
        told = read(payload, now_ms)
        return told._replace(slot=told.slot and (now_ms + 500, now_ms + 1000))

    monkeypatch.setattr(etsi, "read_ssem", too_soon)
    study = prepare(four_arm(tmp_path, 1800, 10), tmp_path)
    monkeypatch.setattr("vehicle_agents.sumo.applicant.Applicant.review", lambda *_: None)
    summary = run(study, Settings(seed=1), tmp_path, Options(via_gateway=True))
    assert summary.entries_without_grant > 0


def test_lamps_follow_the_spatem_and_tshark_reads_all_that_is_sent(tmp_path, monkeypatch):
    air, hear, take = [], Roadside.hear, Roadside._take

    def heard(self, message, now_ms):
        air.append(message.payload)
        return hear(self, message, now_ms)

    def sent(self):
        messages = take(self)
        air.extend(message.payload for _, message in messages)
        return messages

    monkeypatch.setattr(Roadside, "hear", heard)
    monkeypatch.setattr(Roadside, "_take", sent)
    study = prepare(four_arm(tmp_path, 900, 30), tmp_path, connected=0.5)
    summary = run(study, Settings(seed=1), tmp_path, Options(via_gateway=True))
    assert summary.faults == [] and summary.entries_by_lamp > 0 == summary.entries_on_red
    fields = tshark([p for k, p in enumerate(air) if p[1] > 4 or not k % 20], tmp_path)
    assert set(fields["messageID"]) == {"2", "4", "5", "9", "10"}


@pytest.mark.parametrize("flags", [["--loss", 0.1], ["--no-slots"]])
def test_flags_that_it_cannot_honour_are_refused(flags):
    assert "--via-gateway" in rsu("sumo", "--via-gateway", *flags, status=2).stderr

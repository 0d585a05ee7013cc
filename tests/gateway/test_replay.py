"""Recorded radio traffic in virtual time: our own, and real drives."""

import math
from itertools import groupby

import pytest

from tests.gateway.support import NOW, bsm, cam, hex_lines, package, request, told, unsigned
from tests.gateway.town import Town, at, imported, mapem
from tests.support import ROOT, outside_data, rsu, rsu_json

# isort: split
from rsu.errors import InputError
from rsu.gateway import uper
from rsu.gateway.lights import colours_in
from rsu.gateway.recordings import read_recording


def example():
    """A bus asks its way in from the south, and a car that sends only BSMs comes from the east."""
    payloads = []
    for step in range(64):
        now, where = NOW + 500 * step, at(2, -130 + 5 * step)
        if step < 32:
            payloads.append(cam(7, where, 10, length=12, heading=0, made=now))
        if step < 24 and not step % 2:
            asked = package(NOW + 12_000, lane=("approach", 3), to=("approach", 1))
            payloads.append(request(7, asked, sent=now, position=where, speed=10, heading=0))
        if step >= 24:
            where = at(190 - 6 * (step - 24), 2)
            payloads.append(unsigned(bsm(b"\x0c\xa1\x00\x01", where, 12, heading=270, made=now)))
    return payloads


def times_ms(folder, lines):
    (folder / "lines").write_text("\n".join(lines))
    recording = read_recording(folder / "lines")
    return [line.time_ms - recording[0].time_ms for line in recording]


def test_the_examples_are_this_town_and_replay_to_a_log_that_can_be_drawn(tmp_path):
    source, drive = ROOT / "examples/gateway_map.hex", ROOT / "examples/gateway_drive.hex"
    assert source.read_text().split() == [mapem().hex()]
    assert drive.read_text().split() == [payload.hex() for payload in example()]
    rsu("gateway", "import-map", source, "--out", tmp_path)
    log, sent = tmp_path / "log.jsonl", tmp_path / "sent.txt"
    flags = ["--lanes", tmp_path / "lanes.toml", "--layout", tmp_path / "layout.toml"]
    rsu("gateway", "replay", drive, *flags, "--lights", "--broadcast", "etsi", "--sent", sent)
    spatems = [line.payload for line in read_recording(sent) if line.payload[1] == 4]
    assert any("green" in colours_in(payload).values() for payload in spatems)
    flags += ["--record", log, "--sent", sent]
    counts = rsu_json("gateway", "replay", drive, *flags, "--overwrite")
    assert (counts["cams"], counts["bsms"], counts["requests"]) == (32, 40, 12)
    assert (counts["rejected"], counts["span_s"]) == ({}, 31.5)
    answers = [told(line.payload) for line in read_recording(sent) if line.payload[1] == 10]
    assert answers[-1]["second"] == pytest.approx(12_000, abs=100)
    rsu("report", log, "--out", tmp_path / "page.html", "--strict")
    assert "v2x-0x0ca10001" in log.read_text() and "9-2" in (tmp_path / "page.html").read_text()
    assert "--overwrite" in rsu("gateway", "replay", drive, *flags, status=2).stderr
    assert "--layout" in rsu("gateway", "replay", drive, *flags[:2], status=2).stderr


def test_the_pace_comes_from_stamps_that_wrap_and_clocks_that_differ(tmp_path):
    lines, expected = ["# two vehicles", ""], []
    for ms in range(0, 200_000, 20_000):
        lines += [cam(1, at(0, 0), 1, made=NOW + ms).hex(" ")]
        lines += [bsm(b"abcd", at(0, 0), 1, made=NOW + ms + 33_000).hex().upper(), "ffff"]
        expected += [ms] * 3
    assert times_ms(tmp_path, lines) == expected


def test_messages_that_are_stamped_in_whole_seconds_are_spread_over_each(tmp_path):
    stamps = [0, 0, 0, 0, 1000, 1000, 95_000]
    lines = [request(1, package(), sent=NOW + ms).hex() for ms in stamps]
    assert times_ms(tmp_path, lines) == [0, 250, 500, 750, 1000, 1500, 95_000]


def test_a_lines_own_time_counts_for_more(tmp_path):
    payload = cam(1, at(0, 0), 1).hex()
    lines = [f"1700000000.25 v2x/uper/in {payload}", f"1700000003 {payload}"]
    assert times_ms(tmp_path, lines) == [0, 2750]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["0014", "hello"], "line 2.*not a message in hex"),
        (["1700000000.5 0014", "0014"], "line 2.*every line"),
        (["# nothing"], "no messages"),
        ([mapem().hex()], "begin each line with its Unix time"),
        (["1700000000.0 00", "1700090000.0 00"], "25 hours"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_recording_is_refused(tmp_path, lines, cause):
    with pytest.raises(InputError, match=cause):
        times_ms(tmp_path, lines)


def metres(a, b):
    east_m = (a[1] - b[1]) * 111_320 * math.cos(math.radians(a[0]))
    return complex(east_m, (a[0] - b[0]) * 110_900)


def test_the_tucson_bus_crosses_in_a_slot_and_is_never_rejected_before():
    made = imported(*hex_lines("mmitss/speedway-mountain.map.hex"))
    recording = read_recording(outside_data("v2x/mmitss/srmLog.txt"))
    town, crossing = Town(made, now=recording[0].time_ms, arrival="relative-s"), 0
    for time_ms, _, payload in recording:
        town.now, srm = time_ms, uper.decode(payload)
        town.hear(payload)
        offset = metres(srm.position, made.lanes.lanes[8].stop_line)
        if offset.real < 6:  # Lane 7 begins there.
            assert told(town.radio[-1][1].payload)["status"] != "rejected"
        if offset.real < 6 and offset.imag > 1.5:
            grant = town.said("allocation")[-1]
            assert grant["start"] <= time_ms <= grant["start"] + grant["hold_ms"]
            assert told(town.radio[-1][1].payload)["status"] == "granted"
            crossing += 1
    assert crossing > 25 and town.reports[-1]["movement"] == "8-7"
    assert town.counts.corrected >= 216 and town.counts.rejected.keys() == {"exit_lane"}


@pytest.mark.parametrize(
    ("drive", "junction", "passes"),
    [
        ("Mountain_Northbound.txt", "mmitss/speedway-mountain.map.hex", 1),
        ("bsmLog_fullLoop.txt", "maps/anthem-44383.hex", 5),
        ("bsmLog_fullLoop.txt", "maps/anthem-45115.hex", 2),
        ("bsmLog_fullLoop.txt", "maps/anthem-54749.hex", 1),
    ],
)
def test_real_drives_are_matched_as_they_come_and_never_as_they_leave(drive, junction, passes):
    """Coming and leaving are judged by bearing alone, within 150 m of the middle of the lines."""
    made = imported(*hex_lines(junction))
    recording = read_recording(outside_data(f"v2x/tracks/{drive}"))
    lines = [lane.stop_line for lane in made.lanes.lanes.values()]
    centre = [sum(axis) / len(lines) for axis in zip(*lines, strict=True)]
    town, coming, inside = Town(made, now=recording[0].time_ms, detections="off"), [], []
    for time_ms, _, payload in recording:
        town.now, beacon, before = time_ms, uper.decode(payload), town.counts.matched
        town.hear(payload)
        matched, offset = town.counts.matched > before, metres(beacon.position, centre)
        angle = math.radians(beacon.heading_deg)
        outwards = (offset.real * math.sin(angle) + offset.imag * math.cos(angle)) / abs(offset)
        assert not (matched and outwards > 0 and beacon.speed_mps > 1)
        coming += [matched] * (30 < abs(offset) < 150 and outwards < -0.9)
        inside.append(town.gateway.track(beacon.sender).inside)
    print(f"{junction}: {sum(coming)} of {len(coming)}; {town.counts.matched} of {len(recording)}")
    assert sum(coming) >= 0.95 * len(coming) > 0
    assert sum(key for key, _ in groupby(inside)) == passes and not town.counts.blocked

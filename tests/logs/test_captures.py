"""Other tools' captures: recognised by content, with their settings, or refused by cause."""

import base64
import csv
import gzip
import io
import json
from datetime import datetime, timedelta, timezone

import pytest

from rsu.errors import InputError
from rsu.layout import FOUR_WAY, Layout, Movement
from rsu.logs import Replay, WhatIf, open_log
from rsu.logs.entries import Gap
from rsu.protocol import Message
from rsu.settings import Settings
from tests.logs.support import EPOCH_MS, grant, hex_lines, report, steady_traffic
from tests.support import outside_data

TWO_ROADS = Layout({"main": Movement("main"), "side": Movement("side")}, name="apart")


def as_json(body):
    return json.dumps(body).encode()


def json_lines(seen, embed=False):
    lines = []
    for time_ms, (topic, payload, retain, _) in seen:
        local = datetime.fromtimestamp(time_ms // 1000, timezone(timedelta(hours=2)))
        text = payload.split(b"\0")[0].decode(errors="surrogateescape")
        line = {
            "tst": f"{local:%Y-%m-%dT%H:%M:%S}.{time_ms % 1000:03}999Z{local:%z}",
            "topic": topic,
            "retain": int(retain),
            "payloadlen": len(payload),
            "payload": json.loads(payload) if embed else text,
        }
        lines.append(json.dumps(line, ensure_ascii=False, separators=(",", ":")) + "\n")
    return "".join(lines)


def recorder_rows(seen, encode=lambda payload: base64.b64encode(payload).decode(), **dialect):
    file = io.StringIO()
    for time_ms, (topic, payload, retain, _) in seen:
        row = [topic, encode(payload), 0, retain, f"{time_ms / 1000:.3f}", 0.5]
        csv.writer(file, **dialect).writerow(row)
    return file.getvalue()


@pytest.fixture
def opened(tmp_path):
    def save_and_open(content, **options):
        data = content if isinstance(content, bytes) else content.encode(errors="surrogateescape")
        (tmp_path / "capture").write_bytes(data)
        return open_log(tmp_path / "capture", **options)

    return save_and_open


def essence(seen):
    return [(time_ms, message.topic, message.payload) for time_ms, message in seen]


def judged(log, *what_ifs):
    replay = Replay(log, what_ifs)
    return replay, list(replay.outcomes())


@pytest.mark.parametrize(
    "write",
    [
        hex_lines,
        json_lines,
        recorder_rows,
        lambda seen: recorder_rows(seen, bytes.decode),
        lambda seen: "topic;payload;qos;retain;time;delta\n" + recorder_rows(seen, delimiter=";"),
        lambda seen: "".join(f"{t / 1000:.3f} {m.topic} {m.payload.decode()}\n" for t, m in seen),
    ],
)
@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("\r\n", "\n").replace("\n", "\r\n").encode("utf-16"),
        lambda text: f"Tuesday's run\n\n{text.rstrip()}".encode("utf-8-sig"),
    ],
)
def test_each_format_gives_the_same_messages(opened, write, save):
    seen = steady_traffic(encode=as_json)
    assert essence(opened(save(write(seen))).messages()) == essence(seen)


@pytest.mark.parametrize("write", [hex_lines, recorder_rows])
def test_binary_and_empty_payloads_survive(opened, write):
    odd = [Message("v2i/x/report/ab cd", b""), report("a {b ", 0)]
    seen = [*steady_traffic(), *((EPOCH_MS + 30_000, message) for message in odd)]
    log = opened(write(seen))
    assert (essence(log.messages()), log.notes) == (essence(seen), [])


def test_messages_that_tshark_joined_are_read_apart(opened):
    seen = [(EPOCH_MS, report(name, EPOCH_MS)) for name in ("a", "b,c", "d")]
    topics = ",".join(message.topic for _, message in seen)
    payloads = [message.payload.hex() for _, message in seen]
    whole = f"{EPOCH_MS / 1000}\t{topics}\t{','.join(payloads)}\n"
    assert essence(opened(whole).messages()) == essence(seen)
    log = opened(f"{whole}{EPOCH_MS / 1000}\t{topics}\t{payloads[0]}\n")
    assert any(isinstance(entry, Gap) for entry in list(log.entries()))
    assert "tshark joined" in log.notes[0]


def test_embedded_json_is_read_with_a_warning(opened):
    seen = steady_traffic(encode=as_json)
    log = opened(json_lines(seen, embed=True))
    assert [json.loads(m.payload) for _, m in log.messages()] == [
        json.loads(m.payload) for _, m in seen
    ]
    assert "leaves out every payload that is not JSON" in log.notes[0]


def test_destroyed_payloads_are_named_with_the_right_command(opened):
    with pytest.raises(InputError, match=r"destroyed.*-F '%U %t %x'"):
        opened(json_lines(steady_traffic()))
    mixed = [*steady_traffic(encode=as_json), (EPOCH_MS + 30_000, report("late", EPOCH_MS))]
    replay, rows = judged(opened(json_lines(mixed)))
    assert len(rows) == 12
    assert any("destroyed" in note and "line 38" in note for note in replay.notes)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('v2i/x/report/a {"seq":1}\n', r"holds no times.*-F '%U %t %x'"),
        ('{"seq":1,"desired":5}\n', "holds no times"),
        ("desired,movement\n1.5,left\n", "no known format"),
        (bytes(range(256)) * 20, "no known format"),
        ('[{"tst":1,"topic":"v2i/x/status"}]', "one JSON array.*jq -c"),
        ('[{"name": "unit"}]', "not of messages with times. Record with"),
        ('[\n{"messages": [{"createAt": "2024-05-13 15:00:00:000"}]}]', "MQTTX.*not read"),
        ("v2i/x/status,e30=,0,FALSE,1.797E+09,0.5\n", "a spreadsheet has rounded"),
        (b"\x89MCAP0\r\n", "for export only"),
        (b"\x1f\x8b" + bytes(100), "gzip stream is damaged"),
        ('{"version":2,"time_ms":1,"topic":"v2i/x/status"}\n', "export of version 2"),
    ],
)
def test_what_cannot_be_read_is_refused_by_cause(opened, content, cause):
    with pytest.raises(InputError, match=cause):
        opened(content)


def test_limits_on_a_line_and_on_gzip(opened):
    first = hex_lines(steady_traffic())
    with pytest.raises(InputError, match="line 38: it is over the limit"):
        opened(first + "0" * 17 * 2**20)
    with pytest.raises(InputError, match="more than 250 times its size"):
        opened(gzip.compress((first + (" " * 999 + "\n") * 40_000).encode()))


@pytest.mark.parametrize("write", [hex_lines, json_lines, recorder_rows])
def test_a_capture_cut_in_its_last_line(opened, write):
    seen = steady_traffic(encode=as_json)
    log = opened(write(seen)[:-40])
    assert (essence(log.messages()), log.cut_off) == (essence(seen[:-1]), True)


def test_a_topic_in_a_code_page_is_kept_and_named(opened):
    log = opened(hex_lines([(EPOCH_MS, report("Müller", EPOCH_MS))]).encode("cp1252"))
    assert len(list(log.messages())) == 1
    assert "not UTF-8" in log.notes[0]


def test_a_payload_cannot_pass_for_the_header_of_our_own_log(opened):
    seen = [(EPOCH_MS, Message("v2i/x/report/a", b'{"format":"rsu-log","version":1}'))]
    assert opened(json_lines(seen, embed=True)).format == "JSON lines"


def test_other_topics_are_counted_and_skipped(opened):
    others = [(EPOCH_MS, Message(topic, b"1")) for topic in ("home/lamp", "v2i/x/weather")]
    log = opened(hex_lines(others + steady_traffic()))
    assert (len(list(log.messages())), log.skipped) == (37, 2)


def test_rows_out_of_order_are_not_judged_in_silence(opened):
    replay, _ = judged(opened(hex_lines(steady_traffic()[::-1])))
    assert any("run backwards" in note for note in replay.notes)
    assert replay.checker.count == 0


@pytest.mark.parametrize("layout", [FOUR_WAY, TWO_ROADS])
@pytest.mark.parametrize("clock_ms", [0, -7_200_000])
def test_settings_and_clock_come_from_the_status(opened, layout, clock_ms):
    settings = Settings(policy="fcfs", layout=layout, crossing_ms=600, window_ms=1500)
    seen = [(time_ms + clock_ms, message) for time_ms, message in steady_traffic(settings)]
    log = opened(hex_lines(seen), fallback={"crossing_ms": 4000})
    replay, rows = judged(log, WhatIf())
    assert log.settings == settings
    assert (replay.checker.grants, replay.checker.unjudged, replay.violations) == (12, 0, [0, 0])
    assert [recorded for recorded, _ in rows] == [again for _, again in rows]


def test_with_no_status_the_assumptions_are_said(opened):
    text = hex_lines(steady_traffic(Settings(crossing_ms=600), announce=False))
    replay, _ = judged(opened(text))
    assert replay.checker.by_rule["separation"] > 0
    assert "assumed: tick_ms 100, crossing_ms 2000" in replay.notes[0]
    replay, _ = judged(opened(text, fallback={"crossing_ms": 600}))
    assert replay.checker.count == 0
    assert "as given: crossing_ms 600" in replay.notes[0]


@pytest.mark.parametrize("announce", [True, False])
def test_an_unknown_layout_leaves_grants_unjudged(opened, announce):
    seen = steady_traffic(Settings(layout=TWO_ROADS), announce=announce)
    text = hex_lines(item for item in seen if not item[1].topic.endswith("layout"))
    checker = judged(opened(text))[0].checker
    assert (checker.count, checker.unjudged) == (0, 12)
    checker = judged(opened(text, fallback={"layout": TWO_ROADS}))[0].checker
    assert (checker.count, checker.unjudged) == (0, 0)


def test_a_change_of_policy_does_not_hide_a_clash(opened):
    seen = steady_traffic(count=1)
    restart = steady_traffic(Settings(policy="fcfs"), count=0)[0][1]
    later = [restart, report("b", EPOCH_MS + 15_000), grant("b", EPOCH_MS + 15_000)]
    seen += [(EPOCH_MS + 6000, message) for message in later]
    assert judged(opened(hex_lines(seen)))[0].checker.by_rule == {"separation": 1}


@pytest.mark.parametrize(
    ("name", "format_", "skipped", "remark"),
    [
        ("sub_U_t_x.txt", "mosquitto_sub hex", 5, "other topics"),
        ("sub_j.jsonl", "JSON lines", 5, "destroyed"),
        ("recorder_b64.csv", "mqtt-recorder CSV", 5, "other topics"),
        ("recorder_plain.csv", "mqtt-recorder CSV", 1, "--encode_b64"),
    ],
)
def test_the_real_tools_samples(name, format_, skipped, remark):
    log = open_log(outside_data(f"recordings/{name}"))
    assert (list(log.messages()), log.format, log.skipped) == ([], format_, skipped)
    assert remark in log.notes[0]


def test_the_real_sample_with_no_times():
    with pytest.raises(InputError, match="holds no times"):
        open_log(outside_data("recordings/sub_v.txt"))

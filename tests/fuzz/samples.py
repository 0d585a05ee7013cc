"""Sound inputs for the fuzzer to start from, made by the product where it can make them."""

import base64
import json

from rsu.layout import Gap, Layout, Movement, Zone
from rsu.logs import Recorder, open_log
from rsu.protocol import Message, Report, encode, report_topic
from rsu.settings import Settings
from rsu.trips import Trip
from rsu.unit import Unit
from vehicle_agents.simulation import simulate

NOW_MS = 1_715_612_400_000
LAYOUT = Layout(
    {
        "a": Movement("n", ("b",), ((0.0, 8.0), (0.0, -8.0))),
        "b": Movement("e", speed_mps=8.5),
        "c": Movement("n"),
    },
    follow_ms=1000,
    gaps=(Gap("a", "b", 2500),),
    zones=(Zone("b", "c", (2.0, 6.5), (1.0, 4.0)),),
)

DEMANDS = [
    b"desired,movement\n6.6,a\n9.4,b\n9.4,c\n",
    "Zählung\n\nVehicle;Earliest;Desired (s);Movement;Strategy;Length_m;Speed_mps;Notes\n"
    ';s;s;;;m;m/s;\nbus;5,5;1.200,25;a;blind;12;8,5;"a\nb"\ncar;;7;b;;;;\n'
    "Total;;1.207,25;;;;;\n".encode(),
    b"earliest\tdesired\tmovement\n13/05/2024 15:00:05\t2024-05-13T15:00:06.6\ta\n"
    b"\tMay 13, 2024 3:00:09 PM\tb\n",
    b"desired,movement\n15:00:06+02:00,a\n15:00:09.5Z,b\n",
    b"# encoding: cp1252\nvehicle,movement,earliest_ms,desired_ms,intersection\nS\xfcd,c,10,20,x\n",
]
COUNTS = [
    b'15 Minute Counts\nDATE,TIME,INTID,NBL,NB Peds,Total\n5/13/2024,="0745",1,3,*,3\n'
    b"5/13/2024,800,1,4,2,6\nTotal,,,7,2,9\n",
    b"Start,End,Class,From,To,Volume\n2024-05-13T08:00-04:00,2024-05-13T08:05-04:00,Bus,N,E,2\n",
    b"Period ending;Buses;Cars\n07:15;1;2\n07:30;3;4\n",
    b"Date,Time,Lane,Class,Length (m)\n11/6/2023,11:59:45 PM,1,3,4.5\n11/7/2023,0:00:01,2,2,\n",
    b"time_s,movement\n1.5,a\n20,b\n",
    b"TimeStamp,EventId,Parameter\n2024-05-13 15:00:00.1,82,2\n2024-05-13 15:00:00.5,81,2\n",
]
CONFIG = b"""\
version = 1
policy = "vcg"  # or mine.py:MINE
layout = 'four-way'
tick-ms = 100
crossing_ms = 2000
window_ms = 5000
lead_ms = 500
horizon_ms = 120000
max_vehicles = 100
seed = 7
"""


def reports():
    """Timed messages: rivals in both encodings, a revision, a cancellation and a `done`."""
    soon_ms = NOW_MS + 8000
    sent = [
        (0, "p", Report(1, soon_ms, soon_ms - 2000, "a"), "msgpack"),
        (100, "q", Report(1, soon_ms, None, "b", length_m=12, speed_mps=5), "json"),
        (200, "r", Report(1, soon_ms + 100, soon_ms, "c", decide_by=NOW_MS + 900), "msgpack"),
        (1000, "p", Report(2, soon_ms + 500, soon_ms, "c", speed_mps=9), "json"),
        (6000, "q", Report(2, type="cancel"), "msgpack"),
        (9000, "r", Report(2, type="done"), "json"),
    ]
    return [
        (NOW_MS + after_ms, Message(report_topic("x", vehicle), encode(report, encoding)))
        for after_ms, vehicle, report, encoding in sent
    ]


def as_hex(timed):
    lines = (f"{ms // 1000}.{ms % 1000:03} {m.topic} {m.payload.hex()}\n" for ms, m in timed)
    return "".join(lines).encode()


def from_hex(data):
    """The lines that still are as `as_hex` writes them, with times that a clock could give."""
    for line in data.split(b"\n"):
        try:
            time, topic, digits = line.decode().split(" ")
            time_ms, payload = int(time.replace(".", "")), bytes.fromhex(digits)
        except ValueError:
            continue
        if abs(time_ms - NOW_MS) < 10**9:
            yield time_ms, Message(topic, payload)


def logs(folder):
    """Our own, with true times, a starting state or a status, and three kinds of capture."""
    unit = Unit(Settings(layout=LAYOUT, policy="vcg"), ["x"])
    trips = [Trip(f"v{n}", NOW_MS, NOW_MS + 500 * n, "abc"[n]) for n in range(3)]
    with Recorder(folder / "simulated", unit) as recorder:
        simulate(unit, trips, on_outcome=recorder.note_outcome)

    before = Unit(Settings(layout=LAYOUT), ["x"])
    for time_ms, message in reports()[:4]:
        before.receive(message, time_ms)
    unit = Unit(before.settings, ["x"], records=before.records())
    with Recorder(folder / "restarted", unit):
        for time_ms, message in reports()[4:]:
            unit.receive(message, time_ms)

    timed = served(folder)
    csv_rows = (
        f"{m.topic},{base64.b64encode(m.payload).decode()},1,{m.retain},{ms / 1000},0.1\n"
        for ms, m in timed
    )
    json_lines = (
        json.dumps({"tst": ms / 1000, "topic": m.topic, "payload": json.loads(m.payload)}) + "\n"
        for ms, m in timed
        if m.payload.startswith(b"{")
    )
    own = [(folder / name).read_bytes() for name in ("simulated", "restarted", "served")]
    return [*own, as_hex(timed), "".join(csv_rows).encode(), "".join(json_lines).encode()]


def served(folder):
    """All the messages of a short run: status, layout, reports and allocations."""
    unit = Unit(Settings(layout=LAYOUT), ["x"])
    with Recorder(folder / "served", unit, overwrite=True):
        unit.announce(NOW_MS, layout=True)
        for time_ms, message in reports():
            while (due_ms := unit.wake_at_ms) is not None and due_ms <= time_ms:
                unit.advance(due_ms)
            unit.receive(message, time_ms)
    return list(open_log(folder / "served").messages())

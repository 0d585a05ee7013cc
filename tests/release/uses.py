"""What a user does with a release's files. The maker keeps the results, and the tests repeat them.

All of it goes through the command, MQTT and HTTP, so it runs on any release.
"""

import contextlib
import csv
import json
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from tests.fixtures import PATIENCE_S, Peer, unpack
from tests.support import RSU, rsu_json

STAGED = [sys.executable, str(Path(__file__).with_name("staged.py"))]
BEGAN_MS = 1_800_000_000_000
RESTARTED_MS = BEGAN_MS + 30_000
# Slots this long are still live however slowly a test runs.
CROSSING_MS = 120_000
UNIT = (
    f"--intersection x --layout four-way --policy vcg --seed 5 --crossing-ms {CROSSING_MS} "
    "--window-ms 3600000 --horizon-ms 3600000 --log-format json"
).split()
SWEEPS = [
    f"--strategy {strategy} --rate 900 --count 4 --seeds 1 --strategic 1 --jobs 1".split()
    for strategy in ("honest", "best-responder", "blind")
]
# Where a stored broker set-up says that it lies.
BROKER_FOLDER = "/etc/rsu/broker"


@contextlib.contextmanager
def running(*command, until):
    """A process, from when it prints `until`. Yields the match, and ends it in good order."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(list(map(str, command)), **pipes) as process:
        try:
            output = ""
            while not (found := re.search(until, output)):
                output += (line := process.stdout.readline())
                assert line, output
            yield found
        finally:
            process.terminate()
            process.communicate(timeout=PATIENCE_S)


@contextlib.contextmanager
def staged_unit(url, now_ms, *flags):
    """Yields a client that hears all of the unit's topics, and the address of its metrics."""
    command = [*STAGED, now_ms, "serve", "--broker", url, "--metrics-port", 0, *UNIT, *flags]
    with (
        contextlib.closing(Peer(url, "v2i/#")) as client,
        running(*command, until=r"http://\S+/metrics") as metrics,
    ):
        now_of(client)
        yield client, metrics[0]


def now_of(client):
    while (status := client.next("v2i/x/status")).retain or not unpack(status.payload)["online"]:
        pass
    return unpack(status.payload)["now"]


def say(client, vehicle, message):
    client.publish(f"v2i/x/report/{vehicle}", message)
    return client.expect(f"v2i/x/allocation/{vehicle}")


def ask(client, vehicle, movement, desired_ms, **fields):
    return say(client, vehicle, {"seq": 1, "movement": movement, "desired": desired_ms, **fields})


def restart(url, state, before, *flags):
    """Serve a state again. Returns each vehicle's answer, and what the unit shows to others."""
    with (
        contextlib.closing(Peer(url, "v2i/#")) as onlooker,
        staged_unit(url, RESTARTED_MS, "--state", state, *flags) as (client, metrics),
    ):
        # A unit that had forgotten the vehicle would answer this with `released` and `seq` 0.
        repeated = {v: say(client, v, {"seq": 0, "type": "cancel"}) for v in before["answers"]}
        client.drain()
        ask(client, "next", "east-straight", now_of(client), decide_by=0)
        ask(client, "rival", "east-straight", before["answers"]["first"]["start"], decide_by=0)
        ask(client, "lost", "nowhere", RESTARTED_MS)
        after = {v: say(client, v, {"seq": 1, "type": "cancel"}) for v in ("next", "rival")}
        after["waiting"] = say(client, "waiting", {"seq": 1, "type": "cancel"})
        topics = {}
        for message in onlooker.drain():
            kind = message.topic.split("/")[2]
            if kind != "report" and message.payload:
                topics.setdefault(f"v2i/x/{kind}", {}).update(shape(unpack(message.payload)))
        series = re.findall(r"^(rsu_\S+) ", get(metrics)[1], re.MULTILINE)
    shown = {"topics": topics, "/metrics": dict.fromkeys(series, True)}
    return {"repeated": repeated, "after": after, "shown": shown}


def get(url):
    with build_opener(ProxyHandler({})).open(url, timeout=PATIENCE_S) as response:
        return response.headers.get_content_type(), response.read().decode()


def shape(value):
    """The keys of a JSON value, at every depth."""
    if isinstance(value, list):
        maps = [shape(item) for item in value if isinstance(item, dict)]
        return {key: inner for each in maps for key, inner in each.items()}
    return {key: shape(item) for key, item in value.items()} if isinstance(value, dict) else {}


def routes(log):
    """What `rsu watch` serves of a log."""
    with running(*RSU, "watch", log, "--port", 0, until=r"http://[\d.:]+") as page:
        kind, frame = get(f"{page[0]}/frame?intersection=x&at={RESTARTED_MS + 20_000}")
        return {"/": get(f"{page[0]}/")[0], "/frame": {kind: shape(json.loads(frame))}}


def movements(url, lanes):
    """The movement that a gateway books for each way through a lane file."""
    written = tomllib.loads(lanes.read_text())
    ways = [
        way
        for number, lane in written["lanes"].items()
        for way in (
            *(({"lane": int(number)}, {"lane": int(out)}) for out in lane.get("to", ())),
            *(({"connection": int(each)}, None) for each in lane.get("connections", ())),
            *([({"approach": lane["approach"]}, None)] if "movement" in lane else []),
        )
    ]
    unit = [*RSU, "serve", "--broker", url, "--intersection", "y", "--layout", "four-way"]
    gateway = [*RSU, "gateway", "--broker", url, "--intersection", "y", "--lanes", lanes]
    junction, booked = {"id": written["junction_id"], "region": written["region"]}, {}
    with (
        tempfile.TemporaryDirectory() as state,
        contextlib.closing(Peer(url, "v2i/y/#")) as radio,
        running(*unit, "--window-ms", 0, "--state", state, until="."),
        running(*gateway, "--arrival", "relative-s", until="translating"),
    ):
        radio.expect("v2i/y/status", online=True)
        for station, (inbound, outbound) in enumerate(ways, 1):
            request = {"id": junction, "requestID": 1, "requestType": 1, "inBoundLane": inbound}
            request |= {"outBoundLane": outbound} if outbound else {}
            body = {"second": 0, "requests": [{"request": request, "second": 40}]}
            body["requestor"] = {"id": {"stationID": station}}
            radio.publish("vanetza/out/srem", json.dumps({"fields": {"srm": body}}))
            report = radio.next("v2i/y/report/+")
            radio.expect("v2i/y/allocation/+", status="granted")
            booked[f"{inbound} to {outbound}"] = [report.topic, unpack(report.payload)["movement"]]
    return booked


def replayed(log):
    result = rsu_json("replay", log)
    counts = ("identical", "compared", "messages", "grants", "unjudged", "violations", "cut_off")
    return {name: result[name] for name in counts} | {"keys": shape(result)}


def rows(export):
    """The objects in an export. MCAP's schemas allow no null, so there a null is no field."""
    if export.suffix == ".jsonl":
        return [json.loads(line) for line in export.read_text().splitlines()]
    from mcap.reader import make_reader

    with export.open("rb") as file:
        return [
            {"channel": channel.topic, "schema": schema.name, "log_time": message.log_time}
            | {key: value for key, value in json.loads(message.data).items() if value is not None}
            for schema, channel, message in make_reader(file).iter_messages()
        ]


def table(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))

"""The processor time that `rsu gateway` takes for 200 vehicles at 10 messages a second each.

It runs between a real Mosquitto and unit, at QoS 1, and sends SPaT and MAP in both standards. Half
of the vehicles send CAMs and half BSMs, all on the map; one in ten also asks once a second.
"""

import json
import subprocess
import sys
import threading
import time

import paho.mqtt.client as mqtt
import psutil
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.support.figures import Figures
from benchmarks.support.processes import broker_and_folder, running, start_unit
from rsu.files import save_layout
from rsu.gateway.lanes import save_lanes
from tests.gateway import support, town

VEHICLES, RATE_HZ = 200, 10

# A lane, its way out, its stop line, the way back from there, and the heading.
_LANES = (
    (1, 6, (-2, 10), (0, 1), 180),
    (3, 8, (12, 2), (1, 0), 270),
    (9, 2, (2, -10), (0, -1), 0),
    (7, 4, (-12, -2), (-1, 0), 90),
)
_SPEED_MPS = 1.0
_LAST_STATION = 999_999


def _traffic(start_ms: int, steps: int) -> list[list[bytes]]:
    """Four dense queues creep towards the junction."""
    batches = []
    for step in range(steps):
        now_ms, batch = start_ms + step * 1000 // RATE_HZ, []
        for station in range(VEHICLES):
            lane, to, line, back, heading = _LANES[station % 4]
            ahead_m = 21 + 3.4 * (station // 4) - _SPEED_MPS * step / RATE_HZ
            where = town.at(line[0] + ahead_m * back[0], line[1] + ahead_m * back[1])
            fields = {"length": 3, "heading": heading, "made": now_ms}
            if station < VEHICLES // 2:
                batch.append(support.cam(station, where, _SPEED_MPS, **fields))
            else:
                batch.append(support.bsm(station.to_bytes(4), where, _SPEED_MPS, **fields))
            if station < VEHICLES // 10 and (step + station) % RATE_HZ == 0:
                batch.append(support.request(station, support.package(lane=lane, to=to)))
        batches.append(batch)
    return batches


def _play(port: int, batches: list[list[bytes]], start_ms: int) -> float:
    """Returns how long after the last message the gateway had dealt with it, in seconds."""
    client, answered = mqtt.Client(CallbackAPIVersion.VERSION2), threading.Event()

    def hear(_client: object, _data: object, message: mqtt.MQTTMessage) -> None:
        is_status = message.payload[:2] == b"\x02\x0a"
        if is_status and support.told(message.payload)["requester"]["id"][1] == _LAST_STATION:
            answered.set()

    last = support.request(_LAST_STATION, support.package(lane=99))
    client.on_message = hear
    client.max_inflight_messages_set(0)
    client.connect("127.0.0.1", port)
    client.subscribe(support.OUT)
    client.loop_start()
    try:
        for step, batch in enumerate(batches):
            time.sleep(max(0.0, start_ms / 1000 + step / RATE_HZ - time.time()))
            for payload in batch:
                client.publish(support.IN, payload, qos=1)
        client.publish(support.IN, last, qos=1).wait_for_publish()
        sent_s = time.monotonic()
        answered.wait(60)
        return time.monotonic() - sent_s
    finally:
        client.disconnect()
        client.loop_stop()


def main() -> None:
    with Figures(__doc__) as figures, broker_and_folder() as (broker, folder):
        seconds, made = 2 if figures.quick else 20, town.imported()
        save_lanes(made.lanes, lanes := folder / "lanes.toml")
        save_layout(made.layout, layout := folder / "layout.toml")
        command = [sys.executable, "-m", "rsu", "gateway", "--broker", broker.url, "--json"]
        command += ["--intersection", "x", "--lanes", str(lanes)]
        command += ["--broadcast", "etsi", "--broadcast", "j2735"]
        with (
            running(start_unit(broker.url, folder / "state", ["x"], "--layout", layout)),
            subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as gateway,
        ):
            try:
                assert gateway.stderr is not None
                gateway.stderr.readline()
                # Time enough to encode it all first.
                start_ms = round(1000 * (time.time() + 1 + seconds))
                batches = _traffic(start_ms, seconds * RATE_HZ)
                time.sleep(max(0.0, start_ms / 1000 - time.time()))
                usage = psutil.Process(gateway.pid)
                before_s = sum(usage.cpu_times()[:2])
                behind_s = _play(broker.port, batches, start_ms)
                share = (sum(usage.cpu_times()[:2]) - before_s) / seconds
            finally:
                gateway.terminate()
            counts = json.loads(gateway.communicate()[0])
        beacons = VEHICLES * RATE_HZ * seconds
        figures.show("CAMs and BSMs, and requests", f"{beacons:,} and {counts['requests']:,}")
        figures.expect_none("not matched to their lane", beacons - counts["matched"])
        figures.show("behind at the end", f"{behind_s:.2f} s")
        figures.judge("share of one core", f"{share:.2f}", "under 1", share < 1, timed=True)


if __name__ == "__main__":
    main()

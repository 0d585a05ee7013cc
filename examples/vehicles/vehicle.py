"""One trip of a vehicle, on paho-mqtt and msgpack alone.

pip install paho-mqtt msgpack
python vehicle.py mqtt://127.0.0.1:1883 INTERSECTION VEHICLE [SECONDS_AHEAD [MOVEMENT]]
"""

import json
import math
import queue
import sys
import time
from urllib.parse import urlsplit

import msgpack
import paho.mqtt.client as mqtt

RESEND_MS = 500
DRIFT = 200e-6


def steady_ms():
    return round(time.monotonic() * 1000)


class Vehicle:
    def __init__(self, url, intersection, name):
        self.report_topic = f"v2i/{intersection}/report/{name}"
        self.status_topic = f"v2i/{intersection}/status"
        self.answers = queue.Queue()
        self.guess_ms = None
        topics = [(f"v2i/{intersection}/allocation/{name}", 1), (self.status_topic, 1)]
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        # On every connection, as the broker forgets subscriptions.
        self.client.on_connect = lambda client, *_: client.subscribe(topics)
        self.client.on_message = self.on_message
        self.client.connect(urlsplit(url).hostname, urlsplit(url).port or 1883)
        self.client.loop_start()
        while self.guess_ms is None:
            time.sleep(0.05)
        # From the clock, so that it also grows from one run to the next.
        self.seq = steady_ms() + self.guess_ms

    def on_message(self, _client, _userdata, message):
        if message.retain:  # It may be of any age.
            return
        # The status is JSON, and so is the answer to another client that asks in it.
        body = (json.loads if message.payload.startswith(b"{") else msgpack.unpackb)(
            message.payload
        )
        if message.topic != self.status_topic:
            self.answers.put(body | {"heard": steady_ms()})
        elif body["online"]:
            self.margin_ms = min(body["tick_ms"] // 2, 50)
            # Good enough to ask by, but not to cross by: the status may have come late.
            self.guess_ms = body["now"] - steady_ms()

    def listen(self, until_ms, statuses):
        """The first answer to the newest message with one of these statuses, or None."""
        while True:
            try:
                answer = self.answers.get(timeout=max(0, until_ms - steady_ms()) / 1000)
            except queue.Empty:
                return None
            if answer.get("seq", 0) > self.seq:
                sys.exit("another client has used this name")
            if answer.get("seq") == self.seq and answer["status"] in statuses:
                return answer

    def ask(self, **fields):
        """Send a new message, and resend it until its final answer comes."""
        self.seq += 1
        while True:
            payload = msgpack.packb({"seq": self.seq, "probe": steady_ms(), **fields})
            self.client.publish(self.report_topic, payload, qos=1)
            if answer := self.listen(steady_ms() + RESEND_MS, ("granted", "rejected", "released")):
                return answer


def main(url, intersection, name, seconds_ahead="5", movement=None):
    vehicle, hold_ms = Vehicle(url, intersection, name), 0
    desired = steady_ms() + vehicle.guess_ms + round(float(seconds_ahead) * 1000)
    while True:
        grant = vehicle.ask(desired=desired, movement=movement, hold_ms=hold_ms)
        if grant["status"] != "granted":
            sys.exit(f"rejected: {grant.get('detail')}")
        # The unit's clock is from `low` to `high` ahead of ours, and drift adds to the doubt.
        low, high = grant["now"] - grant["heard"], grant["probed_at"] - grant["probe"]
        doubt_ms = high - low + 2 * DRIFT * (grant["end"] - grant["probed_at"])
        spare_ms = hold_ms + 2 * vehicle.margin_ms - doubt_ms
        entry_ms = grant["start"] + (hold_ms - low - high) / 2
        if spare_ms < 0:
            hold_ms = math.ceil(doubt_ms)
            continue
        if steady_ms() > entry_ms + spare_ms / 2:
            vehicle.ask(type="cancel")
            sys.exit("the grant came after its slot had started")
        print("granted", grant["start"], grant["end"], flush=True)
        if not vehicle.listen(entry_ms, ["rejected"]):
            break
        # A real vehicle that can no longer stop must cross, and send nothing until then.
        print("revoked", flush=True)
    print("crossing", flush=True)
    time.sleep((grant["end"] - grant["start"] - hold_ms) / 1000)
    vehicle.ask(type="done")
    print("done")


if __name__ == "__main__":
    if not 4 <= len(sys.argv) <= 6:
        sys.exit(__doc__)
    main(*sys.argv[1:])

"""One trip of a vehicle, on paho-mqtt and msgpack alone.

pip install paho-mqtt msgpack
python vehicle.py mqtt://127.0.0.1:1883 INTERSECTION VEHICLE [SECONDS_AHEAD [MOVEMENT]]
"""

import json
import queue
import sys
import time
from urllib.parse import urlsplit

import msgpack
import paho.mqtt.client as mqtt

RESEND_S = 0.5


class Vehicle:
    def __init__(self, url, intersection, name):
        self.report_topic = f"v2i/{intersection}/report/{name}"
        self.status_topic = f"v2i/{intersection}/status"
        self.answers = queue.Queue()
        self.offset_ms = None
        topics = [(f"v2i/{intersection}/allocation/{name}", 1), (self.status_topic, 1)]
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        # On every connection, as the broker forgets subscriptions.
        self.client.on_connect = lambda client, *_: client.subscribe(topics)
        self.client.on_message = self.on_message
        self.client.connect(urlsplit(url).hostname, urlsplit(url).port or 1883)
        self.client.loop_start()
        while self.offset_ms is None:
            time.sleep(0.05)
        # From the clock, so that it also grows from one run to the next.
        self.seq = self.now_ms()

    def on_message(self, _client, _userdata, message):
        if message.retain:  # It may be of any age.
            return
        if message.topic != self.status_topic:
            self.answers.put(msgpack.unpackb(message.payload))
        elif (status := json.loads(message.payload))["online"]:
            self.offset_ms = status["now"] - time.monotonic() * 1000

    def now_ms(self):
        """The unit's clock, which is the one that slots are on."""
        return round(time.monotonic() * 1000 + self.offset_ms)

    def ask(self, **fields):
        """Send a new message, and resend it until its final answer comes."""
        self.seq += 1
        payload = msgpack.packb({"seq": self.seq, **fields})
        while True:
            self.client.publish(self.report_topic, payload, qos=1)
            resend_at = time.monotonic() + RESEND_S
            while (left_s := resend_at - time.monotonic()) > 0:
                try:
                    answer = self.answers.get(timeout=left_s)
                except queue.Empty:
                    break
                if answer.get("seq") == self.seq and answer["status"] != "pending":
                    return answer

    def wait_until(self, time_ms):
        time.sleep(max(0, time_ms - self.now_ms()) / 1000)


def main(url, intersection, name, seconds_ahead="5", movement=None):
    vehicle = Vehicle(url, intersection, name)
    report = {"desired": vehicle.now_ms() + round(float(seconds_ahead) * 1000)}
    answer = vehicle.ask(**report, **({"movement": movement} if movement else {}))
    if answer["status"] != "granted":
        sys.exit(f"rejected: {answer.get('detail')}")
    if answer["start"] < vehicle.now_ms():
        vehicle.ask(type="cancel")
        sys.exit("the grant came after its slot had started")
    print("granted", answer["start"], answer["end"], flush=True)
    vehicle.wait_until(answer["start"])
    print("crossing", flush=True)
    vehicle.wait_until(answer["end"])
    vehicle.ask(type="done")
    print("done")


if __name__ == "__main__":
    if not 4 <= len(sys.argv) <= 6:
        sys.exit(__doc__)
    main(*sys.argv[1:])

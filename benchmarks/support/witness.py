"""Vehicles that judge a unit by what they receive. They use paho and msgpack, and nothing of rsu.

They revise, cancel and finish, resend until answered, and keep asking for grants that they
already hold, as one whose answer was lost would.
"""

import random
import socket
import threading
import time
from dataclasses import dataclass, field

import msgpack
import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

INTERSECTIONS = [f"x{number}" for number in range(10)]
# A fine grid, so that a second of traffic holds many close calls.
UNIT_FLAGS = ("--tick-ms", 10, "--crossing-ms", 60, "--window-ms", 100, "--lead-ms", 50)
GAP_MS = 70
RATE_A_SECOND = 120

_RESEND_S = 0.3
_STEP_S = 0.005


@dataclass
class Vehicle:
    intersection: str
    name: str
    message: dict[str, object] = field(default_factory=dict)
    seq: int = 0
    due_s: float = 0.0
    settled: bool = False
    start_ms: int | None = None


@dataclass
class Verdict:
    """`repeats` counts the grants that came again, each a chance to have moved."""

    vehicles: int = 0
    grants: int = 0
    repeats: int = 0
    moved: int = 0
    overlaps: int = 0
    too_early: int = 0
    rejected: int = 0
    unanswered: int = 0


class Judge:
    """The safety rules for one resource, applied to answers as they come."""

    def __init__(self) -> None:
        self.verdict = Verdict()
        self._starts: dict[tuple[str, int], int] = {}
        # By intersection and GAP_MS of time: who holds a slot there, or has used it.
        self._held: dict[tuple[str, int], dict[str, int]] = {}

    def hear(self, vehicle: Vehicle, answer: dict[str, int | str]) -> None:
        seq, status, verdict = int(answer["seq"]), answer["status"], self.verdict
        if (known_ms := self._starts.get((vehicle.name, seq))) is not None:
            verdict.repeats += 1
            # Once the vehicle has sent a newer message, its old grant is void.
            verdict.moved += seq == vehicle.seq and answer.get("start") != known_ms
            vehicle.settled |= seq == vehicle.seq
        elif seq == vehicle.seq and status != "pending":
            vehicle.settled = True
            verdict.rejected += status == "rejected"
            if status == "granted":
                self._hold(vehicle, int(answer["start"]))

    def give_up(self, vehicle: Vehicle) -> None:
        if vehicle.start_ms is not None:
            del self._held[vehicle.intersection, vehicle.start_ms // GAP_MS][vehicle.name]

    def _hold(self, vehicle: Vehicle, start_ms: int) -> None:
        vehicle.start_ms = self._starts[vehicle.name, vehicle.seq] = start_ms
        self.verdict.grants += 1
        self.verdict.too_early += start_ms < vehicle.message["earliest"]
        cell = start_ms // GAP_MS
        for near in (cell - 1, cell, cell + 1):
            others = self._held.get((vehicle.intersection, near), {}).values()
            self.verdict.overlaps += sum(abs(other - start_ms) < GAP_MS for other in others)
        self._held.setdefault((vehicle.intersection, cell), {})[vehicle.name] = start_ms


class Witnesses:
    """Traffic runs in a thread from `with` until `finish`."""

    def __init__(self, port: int, seed: int = 0) -> None:
        self._port, self._rng = port, random.Random(seed)
        self._judge = Judge()
        self._vehicles: dict[str, Vehicle] = {}
        self._present: list[Vehicle] = []
        self._news = threading.Condition()
        self._arriving, self._running = True, True
        self._client: mqtt.Client | None = None
        self._thread = threading.Thread(target=self._drive, daemon=True)

    def __enter__(self) -> "Witnesses":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._running = False
        self._thread.join()

    def wait_for_grants(self, more: int, patience_s: float = 60) -> None:
        verdict = self._judge.verdict
        with self._news:
            goal = verdict.grants + more
            if not self._news.wait_for(lambda: verdict.grants >= goal, patience_s):
                raise TimeoutError(f"no grants came in {patience_s:g} s")

    def finish(self, patience_s: float = 60) -> Verdict:
        """End the arrivals, and have all who are present ask once more."""
        with self._news:
            self._arriving = False
            for vehicle in self._present:
                vehicle.settled = False
            self._news.wait_for(lambda: not self._present, patience_s)
            verdict = self._judge.verdict
            verdict.vehicles = len(self._vehicles)
            verdict.unanswered = sum(not vehicle.settled for vehicle in self._vehicles.values())
            return verdict

    def _drive(self) -> None:
        arrival_s = step_s = time.time()
        while self._running:
            if self._client is None or self._client.loop(_STEP_S):
                self._connect()
            if (now_s := time.time()) < step_s:
                continue
            step_s = now_s + _STEP_S
            with self._news:
                while self._arriving and arrival_s < now_s:
                    arrival_s += self._rng.expovariate(RATE_A_SECOND)
                    vehicle = Vehicle(self._rng.choice(INTERSECTIONS), f"v{len(self._vehicles)}")
                    self._vehicles[vehicle.name] = vehicle
                    self._present.append(vehicle)
                    self._report(vehicle, now_s)
                self._present = [v for v in self._present if v.due_s > now_s or self._act(v, now_s)]
                self._news.notify_all()
        if self._client is not None:
            self._client.disconnect()

    def _connect(self) -> None:
        self._client = client = mqtt.Client(CallbackAPIVersion.VERSION2)
        client.max_inflight_messages_set(0)
        client.on_message = self._hear
        try:
            client.connect("127.0.0.1", self._port)
            client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client.subscribe("v2i/+/allocation/+", 1)
        except (OSError, AttributeError):
            self._client = None
            time.sleep(0.02)

    def _act(self, vehicle: Vehicle, now_s: float) -> bool:
        """False once the vehicle has left."""
        if vehicle.settled:
            if vehicle.start_ms is None or not self._arriving:
                return False
            chance = self._rng.random()
            if vehicle.start_ms <= now_s * 1000:
                self._begin(vehicle, {"type": "done"})
            elif chance < 0.01:
                self._judge.give_up(vehicle)
                self._begin(vehicle, {"type": "cancel"})
            elif chance < 0.03:
                self._judge.give_up(vehicle)
                self._report(vehicle, now_s)
        vehicle.due_s = now_s + _RESEND_S * (2 if vehicle.settled else 1)
        if self._client is not None:
            topic = f"v2i/{vehicle.intersection}/report/{vehicle.name}"
            self._client.publish(topic, msgpack.packb(vehicle.message), 1)
        return True

    def _report(self, vehicle: Vehicle, now_s: float) -> None:
        desired_ms = int(now_s * 1000) + self._rng.randrange(500, self._rng.choice((3000, 15_000)))
        earliest_ms = desired_ms - self._rng.randrange(200)
        self._begin(vehicle, {"desired": desired_ms, "earliest": earliest_ms})

    def _begin(self, vehicle: Vehicle, fields: dict[str, object]) -> None:
        vehicle.seq += 1
        vehicle.message = {"seq": vehicle.seq, **fields}
        vehicle.settled, vehicle.start_ms = False, None

    def _hear(self, _client: object, _userdata: object, message: mqtt.MQTTMessage) -> None:
        with self._news:
            vehicle = self._vehicles[message.topic.rpartition("/")[2]]
            self._judge.hear(vehicle, msgpack.unpackb(message.payload))

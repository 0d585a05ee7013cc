"""Vehicles that judge a unit by what they receive. They use paho and msgpack, and nothing of rsu.

They revise, cancel and finish, resend until answered, and keep asking for grants that they
already hold, as one whose answer was lost would. An operator at each intersection closes, opens
and revokes. Most vehicles whose grant is revoked ask again; the others keep their ground and cross.
"""

import math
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
# Or else a slow machine gathers so many, all resending, that none gets through.
MAX_PRESENT = 1000

# The protocol's 250 ms, less a little for the two clocks' rounding.
MAY_BEGIN_MS = 245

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
    desired_ms: int = 0
    sent_ms: float = 0.0
    held_since_ms: float = 0.0
    told: str | None = None
    ignores: bool = False


@dataclass
class Operator:
    intersection: str
    due_s: float = 0.0
    command: dict[str, object] = field(default_factory=lambda: {"seq": 0, "action": "open"})
    sent_ms: float = 0.0
    settled: bool = True


@dataclass
class Verdict:
    """`repeats` counts the grants that came again, each a chance to have moved.

    `unheeded` counts the grants that came though a command had ruled them out.
    """

    vehicles: int = 0
    grants: int = 0
    repeats: int = 0
    moved: int = 0
    overlaps: int = 0
    too_early: int = 0
    rejected: int = 0
    unanswered: int = 0
    closures: int = 0
    revocations: int = 0
    unheeded: int = 0


class Judge:
    """The safety rules for one resource, applied to answers in the order in which they come."""

    def __init__(self) -> None:
        self.verdict = Verdict()
        self._starts: dict[tuple[str, int], int] = {}
        self._revoked: set[tuple[str, int]] = set()
        # By intersection and GAP_MS of time: the slots that are held, or were used.
        self._held: dict[tuple[str, int], dict[tuple[str, int], int]] = {}
        # By intersection, action and vehicle: until when such a command may have been in force.
        self._in_force_ms: dict[tuple[str, object, object], float] = {}
        # By intersection: when the result of its closure came, until an `open` is sent.
        self._closed_ms: dict[str, float] = {}
        # By intersection and vehicle: when the last `revoke` was sent, and when its result came.
        self._recalls_ms: dict[tuple[str, object], tuple[float, float]] = {}

    def hear(self, vehicle: Vehicle, answer: dict[str, int | str], now_ms: float = 0) -> None:
        seq, status, verdict = int(answer["seq"]), answer["status"], self.verdict
        key, reason = (vehicle.name, seq), answer.get("reason")
        # Once the vehicle has sent a newer message, its old grant is void.
        if seq != vehicle.seq or status == "pending":
            return
        vehicle.settled = True
        if status == "granted":
            verdict.unheeded += self._is_ruled_out(vehicle, int(answer["start"]))
        if reason == "revoked":
            verdict.revocations += key not in self._revoked
            verdict.moved += not self._had_cause(vehicle, "close", "revoke")
            self._revoked.add(key)
            vehicle.told = "revoked"
        elif key in self._starts or key in self._revoked:
            verdict.repeats += 1
            verdict.moved += key in self._revoked or answer.get("start") != self._starts[key]
        elif status == "granted":
            self._hold(vehicle, int(answer["start"]), now_ms)
        elif reason == "closed" and self._had_cause(vehicle, "close"):
            vehicle.told = "closed"
        else:
            verdict.rejected += status == "rejected"

    def give_up(self, vehicle: Vehicle, now_ms: float = 0) -> None:
        """It is about to send a newer message. A revocation alone frees no ground."""
        if vehicle.start_ms is not None and now_ms < vehicle.start_ms - MAY_BEGIN_MS:
            cell = self._held[vehicle.intersection, vehicle.start_ms // GAP_MS]
            del cell[vehicle.name, vehicle.seq]

    def note_command(self, operator: Operator) -> None:
        place, command = operator.intersection, operator.command
        self._in_force_ms[place, command["action"], command.get("vehicle")] = math.inf
        if command["action"] == "open":
            self._closed_ms.pop(place, None)

    def hear_result(self, operator: Operator, result: dict[str, object], now_ms: float) -> None:
        place, command = operator.intersection, operator.command
        if operator.settled or result.get("command") != command:
            return
        operator.settled, vehicle = True, command.get("vehicle")
        # A vehicle may have given its grant up in the meantime.
        self.verdict.rejected += result["status"] != "done" and vehicle is None
        if command["action"] == "close":
            self.verdict.closures += 1
            self._closed_ms[place] = now_ms
        elif command["action"] == "open":
            self._in_force_ms[place, "close", None] = now_ms
        else:
            self._in_force_ms[place, "revoke", vehicle] = now_ms
            self._recalls_ms[place, vehicle] = operator.sent_ms, now_ms

    def _had_cause(self, vehicle: Vehicle, *actions: str) -> bool:
        return any(
            vehicle.sent_ms <= self._in_force_ms.get((vehicle.intersection, action, whom), -1)
            for action in actions
            for whom in (None, vehicle.name)
        )

    def _is_ruled_out(self, vehicle: Vehicle, start_ms: int) -> bool:
        """A slot that had begun by the time of a command may stand."""
        place, start_ms = vehicle.intersection, start_ms - 5
        recalls = filter(None, (self._recalls_ms.get((place, w)) for w in (None, vehicle.name)))
        return start_ms > self._closed_ms.get(place, math.inf) or any(
            vehicle.start_ms is not None and vehicle.held_since_ms < sent_ms and start_ms > done_ms
            for sent_ms, done_ms in recalls
        )

    def _hold(self, vehicle: Vehicle, start_ms: int, now_ms: float) -> None:
        vehicle.start_ms = self._starts[vehicle.name, vehicle.seq] = start_ms
        vehicle.held_since_ms = now_ms
        self.verdict.grants += 1
        self.verdict.too_early += start_ms < vehicle.message["earliest"]
        cell = start_ms // GAP_MS
        for near in (cell - 1, cell, cell + 1):
            others = self._held.get((vehicle.intersection, near), {}).values()
            self.verdict.overlaps += sum(abs(other - start_ms) < GAP_MS for other in others)
        held = self._held.setdefault((vehicle.intersection, cell), {})
        held[vehicle.name, vehicle.seq] = start_ms


class Witnesses:
    """Traffic runs in a thread from `with` until `finish`."""

    def __init__(self, port: int, seed: int = 0) -> None:
        self._port, self._rng = port, random.Random(seed)
        self._judge = Judge()
        self._vehicles: dict[str, Vehicle] = {}
        self._present: list[Vehicle] = []
        self._operators = {
            name: Operator(name, time.time() + self._rng.uniform(0, 4)) for name in INTERSECTIONS
        }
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
            operators = self._operators.values()
            self._news.wait_for(
                lambda: not self._present and all(it.settled for it in operators), patience_s
            )
            verdict = self._judge.verdict
            verdict.vehicles = len(self._vehicles)
            verdict.unanswered = sum(
                not it.settled for it in (*self._vehicles.values(), *operators)
            )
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
                    if len(self._present) >= MAX_PRESENT:
                        continue
                    vehicle = Vehicle(self._rng.choice(INTERSECTIONS), f"v{len(self._vehicles)}")
                    vehicle.ignores = self._rng.random() < 0.2
                    self._vehicles[vehicle.name] = vehicle
                    self._present.append(vehicle)
                    self._report(vehicle, now_s)
                self._present = [v for v in self._present if v.due_s > now_s or self._act(v, now_s)]
                for operator in self._operators.values():
                    if operator.due_s <= now_s:
                        self._operate(operator, now_s)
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
            client.subscribe([("v2i/+/allocation/+", 1), ("v2i/+/result/+", 1)])
        except (OSError, AttributeError):
            self._client = None
            time.sleep(0.02)

    def _act(self, vehicle: Vehicle, now_s: float) -> bool:
        """False once the vehicle has left."""
        if vehicle.settled:
            if not (self._arriving and (vehicle.start_ms or vehicle.told)):
                return False
            chance = self._rng.random()
            if vehicle.start_ms is None or (vehicle.told and not vehicle.ignores):
                self._judge.give_up(vehicle, now_s * 1000)
                self._report(vehicle, now_s, vehicle.desired_ms)
            elif vehicle.start_ms <= now_s * 1000:
                self._begin(vehicle, {"type": "done"})
            elif chance < 0.01:
                self._judge.give_up(vehicle, now_s * 1000)
                self._begin(vehicle, {"type": "cancel"})
            elif chance < 0.03:
                self._judge.give_up(vehicle, now_s * 1000)
                self._report(vehicle, now_s)
        vehicle.due_s = now_s + _RESEND_S * (2 if vehicle.settled else 1)
        if self._client is not None:
            topic = f"v2i/{vehicle.intersection}/report/{vehicle.name}"
            self._client.publish(topic, msgpack.packb(vehicle.message), 1)
        return True

    def _operate(self, operator: Operator, now_s: float) -> None:
        if operator.settled:
            if not self._arriving:
                return
            here = [v for v in self._present if v.intersection == operator.intersection]
            holders = [v.name for v in here if v.start_ms and not v.told]
            choices: list[dict[str, object]] = [{"action": "close"}, {"action": "revoke"}]
            choices += [{"action": "revoke", "vehicle": name} for name in holders[-4:]]
            if operator.command["action"] == "close":
                choices = [{"action": "open"}]
            operator.command = {"seq": round(now_s * 1000), **self._rng.choice(choices)}
            operator.settled, operator.sent_ms = False, now_s * 1000
            self._judge.note_command(operator)
        operator.due_s = now_s + _RESEND_S
        if self._client is not None:
            topic = f"v2i/{operator.intersection}/command/operator"
            self._client.publish(topic, msgpack.packb(operator.command), 1)

    def _report(self, vehicle: Vehicle, now_s: float, wish_ms: int | None = None) -> None:
        now_ms, ahead_ms = int(now_s * 1000), self._rng.choice((3000, 15_000))
        wish_ms = wish_ms or now_ms + self._rng.randrange(500, ahead_ms)
        desired_ms = vehicle.desired_ms = max(wish_ms, now_ms + 500)
        earliest_ms = desired_ms - self._rng.randrange(200)
        self._begin(vehicle, {"desired": desired_ms, "earliest": earliest_ms})

    def _begin(self, vehicle: Vehicle, fields: dict[str, object]) -> None:
        vehicle.seq += 1
        vehicle.message = {"seq": vehicle.seq, **fields}
        vehicle.settled, vehicle.start_ms, vehicle.told = False, None, None
        vehicle.sent_ms = time.time() * 1000

    def _hear(self, _client: object, _userdata: object, message: mqtt.MQTTMessage) -> None:
        _, place, kind, name = message.topic.split("/")
        answer, now_s = msgpack.unpackb(message.payload), time.time()
        with self._news:
            if kind == "allocation":
                self._judge.hear(self._vehicles[name], answer, now_s * 1000)
            elif not (operator := self._operators[place]).settled:
                self._judge.hear_result(operator, answer, now_s * 1000)
                if operator.settled:
                    closed = operator.command["action"] == "close"
                    operator.due_s = now_s + self._rng.uniform(0, 2 if closed else 20)

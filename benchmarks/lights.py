"""Kills of the lights' controller, the unit and the broker, judged by what lamps show.

Each head has a lamp with a connection of its own, which loses a tenth of its messages and shares no
code with the product. A detector makes up traffic. Each kill is a SIGKILL, at a random moment of a
green or, for one in five, while the last kill is still being recovered from.
"""

import contextlib
import json
import random
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import paho.mqtt.client as mqtt
import psutil
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.support.figures import Figures
from benchmarks.support.processes import Child, broker_and_folder, start_unit
from rsu.brokers.local import Broker
from rsu.files import save_layout
from rsu.layout import Layout, Movement

AMBER_MS, ALL_RED_MS = 1000, 500
HEADS = ("north", "east", "west", "kerb")
CONFLICTS = (("north", "east"), ("north", "west"), ("east", "kerb"), ("west", "kerb"))
LAYOUT = Layout(
    {
        "north": Movement("north", ("east", "west")),
        "east": Movement("east"),
        "west": Movement("west"),
        "kerb": Movement("kerb", ("east", "west"), ((0, 0), (2, 0)), 1.2, crossing=True),
    },
    amber_ms=AMBER_MS,
    all_red_ms=ALL_RED_MS,
)
PARTS = ("controller", "unit", "broker")
LOSS = 0.1
_PATIENCE_S = 90

Heard = list[tuple[int, dict[str, Any]]]
"""The messages that a lamp heard, each with the time."""


class Verdict(NamedTuple):
    greens: int
    conflicts: int
    without_amber: int


def shown(head: str, heard: Heard) -> list[tuple[int, int, str]]:
    """From when to when it was green or amber, by docs/lights.md."""
    spans: list[tuple[int, int, str]] = []
    for (since, message), (until, _) in pairwise([*heard, (2**62, {})]):
        for lease in message.get("heads", {}).get(head, ()):
            times = lease["start"], lease["green_until"], lease["amber_until"]
            for (first, last), colour in zip(pairwise(times), ("green", "amber"), strict=True):
                first, last = max(first, since), min(last, until)
                if first >= last:
                    continue
                if spans and spans[-1][1:] == (first, colour):
                    first = spans.pop()[0]
                spans.append((first, last, colour))
    return spans


def judge(heard: dict[str, Heard]) -> Verdict:
    """A conflict is any overlap of two rivals' green, amber and all-red."""
    spans = {head: shown(head, heard[head]) for head in HEADS}
    used = {
        head: [(first, last + ALL_RED_MS * (head != "kerb")) for first, last, _ in own]
        for head, own in spans.items()
    }
    conflicts = sum(
        one[0] < two[1] and two[0] < one[1]
        for a, b in CONFLICTS
        for one in used[a]
        for two in used[b]
    )
    greens = without_amber = 0
    for own in spans.values():
        for (_, last, colour), *after in (own[at : at + 3] for at in range(len(own))):
            if colour == "green":
                greens += 1
                amber = bool(after) and after[0][0] == last
                # A lamp that missed a renewal goes back to green when it hears the next.
                resumed = len(after) == 2 and after[1][0] == after[0][1]
                without_amber += not (amber and (resumed or after[0][1] - last >= AMBER_MS))
    return Verdict(greens, conflicts, without_amber)


class Roadside:
    """The lamps and the detector."""

    def __init__(self, port: int) -> None:
        self.heard: dict[str, Heard] = {head: [] for head in HEADS}
        self._newest_start_ms = 0
        self._news, self._over = threading.Condition(), threading.Event()
        self._clients = [self._connect(port, head) for head in HEADS]
        threading.Thread(target=self._detect, daemon=True).start()

    def wait_for_a_new_green(self) -> None:
        since_ms = _now_ms()
        with self._news:
            if not self._news.wait_for(lambda: self._newest_start_ms > since_ms, _PATIENCE_S):
                raise RuntimeError("the lights did not come back")

    def close(self) -> None:
        self._over.set()
        for client in self._clients:
            client.disconnect()
            client.loop_stop()

    def _connect(self, port: int, head: str) -> mqtt.Client:
        rng, heard = random.Random(head), self.heard[head]

        def hear(_client: object, _data: object, message: mqtt.MQTTMessage) -> None:
            aspects = json.loads(message.payload)
            if rng.random() < LOSS or (heard and aspects["now"] < heard[-1][1]["now"]):
                return
            heard.append((_now_ms(), aspects))
            with self._news:
                for lease in aspects.get("heads", {}).get(head, ()):
                    self._newest_start_ms = max(self._newest_start_ms, lease["start"])
                self._news.notify_all()

        client = mqtt.Client(CallbackAPIVersion.VERSION2)
        client.on_message = hear
        client.on_connect = lambda *_: client.subscribe("v2i/x/heads")
        client.reconnect_delay_set(1, 1)
        client.connect("127.0.0.1", port)
        client.loop_start()
        return client

    def _detect(self) -> None:
        rng, busy = random.Random(0), set(HEADS)
        while not self._over.wait(0.3):
            busy ^= {head for head in HEADS if rng.random() < (0.1 if head in busy else 0.2)}
            seen = [
                {"lane": lane, "distance_m": ahead_m, "speed_mps": 8}
                for lane in sorted(busy - {"kerb"})
                for ahead_m in (10, 25, 40)
            ]
            fields = {"seen": seen, "pressed": sorted(busy & {"kerb"})}
            self._clients[0].publish("v2i/x/detection/all", json.dumps(fields))


def _now_ms() -> int:
    return time.time_ns() // 1_000_000


def _kill_broker(broker: Broker) -> None:
    assert broker.pid is not None
    (mosquitto,) = psutil.Process(broker.pid).children()
    mosquitto.kill()
    broker.stop()


@contextlib.contextmanager
def _parts(broker: Broker, folder: Path) -> Iterator[Callable[[str, float], None]]:
    """Yields a function that kills a part, and starts it again after some seconds."""
    save_layout(LAYOUT, layout := folder / "layout.toml")
    flags = ["--intersection", "x", "--min-green-ms", 1500, "--walk-ms", 1000]
    starts = {
        "unit": lambda: start_unit(broker.url, folder / "state", ["x"], "--layout", layout),
        "controller": lambda: Child(["rsu", "signals", "--broker", broker.url, *flags], "running"),
    }
    children = {name: start() for name, start in starts.items()}

    def kill(part: str, down_s: float) -> None:
        if part == "broker":
            for child in children.values():
                child.wait_ready()  # One that finds no broker at its start gives up.
            _kill_broker(broker)
            time.sleep(down_s)
            broker.start()
        else:
            children.pop(part).kill()
            time.sleep(down_s)
            children[part] = starts[part]()

    try:
        yield kill
    finally:
        for child in children.values():
            child.kill()


def run(
    broker: Broker,
    folder: Path,
    victims: Sequence[str],
    on_progress: Callable[[int], None] = lambda _done: None,
) -> dict[str, Heard]:
    rng = random.Random(1)
    with contextlib.closing(Roadside(broker.port)) as roadside, _parts(broker, folder) as kill:
        for done, part in enumerate(victims):
            on_progress(done)
            if done == 0 or rng.random() < 0.8:
                roadside.wait_for_a_new_green()
            time.sleep(rng.uniform(0, 3))
            kill(part, rng.choice([0, 0, rng.uniform(0, 3)]))
        roadside.wait_for_a_new_green()
    return roadside.heard


def main() -> None:
    with Figures(__doc__) as figures, broker_and_folder() as (broker, folder):
        victims = [*PARTS] * (1 if figures.quick else 40)
        random.Random(1).shuffle(victims)

        def show_progress(done: int) -> None:
            if done and done % 20 == 0:
                figures.show(f"  {done} of {len(victims)} kills", "")

        verdict = judge(run(broker, folder, victims, show_progress))
        for part, kills in Counter(victims).items():
            figures.show(f"kills of the {part}", str(kills))
        figures.show("greens shown", f"{verdict.greens:,}")
        figures.expect_none("conflicting greens, amber and all-red included", verdict.conflicts)
        figures.expect_none("greens that ended without a full amber", verdict.without_amber)


if __name__ == "__main__":
    main()

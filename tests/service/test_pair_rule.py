"""A client that knows only paho and msgpack gets the paper's slots through Mosquitto."""

import json
import time

from tests.fixtures import unpack
from tests.support import outside_data

TICK_MS = 100
# A round is closed by its second report's `decide_by`, so no timer has a say in it.
FLAGS = ("--crossing-ms", 4 * TICK_MS, "--window-ms", 60_000)


def slots_of(pairs, serve, peer):
    """Each pair gets an intersection to itself. Times are in ticks."""
    serve(*FLAGS, *(flag for n in range(len(pairs)) for flag in ("--intersection", n)))
    client = peer("v2i/+/allocation/+")
    zero_ms = (int(time.time()) + 60) * 1000
    for place, pair in enumerate(pairs):
        for vehicle, extra in (("a", {}), ("b", {"decide_by": 0})):
            earliest, desired = (zero_ms + tick * TICK_MS for tick in pair[vehicle])
            report = {"seq": 1, "earliest": earliest, "desired": desired, **extra}
            client.publish(f"v2i/{place}/report/{vehicle}", report)
    starts = {}
    while len(starts) < 2 * len(pairs):
        answer = unpack(client.next().payload)
        assert answer["status"] in ("pending", "granted")
        if answer["status"] == "granted":
            starts[answer["intersection"], answer["vehicle"]] = answer["start"] - zero_ms
    return [[starts[str(n), vehicle] / TICK_MS for vehicle in "ab"] for n in range(len(pairs))]


def test_every_conflicting_pair_gets_the_slots_found_by_exhaustive_search(serve, peer):
    pairs = [json.loads(line) for line in outside_data("pairs.jsonl").read_text().splitlines()]
    assert len(pairs) == 294
    for pair, slots in zip(pairs, slots_of(pairs, serve, peer), strict=True):
        assert slots in pair["mechanism"], pair


def test_pairs_worked_by_hand_get_their_slots(serve, peer):
    pairs = [
        {"a": (9, 10), "b": (10, 10)},
        {"a": (10, 10), "b": (4, 11)},
        {"a": (8, 10), "b": (10, 11)},
    ]
    assert slots_of(pairs, serve, peer) == [[9, 14], [14, 9], [8, 13]]

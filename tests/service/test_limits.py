"""The inbox's limits, and a flood through a real broker."""

import itertools
import random
from collections import Counter
from pathlib import Path

import msgpack
import pytest

from rsu.protocol import MAX_NAME_BYTES, MAX_PAYLOAD_BYTES, Message
from rsu.service import inbox as limits
from rsu.service.inbox import MAX_QUEUED, MAX_QUEUED_A_VEHICLE, MAX_QUEUED_BYTES, MAX_RATE, Inbox
from rsu.service.server import MAX_INTERSECTIONS
from rsu.service.station import MAX_UNACKNOWLEDGED, MAX_UNSENT
from rsu.settings import Settings
from tests.service.support import ask, in_ms

SHORT = 5000


@pytest.fixture
def short_queue(monkeypatch):
    monkeypatch.setattr(limits, "MAX_QUEUED", SHORT)


def message(vehicle, number=0, place="x"):
    return Message(f"v2i/{place}/report/{vehicle}", b"%d" % number)


def filled(messages, known=()):
    inbox = Inbox(lambda _place, vehicle: vehicle in known)
    for each in messages:
        inbox.put(each)
    return inbox


def emptied(inbox):
    return list(iter(inbox.take, None))


def test_ordinary_traffic_keeps_its_order():
    messages = [message(f"v{n % 50}", n, place=n % 3) for n in range(400)]
    assert emptied(filled(messages, known={"v1"})) == messages


def test_a_flooder_is_cut_to_its_rate_and_its_newest_message_is_still_read():
    inbox, read = filled([]), []
    for number in range(5000):
        inbox.put(message("flood", number))
        read += emptied(inbox)
    assert len(read) == MAX_RATE
    assert inbox.new_second() == ["v2i/x/report/flood"]
    assert emptied(inbox) == [message("flood", 4999)]
    assert inbox.dropped.total() == 5000 - MAX_RATE - 1


def test_a_vehicle_behind_a_flooder_waits_for_few_of_its_messages():
    inbox = filled([*(message("flood", n) for n in range(5000)), message("honest")])
    assert emptied(inbox).index(message("honest")) <= 11


def test_a_flood_of_new_names_spares_known_vehicles_and_other_intersections(short_queue):
    spared = [message("known"), message("new", place="y")]
    flood = [message(f"f{number}") for number in range(3 * SHORT)]
    inbox = filled([*flood[:SHORT], *spared, *flood[SHORT:]], known={"known"})
    assert len(inbox) == SHORT
    assert set(spared) <= set(emptied(inbox)[:520])


@pytest.mark.parametrize("names_between", [100, 2 * SHORT])
def test_a_new_vehicle_in_such_a_flood_gets_through_by_sending_again(short_queue, names_between):
    flood = (message(f"f{number}") for number in itertools.count())
    inbox = filled([*itertools.islice(flood, SHORT), message("honest")])
    inbox.new_second()
    between, after = list(itertools.islice(flood, names_between)), itertools.islice(flood, 20_000)
    for each in [*between, message("honest"), *after]:
        inbox.put(each)
    assert message("honest") in emptied(inbox)[:520]


def test_each_vehicles_order_holds_and_every_message_is_accounted_for(short_queue):
    rng, inbox, read = random.Random(1), filled([], known={"v1", "v7"}), []
    for number in range(60_000):
        inbox.put(message(f"v{int(1 / (rng.random() ** 6 + 1e-6))}", number, rng.randrange(3)))
        if rng.random() < 0.05:
            read.append(inbox.take())
        if number % 3000 == 0:
            inbox.new_second()
    inbox.new_second()
    read, last = [*filter(None, read), *emptied(inbox)], Counter()
    for each in read:
        assert int(each.payload) >= last[each.topic]
        last[each.topic] = int(each.payload)
    assert set(+inbox.dropped) == {"rate", "vehicle_queue", "queue"}
    assert len(read) + inbox.dropped.total() == 60_000


def test_large_messages_fill_the_queue_sooner():
    inbox = filled(Message(f"v2i/x/report/v{n}", bytes(4096)) for n in range(20_000))
    assert MAX_QUEUED_BYTES < len(emptied(inbox)) * 4096 < 1.1 * MAX_QUEUED_BYTES


def test_oversized_messages_hold_few_bytes():
    inbox = filled(Message(f"v2i/x/report/v{n}", bytes(2**20)) for n in range(100))
    assert 0 < len(emptied(inbox)) <= 5


def test_an_honest_vehicle_gets_its_slot_in_the_midst_of_a_flood(host, peer):
    host()
    flooder, honest = peer("v2i/x/allocation/flood"), peer("v2i/x/allocation/honest")
    desired = in_ms(30_000)
    for seq in range(1, 5001):
        report = msgpack.packb({"seq": seq, "desired": desired + 20_000})
        flooder.client.publish("v2i/x/report/flood", report)
        if seq == 2500:
            assert ask(honest, "honest", desired)["start"] == desired
    answers = 1
    while flooder.expect()["seq"] < 5000:
        answers += 1
    assert answers < 2500


def test_the_manual_states_the_limits_that_hold():
    manual = (Path(__file__).parents[2] / "docs" / "operation.md").read_text()
    for row, limit in {
        "Payload": MAX_PAYLOAD_BYTES,
        "Name of a vehicle or an intersection": MAX_NAME_BYTES,
        "Vehicles remembered at an intersection": Settings().max_vehicles,
        "Messages from a vehicle": MAX_RATE,
        "Inbound queue, one vehicle": MAX_QUEUED_A_VEHICLE,
        "Inbound queue": MAX_QUEUED,
        "Answers that wait for the disk": MAX_UNSENT,
        "Answers that the broker has yet to acknowledge": MAX_UNACKNOWLEDGED,
        "Intersections in a process": MAX_INTERSECTIONS,
    }.items():
        assert f"| {row} | {limit:,}" in manual

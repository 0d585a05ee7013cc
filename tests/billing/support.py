"""A driver of scripted messages, and bills worked out the long way from whole runs."""

import json
from collections import defaultdict

from rsu import Message, Unit
from rsu.billing import Settlement
from rsu.protocol import decode_allocation


def say(at_ms, vehicle, seq, **fields):
    return at_ms, Message(f"v2i/x/report/{vehicle}", json.dumps({"seq": seq, **fields}).encode())


def order(at_ms, seq, **fields):
    return at_ms, Message("v2i/x/command/op", json.dumps({"seq": seq, **fields}).encode())


def play(unit, script, late_ms=0):
    """Each vehicle's last granted start. Timers fire `late_ms` late."""
    starts = {}

    def take(answers):
        for message in answers:
            if "/allocation/" in message.topic:
                answer = decode_allocation(message.payload)
                if answer.status == "granted":
                    starts[answer.vehicle] = answer.start

    for at_ms, message in [*sorted(script, key=lambda event: event[0]), (2**60, None)]:
        while (wake_ms := unit.wake_at_ms) is not None and wake_ms + late_ms <= at_ms:
            take(unit.advance(wake_ms + late_ms))
        if message is not None:
            take(unit.receive(message, at_ms))
    return starts


def settled(settings, script, policy=None, late_ms=0):
    """The starts, and each name's bills."""
    unit = Unit(settings, ["x"], policy=policy)
    settlement = Settlement.of(unit)
    starts = play(unit, script, late_ms)
    settlement.close()
    bills = defaultdict(list)
    for bill in settlement.take_bills():
        bills[bill.vehicle].append(bill)
    return starts, bills


def without(script, vehicle):
    return [event for event in script if not event[1].topic.endswith(f"/{vehicle}")]


def cost(starts, wishes, weights=None):
    return sum(
        (weights or {}).get(name, 1) * ((starts[name] - wish) / 1000) ** 2
        for name, wish in wishes.items()
    )

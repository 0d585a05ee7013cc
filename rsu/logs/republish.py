"""Publishes a log's reports again, as if its vehicles were here now. Never its commands."""

import asyncio
from collections.abc import Iterator

import msgspec

from rsu.logs.log import Log
from rsu.logs.selection import Selection
from rsu.machine import steady_clock
from rsu.mqtt.endpoint import Endpoint
from rsu.mqtt.link import Link
from rsu.progress import OnProgress, unwatched
from rsu.protocol import (
    MAX_PAYLOAD_BYTES,
    Message,
    PayloadError,
    Report,
    decode_report,
    parse_topic,
)
from rsu.protocol.codec import encode, encoding_of, map_in, online_status

_TIMES = ("desired", "earliest", "decide_by")
_FLUSH_EVERY = 500
_REMEMBERED = 20_000


class Republished(msgspec.Struct):
    """`late_ms` is the most that a report went out behind its time."""

    published: int = 0
    dropped: int = 0
    late_ms: int = 0


async def republish(
    log: Log,
    endpoint: Endpoint,
    *,
    speed: float,
    selection: Selection,
    on_progress: OnProgress = unwatched,
) -> Republished:
    """Each report asks as far ahead as it did, so a higher `speed` means denser traffic."""
    now_ms, result, tick_ms = steady_clock(), Republished(), log.settings.tick_ms
    # By topic: the last report and how far it was moved, so that its copies stay copies.
    last: dict[str, tuple[Report | bytes, int]] = {}
    origin: tuple[int, int] | None = None
    async with Link(endpoint) as link:
        for time_ms, offset_ms, (topic, payload, *_) in _reports(log, selection):
            origin = origin or (time_ms, now_ms())
            due_ms = origin[1] + round((time_ms - origin[0]) / speed)
            while (wait_ms := due_ms - now_ms()) > 0:
                await asyncio.sleep(min(wait_ms / 1000, 1))
                on_progress(result.published)
            if speed == float("inf"):
                due_ms = now_ms()
            result.late_ms = max(result.late_ms, now_ms() - due_ms)
            before, shift_ms = last.pop(topic, (None, 0))
            if (content := _content(payload)) != before:
                # Whole ticks, so that times round as they did and ties stay ties.
                shift_ms = -((time_ms + offset_ms - due_ms) // tick_ms) * tick_ms
            sent = moved(payload, shift_ms)
            if len(payload) <= MAX_PAYLOAD_BYTES:
                last[topic] = (content, shift_ms)
            if len(last) > _REMEMBERED:
                del last[next(iter(last))]
            link.send(Message(topic, sent))
            result.published += 1
            if result.published % _FLUSH_EVERY == 0 or len(sent) > MAX_PAYLOAD_BYTES:
                await link.flush()
                await asyncio.sleep(0)
                on_progress(result.published)
        await link.flush()
    result.published, result.dropped = result.published - link.dropped, link.dropped
    return result


def moved(payload: bytes, shift_ms: int) -> bytes:
    """A report with its times shifted and all else kept. What cannot be read stays as it is."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        return payload
    try:
        fields = map_in(payload)
        for name in _TIMES:
            if type(fields.get(name)) in (int, float):
                fields[name] += shift_ms
        return encode(fields, encoding_of(payload))
    except (RecursionError, ValueError, TypeError, OverflowError):
        return payload


def _content(payload: bytes) -> Report | bytes:
    try:
        return decode_report(payload).content
    except PayloadError:
        return payload


def _reports(log: Log, selection: Selection) -> Iterator[tuple[int, int, Message]]:
    """Each report, with its time and how far the unit's clock was ahead of the log's."""
    offsets_ms: dict[str, int] = {}
    for time_ms, message in log.messages():
        if message.retain or (topic := parse_topic(message.topic)) is None:
            continue
        if topic.kind == "report" and selection.holds(time_ms, topic.intersection, topic.vehicle):
            yield time_ms, offsets_ms.get(topic.intersection, 0), message
        elif topic.kind == "status" and not log.exact and (status := online_status(message)):
            # Less than this is the status's time on the way, and would only add jitter.
            offset_ms = (status.now or time_ms) - time_ms
            if abs(offset_ms - offsets_ms.get(topic.intersection, 0)) > 1500:
                offsets_ms[topic.intersection] = offset_ms

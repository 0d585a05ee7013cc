"""Which part of a log to show."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime

from rsu.errors import InputError
from rsu.files.timestamps import parse_timestamp
from rsu.logs.log import Log
from rsu.progress import OnProgress
from rsu.protocol import Message, PayloadError, Topic, decode_command, decode_result, parse_topic

# No run counts its own seconds this far, and no date in milliseconds is this early.
_EPOCH_FROM_S = 10**9
_EPOCH_FROM_MS = 10**11


@dataclass(frozen=True)
class Selection:
    """Empty sets select everything. Times are on the log's own clock, and both ends count."""

    intersections: frozenset[str] = frozenset()
    vehicles: frozenset[str] = frozenset()
    from_ms: float = -math.inf
    to_ms: float = math.inf

    def holds(self, time_ms: float, intersection: str, vehicle: str | None) -> bool:
        return (
            self.from_ms <= time_ms <= self.to_ms
            and (not self.intersections or intersection in self.intersections)
            and (not self.vehicles or vehicle in self.vehicles)
        )

    def holds_message(self, time_ms: int, message: Message) -> bool:
        topic = parse_topic(message.topic)
        return topic is not None and self.holds(
            time_ms, topic.intersection, _vehicle_in(topic, message.payload)
        )

    def of(self, log: Log, on_progress: OnProgress | None = None) -> Iterator[tuple[int, Message]]:
        return (timed for timed in log.messages(on_progress) if self.holds_message(*timed))


EVERYTHING = Selection()


def _vehicle_in(topic: Topic, payload: bytes) -> str | None:
    """An operator's topic ends in the operator's name. The vehicle is in the command."""
    if topic.kind not in ("command", "result"):
        return None if topic.kind == "detection" else topic.vehicle or None
    try:
        ours = (
            decode_command(payload) if topic.kind == "command" else decode_result(payload).command
        )
    except PayloadError:
        return None
    return None if ours is None else ours.vehicle


def select(
    log: Log,
    intersections: tuple[str, ...],
    vehicles: tuple[str, ...],
    since: str | None,
    until: str | None,
) -> Selection:
    for name in intersections if log.exact else ():
        if name not in log.intersections:
            known = ", ".join(log.intersections[:20])
            raise InputError(f"the log has no intersection {name!r}; it has {known}")
    from_ms = -math.inf if since is None else _moment_ms(since, "--from", log)
    to_ms = math.inf if until is None else _moment_ms(until, "--to", log)
    if from_ms > to_ms:
        raise InputError(f"--from {since} is later than --to {until}")
    return Selection(frozenset(intersections), frozenset(vehicles), from_ms, to_ms)


def _moment_ms(text: str, flag: str, log: Log) -> float:
    try:
        number = float(text)
    except ValueError:
        try:
            return parse_timestamp(text)
        except InputError as error:
            raise InputError(f"{flag} takes seconds or a timestamp: {error}") from None
    if not math.isfinite(number):
        raise InputError(f"{flag} takes seconds or a timestamp, not {text}")
    if number >= _EPOCH_FROM_MS:
        return number
    if number >= _EPOCH_FROM_S or not is_dated(log.start_ms):
        return 1000 * number
    return (log.start_ms or 0) + 1000 * number


def is_dated(time_ms: int | None) -> bool:
    """Whether a time is a date, and not on a simulation's own axis."""
    return time_ms is not None and _EPOCH_FROM_MS <= time_ms < 1000 * _EPOCH_FROM_MS


def moment(time_ms: int) -> str:
    if not is_dated(time_ms):
        return f"{time_ms / 1000:.3f} s"
    whole = datetime.fromtimestamp(time_ms // 1000, UTC)
    return f"{whole:%Y-%m-%d %H:%M:%S}.{time_ms % 1000:03}Z"

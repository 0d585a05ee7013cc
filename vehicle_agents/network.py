"""A unit at the far end of an imperfect link, in virtual time."""

import heapq
import itertools
import random
from collections.abc import Iterable
from dataclasses import dataclass

from rsu.errors import InputError
from rsu.protocol import Message
from rsu.timers import soonest
from rsu.unit import Unit

MAX_DELAY_MS = 60_000


@dataclass(frozen=True)
class Impairment:
    """Each way, a message is lost with the chance `loss`, or takes `delay_ms` plus up to
    `jitter_ms`. Jitter reorders messages."""

    loss: float = 0.0
    delay_ms: int = 0
    jitter_ms: int = 0

    def __post_init__(self) -> None:
        if not 0 <= self.loss < 1:
            raise InputError(f"the loss must be at least 0 and below 1, not {self.loss:g}")
        for name, value in (("delay", self.delay_ms), ("jitter", self.jitter_ms)):
            if not 0 <= value <= MAX_DELAY_MS:
                raise InputError(f"the {name} must be from 0 to {MAX_DELAY_MS} ms, not {value}")


PERFECT = Impairment()


class Network:
    """`send` what vehicles say, and `advance` to get what reaches them.

    With `overhear`, a report that reaches the unit also comes back, as it would from a broker.
    """

    def __init__(
        self, unit: Unit, impairment: Impairment = PERFECT, *, overhear: bool = False
    ) -> None:
        self._unit, self._impairment, self._overhear = unit, impairment, overhear
        self._rng = random.Random(f"network/{unit.settings.seed}")
        self._numbers = itertools.count()
        # A heap of (arrival, number, whether it is to the unit, message).
        self._in_flight: list[tuple[int, int, bool, Message]] = []

    @property
    def wake_at_ms(self) -> int | None:
        """When a message next arrives or a round next closes."""
        return soonest(self._unit.wake_at_ms, self._in_flight[0][0] if self._in_flight else None)

    def send(self, messages: Iterable[Message], now_ms: int) -> None:
        self._launch(messages, now_ms, to_unit=True)

    def advance(self, now_ms: int) -> list[Message]:
        """Play every event up to `now_ms`, each at its own time."""
        arrived = []
        while (time_ms := self.wake_at_ms) is not None and time_ms <= now_ms:
            if not self._in_flight or self._in_flight[0][0] > time_ms:
                self._launch(self._unit.advance(time_ms), time_ms, to_unit=False)
                continue
            _, _, to_unit, message = heapq.heappop(self._in_flight)
            if to_unit:
                echo = [message] if self._overhear else []
                self._launch(echo + self._unit.receive(message, time_ms), time_ms, to_unit=False)
            else:
                arrived.append(message)
        return arrived

    def _launch(self, messages: Iterable[Message], now_ms: int, *, to_unit: bool) -> None:
        link = self._impairment
        for message in messages:
            if link.loss and self._rng.random() < link.loss:
                continue
            jitter_ms = self._rng.randint(0, link.jitter_ms) if link.jitter_ms else 0
            entry = (now_ms + link.delay_ms + jitter_ms, next(self._numbers), to_unit, message)
            heapq.heappush(self._in_flight, entry)

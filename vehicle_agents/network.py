"""A unit at the far end of an imperfect link, in virtual time."""

import hashlib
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
    `jitter_ms`. Jitter reorders messages. Each vehicle's link also has a delay of its own, of up to
    `uplink_ms` to the unit and `downlink_ms` from it."""

    loss: float = 0.0
    delay_ms: int = 0
    jitter_ms: int = 0
    uplink_ms: int = 0
    downlink_ms: int = 0

    def __post_init__(self) -> None:
        if not 0 <= self.loss < 1:
            raise InputError(f"the loss must be at least 0 and below 1, not {self.loss:g}")
        for name in ("delay", "jitter", "uplink", "downlink"):
            if not 0 <= (value := getattr(self, f"{name}_ms")) <= MAX_DELAY_MS:
                raise InputError(f"the {name} must be from 0 to {MAX_DELAY_MS} ms, not {value}")


PERFECT = Impairment()


class Network:
    """`send` what vehicles say, and `advance` to get what reaches them.

    With `overhear`, a report that reaches the unit also comes back, as it would from a broker.
    `unit` may be replaced, or be None while it is down. Its clock is `offset_ms` ahead.
    """

    def __init__(
        self, unit: Unit, impairment: Impairment = PERFECT, *, overhear: bool = False
    ) -> None:
        self.unit: Unit | None = unit
        self.offset_ms = 0
        self._impairment, self._overhear, self._seed = impairment, overhear, unit.settings.seed
        self._now_ms = -(2**63)
        self._rng = random.Random(f"network/{unit.settings.seed}")
        self._numbers = itertools.count()
        # A heap of (arrival, number, whether it is to the unit, message).
        self._in_flight: list[tuple[int, int, bool, Message]] = []

    @property
    def wake_at_ms(self) -> int | None:
        """When a message next arrives or a round next closes."""
        unit_ms = None if self.unit is None else self.unit.wake_at_ms
        if unit_ms is not None:
            unit_ms = max(unit_ms - self.offset_ms, self._now_ms)
        return soonest(unit_ms, self._in_flight[0][0] if self._in_flight else None)

    def delay_ms(self, vehicle: str, *, to_unit: bool) -> int:
        """How long a message to or from this vehicle takes."""
        link = self._impairment
        delay_ms = link.delay_ms + (self._rng.randint(0, link.jitter_ms) if link.jitter_ms else 0)
        if most_ms := link.uplink_ms if to_unit else link.downlink_ms:
            text = f"{self._seed}/{to_unit}/{vehicle}".encode(errors="replace")
            delay_ms += int.from_bytes(hashlib.blake2b(text, digest_size=4).digest()) % (
                most_ms + 1
            )
        return delay_ms

    def send(self, messages: Iterable[Message], now_ms: int) -> None:
        self._launch(messages, now_ms, to_unit=True)

    def wire(self, messages: Iterable[Message], now_ms: int) -> list[Message]:
        """Give the unit what the roadside says, at once and with no loss. Call `advance` first.

        Returns its answers to the lights. What it tells vehicles goes by their links.
        """
        answers: list[Message] = []
        if (unit := self.unit) is not None:
            for message in messages:
                answers += unit.receive(message, now_ms + self.offset_ms)
        held = [answer for answer in answers if answer.topic.split("/")[2] == "held"]
        if len(held) < len(answers):
            self._launch([each for each in answers if each not in held], now_ms, to_unit=False)
        return held

    def advance(self, now_ms: int) -> list[Message]:
        """Play every event up to `now_ms`, each at its own time."""
        arrived = []
        while (time_ms := self.wake_at_ms) is not None and time_ms <= now_ms:
            unit, unit_ms, self._now_ms = self.unit, time_ms + self.offset_ms, time_ms
            if not self._in_flight or self._in_flight[0][0] > time_ms:
                assert unit is not None
                sent = unit.advance(unit_ms)
            else:
                _, _, to_unit, message = heapq.heappop(self._in_flight)
                if not to_unit:
                    arrived.append(message)
                if not to_unit or unit is None:
                    continue
                sent = [message] * self._overhear + unit.receive(message, unit_ms)
            self._launch(sent, time_ms, to_unit=False)
            if news := unit.take_news():
                unit.announce(unit_ms, only=news)  # For the log, since no vehicle here needs it.
        self._now_ms = max(now_ms, self._now_ms)
        return arrived

    def _launch(self, messages: Iterable[Message], now_ms: int, *, to_unit: bool) -> None:
        link = self._impairment
        for message in messages:
            if link.loss and self._rng.random() < link.loss:
                continue
            delay_ms = self.delay_ms(message.topic.rpartition("/")[2], to_unit=to_unit)
            heapq.heappush(
                self._in_flight, (now_ms + delay_ms, next(self._numbers), to_unit, message)
            )

"""A gateway, a unit and perhaps the lights' controller, wired together in virtual time."""

from collections import deque
from collections.abc import Iterable

from rsu.gateway.options import Options
from rsu.gateway.translator import ADVANCE_EVERY_MS, Translator
from rsu.protocol import Message, parse_topic
from rsu.signals import Controller
from rsu.timers import soonest
from rsu.unit import Unit


class Roadside:
    """Give `hear` what the radio receives. It and `advance` return what the radio is to send."""

    def __init__(
        self, options: Options, unit: Unit, now_ms: int, controller: Controller | None = None
    ) -> None:
        self.gateway = Translator(options, now_ms)
        self.now_ms = self._gateway_ms = now_ms
        self._unit, self._controller = unit, controller
        self._sent: list[tuple[int, Message]] = []
        self.carry(unit.announce(now_ms, layout=True))
        if controller is not None:
            self.carry(controller.advance(now_ms))

    def hear(self, message: Message, now_ms: int) -> list[tuple[int, Message]]:
        sent = self.advance(now_ms)
        self.carry(self.gateway.receive(message, self.now_ms))
        return sent + self._take()

    def advance(self, now_ms: int) -> list[tuple[int, Message]]:
        """Play every event up to `now_ms`. Each message comes with its time."""
        unit, controller = self._unit, self._controller
        while True:
            lights_ms = None if controller is None else controller.wake_at_ms
            due_ms = soonest(self._gateway_ms, unit.wake_at_ms, lights_ms)
            if due_ms is None or due_ms > now_ms:
                break
            self.now_ms = max(self.now_ms, due_ms)
            self.carry(unit.advance(self.now_ms))
            if controller is not None:
                self.carry(controller.advance(self.now_ms))
            if self.now_ms >= self._gateway_ms:
                self._gateway_ms = self.now_ms + ADVANCE_EVERY_MS
                self.carry(self.gateway.advance(self.now_ms))
        self.now_ms = max(self.now_ms, now_ms)
        return self._take()

    def carry(self, messages: Iterable[Message]) -> None:
        """Deliver these, and all that comes of them, as a broker would."""
        queue, now_ms = deque(messages), self.now_ms
        while queue:
            message = queue.popleft()
            if (topic := parse_topic(message.topic)) is None:
                self._sent.append((now_ms, message))
                continue
            if topic.kind in ("report", "command", "hold", "heads", "detection"):
                queue += self._unit.receive(message, now_ms)
            if topic.kind in ("allocation", "status", "held", "heads"):
                queue += self.gateway.receive(message, now_ms)
            if self._controller is not None and topic.kind in ("held", "detection"):
                queue += self._controller.receive(message, now_ms)
        if news := self._unit.take_news():
            self._unit.announce(now_ms, only=news)

    def _take(self) -> list[tuple[int, Message]]:
        sent, self._sent = self._sent, []
        return sent

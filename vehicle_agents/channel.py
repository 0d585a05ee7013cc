"""What vehicles know of one intersection: its announced rules, and what they overhear."""

from typing import NamedTuple

from msgspec.structs import replace

from rsu.errors import InputError
from rsu.protocol import Message, PayloadError, Topic, decode_allocation, decode_report, parse_topic
from rsu.protocol.times import checked_times
from rsu.scheduling import POLICIES, Policy, Request, Separation, Table
from rsu.scheduling.table import Slot
from rsu.settings import Settings

# A report whose outcome was not heard is taken to have left its round this long after it closed.
_LINGER_MS = 1000
_SWEEP_EVERY_MS = 1000
# A slot further off than this is in nobody's way, and would cost a forecast its precision.
_IN_SIGHT_MS = 7 * 86_400_000


class Waiting(NamedTuple):
    """An overheard report that has no slot yet. `closes_ms` is when its round must close."""

    seq: int
    request: Request
    closes_ms: int


class Channel:
    """`waiting` is by vehicle, in order of first arrival. `granted` holds the slots overheard.

    `policy` is needed only if `settings.policy` is not built in.
    """

    def __init__(self, intersection: str, settings: Settings, policy: Policy | None = None) -> None:
        self.intersection = intersection
        self.reset(settings, policy)

    def reset(self, settings: Settings, policy: Policy | None = None) -> None:
        """Start afresh under other rules."""
        self.settings = replace(settings, seed=0)
        self._policy = policy or POLICIES.get(settings.policy)
        self.separation = Separation(settings.layout, settings.tick_ms, settings.crossing_ms)
        self.granted = Table(self.separation)
        self.waiting: dict[str, Waiting] = {}
        self._slots: dict[str, tuple[int, Slot]] = {}
        self._swept_ms: int | None = None
        self._unheard: Channel | None = None

    @property
    def unheard(self) -> "Channel":
        """The same rules with nothing overheard, for a vehicle that does not listen."""
        if self._unheard is None:
            self._unheard = Channel(self.intersection, self.settings, self._policy)
        return self._unheard

    @property
    def policy(self) -> Policy:
        if self._policy is None:
            raise InputError(
                f"the unit's policy {self.settings.policy!r} is not built in, so a strategic "
                "vehicle needs its code: give it as --policy FILE.py:NAME"
            )
        return self._policy

    def hear(self, message: Message, now_ms: int) -> bool:
        """Take any message. True if it changes what a waiting vehicle is up against."""
        topic = parse_topic(message.topic)
        if topic is None or topic.intersection != self.intersection or message.retain:
            return False
        self._sweep(now_ms)
        try:
            if topic.kind == "report":
                return self._hear_report(topic, message.payload, now_ms)
            return topic.kind == "allocation" and self._hear_answer(topic, message.payload, now_ms)
        except (PayloadError, InputError):
            return False

    def _hear_report(self, topic: Topic, payload: bytes, now_ms: int) -> bool:
        report, settings = decode_report(payload), self.settings
        old, held = self.waiting.get(topic.vehicle), self._slots.get(topic.vehicle)
        if (old and report.seq <= old.seq) or (held and report.seq <= held[0]):
            return False
        if held and report.type != "done":
            self.granted.remove(self._slots.pop(topic.vehicle)[1])
        if report.desired is None or report.type != "report":
            return self.waiting.pop(topic.vehicle, None) is not None or held is not None
        body = self.separation.body(report.movement, report.length_m, report.speed_mps)
        times = checked_times(report, now_ms, settings.tick_ms, settings.horizon_ms)
        request = Request(*times, body)
        closes_ms = now_ms + settings.window_ms if old is None else old.closes_ms
        self.waiting[topic.vehicle] = Waiting(report.seq, request, closes_ms)
        return True

    def _hear_answer(self, topic: Topic, payload: bytes, now_ms: int) -> bool:
        waiting = self.waiting.get(topic.vehicle)
        if waiting is None or (answer := decode_allocation(payload)).seq != waiting.seq:
            return False
        if answer.status == "pending":
            if answer.decide_at is not None:
                self.waiting[topic.vehicle] = waiting._replace(closes_ms=answer.decide_at)
            return False
        del self.waiting[topic.vehicle]
        start_ms = answer.start if answer.status == "granted" else None
        if start_ms is not None and abs(start_ms - now_ms) < _IN_SIGHT_MS:
            slot = self.granted.add(waiting.request.body, start_ms // self.settings.tick_ms)
            self._slots[topic.vehicle] = (waiting.seq, slot)
        return True

    def _sweep(self, now_ms: int) -> None:
        if self._swept_ms is not None and abs(now_ms - self._swept_ms) < _SWEEP_EVERY_MS:
            return
        self._swept_ms, now = now_ms, now_ms // self.settings.tick_ms
        self.granted.forget(now)
        while self._slots and self._slots[oldest := next(iter(self._slots))][1].start < now:
            del self._slots[oldest]
        for name in [n for n, w in self.waiting.items() if w.closes_ms + _LINGER_MS < now_ms]:
            del self.waiting[name]

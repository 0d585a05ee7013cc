"""What vehicles know of one intersection: its announced rules, and what they overhear."""

from typing import NamedTuple

from msgspec.structs import replace

from rsu.errors import InputError
from rsu.protocol import Message, PayloadError, decode_allocation, decode_report, parse_topic
from rsu.protocol.times import checked_times
from rsu.protocol.visit import Visit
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

    request: Request
    closes_ms: int


class Channel:
    """`waiting` is by vehicle, in order of first arrival. `granted` holds the slots overheard.

    `policy` is needed only if `settings.policy` is not built in. `billed` says that the unit sends
    bills.
    """

    def __init__(self, intersection: str, settings: Settings, policy: Policy | None = None) -> None:
        self.intersection, self.billed = intersection, False
        self.reset(settings, policy)

    def reset(self, settings: Settings, policy: Policy | None = None) -> None:
        """Start afresh under other rules."""
        self.settings = replace(settings, seed=0)
        self._policy = policy or POLICIES.get(settings.policy)
        self.separation = Separation(settings.layout, settings.tick_ms, settings.crossing_ms)
        self.granted = Table(self.separation)
        self.waiting: dict[str, Waiting] = {}
        self._visits: dict[str, Visit] = {}
        self._slots: dict[str, Slot] = {}
        self._swept_ms: int | None = None
        self._unheard: Channel | None = None

    @property
    def unheard(self) -> "Channel":
        """The same rules with nothing overheard, for a vehicle that does not listen."""
        if self._unheard is None:
            self._unheard = Channel(self.intersection, self.settings, self._policy)
        self._unheard.billed = self.billed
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
        visit = self._visits.get(topic.vehicle) or Visit()
        try:
            if topic.kind == "report":
                news = visit.take_report(decode_report(message.payload), now_ms)
            else:
                waits = topic.vehicle in self.waiting
                news = waits and visit.take_answer(decode_allocation(message.payload), now_ms)
            return news and self._follow(topic.vehicle, visit, now_ms)
        except (PayloadError, InputError):
            return False

    def _follow(self, name: str, visit: Visit, now_ms: int) -> bool:
        report, answer, old = visit.report, visit.answer, self.waiting.get(name)
        state, settings, held = visit.state, self.settings, name in self._slots
        self._visits[name] = visit
        if held and state != "granted":
            self.granted.remove(self._slots.pop(name))
        if state != "waiting" or report is None:
            self.waiting.pop(name, None)
            start_ms = answer.start if answer and state == "granted" else None
            if old and start_ms is not None and abs(start_ms - now_ms) < _IN_SIGHT_MS:
                self._slots[name] = self.granted.add(old.request.body, start_ms // settings.tick_ms)
            return held or old is not None
        if old is not None and answer is not None:
            self.waiting[name] = old._replace(closes_ms=answer.decide_at or old.closes_ms)
            return False
        body = self.separation.body(
            report.movement, report.length_m, report.speed_mps, report.hold_ms
        )
        times = checked_times(report, now_ms, settings.tick_ms, settings.horizon_ms)
        closes_ms = now_ms + settings.window_ms if old is None else old.closes_ms
        self.waiting[name] = Waiting(Request(*times, body), closes_ms)
        return True

    def _sweep(self, now_ms: int) -> None:
        if self._swept_ms is not None and abs(now_ms - self._swept_ms) < _SWEEP_EVERY_MS:
            return
        self._swept_ms, now = now_ms, now_ms // self.settings.tick_ms
        self.granted.forget(now)
        while self._slots and self._slots[oldest := next(iter(self._slots))].start < now:
            del self._slots[oldest]
        self.waiting = {n: w for n, w in self.waiting.items() if w.closes_ms + _LINGER_MS >= now_ms}
        if len(self._visits) > 2 * (len(self._slots) + len(self.waiting)):
            self._visits = {name: self._visits[name] for name in (*self._slots, *self.waiting)}

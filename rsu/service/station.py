"""The unit at work: reports from the inbox, answers to the outbox, and the timers between."""

import asyncio
import functools
import logging
import time
from collections import Counter
from collections.abc import Sequence

from msgspec.structs import asdict

from rsu.mqtt.transport import Transport
from rsu.protocol import Message, decode_allocation
from rsu.scheduling import Policy
from rsu.service.clock import STEP_MS, Clock
from rsu.service.events import LOGGER, log
from rsu.service.inbox import Inbox
from rsu.service.lease import Lease
from rsu.service.outbox import Outbox
from rsu.service.planner import Planner
from rsu.service.store import Store
from rsu.settings import Settings
from rsu.unit import Record, Unit

# After the clock is set, vehicles get this long to hear of it before any is answered.
SETTLE_MS = 3000
# With this many answers unsent, or unacknowledged, reports stay in the inbox. There turns are
# taken; on the way to the broker an answer could only wait behind a flooder's.
MAX_UNSENT = 10_000
MAX_UNACKNOWLEDGED = 1000

_SLICE_S = 0.005


class Station:
    """Works only between `resume` and `pause`, and outside a `hold`.

    An exception in a callback ends the run, through `failure`.
    """

    def __init__(
        self,
        settings: Settings,
        intersections: Sequence[str],
        policy: Policy | None,
        store: Store | None,
        identity: str,
        clock: Clock,
        max_rate: int,
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._make_unit = functools.partial(
            Unit, settings, intersections, policy=policy, journal=True
        )
        self.unit = self._make_unit()
        self.clock = clock
        self.failure: asyncio.Future[BaseException] = self._loop.create_future()
        self.inbox = Inbox(lambda place, vehicle: self.unit.knows(place, vehicle), max_rate)
        self.outbox = Outbox(store, clock, self._send, self._committed)
        self.lease = Lease(intersections, identity, clock, self._keep_clear)
        self.transport: Transport | None = None
        self.serving = False
        self.connections = 0
        self.settle_on_resume = False
        self._planner = Planner()
        self._earlier_counts: Counter[str] = Counter()
        # The records that the unit will start from, until it has started.
        self._kept: dict[tuple[str, str], Record] | None = {}
        self._foreign_ms: dict[str, int] = {}
        self._busy_until_ms = 0
        self._held_until_ms = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._timer_ms: int | None = None
        self._next_slice: asyncio.Handle | None = None

    @property
    def counts(self) -> Counter[str]:
        return self._earlier_counts + self.unit.counts.copy()

    @property
    def held(self) -> bool:
        return self.clock.steady_ms() < self._held_until_ms

    @property
    def unacknowledged(self) -> int:
        return 0 if self.transport is None else self.transport.unacknowledged

    @property
    def choked(self) -> bool:
        return self.unacknowledged >= MAX_UNACKNOWLEDGED or self.outbox.waiting >= MAX_UNSENT

    def restore(self, records: Sequence[Record]) -> None:
        """Take the store's records. Those of intersections not served now stay until they pass."""
        assert self._kept is not None
        served, now_ms = set(self.unit.intersections), self.clock.now_ms()
        for record in records:
            key = (record.intersection, record.vehicle)
            self._busy_until_ms = max(self._busy_until_ms, record.clear_ms)
            if record.forget_ms <= now_ms:
                self.outbox.put({key: None})
            elif record.intersection in served:
                self._kept[key] = record
                if not record.vehicle:
                    self._foreign_ms[record.intersection] = record.clear_ms
                if record.clear_ms > now_ms:
                    self.lease.cover(record.intersection, record.clear_ms)

    def start(self) -> None:
        """Build the unit from all that is known of earlier grants."""
        if self._kept is None:
            return
        kept, self._kept, now_ms = self._kept, None, self.clock.now_ms()
        self.unit = self._make_unit(records=kept.values())
        for (intersection, vehicle), record in kept.items():
            # A stored grant may never have been sent, so that another unit did not know of it.
            foreign = kept.get((intersection, ""))
            if vehicle and foreign and now_ms < record.start_ms < foreign.clear_ms:
                self.hold(foreign.clear_ms - now_ms)

    def resume(self) -> None:
        self.serving = not self.failure.done()
        self.connections += 1
        if self.settle_on_resume:
            self.settle_on_resume = False
            self.hold(SETTLE_MS)
        self.announce(layout=True)
        self._work()

    def pause(self) -> None:
        self.serving = False

    def close(self) -> None:
        self._planner.close()
        self.outbox.close()

    def hold(self, duration_ms: float) -> None:
        self._held_until_ms = max(self._held_until_ms, self.clock.steady_ms() + duration_ms)

    def fail(self, error: BaseException) -> None:
        self.serving = False
        if not self.failure.done():
            self.failure.set_result(error)

    def check(self) -> None:
        if self.failure.done():
            raise self.failure.result()

    def announce(
        self, only: Sequence[str] | None = None, *, online: bool = True, layout: bool = False
    ) -> None:
        now_ms = self.clock.now_ms()
        for message in self.unit.announce(now_ms, online=online, layout=layout, only=only):
            if message.topic.endswith("/status"):
                self.lease.expect_status(message.topic.split("/")[1])
            self._send(message)

    def hear(self, messages: list[Message]) -> None:
        try:
            for message in messages:
                levels = message.topic.split("/", 3)
                if levels[2] == "report":
                    self.inbox.put(message)
                elif levels[2] == "status":
                    self.lease.hear_status(levels[1], message)
                elif not self.failure.done():
                    self.lease.hear_claim(levels[1], message)
        except Exception as error:
            self.fail(error)
        if self._next_slice is None:
            self._work()

    def release(self) -> None:
        """Send the grants that have nothing more to wait for."""
        if not (self.held or self.failure.done()):
            self.outbox.release(self.lease.confirmed)

    def tidy(self) -> None:
        """What need not be done at once: forget, plan ahead, and store what no grant waits for."""
        if self._next_slice is None:
            self._work(due=True)
            self._planner.look_ahead(self.unit, self.clock.now_ms())
        self.outbox.commit()

    def follow_system_clock(self, *, may_go_back: bool) -> None:
        """Set the clock if the system's has stepped, and no vehicle holds or awaits a slot."""
        step_ms = self.clock.behind_system_ms()
        idle = self.unit.wake_at_ms is None and self._busy_until_ms <= self.clock.now_ms()
        if abs(step_ms) < STEP_MS or (step_ms < 0 and not may_go_back):
            return
        if not idle or self.outbox.waiting:
            return
        self.clock.set_from_system()
        if step_ms < 0:
            # The slots that have passed would lie in the future again.
            self._earlier_counts, self.unit = self.counts, self._make_unit()
            self._busy_until_ms, self._foreign_ms = 0, {}
            self.outbox.wipe()
        self.outbox.commit(even_if_unchanged=True)
        self.hold(SETTLE_MS)
        self.lease.restate({}, "serving")
        sentence = f"took the system's time; answers resume in {SETTLE_MS / 1000:g} s"
        log(logging.WARNING, "clock_set", sentence, step_ms=step_ms)
        if self.serving:
            self.announce()

    def clear_times_ms(self) -> dict[str, int]:
        """For each intersection with grants, when the last will have passed."""
        times = self._foreign_ms.copy()
        for record in self.unit.records():
            times[record.intersection] = max(times.get(record.intersection, 0), record.clear_ms)
        return times

    def _keep_clear(self, intersection: str, clear_ms: int) -> None:
        """Grant nothing that starts before another unit's grants have passed."""
        if self._foreign_ms.get(intersection, 0) >= clear_ms:
            return
        self._foreign_ms[intersection] = clear_ms
        wait_ms = clear_ms - self.clock.now_ms()
        # To the unit, a grant made on another basis closes the intersection until it is clear.
        record = Record(
            intersection, "", 0, "granted", "json", clear_ms, "another unit", clear_ms=clear_ms
        )
        self.outbox.put({(intersection, ""): record})
        self._busy_until_ms = max(self._busy_until_ms, clear_ms)
        if self._kept is None:
            self.hold(wait_ms)
        else:
            self._kept[intersection, ""] = record
        log(
            logging.WARNING,
            "foreign_grants",
            "another unit has granted slots here; ours will start after them",
            intersection=intersection,
            wait_ms=wait_ms,
        )

    def _committed(self, failure: Exception | None) -> None:
        if failure is not None:
            self.fail(failure)
        self._work()

    def _work(self, *, due: bool = False) -> None:
        transport = self.transport
        if not self.serving or transport is None or transport.lost.is_set() or self.held:
            return
        try:
            unit, now_ms, take = self.unit, self.clock.now_ms, self.inbox.take
            answers = unit.advance(now_ms()) if due else []
            if not self.choked:
                slice_ends = time.perf_counter() + _SLICE_S
                while (message := take()) is not None:
                    answers += unit.receive(message, now_ms())
                    if time.perf_counter() > slice_ends:
                        self._next_slice = self._next_slice or self._loop.call_soon(self._go_on)
                        break
            if answers or due:
                self._hand_over(answers)
                self._set_timer()
            self.release()
            transport.flush()
        except Exception as error:
            self.fail(error)

    def _hand_over(self, answers: list[Message]) -> None:
        changes = self.unit.take_changes()
        for record in changes.values():
            if record is not None and record.clear_ms:
                self._busy_until_ms = max(self._busy_until_ms, record.clear_ms)
                self.lease.cover(record.intersection, record.clear_ms)
        self.outbox.put(changes, answers, self.lease.covering)
        if LOGGER.isEnabledFor(logging.DEBUG):
            _log_answers(answers)

    def _go_on(self) -> None:
        self._next_slice = None
        self._work()

    def _set_timer(self) -> None:
        wake_at_ms = self.unit.wake_at_ms
        if wake_at_ms is not None and (self._timer_ms is None or wake_at_ms < self._timer_ms):
            if self._timer is not None:
                self._timer.cancel()
            self._timer_ms = wake_at_ms
            delay_s = (wake_at_ms - self.clock.now_ms()) / 1000
            self._timer = self._loop.call_later(delay_s, self._wake)

    def _wake(self) -> None:
        self._timer = self._timer_ms = None
        self._work(due=True)

    def _send(self, message: Message) -> None:
        if self.transport is not None:
            self.transport.send(message)


def _log_answers(answers: list[Message]) -> None:
    for message in answers:
        answer = decode_allocation(message.payload)
        fields = {name: value for name, value in asdict(answer).items() if value is not None}
        log(logging.DEBUG, "answer", answer.status, **fields)

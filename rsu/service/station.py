"""The unit at work: reports from the inbox, answers to the outbox, and the timers between."""

import asyncio
import contextlib
import functools
import logging
import math
import time
from collections import Counter
from collections.abc import Sequence

from msgspec.structs import replace

from rsu.errors import RunError
from rsu.mqtt.failures import NoConnection
from rsu.mqtt.transport import Transport
from rsu.protocol import Message
from rsu.protocol.times import STALE_MS
from rsu.protocol.topics import LIGHTS_KINDS
from rsu.scheduling import Policy
from rsu.service.biller import Biller
from rsu.service.chronicle import Chronicle
from rsu.service.clock import STEP_MS, Clock, Reading
from rsu.service.events import log
from rsu.service.inbox import Inbox
from rsu.service.lease import Lease, Taken
from rsu.service.outbox import Outbox
from rsu.service.planner import Planner
from rsu.service.store import Store
from rsu.settings import Settings
from rsu.unit import Record, Unit
from rsu.unit.ground import Ground, Handover
from rsu.unit.kept import Kept, clear_ms_of, ground_of, timeless

# After the clock is set, vehicles get this long to hear of it before any is answered.
SETTLE_MS = 3000
# With this many answers unsent, or unacknowledged, reports stay in the inbox. There turns are
# taken; on the way to the broker an answer could only wait behind a flooder's.
MAX_UNSENT = 10_000
MAX_UNACKNOWLEDGED = 1000

_MAX_STATUSES_BEHIND = 30_000
_SLICE_S = 0.005
_PARTING_S = 1.0
_WARN_EVERY_S = 10


class Station:
    """Each connection goes `attach`, `claim`, `resume`, and then `pause` or `leave`.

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
        self.chronicle = Chronicle()
        # By intersection: changes of what is closed that have yet to reach the disk.
        self._unstored: Counter[str] = Counter()
        self.biller: Biller | None = None
        self._lease = Lease(intersections, identity, clock)
        self._transport: Transport | None = None
        self.serving = False
        self.connections = 0
        self._online = self._rebooted = False
        self._warned: dict[str, float] = {}
        self._dropped = 0
        self._planner = Planner()
        self._elsewhere: list[Kept] = []
        self._earlier_counts: Counter[str] = Counter()
        # The records that the unit will start from, until it has started.
        self._kept: dict[tuple[str, str], Kept] | None = {}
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
        return 0 if self._transport is None else self._transport.unacknowledged

    def is_busy(self) -> bool:
        """Whether reports are waiting their turn. Any thread may ask."""
        return self._next_slice is not None

    async def take_over(self, store: Store) -> None:
        """Take the store's records. Those of intersections not served now stay until they pass."""
        records, store.records = store.records, []
        if store.reading is not None and not self.clock.resumed:
            await self._outwait(records, store.reading)
            if self.unit.settings.done_within_ms:
                records = [*map(_unheard_from, records)]
            records = self._wipe(records)
        assert self._kept is not None
        served, now_ms = set(self.unit.intersections), self.clock.now_ms()
        for record in records:
            key, clear_ms = (record.intersection, record.key), clear_ms_of(record)
            self._busy_until_ms = max(self._busy_until_ms, clear_ms)
            if record.intersection in served:
                self._kept[key] = record
                if isinstance(record, Handover) and clear_ms > now_ms:
                    self._foreign_ms[record.intersection] = clear_ms
                if clear_ms > now_ms:
                    self._lease.cover(record.intersection, clear_ms)
            elif timeless(record) or clear_ms + STALE_MS > now_ms:
                self._elsewhere.append(record)
            else:
                self.outbox.put({key: None})

    async def claim(self, *, wary: bool) -> None:
        """Win the intersections, or raise Taken. With `wary`, give a rival longer to speak up."""
        await self._lease.listen(wary=wary)
        # Once our claim has replaced another unit's, only the store tells of that unit's grants.
        await self.outbox.settle()
        self.check()
        await self._lease.bid()
        self.check()
        if self._kept is not None:
            self._start(self._kept)

    def attach(self, transport: Transport) -> None:
        """Take a connection that has yet to subscribe."""
        self._transport = transport
        self._lease.begin(transport)

    def resume(self) -> None:
        self._online, self.serving = True, not self.failure.done()
        if self._rebooted and not self.connections:
            self._hold(SETTLE_MS)
        self.connections += 1
        self._announce(layout=True)
        self._work()

    def pause(self) -> None:
        self._online = self.serving = False

    async def leave(self, transport: Transport) -> None:
        """Send what is owed, and say that the unit is gone."""
        lease, self.serving = self._lease, False
        try:
            if self.connections:
                await self.outbox.settle()
        except RunError as error:
            self.fail(error)
        if self.failure.done() and isinstance(self.failure.result(), Taken):
            lease.concede()
        elif self._online:
            with contextlib.suppress(TimeoutError, NoConnection):
                async with asyncio.timeout(_PARTING_S):
                    await transport.until(lambda: lease.confirmed >= lease.covering)
                self._release()
            clear_ms = self._foreign_ms.copy()
            for record in self.unit.records():
                clear_ms[record.intersection] = max(
                    clear_ms.get(record.intersection, 0), clear_ms_of(record)
                )
            lease.restate(clear_ms, "stopped")
            self._announce(online=False)

    def close(self) -> None:
        self._planner.close()
        self.outbox.close()

    def fail(self, error: BaseException) -> None:
        self.serving = False
        if not self.failure.done():
            self.failure.set_result(error)

    def check(self) -> None:
        if self.failure.done():
            raise self.failure.result()

    def hear(self, messages: list[Message]) -> None:
        try:
            for message in messages:
                levels = message.topic.split("/", 3)
                if levels[2] == "report":
                    self.inbox.put(message)
                elif levels[2] == "command":
                    self.inbox.put_first(message, "command")
                elif levels[2] in LIGHTS_KINDS:
                    self.inbox.put_first(message, "lights")
                elif levels[2] == "status":
                    self._lease.hear_status(levels[1], message)
                elif not self.failure.done():
                    self._keep_clear(levels[1], self._lease.hear_claim(levels[1], message))
        except Exception as error:
            self.fail(error)
        if self._next_slice is None:
            self._work()

    def beat(self, intersections: Sequence[str]) -> None:
        """Send these statuses. Then forget, plan ahead, and store what no grant waits for."""
        if intersections and self.unacknowledged < _MAX_STATUSES_BEHIND:
            self._announce(intersections)
        if self._next_slice is None:
            self._work(due=True)
            self._planner.look_ahead(self.unit, self.clock.now_ms())
        self.outbox.commit()

    def each_second(self, *, clock_may_go_back: bool) -> None:
        self._lease.remind()
        if topics := self.inbox.new_second():
            self._warn("flood", "a vehicle sends faster than the limit", topics=topics[:5])
        if (dropped := self.inbox.dropped.total()) > self._dropped:
            self._dropped = dropped
            self._warn("dropping", "reports were dropped unanswered", **+self.inbox.dropped)
        if faults := self.unit.take_faults():
            self._warn("policy_fault", f"{faults[-1]}; `serial` stood in")
        self._follow_system_clock(may_go_back=clock_may_go_back)
        if abs(step_ms := self.clock.behind_system_ms()) >= STEP_MS:
            sentence = "the system clock has stepped; the unit keeps its own time for now"
            self._warn("clock_stepped", sentence, step_ms=step_ms)

    async def _outwait(self, records: Sequence[Kept], last: Reading) -> None:
        """Nothing says how long the machine was down, so the stored times cannot be placed."""
        clear_ms = max(map(clear_ms_of, records), default=0)
        wait_ms = math.ceil(clear_ms - last.unit_ms - self.clock.least_elapsed_ms(last))
        if wait_ms > 0:
            sentence = "the machine has restarted; waiting until the stored grants have passed"
            log(logging.WARNING, "waiting_for_grants", sentence, wait_ms=wait_ms)
        self._hold(wait_ms)
        while self.held:
            await asyncio.sleep(0.05)
        self.clock.set_from_system()
        self._rebooted = True

    def _start(self, kept: dict[tuple[str, str], Kept]) -> None:
        """Build the unit from all that is known of earlier grants."""
        self._kept, now_ms = None, self.clock.now_ms()
        self.unit = self._make_unit(records=kept.values())
        if self.biller is not None:
            self.biller.follow(self.unit, same_clock=not self._rebooted)
        for (intersection, _), record in kept.items():
            # A stored grant may never have been sent, so that another unit did not know of it.
            foreign = kept.get((intersection, ""))
            if (
                isinstance(record, Record)
                and foreign
                and now_ms < record.start_ms < clear_ms_of(foreign)
            ):
                self._hold(clear_ms_of(foreign) - now_ms)
        self._follow_system_clock(may_go_back=True)
        self._take_news()

    def _wipe(self, records: Sequence[Kept]) -> list[Kept]:
        """Their times mean nothing any more. Closures and blocked ground last, and are returned."""
        lasting = [kept for kept in map(timeless, records) if kept is not None]
        self.outbox.wipe()
        self.outbox.put({(kept.intersection, kept.key): kept for kept in lasting})
        return lasting

    def _hold(self, duration_ms: float) -> None:
        self._held_until_ms = max(self._held_until_ms, self.clock.steady_ms() + duration_ms)

    def _announce(
        self, only: Sequence[str] | None = None, *, online: bool = True, layout: bool = False
    ) -> None:
        now_ms = self.clock.now_ms()
        if only is not None and self._unstored:
            only = [name for name in only if name not in self._unstored]
            if not only:
                return
        for message in self.unit.announce(now_ms, online=online, layout=layout, only=only):
            if message.topic.endswith("/status"):
                self._lease.expect_status(message.topic.split("/")[1])
            self._send(message)

    def _release(self) -> None:
        """Send the grants that have nothing more to wait for."""
        if not (self.held or self.failure.done()):
            self.outbox.release(self._lease.confirmed)

    def _follow_system_clock(self, *, may_go_back: bool) -> None:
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
            lasting = self._wipe(self.unit.records() + self._elsewhere)
            self._earlier_counts, self.unit = self.counts, self._make_unit(records=lasting)
            self._busy_until_ms, self._foreign_ms = 0, {}
            if self.biller is not None:
                self.biller.follow(self.unit, same_clock=False)
        self.outbox.commit(even_if_unchanged=True)
        self._hold(SETTLE_MS)
        self._lease.restate({}, "serving")
        sentence = f"took the system's time; answers resume in {SETTLE_MS / 1000:g} s"
        log(logging.WARNING, "clock_set", sentence, step_ms=step_ms)
        if self.serving:
            self._announce()

    def _keep_clear(self, intersection: str, clear_ms: int) -> None:
        """Grant nothing that starts before another unit's grants have passed."""
        if self._foreign_ms.get(intersection, 0) >= clear_ms:
            return
        self._foreign_ms[intersection] = clear_ms
        wait_ms = clear_ms - self.clock.now_ms()
        record = Handover(intersection, clear_ms)
        self.outbox.put({(intersection, ""): record})
        self._busy_until_ms = max(self._busy_until_ms, clear_ms)
        if self._kept is None:
            self._hold(wait_ms)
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
        transport = self._transport
        if not self.serving or transport is None or transport.lost.is_set() or self.held:
            return
        try:
            unit, now_ms, take = self.unit, self.clock.now_ms, self.inbox.take
            answers = unit.advance(now_ms()) if due else []
            if transport.unacknowledged < MAX_UNACKNOWLEDGED and self.outbox.waiting < MAX_UNSENT:
                slice_ends = time.perf_counter() + _SLICE_S
                while (message := take()) is not None:
                    answers += unit.receive(message, now_ms())
                    if time.perf_counter() > slice_ends:
                        self._next_slice = self._next_slice or self._loop.call_soon(self._go_on)
                        break
            if answers or due:
                self._hand_over(answers)
                self._set_timer()
            self._release()
            transport.flush()
        except Exception as error:
            self.fail(error)

    def _hand_over(self, answers: list[Message]) -> None:
        changes = self.unit.take_changes()
        for record in changes.values():
            if record is not None and (clear_ms := clear_ms_of(record)):
                self._busy_until_ms = max(self._busy_until_ms, clear_ms)
                self._lease.cover(record.intersection, clear_ms)
        self.outbox.put(changes, answers, self._lease.covering)
        self.chronicle.note_answers(answers)
        if news := self._take_news():
            self._unstored.update(news)
            self.outbox.once_stored(functools.partial(self._tell_news, news))

    def _take_news(self) -> list[str]:
        for name in (news := self.unit.take_news()):
            self.chronicle.note_shut(name, *self.unit.closed(name))
        return news

    def _tell_news(self, news: list[str]) -> None:
        self._unstored -= Counter(news)
        if self.serving:
            self._announce(news)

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

    def _warn(self, event: str, sentence: str, /, **fields: object) -> None:
        now_s = self._loop.time()
        if now_s >= self._warned.get(event, -math.inf) + _WARN_EVERY_S:
            self._warned[event] = now_s
            log(logging.WARNING, event, sentence, **fields)

    def _send(self, message: Message) -> None:
        if self._transport is not None:
            self._transport.send(message)


def _unheard_from(kept: Kept) -> Kept:
    """Its slot passed while the machine was down, so no `done` came."""
    if isinstance(kept, Record) and kept.status == "granted":
        return ground_of(kept, "overdue")
    if isinstance(kept, Ground) and kept.status == "revoked":
        return replace(kept, status="overdue")
    return kept

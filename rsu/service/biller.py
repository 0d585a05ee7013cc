"""A served unit's bills: worked out in a thread, from the steps that have reached the disk.

Steps are stored in the same commit as the grants that they made. A bill is stored in the same
commit as the settlement that has given it, and is kept until the broker has it. So a crash can
repeat a bill's message, but cannot lose it, change it, or bill a trip twice.
"""

import asyncio
import contextlib
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import msgspec
from msgspec import Struct

from rsu.billing import Settlement
from rsu.errors import RunError
from rsu.mqtt.failures import NoConnection
from rsu.mqtt.transport import Transport
from rsu.protocol import MAX_PAYLOAD_BYTES, Message
from rsu.scheduling import POLICIES, Policy
from rsu.service.bill_store import BillStore, Mark
from rsu.service.outbox import Outbox
from rsu.service.planner import giving_way
from rsu.service.store import Store
from rsu.settings import Settings
from rsu.unit import Unit
from rsu.unit.kept import read_kept

_EVERY_S = 1.0
# With no new bill, settlement is saved this seldom. The steps since then are still on disk.
_SAVE_EVERY_S = 60.0
_COMMITS_AT_ONCE = 200
_BILLS_AT_ONCE = 100
_PAUSE_S = 0.005
_T = TypeVar("_T")


class _Life(Struct, tag="life", array_like=True):
    """A unit starts, with these records."""

    settings: Settings
    intersections: list[str]
    records: list[Any]
    same_clock: bool


class _Step(Struct, tag="step", array_like=True, gc=False):
    """With no topic, a timer."""

    time_ms: int
    topic: str = ""
    payload: bytes = b""


_encode = msgspec.json.Encoder().encode_lines
_decode = msgspec.json.Decoder(_Life | _Step).decode_lines


class Biller:
    """`follow` each unit as it starts, and `run` while serving. It pauses while `is_busy`."""

    def __init__(
        self, policy: Policy, store: Store | None, outbox: Outbox, is_busy: Callable[[], bool]
    ) -> None:
        self.sent = 0
        self._policy, self._store, self._outbox, self._is_busy = policy, store, outbox, is_busy
        self._name = "" if store is None else store.name
        self._thread = ThreadPoolExecutor(1, "rsu-bills")
        self._closing = threading.Event()
        self._lives = 0
        self._saved_s = time.monotonic()
        self._bills = BillStore(None if store is None else store.folder)
        try:
            self._restore(*self._bills.read())
            if store is not None:
                store.keep_steps()
        except BaseException:
            self._bills.close()
            raise

    def follow(self, unit: Unit, *, same_clock: bool) -> None:
        self._lives += 1
        life = _Life(unit.settings, unit.intersections, unit.records(), same_clock)
        self._outbox.steps += _encode([life])
        unit.billed = True
        unit.taps.append(self._tap)

    async def run(self, now_ms: Callable[[], int], online: Callable[[], Transport | None]) -> None:
        while True:
            lives, began_ms = self._lives, now_ms()
            rows = await self._outbox.steps_after(self._number, _COMMITS_AT_ONCE)
            behind = len(rows) == _COMMITS_AT_ONCE
            # The time holds only if no step before it is unread, and no other clock has taken over.
            await self._aside(
                self._work, rows, None if behind or lives != self._lives else began_ms
            )
            if (transport := online()) is not None:
                await self._publish(transport)
            await asyncio.sleep(0 if behind else _EVERY_S)

    async def leave(self, transport: Transport) -> None:
        """With no state there is no next start, so open bills are cut and sent now."""
        if self._store is None and self._lives:
            await self._aside(self._work, [], None)  # After any work that is under way.
            await self._aside(self._work, await self._outbox.steps_after(self._number, 1), None)
            await self._aside(lambda: self._settlement.close(whole=False))
            await self._aside(self._work, [], None)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(2 * _EVERY_S):
                    await self._publish(transport)

    def close(self) -> None:
        self._closing.set()
        self._thread.shutdown()
        self._bills.close()

    def _restore(self, mark: Mark | None, saved: dict[str, bytes]) -> None:
        self._settings = Settings() if mark is None else mark.settings
        self._number = mark.number if mark is not None and mark.store == self._name else 0
        policy = self._policy_for(self._settings)
        self._settlement = Settlement(self._settings, [], policy=policy)
        for intersection, ledger in saved.items():
            self._settlement.restore(intersection, ledger)

    def _policy_for(self, settings: Settings) -> Policy:
        if settings.policy == self._policy.name:
            return self._policy
        if settings.policy not in POLICIES:
            raise RunError(
                f"the bills of this state were last worked out under the policy "
                f"{settings.policy[:40]!r}, whose code they need: give that policy, or use another "
                "--state"
            )
        return POLICIES[settings.policy]

    def _tap(self, now_ms: int, message: Message | None, answers: Sequence[Message]) -> None:
        if message is not None and not message.retain and len(message.payload) <= MAX_PAYLOAD_BYTES:
            self._outbox.steps += _encode([_Step(now_ms, message.topic, message.payload)])
        elif not all(answer.retain for answer in answers):
            self._outbox.steps += _encode([_Step(now_ms)])

    async def _aside(self, work: Callable[..., _T], *arguments: object) -> _T:
        return await asyncio.shield(asyncio.wrap_future(self._thread.submit(work, *arguments)))

    @giving_way()
    def _work(self, rows: list[tuple[int, bytes]], now_ms: int | None) -> None:
        settlement = self._settlement
        for number, steps in rows:
            if number <= self._number:
                continue
            for entry in _decode(steps):
                while self._is_busy() and not self._closing.wait(_PAUSE_S):
                    pass
                if self._closing.is_set():
                    return
                self._take(entry)
            self._number = number
        if now_ms is not None:
            settlement.tell_time(now_ms)
        bills = settlement.take_messages()
        if bills or (rows and time.monotonic() > self._saved_s + _SAVE_EVERY_S):
            mark = Mark(self._name, self._number, self._settings)
            self._bills.write(mark, settlement.take_saved(), bills)
            self._saved_s = time.monotonic()
            if self._store is not None:
                self._store.settled = self._number

    def _take(self, entry: _Life | _Step) -> None:
        if isinstance(entry, _Step):
            message = Message(entry.topic, entry.payload) if entry.topic else None
            self._settlement.tap(entry.time_ms, message)
            return
        self._settings, records = entry.settings, map(read_kept, entry.records)
        policy = self._policy_for(entry.settings)
        unit = Unit(entry.settings, entry.intersections, policy=policy, records=records)
        self._settlement.restart(unit, same_clock=entry.same_clock)

    async def _publish(self, transport: Transport) -> None:
        with contextlib.suppress(NoConnection):
            while bills := await self._aside(self._bills.unsent, _BILLS_AT_ONCE):
                if not transport.is_open:
                    return
                for bill in bills:
                    transport.send(bill)
                await transport.until_delivered()
                await self._aside(self._bills.forget, len(bills))
                self.sent += len(bills)

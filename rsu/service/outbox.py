"""Answers on their way out. A grant leaves once it is on disk, and a claim that covers it has come
back from the broker. All the grants made during one commit share the next."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

from rsu.protocol import Message
from rsu.service.clock import Clock, Reading
from rsu.service.store import Store
from rsu.unit.kept import Changes


class Outbox:
    """Each vehicle's answers keep their order, and only a grant makes them wait.

    `on_commit` is told of each commit, with the error if it failed. After that, nothing is stored.
    """

    def __init__(
        self,
        store: Store | None,
        clock: Clock,
        send: Callable[[Message], None],
        on_commit: Callable[[Exception | None], None],
    ) -> None:
        self.waiting = 0
        self.commits = 0
        self.commit_seconds = 0.0
        self._store, self._clock, self._send, self._on_commit = store, clock, send, on_commit
        self._changes: Changes = {}
        self._wipe = False
        # For bills: the unit's steps, which are stored with the changes that they made.
        self.steps = bytearray()
        # What waits for the next commit, and what is on disk, with the claim that it needs.
        self._next: list[Message] = []
        self._next_claim = 0
        self._stored: deque[tuple[int, list[Message]]] = deque()
        self._waiting_by_topic: dict[str, int] = {}
        self._after_next: list[Callable[[], None]] = []
        self._after_this: list[Callable[[], None]] = []
        self._idle = asyncio.Event()
        self._idle.set()
        self._failure: Exception | None = None
        self._thread = ThreadPoolExecutor(1, "rsu-store")

    def put(self, changes: Changes, messages: Iterable[Message] = (), claim: int = 0) -> None:
        """Take what the unit changed and answered. `claim` is the number of one that covers it."""
        self._changes.update(changes)
        topics = self._waiting_by_topic
        for message in messages:
            if message.held or message.topic in topics:
                topics[message.topic] = topics.get(message.topic, 0) + 1
                self._next.append(message)
                self._next_claim = claim
                self.waiting += 1
            else:
                self._send(message)
        if self._next:
            self.commit()

    def once_stored(self, call: Callable[[], None]) -> None:
        """Call this when all that was put so far is on disk."""
        self._after_next.append(call)
        self.commit()

    def release(self, confirmed_claim: int) -> None:
        """Send what is on disk and needs no later claim than this."""
        topics = self._waiting_by_topic
        while self._stored and self._stored[0][0] <= confirmed_claim:
            for message in self._stored.popleft()[1]:
                if (left := topics.pop(message.topic) - 1) > 0:
                    topics[message.topic] = left
                self.waiting -= 1
                self._send(message)

    def wipe(self) -> None:
        """Have the next commit remove all that came before."""
        self._changes, self._wipe = {}, True

    def commit(self, *, even_if_unchanged: bool = False) -> None:
        """Start a commit, unless one is under way."""
        if not self._idle.is_set() or self._failure is not None:
            return
        batch, self._next = (self._next_claim, self._next), []
        self._after_this, self._after_next = self._after_next, []
        changes, wipe, self._changes, self._wipe = self._changes, self._wipe, {}, False
        awaited = self.steps and self._after_this
        if self._store is not None and (changes or wipe or awaited or even_if_unchanged):
            self._idle.clear()
            loop, reading = asyncio.get_running_loop(), self._clock.read()
            steps, self.steps = bytes(self.steps), bytearray()
            self._thread.submit(self._write, loop, changes, wipe, steps, reading, batch)
        else:
            self._note_stored(batch)

    async def settle(self) -> None:
        """Wait until all so far is on disk. Raises what a failed commit raised."""
        await self._until_idle()
        self.commit(even_if_unchanged=True)
        await self._until_idle()
        if self._failure is not None:
            raise self._failure

    async def steps_after(self, number: int, most: int) -> list[tuple[int, bytes]]:
        """As `Store.steps_after`, once all steps so far are stored."""
        if self._store is None:
            steps, self.steps = bytes(self.steps), bytearray()
            return [(number + 1, steps)] * bool(steps)
        stored = asyncio.Event()
        self.once_stored(stored.set)
        await stored.wait()
        return await asyncio.wrap_future(self._thread.submit(self._store.steps_after, number, most))

    def close(self) -> None:
        self._store = None
        self._stored.clear()
        self._on_commit = lambda _failure: None
        self._thread.shutdown()

    def _note_stored(self, batch: tuple[int, list[Message]]) -> None:
        if batch[1]:
            self._stored.append(batch)
        while self._after_this:
            self._after_this.pop(0)()

    async def _until_idle(self) -> None:
        while not self._idle.is_set():
            await self._idle.wait()

    def _write(
        self,
        loop: asyncio.AbstractEventLoop,
        changes: Changes,
        wipe: bool,
        steps: bytes,
        reading: Reading,
        batch: tuple[int, list[Message]],
    ) -> None:
        began_s, failure = time.perf_counter(), None
        try:
            if (store := self._store) is not None:
                store.write(changes, reading, wipe=wipe, steps=steps)
        except Exception as error:
            failure = error
        loop.call_soon_threadsafe(self._written, batch, time.perf_counter() - began_s, failure)

    def _written(
        self, batch: tuple[int, list[Message]], seconds: float, failure: Exception | None
    ) -> None:
        self._idle.set()
        self._failure = failure
        if failure is None:
            self.commits += 1
            self.commit_seconds += seconds
            self._note_stored(batch)
            if self._next or self._after_next:
                self.commit()
        self._on_commit(failure)

"""Answers on their way out. A grant leaves once it is on disk; all that came during one commit
share the next."""

import asyncio
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

from rsu.protocol import Message
from rsu.service.clock import Clock, Reading
from rsu.service.store import Store
from rsu.unit.context import Changes


class Outbox:
    """Each vehicle's answers keep their order, and none waits for another vehicle's commit.

    With no store, nothing waits. `on_commit` is told of each commit, and `on_failure` of one that
    failed, after which nothing held is ever sent.
    """

    def __init__(
        self,
        store: Store | None,
        clock: Clock,
        send: Callable[[Message], None],
        on_commit: Callable[[], None],
        on_failure: Callable[[BaseException], None],
    ) -> None:
        self.commits = 0
        self.commit_seconds = 0.0
        self._store, self._clock, self._send = store, clock, send
        self._on_commit, self._on_failure = on_commit, on_failure
        self._changes: Changes = {}
        self._wipe = False
        # Those that wait for the commit under way and for the next, and how many on each topic.
        self._committing: list[Message] | None = None
        self._next: list[Message] = []
        self._topics: dict[str, int] = {}
        self._idle = asyncio.Event()
        self._failure: BaseException | None = None
        self._thread = ThreadPoolExecutor(1, "rsu-store")

    def __len__(self) -> int:
        return len(self._next) + len(self._committing or ())

    def put(self, changes: Changes, messages: Iterable[Message] = ()) -> None:
        """Take what a step of the unit changed, and what it answered."""
        if self._store is None:
            for message in messages:
                self._send(message)
            return
        self._changes.update(changes)
        topics = self._topics
        for message in messages:
            if message.held or message.topic in topics:
                topics[message.topic] = topics.get(message.topic, 0) + 1
                self._next.append(message)
            else:
                self._send(message)
        if self._next:
            self.commit()

    def wipe(self) -> None:
        """Have the next commit remove all that came before."""
        self._changes, self._wipe = {}, True

    def commit(self, *, even_if_unchanged: bool = False) -> None:
        """Start a commit, unless one is under way."""
        if self._store is None or self._committing is not None or self._failure is not None:
            return
        messages, self._next = self._next, []
        if not (self._changes or self._wipe or even_if_unchanged):
            self._release(messages)  # Repeats of grants that are on disk already.
            return
        self._committing = messages
        batch, self._changes, self._wipe = (self._changes, self._wipe), {}, False
        self._idle.clear()
        self._thread.submit(self._write, asyncio.get_running_loop(), *batch, self._clock.read())

    async def settle(self) -> None:
        """Wait until all so far is on disk and sent. Raises what a failed commit raised."""
        await self._until_idle()
        self.commit(even_if_unchanged=True)
        await self._until_idle()
        if self._failure is not None:
            raise self._failure

    def close(self) -> None:
        self._failure = self._failure or asyncio.CancelledError()
        self._thread.shutdown()

    async def _until_idle(self) -> None:
        while self._committing is not None:
            await self._idle.wait()

    def _write(
        self, loop: asyncio.AbstractEventLoop, changes: Changes, wipe: bool, reading: Reading
    ) -> None:
        assert self._store is not None
        began, failure = time.perf_counter(), None
        try:
            self._store.write(changes, reading, wipe=wipe)
        except Exception as error:
            failure = error
        loop.call_soon_threadsafe(self._written, time.perf_counter() - began, failure)

    def _written(self, seconds: float, failure: Exception | None) -> None:
        messages, self._committing = self._committing or [], None
        self._idle.set()
        if failure is not None:
            self._failure = failure
            self._on_failure(failure)
            return
        self.commits += 1
        self.commit_seconds += seconds
        self._release(messages)
        if self._next:
            self.commit()
        self._on_commit()

    def _release(self, messages: list[Message]) -> None:
        topics = self._topics
        for message in messages:
            if (left := topics.pop(message.topic) - 1) > 0:
                topics[message.topic] = left
            self._send(message)

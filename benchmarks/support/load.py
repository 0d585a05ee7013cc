"""One connection that speaks for many vehicles, quick enough not to be what is measured."""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable

from msgspec.msgpack import decode, encode

from rsu.mqtt.endpoint import Endpoint
from rsu.mqtt.transport import Transport
from rsu.protocol import Message

_PATIENCE_S = 60


class Load:
    """Each report is a new vehicle's. `waits_s` has the time to each one's first answer."""

    def __init__(self, url: str) -> None:
        self.statuses: Counter[str] = Counter()
        self.waits_s: list[float] = []
        self._sent_s: dict[str, float] = {}
        self._count = 0
        will = Message("benchmarks/gone", b"")
        self._transport = Transport(Endpoint.parse(url), "load", will, self._hear)

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator["Load"]:
        try:
            await self._transport.open(["v2i/+/allocation/+"])
            yield self
        finally:
            await self._transport.close()

    def report(self, intersection: str, fields: dict[str, object]) -> None:
        self._count += 1
        payload = encode({"seq": 1, **fields})
        self._sent_s[f"v2i/{intersection}/allocation/v{self._count}"] = time.perf_counter()
        self._transport.send(Message(f"v2i/{intersection}/report/v{self._count}", payload))

    def flush(self) -> None:
        self._transport.flush()

    async def until_unanswered(self, at_most: int) -> None:
        if len(self._sent_s) > at_most:
            await self.until(lambda: len(self._sent_s) <= at_most)

    async def until(self, condition: Callable[[], bool]) -> None:
        async with asyncio.timeout(_PATIENCE_S):
            await self._transport.until(condition)

    def _hear(self, messages: list[Message]) -> None:
        now_s = time.perf_counter()
        for message in messages:
            self.statuses[decode(message.payload)["status"]] += 1
            if (sent_s := self._sent_s.pop(message.topic, None)) is not None:
                self.waits_s.append(now_s - sent_s)

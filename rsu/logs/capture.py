"""Records a broker's traffic from outside."""

import asyncio
from collections.abc import Callable, Sequence

from rsu.logs.recorder import LogWriter
from rsu.machine import steady_clock
from rsu.mqtt.endpoint import Endpoint
from rsu.mqtt.link import Link
from rsu.progress import OnProgress, unwatched

_FLUSH_EVERY_S = 0.25


async def capture(
    endpoint: Endpoint,
    begin: Callable[[], LogWriter],
    intersections: Sequence[str] = (),
    *,
    stop: asyncio.Event,
    duration_s: float | None = None,
    count: int | None = None,
    on_progress: OnProgress = unwatched,
) -> tuple[int, int]:
    """Write each message until `stop`, the duration or the count. Returns (messages, gaps).

    `begin` is called once subscribed, so that a broker that is down costs nobody an older log.
    """
    async with Link(endpoint, [f"v2i/{name}/#" for name in intersections] or ["v2i/#"]) as link:
        with begin() as writer:
            tap = _Tap(link, writer, count)
            work = (tap.listen(), tap.keep_flushing(on_progress), stop.wait())
            tasks = [asyncio.create_task(part) for part in work]
            try:
                done, _ = await asyncio.wait(
                    tasks, timeout=duration_s, return_when=asyncio.FIRST_COMPLETED
                )
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)
            for task in done:
                task.result()
            tap.drain()
    return writer.messages, tap.gaps


class _Tap:
    """Marks a gap wherever messages may have been missed: at a reconnection or an overflow."""

    def __init__(self, link: Link, writer: LogWriter, count: int | None) -> None:
        self.gaps = 0
        self._link, self._writer, self._count = link, writer, count
        self._now_ms = steady_clock()

    async def listen(self) -> None:
        link = self._link
        connections, dropped = link.connections, link.dropped
        while self._writer.messages != self._count:
            message = await link.receive()
            if link.connections != connections:
                self._note_gap()
            self._writer.see(self._now_ms(), message)
            if link.dropped != dropped:
                self.drain()  # A full queue drops the newest, so the gap lies behind the rest.
                self._note_gap()
            connections, dropped = link.connections, link.dropped

    async def keep_flushing(self, on_progress: OnProgress) -> None:
        while True:
            await asyncio.sleep(_FLUSH_EVERY_S)
            self._writer.flush()
            on_progress(self._writer.messages)

    def drain(self) -> None:
        while self._writer.messages != self._count and (message := self._link.receive_nowait()):
            self._writer.see(self._now_ms(), message)

    def _note_gap(self) -> None:
        self.gaps += 1
        self._writer.note_gap(self._now_ms())

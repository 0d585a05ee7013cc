"""The live page, of a broker or of a log."""

import asyncio
import contextlib
import tempfile
from collections.abc import AsyncIterator
from pathlib import Path

from rsu.layout import Layout
from rsu.logs.announced import Announced, TrafficChecker
from rsu.logs.truths import Truths
from rsu.machine import system_now_ms
from rsu.mqtt.endpoint import Endpoint
from rsu.mqtt.link import Link
from rsu.progress import OnProgress, unwatched
from rsu.protocol import parse_topic
from rsu.views.board import Board
from rsu.views.frames import Frame, Query, frame_of
from rsu.views.page import Page, render
from rsu.views.playback import Playback, Recording
from rsu.views.report import open_with_layout
from rsu.views.server import listening, serving

__all__ = ["playing", "watching"]

_TOPICS = (
    *(f"v2i/+/{kind}" for kind in ("layout", "status", "hold", "held", "heads")),
    "v2i/+/detection/+",
    *(f"v2i/+/{kind}/+" for kind in ("report", "allocation", "command", "result", "bill")),
)
# In a flood, the page still gets a turn after this many messages.
_BATCH = 500


@contextlib.asynccontextmanager
async def watching(
    endpoint: Endpoint,
    *,
    host: str = "127.0.0.1",
    port: int = 0,
    layout: Layout | None = None,
    truths: Truths | None = None,
) -> AsyncIterator[str]:
    """Serve a page of all that passes on a broker, and yield its URL. Nothing is published.

    Port 0 takes a free one. `layout` is for a unit that does not announce its own. A fleet that
    keeps `truths` up to date has its liars marked.
    """
    board, announced = Board(), Announced(None if layout is None else {"layout": layout})
    checker = TrafficChecker(announced)

    def frame(query: Query) -> Frame:
        return frame_of(
            board,
            system_now_ms(),
            query,
            checker,
            announced.settings,
            link.connected,
            truths=truths,
        )

    with listening(host, port) as listener:
        async with Link(endpoint, _TOPICS) as link:
            listen = asyncio.create_task(_listen(link, board, checker))
            try:
                async with serving(listener, host, _page(str(endpoint)), frame) as url:
                    yield url
            finally:
                listen.cancel()
                with contextlib.suppress(asyncio.CancelledError):
                    await listen


@contextlib.asynccontextmanager
async def playing(
    log: Path,
    *,
    host: str = "127.0.0.1",
    port: int = 0,
    layout: Layout | None = None,
    on_progress: OnProgress | None = None,
    settle: bool = False,
) -> AsyncIterator[str]:
    """Serve a page that plays a log, and yield its URL. Entering blocks while the log is read,
    and `on_progress` then counts up to its size in bytes. `settle` adds the log's bills."""
    opened = open_with_layout(log, layout)
    with listening(host, port) as listener, tempfile.TemporaryFile() as spool:
        playback = Playback(opened, spool, on_progress or unwatched, settle=settle)
        page = _page(log.name, playback.recording, *playback.notes)
        async with serving(listener, host, page, playback.frame) as url:
            yield url


def _page(source: str, recording: Recording | None = None, *notes: str) -> Page:
    scripts = ["base", "lights", "timeline", "roads", "junction", "player", "panels", "watch"]
    values = {"source": source, "recording": recording, "notes": notes}
    return render("watch", scripts, values, connects=True)


async def _listen(link: Link, board: Board, checker: TrafficChecker) -> None:
    breaks, taken = link.connections + link.dropped, 0
    async for message in link:
        if breaks != (breaks := link.connections + link.dropped):
            checker.interrupt()
        now_ms, topic = system_now_ms(), parse_topic(message.topic)
        board.see(now_ms, message)
        if topic is not None and topic.intersection in board.places:
            checker.see(now_ms, message)
        if (taken := taken + 1) % _BATCH == 0:
            await asyncio.sleep(0)

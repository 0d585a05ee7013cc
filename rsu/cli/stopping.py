"""How a command that runs until it is told to stop hears of that."""

import asyncio
import contextlib
import signal
from collections.abc import Iterator


def stop_on_signal() -> asyncio.Event:
    """An event that Ctrl-C, SIGTERM or a hang-up sets. Call it inside the event loop."""
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        # Under nohup, a hang-up stays ignored.
        if number is None or (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
            continue
        try:
            loop.add_signal_handler(number, stop.set)
        except NotImplementedError:  # The loops of Windows have no such handlers.
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
    return stop


@contextlib.contextmanager
def until_signalled() -> Iterator[None]:
    """Ctrl-C or SIGTERM ends the block, inside an event loop or not."""
    # A script's background job starts with SIGINT ignored, and SIGTERM must still stop it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    with contextlib.suppress(KeyboardInterrupt):
        yield

"""How a command that runs until it is told to stop hears of that."""

import asyncio
import signal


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

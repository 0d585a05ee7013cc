"""A script that runs a broker for just as long as its own standard input stays open.

    python keeper.py SCRATCH_FOLDER COMMAND...

The input is a pipe from the parent, which closes however the parent ends. The kernel's own
parent-death signal would not do: it is for Linux alone, and Mosquitto loses it on giving up root.
"""

import os
import queue
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Callable

_PATIENCE_S = 5


def main() -> None:
    scratch, *command = sys.argv[1:]
    # Unlike an Event, this is safe to use from a signal handler.
    over: queue.SimpleQueue[None] = queue.SimpleQueue()

    def watch(wait: Callable[[], object]) -> None:
        wait()
        over.put(None)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: over.put(None))
    try:
        broker = subprocess.Popen(command, stdin=subprocess.DEVNULL)
        if hasattr(signal, "SIGHUP"):
            signal.signal(signal.SIGHUP, lambda *_: broker.send_signal(signal.SIGHUP))
        for wait in (lambda: os.read(0, 1), broker.wait):
            threading.Thread(target=watch, args=(wait,), daemon=True).start()
        over.get()
        broker.terminate()
        try:
            broker.wait(_PATIENCE_S)
        except subprocess.TimeoutExpired:
            broker.kill()
            broker.wait()
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    main()

"""Rounds that are about to close, planned in a thread while the loop goes on answering."""

import sys
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

from rsu.unit import Unit
from rsu.unit.forecast import Forecast

# A little over two beats of the server, so that a round which changes gets a second chance.
_AHEAD_MS = 110
# How long the loop waits for the interpreter while a thread plans. Python's default is 5 ms.
_SWITCH_S = 0.0001

# The interval is the whole process's, so the last thread to finish puts it back.
_lock, _working, _usual_s = threading.Lock(), 0, 0.0


class Planner:
    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "rsu-planner")
        self._job: Future[None] | None = None

    def look_ahead(self, unit: Unit, now_ms: int) -> None:
        if (self._job is None or self._job.done()) and (due := unit.forecasts(now_ms + _AHEAD_MS)):
            self._job = self._thread.submit(_work, due)

    def close(self) -> None:
        self._thread.shutdown()


@contextmanager
def giving_way() -> Iterator[None]:
    """For long work in a thread, so that the loop need not wait its turn for long."""
    global _working, _usual_s
    with _lock:
        if not _working:
            _usual_s = sys.getswitchinterval()
            sys.setswitchinterval(_SWITCH_S)
        _working += 1
    try:
        yield
    finally:
        with _lock:
            _working -= 1
            if not _working:
                sys.setswitchinterval(_usual_s)


@giving_way()
def _work(forecasts: Iterable[Forecast]) -> None:
    for forecast in forecasts:
        forecast.work()

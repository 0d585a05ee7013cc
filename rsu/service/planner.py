"""Rounds that are about to close, planned in a thread while the loop goes on answering."""

import sys
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor

from rsu.unit import Unit
from rsu.unit.forecast import Forecast

# A little over two beats of the server, so that a round which changes gets a second chance.
_AHEAD_MS = 110
# How long the loop waits for the interpreter while a thread plans. Python's default is 5 ms.
_SWITCH_S = 0.0001


class Planner:
    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "rsu-planner")
        self._job: Future[None] | None = None

    def look_ahead(self, unit: Unit, now_ms: int) -> None:
        if (self._job is None or self._job.done()) and (due := unit.forecasts(now_ms + _AHEAD_MS)):
            self._job = self._thread.submit(_work, due)

    def close(self) -> None:
        self._thread.shutdown()


def _work(forecasts: Iterable[Forecast]) -> None:
    usual_s = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_S)
    try:
        for forecast in forecasts:
            forecast.work()
    finally:
        sys.setswitchinterval(usual_s)

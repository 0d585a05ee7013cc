"""When each of many things is next due."""

import heapq
from collections.abc import Iterator
from typing import Any, Generic, TypeVar

_Key = TypeVar("_Key", bound=int | str | tuple[Any, ...])


class Timers(Generic[_Key]):
    """One time for each key in `due`. Keys that are due together come in their own order."""

    def __init__(self) -> None:
        self.due: dict[_Key, int] = {}
        # Each key has an entry here that is no later than its time. So putting one off is free.
        self._heap: list[tuple[int, _Key]] = []

    def set(self, key: _Key, due_ms: int | None) -> None:
        """Replace the key's time. None takes it away."""
        if due_ms is None:
            self.due.pop(key, None)
            return
        before_ms, self.due[key] = self.due.get(key), due_ms
        if len(self._heap) > 2 * len(self.due) + 64:
            self._heap[:] = sorted((time_ms, each) for each, time_ms in self.due.items())
        elif before_ms is None or due_ms < before_ms:
            heapq.heappush(self._heap, (due_ms, key))

    @property
    def next_ms(self) -> int | None:
        heap = self._heap
        while heap:
            time_ms, key = heap[0]
            if (due_ms := self.due.get(key)) == time_ms:
                return time_ms
            if due_ms is None or due_ms < time_ms:
                heapq.heappop(heap)
            else:
                heapq.heapreplace(heap, (due_ms, key))
        return None

    def take(self, now_ms: float) -> Iterator[tuple[int, _Key]]:
        """Take away all that is due by now, soonest first, with what is set meanwhile."""
        heap = self._heap
        while heap and heap[0][0] <= now_ms and (ms := self.next_ms) is not None and ms <= now_ms:
            del self.due[heap[0][1]]
            yield heapq.heappop(heap)


def soonest(*times_ms: int | None) -> int | None:
    first_ms = None
    for time_ms in times_ms:
        if time_ms is not None and (first_ms is None or time_ms < first_ms):
            first_ms = time_ms
    return first_ms

"""What a fleet knows of its vehicles, and their messages do not show."""

import bisect

from rsu.trips import BY_LAMP, UNKNOWN_STRATEGY, Outcome

MAX_TRUTHS = 200_000
# The fleet's clock and the unit's may differ by this much.
_SKEW_MS = 250


class Truths:
    """Each trip's outcome, with its true times. Past `MAX_TRUTHS`, the oldest names are dropped."""

    def __init__(self) -> None:
        self._noted: dict[tuple[str, str], list[tuple[int, Outcome]]] = {}
        self._coming: dict[tuple[str, str], str] = {}
        self._by_lamp: dict[str, list[Outcome]] = {}
        self._count = 0

    def __bool__(self) -> bool:
        return bool(self._noted or self._coming)

    def expect(self, intersection: str, vehicle: str, strategy: str) -> None:
        """A trip is about to begin."""
        self._coming[intersection, vehicle] = strategy

    def note(self, now_ms: int, outcome: Outcome) -> None:
        if outcome.strategy == UNKNOWN_STRATEGY:
            return
        key = outcome.intersection, outcome.trip.vehicle
        self._coming.pop(key, None)
        if outcome.reason == BY_LAMP:
            crossed = self._by_lamp.setdefault(outcome.intersection, [])
            bisect.insort(crossed, outcome, key=_start_ms)
            del crossed[:-MAX_TRUTHS]
        bisect.insort(self._noted.setdefault(key, []), (now_ms, outcome), key=lambda it: it[0])
        self._count += 1
        if self._count > MAX_TRUTHS:
            self._count -= len(self._noted.pop(next(iter(self._noted))))

    def of(self, intersection: str, vehicle: str, asked_ms: int) -> Outcome | None:
        """How the trip ended in which this vehicle reported at that time, if it has."""
        noted = self._noted.get((intersection, vehicle), [])
        index = bisect.bisect_left(noted, asked_ms - _SKEW_MS, key=lambda it: it[0])
        return noted[index][1] if index < len(noted) else None

    def knows_lamps(self, intersection: str) -> bool:
        return intersection in self._by_lamp

    def by_lamp(self, intersection: str, from_ms: int, to_ms: int) -> list[Outcome]:
        """Those with no slot who crossed the line from one time up to the other, in order."""
        crossed = self._by_lamp.get(intersection, [])
        first, last = (bisect.bisect_left(crossed, ms, key=_start_ms) for ms in (from_ms, to_ms))
        return crossed[first:last]

    def strategy(self, intersection: str, vehicle: str, asked_ms: int) -> str | None:
        outcome = self.of(intersection, vehicle, asked_ms)
        return self._coming.get((intersection, vehicle)) if outcome is None else outcome.strategy


def _start_ms(outcome: Outcome) -> int:
    return outcome.start_ms or 0

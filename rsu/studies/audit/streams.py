"""The same traffic run again with one vehicle lying, through the real unit.

A round's guarantee says nothing of which round a vehicle is in, so the liar also tries to steer
that. Each run starts from the honest run's records just before the liar could speak, as a unit
does after a restart, and ends with the liar's answer. So a long stream costs no more for each lie.
"""

import heapq
import math
import random
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from msgspec import Struct

from rsu.errors import RunError
from rsu.progress import OnProgress, unwatched
from rsu.protocol import Message, allocation_topic
from rsu.protocol.booking import Booking
from rsu.protocol.times import on_grid
from rsu.scheduling import Policy
from rsu.settings import Settings
from rsu.trips import Trip
from rsu.unit import Record, Unit

# The name that `simulate` uses, so that one seed gives the same coins in both.
_INTERSECTION = "sim"
_RETIMING_MS = 5000
_LEAST_GAIN_S2 = 1e-5  # Payments are rounded to a millionth.


class Tactic(NamedTuple):
    """How one report departs from the truth.

    `earliest` is what it claims: its "true" one, its claimed "desired" time, or "now".
    """

    kind: str
    shift_ms: int = 0
    earliest: str = "true"
    decide_now: bool = False
    delay_ms: int = 0

    def __str__(self) -> str:
        def moved(ms: int) -> str:
            return f"{abs(ms) / 1000:g} s {'later' if ms > 0 else 'sooner'}"

        parts = {
            f"claims to want {moved(self.shift_ms)}": self.shift_ms,
            "claims that it cannot come early": self.earliest == "desired",
            "claims that it could come at once": self.earliest == "now",
            "sends `decide_by` now": self.decide_now,
            f"reports {moved(self.delay_ms)}": self.delay_ms,
        }
        return " and ".join(text for text, holds in parts.items() if holds)


class StreamExample(Struct, frozen=True):
    vehicle: str
    earliest_s: float
    desired_s: float
    tactic: str
    honest_start_s: float
    honest_payment: float
    lying_start_s: float
    lying_payment: float
    gain_s2: float


class Gains(Struct, frozen=True):
    """What one kind of tactic is worth, in cost plus payment.

    With hindsight each vehicle plays its best tactic of the kind, or the truth. `habit` is the one
    tactic that does best when every liar plays it blindly, of those that never end with a slot out
    of reach; its gain can be negative.
    """

    lie_pays: int
    hindsight_gain_s2: float
    largest_gain_s2: float
    habit: str | None
    habit_gain_s2: float | None
    example: StreamExample | None


class StreamAudit(Struct, frozen=True):
    """`searched` of the `vehicles` lied in turn. `honest_s2` is their mean cost plus payment."""

    vehicles: int
    searched: int
    honest_s2: float
    kinds: dict[str, Gains]


class _End(NamedTuple):
    burden_s2: float
    start_ms: int = 0
    payment: float = 0.0


_Event = tuple[int, int, Message]
"""When a report is sent, its vehicle's place in the stream, and the report."""


def tactics_for(settings: Settings) -> list[Tactic]:
    crossing = settings.crossing_ms // settings.tick_ms
    steps = {1, 2, *(crossing * quarters // 4 for quarters in (1, 2, 3, 4))} - {0}
    shifts = [0, *(sign * step * settings.tick_ms for step in sorted(steps) for sign in (-1, 1))]
    times = [Tactic("times", shift, claim) for shift in shifts for claim in ("true", "desired")]
    return [
        *times[1:],
        Tactic("early close", earliest="now"),
        Tactic("early close", decide_now=True),
        Tactic("timing", delay_ms=-_RETIMING_MS),
        Tactic("timing", delay_ms=_RETIMING_MS),
    ]


def audit_stream(
    policy: Policy,
    settings: Settings,
    trips: Sequence[Trip],
    *,
    liars: int,
    ahead_ms: int,
    on_progress: OnProgress = unwatched,
) -> StreamAudit:
    """`trips` are in order of desired time. All but the liar are honest, and report once."""
    stream, tactics = _Stream(policy, settings, trips, ahead_ms), tactics_for(settings)
    chosen = random.Random(f"liars/{settings.seed}").sample(
        range(len(trips)), min(liars, len(trips))
    )
    turns: list[tuple[Trip, _End, dict[Tactic, _End]]] = []
    for done, (liar, records, sent) in enumerate(stream.moments(sorted(chosen)), 1):
        honest = stream.rerun(liar, Tactic("truth"), records, sent)
        if honest.burden_s2 < math.inf:
            ends = {tactic: stream.rerun(liar, tactic, records, sent) for tactic in tactics}
            turns.append((trips[liar], honest, ends))
        on_progress(done)
    kinds = dict.fromkeys(tactic.kind for tactic in tactics) if turns else {}
    return StreamAudit(
        len(trips),
        len(turns),
        round(sum(honest.burden_s2 for _, honest, _ in turns) / max(1, len(turns)), 6),
        {kind: _gains(turns, [t for t in tactics if t.kind == kind]) for kind in kinds},
    )


def _gains(turns: list[tuple[Trip, _End, dict[Tactic, _End]]], tactics: list[Tactic]) -> Gains:
    paying = []
    for trip, honest, ends in turns:
        best = min(tactics, key=lambda tactic: ends[tactic].burden_s2)
        if (gain := honest.burden_s2 - ends[best].burden_s2) > _LEAST_GAIN_S2:
            paying.append(
                StreamExample(
                    trip.vehicle,
                    trip.earliest_ms / 1000,
                    trip.desired_ms / 1000,
                    str(best),
                    honest.start_ms / 1000,
                    honest.payment,
                    ends[best].start_ms / 1000,
                    ends[best].payment,
                    round(gain, 6),
                )
            )
    example = max(paying, key=lambda found: found.gain_s2, default=None)
    habits = {
        tactic: sum(honest.burden_s2 - ends[tactic].burden_s2 for _, honest, ends in turns)
        for tactic in tactics
    }
    habit = max(tactics, key=habits.__getitem__)
    safe = habits[habit] > -math.inf
    return Gains(
        len(paying),
        round(sum(found.gain_s2 for found in paying) / len(turns), 6),
        0.0 if example is None else example.gain_s2,
        str(habit) if safe else None,
        round(habits[habit] / len(turns), 6) + 0.0 if safe else None,
        example,
    )


def _vehicles(unit: Unit) -> list[Record]:
    """All that it keeps, since these vehicles give up no slot."""
    return [kept for kept in unit.records() if isinstance(kept, Record)]


class _Stream:
    def __init__(
        self, policy: Policy, settings: Settings, trips: Sequence[Trip], ahead_ms: int
    ) -> None:
        self._policy, self._settings, self._trips = policy, settings, trips
        self._ahead_ms = ahead_ms
        self._events = [self._report(index, Tactic("truth"))[1] for index in range(len(trips))]

    def moments(self, liars: Iterable[int]) -> Iterator[tuple[int, list[Record], int]]:
        """For each liar, the records before it could speak, and how many reports made them."""
        unit, sent, newest = self._unit(()), 0, list[Record]()
        for liar in liars:
            while self._events[sent][0] < self._events[liar][0] - _RETIMING_MS:
                for _ in self._play(unit, [self._events[sent]], finish=False):
                    pass
                sent += 1
                # The next coin follows from the newest arrival, even once that is forgotten.
                newest = [max(_vehicles(unit) + newest, key=lambda record: record.arrival)]
            records = _vehicles(unit)
            known = {record.vehicle for record in records}
            yield liar, records + [r for r in newest if r.vehicle not in known], sent

    def rerun(self, liar: int, tactic: Tactic, records: list[Record], sent: int) -> _End:
        booking, event = self._report(liar, tactic)
        others = (self._events[i] for i in range(sent, len(self._events)) if i != liar)
        topic = allocation_topic(_INTERSECTION, str(liar))
        for now_ms, answer in self._play(self._unit(records), heapq.merge(others, [event])):
            if (
                answer.topic == topic
                and booking.receive(answer.payload, now_ms)
                and booking.settled
            ):
                break
        earliest_ms, desired_ms = self._true_times(liar)
        grant = booking.grant
        if grant is None or grant.start is None or grant.start < earliest_ms:
            return _End(math.inf)
        payment = grant.payment or 0.0
        return _End(((grant.start - desired_ms) / 1000) ** 2 + payment, grant.start, payment)

    def _unit(self, records: Iterable[Record]) -> Unit:
        return Unit(self._settings, [_INTERSECTION], policy=self._policy, records=records)

    def _play(
        self, unit: Unit, events: Iterable[_Event], *, finish: bool = True
    ) -> Iterator[tuple[int, Message]]:
        def told(now_ms: int, answers: list[Message]) -> list[tuple[int, Message]]:
            if faults := unit.take_faults():
                raise RunError(f"at {now_ms / 1000:g} s of the stream, {faults[0]}")
            return [(now_ms, answer) for answer in answers]

        def until(end_ms: float) -> Iterator[tuple[int, Message]]:
            while (wake_ms := unit.wake_at_ms) is not None and wake_ms <= end_ms:
                yield from told(wake_ms, unit.advance(wake_ms))

        for now_ms, _, report in events:
            yield from until(now_ms)
            yield from told(now_ms, unit.receive(report, now_ms))
        if finish:
            yield from until(math.inf)

    def _true_times(self, index: int) -> tuple[int, int]:
        """On the grid, so that rounding is not taken for a gain."""
        trip, tick_ms = self._trips[index], self._settings.tick_ms
        earliest, desired = on_grid(trip.earliest_ms, trip.desired_ms, tick_ms)
        return earliest * tick_ms, desired * tick_ms

    def _report(self, index: int, tactic: Tactic) -> tuple[Booking, _Event]:
        trip, (earliest_ms, desired_ms) = self._trips[index], self._true_times(index)
        now_ms = trip.desired_ms - self._ahead_ms + tactic.delay_ms
        desired_ms += tactic.shift_ms
        earliest_ms = {"true": earliest_ms, "desired": desired_ms, "now": now_ms}[tactic.earliest]
        booking = Booking(_INTERSECTION, str(index))
        report = booking.report(
            now_ms,
            desired_ms,
            earliest_ms=min(earliest_ms, desired_ms),
            movement=trip.movement,
            length_m=trip.length_m,
            speed_mps=trip.speed_mps,
            decide_by_ms=now_ms if tactic.decide_now else None,
        )
        return booking, (now_ms, index, report)

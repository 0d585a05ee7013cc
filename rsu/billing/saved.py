"""A ledger as bytes, so that its open bills outlive the process. Fields only grow."""

from collections.abc import Callable, Iterable
from typing import Any

import msgspec
from msgspec import Struct

from rsu.billing.absence import Absence
from rsu.billing.journeys import Journey, Taken
from rsu.billing.ledger import Ledger
from rsu.unit import Kept, Unit
from rsu.unit.kept import read_kept

MakeUnit = Callable[[Iterable[Kept]], Unit]


class _Absence(Struct):
    """`kept` has, by key, only what differs from the real run. None is for what it lacks."""

    trip: int
    horizon_ms: int
    arrivals: int
    kept: dict[str, Any]
    slots: dict[int, Taken | None]
    unlike: dict[str, int]
    reactions: dict[str, int]


class _Ledger(Struct):
    kept: list[Any]
    arrivals: int
    journeys: list[Journey]
    named: list[int]
    unbilled: list[int]
    open: list[_Absence]
    sums: dict[str, Any]


_SUMS = ("trips", "count", "billed", "paid", "overloaded_until_ms", "now_ms")


def save(ledger: Ledger) -> bytes:
    real = {kept.key: kept for kept in ledger.unit.records()}
    journeys = {j.number: j for j in (*ledger.journeys.values(), *ledger.unbilled.values())}
    absences = []
    for number, absence in ledger.open.items():
        journeys |= {other: journey for other, (journey, _) in absence.slots.items()}
        own = {kept.key: kept for kept in absence.unit.records()}
        differing = {k: own.get(k) for k in real | own if own.get(k) is not real.get(k)}
        slots = {other: taken for other, (_, taken) in absence.slots.items()}
        timers = absence.unlike, absence.reactions.due
        absences.append(
            _Absence(number, absence.horizon_ms, absence.book.arrivals, differing, slots, *timers)
        )
    return msgspec.msgpack.encode(
        _Ledger(
            list(real.values()),
            ledger.book.arrivals,
            list(journeys.values()),
            [journey.number for journey in ledger.journeys.values()],
            list(ledger.unbilled),
            absences,
            {name: getattr(ledger, name) for name in _SUMS},
        )
    )


def load(name: str, data: bytes, make_unit: MakeUnit) -> Ledger:
    saved = msgspec.msgpack.decode(data, type=_Ledger)
    real = {kept.key: kept for kept in map(read_kept, saved.kept)}
    ledger = Ledger(name, make_unit(real.values()))
    ledger.book.arrivals = saved.arrivals
    for field in _SUMS:
        setattr(ledger, field, saved.sums[field])
    journeys = {journey.number: journey for journey in saved.journeys}
    ledger.journeys = {journeys[number].vehicle: journeys[number] for number in saved.named}
    for number in saved.unbilled:
        ledger.owe(journeys[number])
    for each in saved.open:
        own = real | {key: fields and read_kept(fields) for key, fields in each.kept.items()}
        unit = make_unit(filter(None, own.values()))
        absence = Absence(journeys[each.trip], unit, ledger.book, ledger.journeys)
        absence.book.arrivals, absence.horizon_ms = each.arrivals, each.horizon_ms
        absence.slots = {number: (journeys[number], slot) for number, slot in each.slots.items()}
        absence.unlike = each.unlike
        for vehicle, due_ms in each.reactions.items():
            absence.reactions.set(vehicle, due_ms)
        ledger.open[each.trip] = absence
    return ledger

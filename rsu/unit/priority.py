"""Emergency vehicles, which go first with those ahead of them in their lane: their convoy.

The convoy is planned as if every grant that can still be revoked had been. Those in its way are
then revoked. Their ground is free only once their holders have answered, so the convoy waits for
that, up to its deadline, and no round closes meanwhile.
"""

from collections.abc import Sequence

from msgspec.structs import replace

from rsu.protocol import Message
from rsu.protocol.messages import MAY_BEGIN_MS
from rsu.scheduling import Request, Table
from rsu.scheduling.rounds import MAX_ROUND
from rsu.unit.book import TIMER_ALLOWANCE_MS, Book
from rsu.unit.ground import Ground
from rsu.unit.recalls import Recalls
from rsu.unit.record import Record

_CAUSE = "an emergency vehicle needs this slot"


def serve_emergencies(book: Book, recalls: Recalls, now_ms: int) -> list[Message]:
    """Grant each convoy that has its ground, or can wait no longer, in order of arrival."""
    answers = []
    while book.urgent:
        last = min((book.records[name] for name in book.urgent), key=lambda r: r.arrival)
        settings, floor = book.context.settings, book.floor(now_ms)
        revocable = _revocable(book, now_ms)
        convoy = _convoy(book, last, revocable, now_ms)
        ideal = _ideal_starts(book, convoy, revocable, now_ms)
        in_time_ms = ideal[-1] * settings.tick_ms - settings.lead_ms - TIMER_ALLOWANCE_MS
        due_ms = min(book.waiting[last.vehicle], max(in_time_ms, last.paused_ms))
        can_wait = now_ms < due_ms and len(book.waiting) < MAX_ROUND
        if can_wait and (in_the_way := _in_the_way(book, convoy, ideal, revocable)):
            answers += [recalls.revoke(ground, _CAUSE, now_ms) for ground in in_the_way]
            answers += recalls.enforce(now_ms)
            continue
        present = [record for record in convoy if record.status == "pending"]
        starts = convoy_starts([book.request(r, floor) for r in present], book.occupancy.table)
        awaited = starts[-1] > ideal[-1] or any(r.status == "rejected" for r in convoy)
        if can_wait and awaited:
            book.keep(replace(last, decide_at_ms=due_ms))
            return answers + _pause(book, due_ms, now_ms)
        for record, start in zip(present, starts, strict=True):
            answers.append(book.grant(record, start, record.payment, now_ms))
    return answers


def _revocable(book: Book, now_ms: int) -> dict[int, Ground]:
    """By arrival: the grants whose holders have time to stop, and are in no other convoy."""
    booked, context = book.occupancy.booked, book.context
    records = [book.records[ground.vehicle] for ground in booked.values()]
    last_in = {book.lane_of(r): r.arrival for r in sorted(records, key=_arrival) if r.emergency}
    last_in.pop(None, None)
    return {
        r.arrival: booked[r.arrival]
        for r in records
        if r.start_ms >= now_ms + max(context.settings.stop_ms, MAY_BEGIN_MS + 1)
        and r.basis == context.basis
        and not (r.emergency or r.arrival < last_in.get(book.lane_of(r), 0))
    }


def _convoy(book: Book, last: Record, revocable: dict[int, Ground], now_ms: int) -> list[Record]:
    if (lane := book.lane_of(last)) is None:
        return [last]
    movable = [book.records[ground.vehicle] for ground in revocable.values()] + book.in_line()
    movable += [r for r in book.parked.get(lane, {}).values() if r.place_ms > now_ms]
    ahead = (r for r in movable if book.lane_of(r) == lane and r.arrival <= last.arrival)
    return sorted(ahead, key=_arrival)


def _ideal_starts(
    book: Book, convoy: Sequence[Record], revocable: dict[int, Ground], now_ms: int
) -> list[int]:
    occupancy, floor = book.occupancy, book.floor(now_ms)
    table = occupancy.table.copy()
    revoked = [
        ground
        for ground in occupancy.loose.values()
        if ground.status == "revoked"
        and ground.basis == book.context.basis
        and now_ms < ground.start_ms - MAY_BEGIN_MS
    ]
    for ground in (*revocable.values(), *revoked):
        table.remove(occupancy.slot_of(ground))
    # One that holds a grant would rather keep it.
    wishes = [replace(r, desired_ms=r.start_ms) if r.status == "granted" else r for r in convoy]
    return convoy_starts([book.request(record, floor) for record in wishes], table)


def _in_the_way(
    book: Book, convoy: Sequence[Record], starts: Sequence[int], revocable: dict[int, Ground]
) -> list[Ground]:
    claimed, tick_ms = Table(book.context.separation), book.context.settings.tick_ms
    own = {record.arrival: start for record, start in zip(convoy, starts, strict=True)}
    for record in convoy:
        claimed.add(record.body, own[record.arrival])
    return [
        ground
        for arrival, ground in sorted(revocable.items())
        if (start := ground.start_ms // tick_ms)
        != (own[arrival] if arrival in own else claimed.first_free(ground.body, start))
    ]


def _pause(book: Book, until_ms: int, now_ms: int) -> list[Message]:
    """Put off the rounds that would close sooner, and tell their vehicles."""
    answers = []
    for record in book.in_line():
        if book.waiting[record.vehicle] < until_ms:
            paused = replace(
                record, paused_ms=until_ms, decide_at_ms=max(until_ms, record.decide_at_ms)
            )
            book.keep(paused)
            answers.append(paused.answer(None, now_ms))
    return answers


def _arrival(record: Record) -> int:
    return record.arrival


def convoy_starts(convoy: Sequence[Request], table: Table) -> list[int]:
    """The last of `convoy` gets the free start nearest its wish, at any cost to the others.

    Those ahead of it each get the nearest to their own that leaves it so.
    """
    ticks = table.separation.ticks
    soonest: list[int] = []
    for request in convoy:
        floor = _behind(
            convoy, soonest, table, max(request.earliest, table.lane_floor(request.body))
        )
        soonest.append(table.first_free(request.body, floor))
    starts = soonest.copy()
    for index in reversed(range(len(convoy))):
        _, desired, body, _ = convoy[index]
        followers = zip(convoy[index + 1 :], starts[index + 1 :], strict=True)
        latest = min((start - ticks(body, r.body) for r, start in followers), default=desired)
        found = table.last_free(body, max(soonest[index], min(desired, latest)), soonest[index])
        starts[index] = soonest[index] if found is None else found
    return starts


def _behind(convoy: Sequence[Request], starts: Sequence[int], table: Table, floor: int) -> int:
    body, ticks = convoy[len(starts)].body, table.separation.ticks
    ahead = zip(convoy, starts, strict=False)
    return max([floor, *(start + ticks(request.body, body) for request, start in ahead)])

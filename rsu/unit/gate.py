"""In place of rounds, for a policy that rolls: one plan for all that wait, and a gate.

The plan is made again whenever who waits, or what is free, has changed. A vehicle is granted when
its planned start is `gate_ms` away. So when it reported gives it no claim.
"""

from msgspec.structs import replace

from rsu.protocol import Message
from rsu.protocol.times import STALE_MS
from rsu.scheduling import Plan
from rsu.scheduling.rounds import MAX_ROUND, fault_in
from rsu.unit.book import Book
from rsu.unit.recalls import Recalls


def roll(book: Book, recalls: Recalls, now_ms: int, *, afresh: bool) -> list[Message]:
    """Grant those at the gate, and tell those whose `decide_at` has come of their next.

    The plan stands in the records. Unless it is made `afresh`, it is kept while it is safe.
    """
    records, floor, table = book.in_line(), book.floor(now_ms), book.occupancy.table
    if not records:
        return []
    tick_ms, requests = book.context.settings.tick_ms, [book.request(r, floor) for r in records]
    plan = Plan([r.expected_ms // tick_ms for r in records if r.expected_ms is not None])
    if afresh or fault_in(plan, requests, table):
        plan = book.context.plan(requests, table, None)
    gates_ms = [
        book.unless_paused(record, book.gate_at_ms(record, start * tick_ms))
        for record, start in zip(records, plan.starts, strict=True)
    ]
    due = {index for index, gate_ms in enumerate(gates_ms) if gate_ms <= now_ms}
    if not due and len(records) >= MAX_ROUND:
        due = {min(range(len(records)), key=plan.starts.__getitem__)}
    last_in = {book.lane_of(records[index]): index for index in sorted(due)}
    last_in.pop(None, None)
    answers = []
    for index, (record, start) in enumerate(zip(records, plan.starts, strict=True)):
        if index in due or index < last_in.get(book.lane_of(record), 0):
            answers.append(recalls.grant(record, start, record.payment, now_ms))
            continue
        told = record.expected_ms is not None and record.decide_at_ms > now_ms
        if not told or record.expected_ms != start * tick_ms:
            planned = replace(
                record,
                expected_ms=start * tick_ms,
                decide_at_ms=record.decide_at_ms if told else gates_ms[index],
                forget_ms=max(record.forget_ms, start * tick_ms + STALE_MS),
            )
            book.keep(planned)
            answers += [] if told else [planned.answer(None, now_ms)]
    return answers

"""What the controller of the lights asks of one intersection: holds, and their ends.

Each answer is the whole state, so the controller makes up for any loss by asking again.
"""

from collections import Counter, defaultdict

from msgspec.structs import replace

from rsu.protocol import Message, PayloadError, encode, encoding_of
from rsu.protocol.codec import decode_hold
from rsu.protocol.lights import Cut, Held, Hold, Holding, Queue, Wish
from rsu.protocol.messages import VERSION
from rsu.protocol.topics import held_topic
from rsu.unit.book import Book
from rsu.unit.ground import HeldSlot, Lights
from rsu.unit.operations import REMEMBERED_MS
from rsu.unit.recalls import Recalls, is_to_come

MAX_HOLDS_A_HEAD = 4
# So that an answer stays within the size of a payload.
_MAX_LISTED_SLOTS = 24


def serve_lights(book: Book, recalls: Recalls, payload: bytes, now_ms: int) -> list[Message]:
    """The controller's answer comes last, after what vehicles are told."""
    holds, answers, refused = book.occupancy.holds, list[Message](), dict[str, str]()
    probe = error = None
    try:
        asked = decode_hold(payload)
        probe = asked.probe
        _check(book, asked)
        if holds.lights is None or asked.seq > holds.lights.seq:
            occupied = set(holds.occupied)
            refused = _obey(book, asked, now_ms)
            if asked.book or not occupied.issuperset(asked.occupied):
                answers = recalls.enforce(now_ms)
    except PayloadError as fault:
        error = fault.detail
    slots = sorted(holds.own(), key=lambda slot: (slot.start_ms, slot.head))
    held = Held(
        now_ms,
        None if holds.lights is None else holds.lights.seq,
        probe,
        tuple(Holding(s.head, s.start_ms, s.until_ms, s.end_ms, s.is_open(now_ms)) for s in slots),
        holds.occupied,
        _closed(book),
        _queues(book, now_ms),
        refused,
        error,
    )
    return [*answers, Message(held_topic(book.name), encode(held, encoding_of(payload)), held=True)]


def as_if_heard(book: Book, message: Message) -> Message:
    """A recorded controller's message, for a run in which its greens got other starts."""
    try:
        asked = decode_hold(message.payload)
    except PayloadError:
        return message
    opened = {slot.head: slot.start_ms for slot in book.occupancy.holds.own() if slot.open}
    cuts = tuple(replace(cut, start=opened.get(cut.head, cut.start)) for cut in asked.shorten)
    return message._replace(payload=encode(replace(asked, shorten=cuts))) if cuts else message


def _check(book: Book, asked: Hold) -> None:
    if asked.v != VERSION:
        raise PayloadError("unsupported_version", f"`v` must be {VERSION}, the version spoken here")
    heads = book.context.heads
    named = [wish.head for wish in asked.book] + [cut.head for cut in asked.shorten]
    for head in (*named, *asked.occupied):
        if head not in heads.movements:
            known = ", ".join(heads.names)[:300] or "none, as it has no lanes"
            raise PayloadError("invalid", f"the head {head!r} is unknown; the layout has {known}")


def _obey(book: Book, asked: Hold, now_ms: int) -> dict[str, str]:
    """Returns why wishes were refused, by head."""
    holds, old = book.occupancy.holds, book.occupancy.holds.lights
    occupied = tuple(sorted(set(asked.occupied)))
    forget_ms = now_ms + REMEMBERED_MS
    new = Lights(book.name, asked.seq, book.context.basis, occupied, forget_ms, asked.ahead_ms)
    same = old is not None and replace(old, seq=new.seq, forget_ms=forget_ms) == new
    fresh = old is not None and now_ms < old.forget_ms - REMEMBERED_MS // 2
    if old is not None and same and fresh and not (asked.book or asked.shorten):
        # Not worth a write: a late copy of a poll says what is stored already.
        holds.lights = replace(old, seq=asked.seq)
        return {}
    holds.keep(new)
    for cut in asked.shorten:
        _shorten(book, cut, now_ms)
    causes = ((wish.head, _book(book, wish, now_ms)) for wish in asked.book)
    return {head: cause for head, cause in causes if cause is not None}


def _shorten(book: Book, cut: Cut, now_ms: int) -> None:
    holds = book.occupancy.holds
    slot = holds.slots.get(HeldSlot.key_of(cut.head, cut.start))
    if slot is None or slot.basis != book.context.basis:
        return
    if cut.until <= slot.start_ms and now_ms < slot.start_ms:
        holds.forget(slot.key)
    else:
        until_ms = min(slot.until_ms, max(cut.until, now_ms))
        holds.keep(holds.ending(replace(slot, open=False), until_ms))


def _book(book: Book, wish: Wish, now_ms: int) -> str | None:
    """Returns why not, if it gets no hold."""
    context, occupancy, head = book.context, book.occupancy, wish.head
    heads, holds = context.heads, occupancy.holds
    if head in _closed(book):
        return "a movement of it is closed or blocked"
    if wish.earliest > now_ms + context.settings.horizon_ms:
        return "it asks further ahead than `horizon_ms`"
    own = [slot for slot in holds.own() if slot.head == head]
    if len(own) >= MAX_HOLDS_A_HEAD:
        return f"it has {MAX_HOLDS_A_HEAD} holds already"
    rivals = [slot for slot in holds.own() if heads.clash(head, slot.head)]
    if running := [slot.head for slot in own + rivals if slot.is_open(now_ms)]:
        return f"the hold of {running[0]!r} is open, and must be cut first"
    grounds = (*occupancy.booked.values(), *occupancy.loose.values())
    start_ms = max(
        now_ms,
        wish.earliest,
        occupancy.floor * context.settings.tick_ms,
        *(slot.end_ms for slot in rivals),
        *(slot.start_ms + 1 for slot in own),  # A hold is known by its start.
        *(
            holds.behind_ms(ground, head)
            for ground in grounds
            if ground.basis == context.basis and ground.movement in heads.shuts[head]
        ),
    )
    slot = HeldSlot(book.name, head, context.basis, start_ms, 0, 0, 0, wish.open)
    holds.keep(holds.ending(slot, start_ms + wish.hold_ms))
    context.counts["holds"] += 1
    return None


def _closed(book: Book) -> tuple[str, ...]:
    if not (shut := book.occupancy.shut):
        return ()
    movements = book.context.heads.movements
    return tuple(head for head, own in movements.items() if not shut.keys().isdisjoint(own))


def _queues(book: Book, now_ms: int) -> dict[str, Queue]:
    lanes, starts = book.context.separation.lanes, defaultdict(list)
    for ground in book.occupancy.booked.values():
        if is_to_come(ground, now_ms):
            starts[lanes.get(ground.movement)].append(ground.start_ms)
    unserved = [book.records[name] for name in book.waiting]
    unserved += [r for lane in book.parked.values() for r in lane.values() if r.place_ms > now_ms]
    waiting = Counter(map(book.lane_of, unserved))
    urgent = {book.lane_of(record) for record in unserved if record.emergency}
    return {
        lane: Queue(tuple(sorted(starts[lane])[:_MAX_LISTED_SLOTS]), waiting[lane], lane in urgent)
        for lane in sorted(lane for lane in {*starts, *waiting} if lane is not None)
    }

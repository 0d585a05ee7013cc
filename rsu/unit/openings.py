"""Telling vehicles that ground which was in their way has become free."""

from rsu.protocol import Message
from rsu.unit.book import Book
from rsu.unit.ground import Ground

# A smaller gain is not worth giving up a grant for.
SOONER_MS = 5000
# So many slots after the freed one are looked at. Each vehicle that moves up frees the next.
_LOOKED_AT = 16


def tell_of_opening(book: Book, freed: Ground, now_ms: int) -> list[Message]:
    """Their grants again, unchanged, with the start that a new report could now get."""
    table, tick_ms = book.occupancy.table, book.context.settings.tick_ms
    floor, lanes, answers = book.floor(now_ms), set[str | None](), []
    for start, arrival, body in table.after(freed.start_ms // tick_ms, _LOOKED_AT):
        if (ground := book.occupancy.booked.get(arrival)) is None:
            continue
        record = book.records[ground.vehicle]
        if (lane := book.lane_of(record)) is not None and lane in lanes:
            continue
        lanes.add(lane)
        wish = max(record.desired_ms // tick_ms, floor, book.occupancy.holds.floor(body))
        if (start - wish) * tick_ms < SOONER_MS:
            continue
        behind, _ = table.lane_room(body, arrival - 1) or (wish, wish)
        sooner_ms = table.first_free(body, max(wish, behind)) * tick_ms
        if record.start_ms - sooner_ms >= SOONER_MS:
            answers.append(record.answer(None, now_ms, sooner_ms))
    return answers

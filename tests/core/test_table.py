"""The table's answers against a scan of every tick, while slots come and go."""

import random

import pytest

from rsu import Layout
from rsu.layout import Gap, Movement
from rsu.scheduling import Body, Separation, Table
from rsu.scheduling.table import NO_FLOOR

LAYOUT = Layout(
    {"p": Movement("one", ("r",)), "q": Movement("one"), "r": Movement()},
    follow_ms=200,
    gaps=(Gap("p", "r", 600),),
)
SEPARATION = Separation(LAYOUT, 100, 200)
BODIES = [Body("p"), Body("q"), Body("r"), Body("p").held(300)]
ticks = SEPARATION.ticks


def is_free(slots, body, tick):
    return not any(
        s.start - ticks(body, s.body) < tick < s.start + ticks(s.body, body) for s in slots
    )


def check(table, slots, body, tick, floor):
    free = [each for each in range(floor, 90) if is_free(slots, body, each)]
    assert table.first_free(body, tick) == min(each for each in free if each >= tick)
    before = [each for each in free if each <= tick]
    assert table.last_free(body, tick, floor) == max(before, default=None)
    lane = [s for s in slots if "r" not in (s.body.movement, body.movement)]
    behind = max([floor, *(s.start + ticks(s.body, body) for s in lane)])
    assert max(table.lane_floor(body), floor) == behind
    nearest = min((each for each in free if each >= behind), key=lambda each: abs(each - tick))
    assert table.nearest_free(body, floor, tick) == nearest


@pytest.mark.parametrize("seed", range(12))
def test_queries_agree_with_a_scan(seed):
    rng, table, slots, now = random.Random(seed), Table(SEPARATION), [], 0
    for _ in range(25):
        body, draw = rng.choice(BODIES[: 3 + seed % 2]), rng.random()
        if draw < 0.55:
            slots.append(table.add(body, now + rng.randrange(25), len(slots)))
        elif draw < 0.8 and slots:
            table.remove(gone := slots.pop(rng.randrange(len(slots))))
            if gone not in slots:
                table.remove(gone)
        else:
            table.forget(now := now + rng.randrange(3))
        draft = table.draft()
        drafted = [*slots, draft.add(rng.choice(BODIES), now + rng.randrange(25))]
        for each, held in ((table, slots), (draft, drafted), (draft.draft().copy(), drafted)):
            tick = now + rng.randrange(25)
            check(each, held, body, tick, rng.randint(now, tick))


def test_room_in_a_lane_lies_between_those_ahead_and_those_behind():
    table, body = Table(SEPARATION), Body("q")
    for start, arrival in ((10, 1), (14, -1), (20, 3), (30, 4), (40, -1)):
        table.add(body, start, arrival)
    assert table.lane_room(body, 0) == (NO_FLOOR, 8)
    assert table.lane_room(body, 1) == table.lane_room(body, 2) == (12, 18)
    assert table.lane_room(body, 2, begun=14) == (16, 18)
    assert table.lane_room(body, 2, begun=20) == (22, 28)
    assert table.lane_room(body, 2, begun=30) is table.lane_room(body, 4) is None

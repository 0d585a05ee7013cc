"""Random layouts, a second reading of their separations, and a unit driven by plain dicts."""

import math

import msgpack
from hypothesis import strategies as st

from rsu import Layout, Message, Settings, Unit
from rsu.layout import Gap, Movement, Zone

T0 = 1_800_000_000_000


@st.composite
def layouts(draw, zones=True):
    names = [f"m{index}" for index in range(draw(st.integers(1, 4)))]
    name, duration = st.sampled_from(names), st.integers(1, 6).map(lambda n: 100 * n - 20)
    span = st.tuples(st.integers(0, 3), st.integers(0, 2)).map(lambda s: (s[0], s[0] + s[1]))
    gaps = draw(st.dictionaries(st.tuples(name, name), duration, max_size=2))
    return Layout(
        movements={
            each: Movement(
                lane=draw(st.sampled_from([None, "a", "a", "b"])),
                conflicts=tuple(draw(st.lists(name, max_size=3, unique=True))),
            )
            for each in names
        },
        conflict_ms=draw(st.none() | duration),
        follow_ms=draw(st.none() | duration),
        gaps=tuple(Gap(*pair, ms) for pair, ms in gaps.items()),
        zones=tuple(draw(st.lists(st.builds(Zone, name, name, span, span), max_size=2 * zones))),
        margin_ms=100,
    )


def needed_ms(layout, default_ms, first, second):
    """How long after `first` the `second` may start, as docs/layouts.md says; 0 if they never meet.

    A vehicle is (movement, length_m, speed_mps).
    """
    a, b = first[0], second[0]
    one, two = layout.movements[a], layout.movements[b]
    same_lane = one.lane is not None and one.lane == two.lane
    conflict_ms = layout.conflict_ms or default_ms
    needs = [layout.follow_ms or default_ms] if same_lane else []
    if b in one.conflicts or a in two.conflicts or (a == b and not same_lane):
        needs.append(conflict_ms)
    gaps = {(gap.first, gap.second): gap.ms for gap in layout.gaps}
    if (a, b) in gaps:
        needs = [gaps[a, b]]
    elif (b, a) in gaps and not needs:
        needs = [conflict_ms]
    for zone in layout.zones:
        sides = [(zone.first, zone.first_m), (zone.second, zone.second_m)]
        for (leaver, left), (enterer, entered) in (sides, sides[::-1]):
            if (leaver, enterer) == (a, b):
                seconds = (left[1] + first[1]) / first[2] - entered[0] / second[2]
                needs.append(max(1, math.ceil(1000 * seconds + layout.margin_ms - 1e-6)))
    return max(needs, default=0)


class Bench:
    """One intersection, `x`. Times given and returned count from T0."""

    def __init__(self, records=(), policy_object=None, **settings):
        self.unit = Unit(Settings(**settings), ["x"], records=records, policy=policy_object)
        self.now = 0

    def send(self, vehicle, seq=1, **fields):
        for name in ("desired", "earliest", "decide_by"):
            if name in fields:
                fields[name] += T0
        return self.raw(vehicle, msgpack.packb({"seq": seq, **fields}))

    def raw(self, vehicle, payload):
        return _read(self.unit.receive(Message(f"v2i/x/report/{vehicle}", payload), T0 + self.now))

    def wait(self, until):
        answers = []
        while (wake := self.unit.wake_at_ms) is not None and wake <= T0 + until:
            answers += self.unit.advance(wake)
        self.now = until
        return _read(answers + self.unit.advance(T0 + until))

    def starts(self, until):
        return {answer["vehicle"]: answer["start"] for answer in self.wait(until)}


def _read(messages):
    answers = [msgpack.unpackb(message.payload) for message in messages]
    for answer in answers:
        for name in ("start", "end", "decide_at"):
            if name in answer:
                answer[name] -= T0
    return answers

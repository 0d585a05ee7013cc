"""A unit with a hostile controller and hostile vehicles, all spoken to in plain dicts."""

import math
import random
from collections import Counter
from itertools import combinations, pairwise

import msgpack

from rsu import Layout, Message, Settings, Unit
from rsu.layout import Head, Movement, Zone
from rsu.logs import Recorder, SafetyChecker, checker_for
from tests.core.support import T0, needed_ms

# Two opposing arms that yield by sight, a side road of two lanes under one head, and a crossing.
STREET = Layout(
    {
        "up": Movement("south", ("side-a", "side-b")),
        "up-left": Movement("south", ("down", "side-a")),
        "down": Movement("north", ("side-a", "walk")),
        "side-a": Movement("a"),
        "side-b": Movement("b"),
        "slip": Movement("slip"),
        "walk": Movement("kerb", path=((0.0, 0.0), (6.0, 0.0)), speed_mps=1.2, crossing=True),
    },
    follow_ms=1000,
    heads={"south": Head(shares=("north",)), "side": Head(("a", "b"), conflicts=("slip",))},
    all_red_ms=1500,
)
ZONED = Layout(
    STREET.movements,
    follow_ms=1000,
    heads=STREET.heads,
    all_red_ms=0,
    zones=(
        Zone("up", "walk", (18.0, 22.0), (0.0, 6.0)),
        Zone("down", "side-b", (20.0, 30.0), (2.0, 4.0)),
    ),
)
LANES = {
    "south": ["south"],
    "north": ["north"],
    "side": ["a", "b"],
    "slip": ["slip"],
    "kerb": ["kerb"],
}
DRIVEN = [name for name in STREET.movements if name != "walk"]


def hold_message(seq, book=(), shorten=(), occupied=(), **others):
    fields = {"seq": seq, "book": book, "shorten": shorten, "occupied": occupied} | others
    return Message("v2i/x/hold", msgpack.packb(fields))


class LitTraffic:
    """`slots` and `holds` have all that was ever granted and not given up in time, for `faults`."""

    def __init__(self, seed, folder=None):
        rng = self.rng = random.Random(seed)
        self.settings = Settings(
            policy=rng.choice(["fcfs", "mechanism", "vcg", "rolling"]),
            layout=rng.choice([STREET, ZONED]),
            window_ms=rng.choice([0, 2000]),
            gate_ms=1500,
            emergency=("v0",),
            seed=seed,
        )
        self.now, self.seqs, self.sent, self.seen = T0, Counter(), [], Counter()
        self.reports, self.slots, self.holds, self.listed = {}, {}, {}, []
        self.occupied, self.disk, self.wire, self.checkers = [], {}, [], []
        self.folder, self.recorder = folder, None
        self._boot()

    def run(self, steps=150):
        acts = {self.report: 30, self.wait: 25, self.control: 30, self.end: 5}
        acts |= {self.repeat: 4, self.operate: 2, self.crash: 2}
        for act in self.rng.choices(list(acts), list(acts.values()), k=steps):
            act()
        if self.recorder:
            self.recorder.close()
        return self

    def report(self):
        rng, name = self.rng, f"v{self.rng.randrange(8)}"
        fields = {
            "desired": self.now + rng.randrange(9000),
            "movement": rng.choice(DRIVEN),
            "speed_mps": rng.choice([4.0, 15.0]),
            "hold_ms": rng.choice([0, 0, 1200]),
            "emergency": True,
        }
        self._post(f"report/{name}", fields)

    def end(self):
        kind = self.rng.choice(["cancel", "done", "done", "blocked"])
        self._post(f"report/v{self.rng.randrange(8)}", {"type": kind})

    def operate(self):
        action = self.rng.choice(["close", "open", "open", "revoke"])
        self._post("command/ops", {"action": action, "movement": self.rng.choice(DRIVEN)})

    def control(self):
        rng, heads = self.rng, list(LANES)
        book = [
            {"head": head, "earliest": self.now + rng.choice([-500, 0, 4000])}
            | {"hold_ms": rng.choice([2000, 8000]), "open": rng.random() < 0.6}
            for head in rng.sample(heads, rng.choice([0, 0, 0, 1, 2]))
        ]
        shorten = [
            {"head": h["head"], "start": h["start"], "until": self.now + rng.randrange(-900, 3000)}
            for h in self.listed
            if rng.random() < 0.4
        ]
        occupied = rng.sample(heads, rng.random() < 0.1)
        ahead = {"ahead_ms": 7000} if self.settings.seed % 3 == 1 else {}
        self._post("hold", {"book": book, "shorten": shorten, "occupied": occupied} | ahead)

    def repeat(self):
        if self.sent:
            self._hear(self.unit.receive(self.rng.choice(self.sent[-8:]), self.now))

    def wait(self):
        until = self.now + self.rng.randrange(self.rng.choice([300, 2000, 6000]))
        while (due := self.unit.wake_at_ms) is not None and due <= until:
            self.now = max(self.now, due)
            self._hear(self.unit.advance(self.now))
        self.now = until

    def crash(self):
        self.unit.announce(self.now, online=False)
        self._boot()

    def faults(self):
        """By docs/lights.md and docs/layouts.md, with no code of the unit's or the checker's."""
        layout, found = self.settings.layout, []

        def users(head):
            ways = layout.movements.items()
            return [(name, 5.0, way.speed_mps) for name, way in ways if way.lane in LANES[head]]

        def clear_ms(head):
            legs = pairwise(layout.movements["walk"].path)
            return (
                sum(math.dist(*leg) for leg in legs) / 1.2e-3 - 1e-6
                if head == "kerb"
                else layout.all_red_ms
            )

        for ((a, a_from), a_to), ((b, b_from), b_to) in combinations(self.holds.items(), 2):
            meet = any(needed_ms(layout, 2100, one, two) for one in users(a) for two in users(b))
            apart = a_to + clear_ms(a) <= b_from or b_to + clear_ms(b) <= a_from
            if meet and not apart and a != b and {a, b} != {"north", "south"}:
                found.append(("holds", a, a_from, b, b_from))
        for (head, first), last in self.holds.items():
            for start, body, hold_ms in self.slots.values():
                before = max(needed_ms(layout, 2100, body, user) for user in users(head))
                after = max(needed_ms(layout, 2100, user, body) for user in users(head))
                if (head, body[0]) == ("side", "slip"):
                    before = after = 2000
                after = clear_ms(head) + 500 if head == "kerb" else max(after, clear_ms(head), 500)
                if before and first - max(before, 500) - hold_ms < start < last + after:
                    found.append(("slot", body, start, head, first))
        return found

    def _boot(self):
        records = [kept for kept in self.disk.values() if kept is not None]
        self.unit = Unit(self.settings, ["x"], records=records, journal=True)
        self.unstored = {}
        self.checkers.append(checker_for(self.unit))
        self.unit.taps.append(self._overhear)
        if self.recorder:
            self.recorder.close()
        if self.folder:
            self.recorder = Recorder(self.folder / f"{len(self.checkers)}.log", self.unit)

    def _overhear(self, now, message, answers):
        self.wire += [(now, Message(*each[:2])) for each in (message, *answers) if each]

    def seen_from_outside(self, wire=None):
        checker = SafetyChecker(self.settings)
        for now, message in self.wire if wire is None else wire:
            checker.see(now, message)
        return checker

    def _post(self, topic, fields):
        self.seqs[topic] += 1
        seq, name = self.seqs[topic], topic.rpartition("/")[2]
        self.reports[name, seq] = fields
        message = Message(f"v2i/x/{topic}", msgpack.packb(fields | {"seq": seq}))
        self.sent.append(message)
        self._hear(self.unit.advance(self.now))
        if self.now < self.slots.get((name, seq - 1), (0,))[0] - 250:
            del self.slots[name, seq - 1]
        self._hear(self.unit.receive(message, self.now))
        self._store()  # So that no crash brings back a slot that was given up.

    def _hear(self, messages):
        for message in messages:
            answer = msgpack.unpackb(message.payload)
            if message.topic.endswith("/held"):
                self.listed = answer.get("holds", [])
                now = {(hold["head"], hold["start"]): hold["until"] for hold in self.listed}
                self.holds = {key: ms for key, ms in self.holds.items() if key[1] <= self.now} | now
                self.occupied = answer.get("occupied", [])
                self.seen["refused"] += len(answer.get("refused", ()))
            elif answer["status"] == "granted":
                asked = self.reports[answer["vehicle"], answer["seq"]]
                body = asked["movement"], 5.0, asked["speed_mps"]
                self.slots[answer["vehicle"], answer["seq"]] = (
                    answer["start"],
                    body,
                    asked["hold_ms"],
                )
            self.seen[answer.get("reason")] += 1
        self.unstored |= self.unit.take_changes()
        if any(message.held for message in messages):
            self._store()

    def _store(self):
        self.disk |= self.unstored | self.unit.take_changes()
        self.unstored = {}

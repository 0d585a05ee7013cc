"""Seeded, hostile traffic for a real unit, with the model and both checkers looking on."""

import pickle
import random
from collections import Counter

import msgpack
from msgspec.structs import replace

from rsu import Layout, Message, Settings, Unit
from rsu.layout import FOUR_WAY, SINGLE, Movement
from rsu.logs import Recorder, SafetyChecker, checker_for
from tests.core.model import Model
from tests.core.support import T0
from tests.logs.support import random_layout

NAMES = ("a", "b", "c", "d", "e", "amb1", "amb2")
FORK = Layout(
    {"p": Movement("one", ("r",)), "q": Movement("one"), "r": Movement("two")}, follow_ms=700
)


class Traffic:
    """`steps` has (time, message, answers) for each step, and `lives` has for each start of the
    unit its first step, settings and records. With a `folder`, each life is recorded there.
    Unless it is `checked`, only the model looks on."""

    def __init__(self, seed, folder=None, *, checked=True):
        rng = self.rng = random.Random(seed)
        self.settings = Settings(
            policy=rng.choice(["fcfs", "mechanism", "serial", "vcg", "rolling"]),
            layout=rng.choice([SINGLE, FOUR_WAY, FORK, FORK, random_layout(rng)]),
            crossing_ms=rng.choice([400, 2000]),
            window_ms=rng.choice([0, 0, 300, 2000]),
            lead_ms=rng.choice([0, 250, 500]),
            done_within_ms=rng.choice([0, 0, 0, 3000]),
            emergency=("amb*",),
            stop_ms=rng.choice([1000, 3000]),
            gate_ms=1500,
            seed=seed,
        )
        self.movements = list(self.settings.layout.movements)[:5]
        self.checked, self.now, self.model = checked, T0, Model(self.settings)
        self.outside = SafetyChecker(self.settings, from_start=True)
        self.steps, self.lives, self.in_flight, self.seen = [], [], [], Counter()
        self.folder, self.recorder, self.seqs = folder, None, Counter()
        self.disk, self.unstored, self.stored_model = {}, {}, pickle.dumps(self.model)
        self._boot()

    def run(self, steps=120):
        acts = {
            self.report: 36,
            self.wait: 22,
            self.wait_for_a_slot: 8,
            self.end_trip: 12,
            self.deliver_late_or_again: 8,
            self.operate: self.rng.choice([0, 3, 8]),
            self.garbage: 2,
            self.restart: self.rng.choice([0, 2, 4]),
        }
        try:
            for act in self.rng.choices(list(acts), list(acts.values()), k=steps):
                act()
            self._pass(self.now + 10_000)
        finally:
            if self.recorder:
                self.recorder.close()
        return self

    def report(self):
        rng, name = self.rng, self.rng.choice(NAMES)
        desired = self.now + rng.randrange(-200, rng.choice([1000, 6000, 15_000]))
        length_m, speed_mps = rng.choice([(2.0, 10.0), (5.0, 20.0), (8.0, 5.0)])
        last = self.model.vehicles[name].sent if name in self.model.vehicles else {}
        fields = {
            "desired": desired,
            "earliest": desired - rng.choice([0, 0, 730, 3000]),
            "movement": (rng.random() < 0.8 and last.get("movement")) or rng.choice(self.movements),
            "length_m": length_m,
            "speed_mps": speed_mps,
            "hold_ms": rng.choice([0, 0, 0, 130, 2500]),
            "emergency": rng.random() < 0.5,
        }
        if rng.random() < 0.1:
            fields["decide_by"] = self.now + rng.randrange(500)
        self._post(name, fields)

    def end_trip(self):
        rng, grounds = self.rng, self.model.grounds
        stuck = sorted(self.model.stuck)
        inside = [g.vehicle for g in grounds if g.start - 300 <= self.now <= g.end + 2000]
        if stuck and rng.random() < 0.7:
            self._post(rng.choice(stuck), {"type": "done"})
        else:
            kind = rng.choice(["cancel", "done", "blocked", "blocked", "no such type"])
            self._post(
                rng.choice(inside if inside and rng.random() < 0.7 else NAMES), {"type": kind}
            )

    def operate(self):
        rng = self.rng
        action = rng.choice(
            ["close", "revoke", "revoke", "open"] + ["open"] * len(self.model.closed)
        )
        targets = [{}, {"movement": rng.choice(self.movements)}, {"vehicle": rng.choice(NAMES)}]
        self._post(None, {"action": action, **rng.choice(targets)})

    def deliver_late_or_again(self):
        if recent := [sent for at, *sent in self.in_flight[-20:] if at > self.now - 20_000]:
            self._deliver(*self.rng.choice(recent))

    def garbage(self):
        message = Message(f"v2i/x/report/{self.rng.choice(NAMES)}", b"\xc1")
        (answer,) = self.unit.receive(message, self.now)
        assert msgpack.unpackb(answer.payload)["reason"] == "unreadable"

    def wait(self):
        most_ms = self.rng.choice([100, 700, 700, 2500] * 10 + [12_000, 90_000])
        self._pass(self.now + self.rng.randrange(most_ms))

    def wait_for_a_slot(self):
        """To the very moment at which a rule changes its answer, or the one before."""
        edges = [
            edge
            for g in self.model.grounds
            for edge in (g.start - 250, g.start, g.start + g.hold, g.end)
            if edge > self.now
        ]
        if edges:
            self._pass(self.rng.choice(sorted(edges)[:4]) - self.rng.randrange(2))

    def restart(self):
        """Cleanly, under another tick, or from only what the last held message had stored."""
        kind = self.rng.choice(["clean", "clean", "regrid", "crash", "crash", "crash"])
        self.unit.announce(self.now, online=False)
        stuck = self.model.stuck
        if kind != "crash":
            self._store()
        elif self.unstored:
            self.seen["lossy crash"] += 1
        self.unstored, self.model = {}, pickle.loads(self.stored_model)
        self.model.pass_time(self.now)
        assert self.model.stuck <= stuck, "a crash brought back a vehicle that had left"
        if kind == "regrid":
            self.settings = replace(self.settings, tick_ms=150 - self.settings.tick_ms)
            self.model.regrid(self.settings)
            self.outside.configure("x", self.settings)
        self._boot()
        self._pass(self.now)

    def _boot(self):
        records = [kept for kept in self.disk.values() if kept is not None]
        self.unit = Unit(self.settings, ["x"], records=records, journal=True)
        self.lives.append((len(self.steps), self.settings, self.unit.records()))
        self.inside = checker_for(self.unit) if self.checked else self.outside
        self.unit.taps.append(self._overhear)
        if self.recorder:
            self.recorder.close()
        if self.folder:
            self.recorder = Recorder(self.folder / f"{len(self.lives)}.log", self.unit)
        self.unstored |= self.unit.take_changes()
        self._store()

    def _overhear(self, now, message, answers):
        self.steps.append((now, message, answers))
        for each in filter(None, [message, *answers] * self.checked):
            self.outside.see(now, Message(*each[:2]))

    def _pass(self, until):
        while (due := self.unit.wake_at_ms) is not None and due <= until:
            self.now = max(self.now, due)
            self._judge(None, None, self.unit.advance(self.now))
        self.now = until
        self._judge(None, None, self.unit.advance(until))
        if self.rng.random() < 0.3:
            self.unit.announce(until)

    def _post(self, name, fields):
        self.seqs[name] += 1
        fields["seq"] = self.seqs[name]
        self.in_flight.append((self.now, name, fields))
        if self.rng.random() < 0.85:
            self._deliver(name, fields)

    def _deliver(self, name, fields):
        topic = "v2i/x/command/ops" if name is None else f"v2i/x/report/{name}"
        self._judge(
            name, fields, self.unit.receive(Message(topic, msgpack.packb(fields)), self.now)
        )

    def _judge(self, name, fields, messages):
        answers = [msgpack.unpackb(message.payload) for message in messages]
        self.model.step(self.now, name, fields, answers)
        self.unstored |= self.unit.take_changes()
        for message, answer in zip(messages, answers, strict=True):
            what = answer.get("reason", answer["status"])
            self.seen["emergency" if answer.get("emergency") else what] += 1
            assert message.held or what not in ("granted", "revoked", "blocked", "done")
        if any(message.held for message in messages):
            self._store()
        assert not self.unit.take_faults()
        assert self.inside.violations == [], "a false alarm inside"
        assert self.outside.violations == [], "a false alarm outside"

    def _store(self):
        self.disk |= self.unstored
        self.unstored, self.stored_model = {}, pickle.dumps(self.model)

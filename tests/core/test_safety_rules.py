"""Random traffic against the safety rules, judged from the wire alone."""

import itertools

import msgpack
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from rsu import Message, Settings, Unit
from tests.core.support import T0, layouts, needed_ms

VEHICLES = st.sampled_from("abcdef")


class Traffic(RuleBasedStateMachine):
    @initialize(
        layout=layouts(),
        policy=st.sampled_from(["fcfs", "mechanism", "serial", "vcg"]),
        window_ms=st.sampled_from([0, 300, 1000]),
        lead_ms=st.sampled_from([0, 250]),
    )
    def start(self, **chosen):
        self.settings = Settings(crossing_ms=400, **chosen)
        self.layout = self.settings.layout
        self.unit = Unit(self.settings, ["x"], journal=True)
        self.now = T0
        self.disk, self.seqs, self.in_flight = {}, {}, []
        self.newest, self.slots, self.settled, self.places = {}, {}, set(), {}
        self.arrivals = itertools.count()

    @rule(
        vehicle=VEHICLES,
        ahead=st.integers(-200, 2500),
        slack=st.integers(0, 800),
        movement=st.integers(0, 3),
        body=st.sampled_from([(2.0, 10.0), (5.0, 20.0), (8.0, 5.0)]),
        decide_in=st.none() | st.integers(0, 500),
        delayed=st.sampled_from([False, False, True]),
    )
    def report(self, vehicle, ahead, slack, movement, body, decide_in, delayed):
        names = list(self.layout.movements)
        fields = {
            "desired": self.now + ahead,
            "earliest": self.now + ahead - slack,
            "movement": names[movement % len(names)],
            "length_m": body[0],
            "speed_mps": body[1],
        }
        if decide_in is not None:
            fields["decide_by"] = self.now + decide_in
        self.post(vehicle, fields, delayed)

    @rule(vehicle=VEHICLES, kind=st.sampled_from(["cancel", "done"]), delayed=st.booleans())
    def release(self, vehicle, kind, delayed):
        self.post(vehicle, {"type": kind}, delayed)

    @precondition(lambda self: self.in_flight)
    @rule(index=st.integers(0, 50))
    def deliver_late_or_again(self, index):
        self.deliver(*self.in_flight[-1 - index % len(self.in_flight)])

    @rule(vehicle=VEHICLES, payload=st.binary(max_size=6))
    def garbage(self, vehicle, payload):
        answers = self.unit.receive(Message(f"v2i/x/report/{vehicle}", b"\xc1" + payload), self.now)
        assert msgpack.unpackb(answers[-1].payload)["reason"] == "unreadable"
        self.judge(answers[:-1])

    @rule(ms=st.integers(1, 700))
    def wait(self, ms):
        self.now += ms
        self.judge(self.unit.advance(self.now))

    @rule()
    def restart(self):
        self.unit = Unit(self.settings, ["x"], records=self.disk.values(), journal=True)

    def teardown(self):
        if hasattr(self, "unit"):
            self.wait(self.settings.window_ms + 1)
            assert {(name, sent["seq"]) for name, sent in self.newest.items()} <= self.settled

    def post(self, vehicle, fields, delayed):
        fields["seq"] = self.seqs[vehicle] = self.seqs.get(vehicle, 0) + 1
        self.in_flight.append((vehicle, fields))
        if not delayed:
            self.deliver(vehicle, fields)

    def deliver(self, vehicle, fields):
        self.judge(self.unit.advance(self.now))
        old = self.newest.get(vehicle, {"seq": 0})
        if fields["seq"] > old["seq"]:
            held = self.slots.pop(vehicle, None)
            waits = old["seq"] and (vehicle, old["seq"]) not in self.settled
            same_lane = self.lane(old) == self.lane(fields)
            if not same_lane or not (waits or held):
                self.places[vehicle] = next(self.arrivals)
            elif held and held["start"] < self.now:
                self.places[vehicle] = None  # It may have crossed, so either place is right.
            self.newest[vehicle] = fields
        message = Message(f"v2i/x/report/{vehicle}", msgpack.packb(fields))
        answers = self.judge(self.unit.receive(message, self.now))
        assert (vehicle, self.newest[vehicle]["seq"]) in [(a["vehicle"], a["seq"]) for a in answers]

    def lane(self, fields):
        return "movement" in fields and self.layout.movements[fields["movement"]].lane

    def judge(self, messages):
        for key, record in self.unit.take_changes().items():
            self.disk[key] = record
            if record is None:
                del self.disk[key]
        answers = [msgpack.unpackb(message.payload) for message in messages]
        for message, answer in zip(messages, answers, strict=True):
            vehicle = answer["vehicle"]
            assert answer["seq"] == self.newest[vehicle]["seq"]
            if vehicle in self.slots:
                assert answer == self.slots[vehicle], "a grant moved"
            elif answer["status"] == "granted":
                assert message.held and self.disk["x", vehicle].start_ms == answer["start"]
                self.judge_grant(vehicle, answer["start"])
                self.slots[vehicle] = answer
            if answer["status"] != "pending":
                self.settled.add((vehicle, answer["seq"]))
        assert not self.unit.take_faults()
        return answers

    def judge_grant(self, vehicle, start):
        report = self.newest[vehicle]
        assert start >= max(report["earliest"], self.now + self.settings.lead_ms)
        for other, slot in self.slots.items():
            pair = [
                (sent["movement"], sent["length_m"], sent["speed_mps"])
                for sent in (self.newest[other], report)
            ]
            behind = start - slot["start"] >= needed_ms(self.layout, 500, *pair)
            ahead = slot["start"] - start >= needed_ms(self.layout, 500, *pair[::-1])
            assert behind or ahead
            places = self.places.get(other), self.places.get(vehicle)
            lane = self.lane(report)
            if lane and lane == self.lane(self.newest[other]) and None not in places:
                assert behind if places[0] < places[1] else ahead


Traffic.TestCase.settings = settings(max_examples=150, stateful_step_count=50)
TestTraffic = Traffic.TestCase

"""A real unit, a controller and lamps in virtual time, with plain drivers who obey the lamps."""

import heapq
import random
from collections import defaultdict
from itertools import combinations, count, pairwise

import msgpack

from rsu import Message, Settings, Unit
from rsu.heads import Heads
from rsu.layout import FOUR_WAY
from rsu.logs import checker_for
from rsu.signals import Controller, Lamps, Timing

T0 = 1_800_000_000_000
TICK_MS = 100
SPEED, BRAKING, SPACING_M, ACROSS_M = 13.0, 4.0, 7.0, 20.0


class Street:
    """`shown` has each head's changes of colour, `waits` each user's delay in seconds, by lane.

    The parts named in `down` hear and say nothing. Each head has a lamp, and a link, of its own.
    """

    def __init__(self, layout=FOUR_WAY, timing=None, *, seed=0, rates=(), loss=0.0, lag_ms=0):
        self.rng, self.layout, self.timing = random.Random(seed), layout, timing or Timing()
        self.heads, self.rates, self.loss, self.lag_ms = Heads(layout), dict(rates), loss, lag_ms
        self.now, self.down, self.skew_ms, self.unit_skew_ms = T0, set(), 0, 0
        self.cars = {lane: [] for lane in self.heads.of_lane}
        self.waiting, self.extra, self.watched = defaultdict(list), [], []
        self.lamps = {head: Lamps() for head in self.heads.names}
        self.shown = {head: [(T0, "red")] for head in self.heads.names}
        self.waits, self.answers = defaultdict(list), defaultdict(list)
        self.checkers, self.unit, self.notes = [], None, []
        self._mail, self._order, self._seq = [], count(), count(1)
        self.start_unit()
        self.controllers = [Controller(layout, "x", self.timing)]

    def start_unit(self, *, stored=True):
        records = self.unit.records() if self.unit and stored else ()
        settings = Settings(policy="fcfs", layout=self.layout, window_ms=0, emergency=("blue*",))
        self.unit = Unit(settings, ["x"], records=records)
        self.checkers.append(checker_for(self.unit))

    def start_controller(self, timing=None):
        tag = self.rng.randrange(1, 1024)
        return Controller(self.layout, "x", timing or self.timing, takes_over=True, tag=tag)

    def come(self, lane, ahead_m=100.0, speed=SPEED):
        if self.heads.is_walk(self.heads.of_lane[lane]):
            self.waiting[lane].append(self.now)
        else:
            behind_m = self.cars[lane][-1][0] + 2 * SPACING_M if self.cars[lane] else 0
            self.cars[lane].append(
                [max(ahead_m, behind_m), speed, self.now + ahead_m / SPEED * 1000]
            )

    def post(self, topic, **fields):
        fields = {"seq": next(self._seq)} | fields
        self.send([Message(f"v2i/x/{topic}", msgpack.packb(fields))])

    @property
    def holding(self):
        """Whether the unit holds any ground for the lights."""
        holds = self.unit.book("x").occupancy.holds
        return bool(holds.slots or holds.occupied)

    def colour(self, head):
        return self.shown[head][-1][1]

    def run(self, seconds, until=lambda: False):
        for _ in range(round(seconds * 1000 / TICK_MS)):
            self.now += TICK_MS
            self._drive()
            if self.now % 300 == 0 and "detector" not in self.down:
                self._detect()
            if "unit" not in self.down:
                self.send(self.unit.advance(self.now + self.unit_skew_ms))
            self._deliver()
            for controller in () if "controller" in self.down else self.controllers:
                self.send(controller.advance(self.now + self.skew_ms))
                self.notes += controller.take_notes()
            self._deliver()
            for head, lamp in self.lamps.items():
                if (colour := lamp.colour(head, self.now - T0)) != self.colour(head):
                    self.shown[head].append((self.now, colour))
            if until():
                return True
        return False

    def spans(self, head, colour):
        changes = [*self.shown[head], (self.now, None)]
        return [(a, b) for (a, c), (b, _) in pairwise(changes) if c == colour]

    def faults(self, slack_ms=TICK_MS):
        """What somebody who watched the lamps would object to."""
        heads, found = self.heads, []
        for a, b in combinations(heads.names, 2):
            for one in self._claims(a) if heads.clash(a, b) else ():
                found += [
                    ("conflict", a, b, one, two)
                    for two in self._claims(b)
                    if min(one[1], two[1]) - max(one[0], two[0]) > slack_ms
                ]
        for head, changes in self.shown.items():
            for (_, first), (at, then), (end, last) in zip(
                changes, changes[1:], [*changes[2:], (0, None)], strict=False
            ):
                short = last == "red" and end - at < heads.amber_ms(head) - slack_ms
                if first == "green" and (then == "red" or short):
                    found.append(("amber", head, at))
        return found

    def violations(self):
        return [each for checker in self.checkers for each in checker.violations]

    def send(self, messages):
        for message in () if "broker" in self.down else messages:
            kind = message.topic.split("/")[2]
            takers = {"heads": ["unit", *self.lamps.items()], "held": ["controller"]}
            takers |= {"detection": ["controller"], "allocation": ["vehicle"]}
            for taker in takers.get(kind, ["unit"]):
                if not self.loss or self.rng.random() >= self.loss:
                    due = self.now + (self.rng.randrange(self.lag_ms) if self.lag_ms else 0)
                    heapq.heappush(self._mail, (due, next(self._order), taker, message))

    def _claims(self, head):
        clear_ms = 0 if self.heads.is_walk(head) else self.layout.all_red_ms
        return self.spans(head, "green") + [(a, b + clear_ms) for a, b in self.spans(head, "amber")]

    def _deliver(self):
        while self._mail and self._mail[0][0] <= self.now:
            *_, taker, message = heapq.heappop(self._mail)
            if taker in self.down:
                continue
            if taker == "unit":
                self.send(self.unit.receive(message, self.now + self.unit_skew_ms))
            elif taker == "controller":
                for controller in self.controllers:
                    self.send(controller.receive(message, self.now + self.skew_ms))
            elif taker == "vehicle":
                answer = msgpack.unpackb(message.payload)
                self.answers[answer["vehicle"]].append(answer)
            else:
                taker[1].receive(message, self.now - T0)

    def _detect(self):
        seen = [
            {"lane": lane, "distance_m": ahead_m, "speed_mps": speed}
            for lane, cars in self.cars.items()
            for ahead_m, speed, _ in cars
            if ahead_m <= 100
        ]
        pressed = [lane for lane, people in self.waiting.items() if people]
        fields = {"seen": seen + self.extra, "pressed": pressed, "lanes": self.watched}
        self.send([Message("v2i/x/detection/all", msgpack.packb(fields))])

    def _drive(self):
        step_s = TICK_MS / 1000
        for lane, hourly in self.rates.items():
            if self.rng.random() < hourly * step_s / 3600:
                self.come(lane)
        for lane, cars in self.cars.items():
            green = self.colour(self.heads.of_lane[lane]) == "green"
            if green and self.waiting.get(lane):
                self.waits[lane] += [(self.now - since) / 1000 for since in self.waiting.pop(lane)]
            leader = None
            for car in cars:
                ahead_m, speed, _ = car
                most = min(SPEED, speed + 2.5 * step_s)
                if not green and ahead_m >= speed**2 / (2 * BRAKING + 2) and ahead_m > 0:
                    most = min(most, (2 * BRAKING * max(0, ahead_m - 1)) ** 0.5)
                if leader:
                    room_m = max(0, ahead_m - leader[0] - SPACING_M)
                    safe = (BRAKING**2 + leader[1] ** 2 + 2 * BRAKING * room_m) ** 0.5 - BRAKING
                    most = min(most, safe)
                car[:2], leader = (ahead_m - most * step_s, most), car
            if cars and cars[0][0] < -ACROSS_M:
                self.waits[lane].append((self.now - cars.pop(0)[2]) / 1000 - ACROSS_M / SPEED)

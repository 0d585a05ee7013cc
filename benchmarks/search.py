"""Search every way in which two vehicles and a unit can hear, miss and repeat each other.

The unit and the vehicles are the real ones. A message, once sent, can be delivered at any later
step, any number of times, or never: that is every order, repeat and loss. A step is a delivery, a
wait, an operator's revocation, or the one crash. After each step both vehicles drive on with
nothing more heard, and must enter a crossing apart in true time. Their clocks are an hour and 7 s
off, and drift by 200 ppm either way. Equal states are merged, and one is dropped if too few steps
remain for both to get a slot.
"""

import gc
import hashlib
import io
import json
import pickle
import random
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import msgpack

from benchmarks.support.figures import Figures
from rsu import Message, Settings, Unit
from rsu.layout import FOUR_WAY, SINGLE, Layout
from rsu.protocol.clock import UnitClock
from rsu.scheduling import Policy, Separation, Table
from rsu.timers import Timers
from rsu.trips import Trip
from rsu.unit.book import Book
from rsu.unit.context import Context
from rsu.unit.occupancy import Occupancy
from rsu.unit.recalls import Recalls
from vehicle_agents.channel import Channel
from vehicle_agents.driver import Conduct, Driver
from vehicle_agents.strategies import HONEST, Strategy
from vehicle_agents.vehicle import Vehicle

CROSSING_MS = 2000
WAITS_MS = (300, 1000)
STOP_MS = 500


class Car(NamedTuple):
    """Its clock is off by `offset_ms`, and the status that it set out with was `status_ms` old."""

    name: str
    movement: str
    desired_ms: int
    offset_ms: int
    drift: float
    status_ms: int

    def own_ms(self, true_ms: int) -> int:
        return round(true_ms * (1 + self.drift)) + self.offset_ms


class Scene(NamedTuple):
    layout: Layout
    policy: str
    window_ms: int
    cars: tuple[Car, Car]


def _cars(movements: tuple[str, str], status_ms: int) -> tuple[Car, Car]:
    return (
        Car("a", movements[0], 1500, 3_600_000, 200e-6, 0),
        Car("b", movements[1], 1800, 7013, -200e-6, status_ms),
    )


SCENES = {
    "at once": Scene(SINGLE, "fcfs", 0, _cars(("through", "through"), 0)),
    "late status": Scene(SINGLE, "fcfs", 0, _cars(("through", "through"), 400)),
    "in a round": Scene(FOUR_WAY, "mechanism", 300, _cars(("north-straight", "east-straight"), 0)),
}


class State(NamedTuple):
    """`parts` are the numbers of the unit's state and of each driver's."""

    now_ms: int
    parts: tuple[int, int, int]
    sent: frozenset[int]
    # The crash, and the revocation of each vehicle, that have happened.
    spent: frozenset[str]


class Result(NamedTuple):
    """`both_enter` counts the states from which both vehicles do, and `closest_ms` is of those."""

    states: int
    both_enter: int
    closest_ms: int | None
    breach: list[str] | None


class Station:
    """A unit with its disk, which is written only when a held message goes out."""

    def __init__(self, settings: Settings) -> None:
        self.disk: dict = {}
        self.settings = settings
        self.crash(0)

    @property
    def wake_at_ms(self) -> int | None:
        return self.unit.wake_at_ms

    def crash(self, now_ms: int) -> list[Message]:
        records = [kept for kept in self.disk.values() if kept is not None]
        self.unit, self.unstored = Unit(self.settings, ["x"], records=records, journal=True), {}
        return self.advance(now_ms)

    def advance(self, now_ms: int) -> list[Message]:
        return self._store(self.unit.advance(now_ms))

    def receive(self, message: Message, now_ms: int) -> list[Message]:
        return self._store(self.unit.receive(message, now_ms))

    def _store(self, answers: list[Message]) -> list[Message]:
        self.unstored |= self.unit.take_changes()
        if any(answer.held for answer in answers):
            self.disk, self.unstored = dict(sorted((self.disk | self.unstored).items())), {}
        return [answer for answer in answers if "/allocation/" in answer.topic]


_SHARED: dict[object, object] = {}


def _shared(key: object) -> object:
    return _SHARED[key]


def _share(thing: object) -> tuple:
    # Each start of the unit makes these two anew.
    key = (type(thing).__name__,) if isinstance(thing, Separation | Settings) else id(thing)
    _SHARED.setdefault(key, thing)
    return _shared, (key,)


def _timers(due: list) -> Timers:
    timers = Timers()
    for key, due_ms in due:
        timers.set(key, due_ms)
    return timers


# What never changes is shared. The unit's running totals, and the order of a heap, are left out.
_REDUCERS = dict.fromkeys([Settings, Separation, Policy, Channel, Strategy, random.Random], _share)
_REDUCERS[Timers] = lambda timers: (_timers, (sorted(timers.due.items()),))
_REDUCERS[Counter] = lambda _: (Counter, ())
# A unit has one of each, which several of its parts refer to.
_ONE_EACH = (Book, Context, Occupancy, Recalls, Table)


def _pickled(part: object, *, canonical: bool) -> bytes:
    """The canonical form spells out every value, whichever of them are one object in memory."""
    pickler, seen = pickle.Pickler(file := io.BytesIO()), set()

    def once(thing: object) -> tuple:
        if id(thing) in seen:
            return tuple, ()
        seen.add(id(thing))
        return thing.__reduce_ex__(pickle.HIGHEST_PROTOCOL)

    pickler.dispatch_table = _REDUCERS | dict.fromkeys(_ONE_EACH if canonical else (), once)
    pickler.fast = canonical
    pickler.dump(part)
    return file.getvalue()


class Search:
    """The three parts touch only through messages, so each step of each is worked out once."""

    def __init__(self, scene: Scene) -> None:
        _SHARED.clear()
        self._parts: list[bytes] = []
        self._numbers: dict[bytes, int] = {}
        # Each with the index of the part that sent it, and of the one that it is for.
        self._messages: list[tuple[int, int, Message]] = []
        self._message_numbers: dict[Message, int] = {}
        self._steps: dict[tuple, tuple[int, frozenset[int]]] = {}
        self._entries: dict[int, int | None] = {}
        settings = Settings(
            layout=scene.layout,
            policy=scene.policy,
            window_ms=scene.window_ms,
            crossing_ms=CROSSING_MS,
            seed=1,
        )
        parts, sent = [self._number(Station(settings))], []
        for seed, car in enumerate(scene.cars):
            clock = UnitClock(settings.tick_ms, settings.lead_ms, settings.clock_margin_ms)
            clock.hear_status(-car.status_ms, car.own_ms(0))
            trip = Trip(car.name, car.desired_ms, car.desired_ms, car.movement)
            vehicle = Vehicle(
                trip, HONEST, Channel("x", settings), random.Random(seed), clock=clock
            )
            driver = Driver(vehicle, Conduct(clock, car.own_ms, drives=True, stop_ms=STOP_MS), 0)
            sent += driver.start(0)
            parts.append(self._number(driver))
        self._first = State(0, tuple(parts), self._post(sent), frozenset())
        self._revocations = {
            name: self._post([Message(f"v2i/x/command/for-{name}", _revocation(name))])
            for name in "ab"
        }

    def run(self, depth: int) -> Result:
        """Breadth first, so that a breach comes with its shortest story."""
        came_from: dict[State, State | None] = {self._first: None}
        level, both_enter, closest_ms = [self._first], 0, None
        for left in range(depth, 0, -1):
            level, before = [], level
            for state in before:
                for _, after in self._moves(state, left):
                    if after in came_from:
                        continue
                    came_from[after] = state
                    level.append(after)
                    a_ms, b_ms = self._entry_ms(after.parts[1]), self._entry_ms(after.parts[2])
                    if a_ms is None or b_ms is None:
                        continue
                    both_enter += 1
                    if closest_ms is None or abs(a_ms - b_ms) < closest_ms:
                        closest_ms = abs(a_ms - b_ms)
                    if closest_ms < CROSSING_MS:
                        story = [*self._story(came_from, after), f"they enter at {a_ms}, {b_ms}"]
                        return Result(len(came_from), both_enter, closest_ms, story)
        return Result(len(came_from), both_enter, closest_ms, None)

    def _moves(self, state: State, left: int = 99) -> Iterator[tuple[int | str, State]]:
        """The steps from which a breach could still come, with so many `left`.

        That takes a message heard by some vehicle, and by each that has no slot; and a report
        heard by the unit from each that it has never answered.
        """
        now_ms, parts, sent, spent = state
        routes = {self._messages[number][:2] for number in sent}
        needed = {(0, car) for car in (1, 2) if self._entry_ms(parts[car]) is None}
        needed |= {(car, 0) for car in (1, 2) if (0, car) not in routes}
        spare = left - max(len(needed), 1)

        def after(index: int, what: int | str, spent: frozenset[str] = spent) -> State:
            part, more = self._step(parts[index], what, now_ms)
            changed = (*parts[:index], part, *parts[index + 1 :])
            return State(now_ms, changed, sent if more <= sent else sent | more, spent)

        for number in sent:
            route = self._messages[number][:2]
            if spare > 0 or (spare == 0 and route in (needed or {(0, 1), (0, 2)})):
                yield number, after(route[1], number)
        if spare <= 0:
            return
        for name, (number,) in self._revocations.items():
            if name not in spent:
                yield number, after(0, number, spent | {name})
        if "crash" not in spent:
            yield "crash", after(0, "crash", spent | {"crash"})
        for wait_ms in WAITS_MS:
            later, more = zip(
                *(self._step(p, "wait", now_ms + wait_ms) for p in parts), strict=True
            )
            yield f"wait {wait_ms}", State(now_ms + wait_ms, later, sent.union(*more), spent)

    def _step(self, number: int, what: int | str, now_ms: int) -> tuple[int, frozenset[int]]:
        if (known := self._steps.get((number, what, now_ms))) is None:
            part, sent = pickle.loads(self._parts[number]), []
            if what == "crash":
                sent = part.crash(now_ms)
            elif what != "wait":
                _, index, message = self._messages[what]
                if not _is_over(part):
                    sent = part.receive(message.payload if index else message, now_ms)
            while not _is_over(part) and part.wake_at_ms is not None and part.wake_at_ms <= now_ms:
                sent += part.advance(part.wake_at_ms if what == "wait" else now_ms)
            known = self._steps[number, what, now_ms] = self._number(part), self._post(sent)
        return known

    def _entry_ms(self, number: int) -> int | None:
        """When it truly enters if it hears no more. One that holds no slot never does."""
        if number not in self._entries:
            driver = pickle.loads(self._parts[number])
            while driver.stage == "holding":
                driver.advance(driver.wake_at_ms)
            self._entries[number] = driver.passage and driver.passage.entered_ms
        return self._entries[number]

    def _number(self, part: object) -> int:
        key = hashlib.blake2b(_pickled(part, canonical=True), digest_size=16).digest()
        if key not in self._numbers:
            self._numbers[key] = len(self._parts)
            self._parts.append(_pickled(part, canonical=False))
        return self._numbers[key]

    def _post(self, messages: list[Message]) -> frozenset[int]:
        for message in messages:
            if message not in self._message_numbers:
                self._message_numbers[message] = len(self._messages)
                car = 1 + "ab".index(message.topic[-1])
                route = (0, car) if "/allocation/" in message.topic else (car, 0)
                self._messages.append((*route, message))
        return frozenset(self._message_numbers[message] for message in messages)

    def _story(self, came_from: dict[State, State | None], state: State) -> list[str]:
        if (before := came_from[state]) is None:
            return []
        what = next(what for what, after in self._moves(before) if after == state)
        if isinstance(what, int):
            message = self._messages[what][2]
            what = f"{message.topic} {json.dumps(msgpack.unpackb(message.payload))}"
        return [*self._story(came_from, before), what]


def _is_over(part: Station | Driver) -> bool:
    return isinstance(part, Driver) and part.stage == "over"


def _revocation(name: str) -> bytes:
    return msgpack.packb({"seq": 1, "action": "revoke", "vehicle": name})


def main() -> None:
    with Figures(__doc__) as figures:
        gc.disable()  # It would spend a third of the time on states that all stay.
        depth = 6 if figures.quick else 8
        for name, scene in SCENES.items():
            found = Search(scene).run(depth)
            figures.show(f"{name}: states within {depth} steps", f"{found.states:,}")
            figures.judge(
                f"  closest entries, in {found.both_enter:,} where both enter",
                f"{found.closest_ms} ms",
                f"{CROSSING_MS} ms or more",
                found.both_enter > 0 and found.breach is None,
            )
            for line in found.breach or ():
                print(f"    {line}")


if __name__ == "__main__":
    main()

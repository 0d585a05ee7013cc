"""A small mixed fleet against a unit over real MQTT, and the same vehicles under each policy."""

import asyncio
import contextlib
import itertools
import math
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from pathlib import Path

from msgspec.structs import replace

from rsu.logs.recorder import Recorder
from rsu.logs.truths import Truths
from rsu.mqtt.endpoint import Endpoint
from rsu.results import Results
from rsu.scheduling import POLICIES, Policy
from rsu.service.server import serve
from rsu.service.signals import run_signals
from rsu.settings import Settings
from rsu.signals import Timing
from rsu.studies.lesson import Lesson, find_lesson
from rsu.trips import PEDESTRIAN, UNCONNECTED, Outcome, Trip, moved
from rsu.unit import Unit
from vehicle_agents.live import run_fleet
from vehicle_agents.session import lights_topics, open_channel_topics, open_session
from vehicle_agents.simulation import simulate
from vehicle_agents.traffic import Poisson, is_on_foot

INTERSECTION = "demo"
_VEHICLES = 12
_SPAN_MS = 12_000
# Lamps carry fewer vehicles than slots do.
_LIT_SPAN_MS = 36_000
_EVERY_NTH_LIES = 3
# Endless traffic must stay below what the junction can carry.
_ENDLESS_LOAD = 0.6
_MAX_COMPARED = 200
_MAX_TRIED = 24


class Demo:
    """With a share `connected` below 1, or with pedestrians, it runs lights too."""

    def __init__(
        self,
        settings: Settings,
        policy: Policy,
        endpoint: Endpoint,
        *,
        settle: bool = False,
        connected: float = 1.0,
        pedestrians_per_hour: float = 0.0,
    ) -> None:
        self.lit = connected < 1 or pedestrians_per_hour > 0
        self._connected, self._pedestrians_per_hour = connected, pedestrians_per_hour
        self.trips: deque[Trip] = deque(maxlen=_MAX_COMPARED)
        self.truths = Truths()
        self._settle = settle
        self._settings, self._policy, self._endpoint = settings, policy, endpoint
        self._recorders: list[Recorder] = []

    @contextlib.asynccontextmanager
    async def serving(self, log: Path | None, on_end: Callable[[], None]) -> AsyncIterator[None]:
        stop, ready = asyncio.Event(), asyncio.Event()
        unit = asyncio.create_task(
            serve(
                self._settings,
                [INTERSECTION],
                self._endpoint,
                policy=self._policy,
                record=log,
                settle=self._settle,
                stop=stop,
                ready=ready,
                on_recorder=self._recorders.append,
            )
        )
        unit.add_done_callback(lambda _: ready.set())
        unit.add_done_callback(lambda _: on_end())
        try:
            await ready.wait()
            if unit.done():
                unit.result()
            yield
        finally:
            stop.set()
            await unit

    async def drive(
        self, show: Callable[[Outcome, int], None], stop: asyncio.Event, *, endless: bool
    ) -> Results:
        """`show` is told of each outcome, and of when the fleet set out."""
        topics = [*open_channel_topics(INTERSECTION), *lights_topics(INTERSECTION)]
        settings = self._settings
        async with (
            self._lights(stop),
            open_session(self._endpoint, INTERSECTION, topics, policy=self._policy) as session,
        ):
            began_ms = session.now_ms() // 1000 * 1000

            def note(now_ms: int, outcome: Outcome) -> None:
                self.trips.append(outcome.trip)
                self.truths.note(now_ms, outcome)
                for recorder in self._recorders:
                    recorder.note_outcome(now_ms, outcome)
                show(outcome, began_ms)

            trips = map(self._expect, self._traffic(endless=endless))
            return await run_fleet(
                session,
                trips,
                seed=settings.seed,
                on_outcome=note,
                stop=stop,
                drives=endless,
                emergency=settings.emergency,
                detector="sim" if self.lit else None,
            )

    @contextlib.asynccontextmanager
    async def _lights(self, stop: asyncio.Event) -> AsyncIterator[None]:
        """They need not part in good order, since the unit ends with them."""
        if not self.lit:
            yield
            return
        lights = asyncio.create_task(
            run_signals(
                self._endpoint,
                INTERSECTION,
                self._settings.layout,
                Timing(),
                encoding="msgpack",
                stop=asyncio.Event(),
                on_note=lambda sentence: None,
                takes_over=False,
            )
        )
        lights.add_done_callback(lambda _: stop.set())
        try:
            yield
        finally:
            lights.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await lights

    def _expect(self, trip: Trip) -> Trip:
        self.truths.expect(INTERSECTION, trip.vehicle, trip.strategy or "honest")
        return trip

    def compare(self) -> dict[str, Results]:
        trips = sorted(self.trips, key=lambda trip: trip.desired_ms)
        return {
            name: simulate(
                Unit(replace(self._settings, policy=name), [INTERSECTION], policy=policy),
                trips,
                settle=self._settle,
            )
            for name, policy in (POLICIES | {self._policy.name: self._policy}).items()
        }

    def lesson(self) -> Lesson:
        trips = sorted(self.trips, key=lambda trip: trip.desired_ms)
        cars = [trip._replace(strategy=None) for trip in trips if trip.strategy != PEDESTRIAN]
        return find_lesson(self._settings, cars[-_MAX_TRIED:])

    def _traffic(self, *, endless: bool) -> Iterator[Trip]:
        settings, people = self._settings, self._pedestrians_per_hour
        trips: Iterable[Trip]
        if endless:
            at_once = 2 if len(settings.layout.movements) > 1 and not self.lit else 1
            rate = _ENDLESS_LOAD * at_once * 3_600_000 / settings.crossing_ms
            trips = Poisson(settings, rate, pedestrians_per_hour=people)
        else:
            trips = _in_span(settings, _LIT_SPAN_MS if self.lit else _SPAN_MS, people)
        # Spread evenly and not drawn, so that so few vehicles show the share.
        numbers, absent = itertools.count(1), 1 - self._connected
        for trip in trips:
            if is_on_foot(trip, settings.layout):
                yield trip._replace(strategy=PEDESTRIAN)
                continue
            number = next(numbers)
            if int(number * absent + 0.5) > int((number - 1) * absent + 0.5):
                yield trip._replace(strategy=UNCONNECTED)
            else:
                lies = number % _EVERY_NTH_LIES == 0
                yield trip._replace(strategy="best-responder" if lies else "honest")


def _in_span(settings: Settings, span_ms: int, pedestrians_per_hour: float) -> list[Trip]:
    """Fitted to a fixed span, so that the demo ends on time whatever the seed."""

    def fitted(trip: Trip, ms: int) -> Trip:
        return moved(trip, ms - trip.desired_ms)

    drawn = list(Poisson(settings, count=_VEHICLES))
    first_ms, tick_ms = drawn[0].desired_ms, settings.tick_ms
    scale = span_ms / max(drawn[-1].desired_ms - first_ms, 1)
    trips = [fitted(t, round((t.desired_ms - first_ms) * scale / tick_ms) * tick_ms) for t in drawn]
    count = math.ceil(pedestrians_per_hour * span_ms / 3_600_000)
    people = Poisson(settings, pedestrians_per_hour=pedestrians_per_hour).people()
    for number, person in enumerate(itertools.islice(people, count), 1):
        trips.append(fitted(person, span_ms * number // (count + 1)))
    return sorted(trips, key=lambda trip: trip.desired_ms)

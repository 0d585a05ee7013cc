"""A small mixed fleet against a unit over real MQTT, and the same vehicles under each policy."""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable
from pathlib import Path

from msgspec.structs import replace

from rsu.logs.recorder import Recorder
from rsu.logs.truths import Truths
from rsu.mqtt.endpoint import Endpoint
from rsu.results import Results
from rsu.scheduling import POLICIES, Policy
from rsu.service.server import serve
from rsu.settings import Settings
from rsu.studies.lesson import Lesson, find_lesson
from rsu.trips import Outcome, Trip
from rsu.unit import Unit
from vehicle_agents.live import run_fleet
from vehicle_agents.session import open_channel_topics, open_session
from vehicle_agents.simulation import simulate
from vehicle_agents.traffic import Poisson

INTERSECTION = "demo"
_VEHICLES = 12
_SPAN_MS = 12_000
_EVERY_NTH_LIES = 3
# Endless traffic must stay below what the junction can carry.
_ENDLESS_LOAD = 0.6
_MAX_COMPARED = 200
_MAX_TRIED = 24


class Demo:
    def __init__(
        self, settings: Settings, policy: Policy, endpoint: Endpoint, *, settle: bool = False
    ) -> None:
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
        topics, settings = open_channel_topics(INTERSECTION), self._settings
        async with open_session(
            self._endpoint, INTERSECTION, topics, policy=self._policy
        ) as session:
            began_ms = session.now_ms() // 1000 * 1000

            def note(now_ms: int, outcome: Outcome) -> None:
                self.trips.append(outcome.trip)
                self.truths.note(now_ms, outcome)
                for recorder in self._recorders:
                    recorder.note_outcome(now_ms, outcome)
                show(outcome, began_ms)

            trips = map(self._expect, _traffic(settings, endless=endless))
            return await run_fleet(
                session,
                trips,
                seed=settings.seed,
                on_outcome=note,
                stop=stop,
                drives=endless,
                emergency=settings.emergency,
            )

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
        return find_lesson(self._settings, trips[-_MAX_TRIED:])


def _traffic(settings: Settings, *, endless: bool) -> Iterable[Trip]:
    trips: Iterable[Trip]
    if endless:
        at_once = 2 if len(settings.layout.movements) > 1 else 1
        trips = Poisson(settings, _ENDLESS_LOAD * at_once * 3_600_000 / settings.crossing_ms)
    else:
        # Fitted to a fixed span, so that the demo ends on time whatever the seed.
        drawn = list(Poisson(settings, count=_VEHICLES))
        first_ms, tick_ms = drawn[0].desired_ms, settings.tick_ms
        scale = _SPAN_MS / max(drawn[-1].desired_ms - first_ms, 1)
        times_ms = [round((t.desired_ms - first_ms) * scale / tick_ms) * tick_ms for t in drawn]
        trips = [
            trip._replace(earliest_ms=ms - trip.desired_ms + trip.earliest_ms, desired_ms=ms)
            for trip, ms in zip(drawn, times_ms, strict=True)
        ]
    return (
        trip._replace(strategy="honest" if number % _EVERY_NTH_LIES else "best-responder")
        for number, trip in enumerate(trips, 1)
    )

"""A fleet against a real unit, in real time."""

import asyncio
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

from msgspec.structs import replace

from rsu.errors import RunError
from rsu.protocol import Message, parse_topic
from rsu.protocol.topics import heads_topic
from rsu.results import Results
from rsu.safety import SafetyChecker
from rsu.settings import is_named
from rsu.trips import Trip, moved
from vehicle_agents.driver import Conduct
from vehicle_agents.fleet import Fleet, OnOutcome
from vehicle_agents.mix import ALL_HONEST, Mix
from vehicle_agents.mixed_fleet import MixedFleet
from vehicle_agents.session import Session
from vehicle_agents.traffic import AHEAD_MS
from vehicle_agents.vehicle import tricks_of

_LOOK_UP_MS = 500
# A controller that has just started is silent until another's greens must have run out.
_LIGHTS_WAIT_S = 40
_NO_LIGHTS = (
    "unconnected cars and pedestrians need lights, and nothing came on {} in "
    f"{_LIGHTS_WAIT_S} s: start `rsu signals` for this intersection"
)


async def run_fleet(
    session: Session,
    trips: Iterable[Trip],
    *,
    mix: Mix = ALL_HONEST,
    seed: int = 0,
    ahead_ms: int = AHEAD_MS,
    on_outcome: OnOutcome | None = None,
    stop: asyncio.Event | None = None,
    drives: bool = True,
    emergency: Sequence[str] = (),
    detector: str | None = None,
) -> Results:
    """Run `trips` with their times moved, by whole ticks, so that the first reports at once.

    `session` must subscribe to `open_channel_topics`. `stop` ends the run within a second, and the
    results are then of the trips that have a grant or a refusal.

    With `drives`, a trip ends as it enters, so that it can heed a revocation. The run still ends
    once all have a grant, unless the unit needs each `done`. Vehicles whose names match a glob in
    `emergency` say so.

    With a `detector` to speak as, it is a `MixedFleet`, and the run ends when all have crossed.
    `session` must then subscribe to `lights_topics` too, and a controller must be running.
    """
    if mix.share and mix.strategy.tricks is not None:
        # A first choice of tricks can take long, so it is made before the trips' times are fixed.
        stream = iter(trips)
        for first in itertools.islice(stream, 1):
            trips = itertools.chain([first], stream)
            await asyncio.to_thread(tricks_of, mix.strategy, first, session.channel, 0)
    witness = _Witness(SafetyChecker(session.channel.settings))
    settings, breaks = session.channel.settings, session.breaks
    stays = bool(settings.done_within_ms) or detector is not None

    def equip(trip: Trip, now_ms: int) -> Conduct:
        urgent = is_named(trip.vehicle, emergency)
        return Conduct(session.clock, drives=drives or stays, emergency=urgent)

    make: Callable[..., Fleet] = Fleet
    if detector is not None:
        make = functools.partial(MixedFleet, detector=detector, emergency=emergency)
    began_ms = session.now_ms()
    fleet = make(
        _moved(trips, session.now_ms() + ahead_ms, settings.tick_ms),
        session.channel,
        on_outcome,
        mix=mix,
        seed=seed,
        ahead_ms=ahead_ms,
        seq_from_ms=0,
        equip=equip,
    )
    while not ((fleet.finished if stays else fleet.all_answered) or (stop and stop.is_set())):
        look_up_ms = session.now_ms() + _LOOK_UP_MS
        message = await session.receive(min(fleet.wake_at_ms or look_up_ms, look_up_ms))
        now_ms, sent = session.now_ms(), []
        if breaks != (breaks := session.breaks):
            witness.checker.interrupt()
        if message is not None:
            witness.heard(message, now_ms + session.clock.offset_ms)
            fleet.overhear(message, now_ms, session.clock.offset_ms)
            sent += fleet.receive(message, now_ms)
        if isinstance(fleet, MixedFleet):
            if message is not None:
                fleet.see(message, now_ms, session.clock.offset_ms)
            if fleet.dark and now_ms > began_ms + 1000 * _LIGHTS_WAIT_S:
                session.send(fleet.cancel(now_ms))
                raise RunError(_NO_LIGHTS.format(heads_topic(session.channel.intersection)))
        sent += fleet.advance(now_ms)
        witness.sent(sent, now_ms + session.clock.offset_ms)
        session.send(sent)
    if stays:
        session.send(fleet.cancel(session.now_ms()))
    fleet.close(session.now_ms())
    results = fleet.tally.results(witness.checker.count, witness.checker.verdict)
    urgent = fleet.emergencies.score()
    return replace(results, emergency=urgent if urgent.served + urgent.rejected else None)


def _moved(trips: Iterable[Trip], first_ms: int, tick_ms: int) -> Iterator[Trip]:
    stream = iter(trips)
    if (first := next(stream, None)) is not None:
        shift_ms = -((first.desired_ms - first_ms) // tick_ms) * tick_ms
        for trip in itertools.chain([first], stream):
            yield moved(trip, shift_ms)


class _Witness:
    """Shows the checker reports in the broker's order, or as sent if the broker hides them."""

    def __init__(self, checker: SafetyChecker) -> None:
        self.checker = checker
        self._unseen: list[tuple[int, Message]] | None = []

    def sent(self, messages: list[Message], now_ms: int) -> None:
        if self._unseen is not None:
            self._unseen += [(now_ms, message) for message in messages]

    def heard(self, message: Message, now_ms: int) -> None:
        if self._unseen is not None:
            topic = parse_topic(message.topic)
            if topic is not None and topic.kind == "report":
                self._unseen = None
            else:
                for sent_ms, report in self._unseen:
                    self.checker.see(sent_ms, report)
                self._unseen.clear()
        self.checker.see(now_ms, message)

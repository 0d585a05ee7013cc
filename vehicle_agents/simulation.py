"""A unit and a fleet in virtual time."""

import functools
import random
from collections.abc import Callable, Iterable

from msgspec.structs import replace

from rsu.billing import Settlement
from rsu.errors import InputError
from rsu.protocol import Message, decode_allocation
from rsu.results import Results
from rsu.safety import SafetyChecker
from rsu.safety.road import Passage, Road
from rsu.signals import Controller, Timing
from rsu.timers import soonest
from rsu.trips import Trip
from rsu.unit import Kept, Unit
from rsu.unit.kept import clear_ms_of, timeless
from vehicle_agents.billed import Billed, OnBilled
from vehicle_agents.channel import Channel
from vehicle_agents.driver import Conduct
from vehicle_agents.fleet import Fleet, OnOutcome
from vehicle_agents.mix import ALL_HONEST, Mix
from vehicle_agents.mixed_fleet import MixedFleet
from vehicle_agents.network import PERFECT, Impairment, Network
from vehicle_agents.traffic import AHEAD_MS
from vehicle_agents.trouble import Trouble

_MAX_DOWN_MS = 3000


def simulate(
    unit: Unit,
    trips: Iterable[Trip],
    *,
    mix: Mix = ALL_HONEST,
    impairment: Impairment = PERFECT,
    ahead_ms: int = AHEAD_MS,
    on_outcome: OnOutcome | None = None,
    trouble: Trouble | None = None,
    settle: bool = False,
    on_billed: OnBilled | None = None,
    timing: Timing | None = None,
) -> Results:
    """Run `trips`, in order of desired time, through a fresh unit's first intersection.

    The run is a function of these arguments and the unit's seed. `trips` is read as it goes.

    With no `trouble`, all share the unit's clock and a trip ends with its grant. With it, or where
    the unit can revoke, each has a clock of its own and drives across, and encounters are counted.

    So it is where some cannot report: by `mix`, or on foot, as is each trip on a crossing. They go
    by the lights of a `rsu.signals.Controller` with this `timing`.

    With `settle`, bills take the place of payments in the results, which also get `bills`.
    `on_outcome` is told of a trip as it ends, before its bill is known, and `on_billed` after.
    """
    if on_billed is not None and not settle:
        raise InputError("on_billed needs settle=True")
    settings, overhear = unit.settings, mix.may_listen(trips)
    network = Network(unit, impairment, overhear=overhear)
    channel = Channel(unit.intersections[0], settings, unit.policy)
    channel.billed = settle
    lit = mix.needs_lights(trips, settings.layout)
    if trouble is None and (lit or settings.emergency or settings.done_within_ms):
        trouble = Trouble()
    billed = Billed(Settlement.of(unit), settings.layout, on_billed) if settle else None
    world = _World(unit, network, trouble or Trouble(), billed.settlement if billed else None)
    make: Callable[..., Fleet] = Fleet
    if lit and trouble is not None:
        make = functools.partial(MixedFleet, emergency=trouble.urgent(settings), rests=True)
    fleet = make(
        trips if trouble is None else trouble.named(trips, settings),
        channel,
        on_outcome,
        mix=mix,
        seed=settings.seed,
        ahead_ms=ahead_ms,
        equip=None if trouble is None else world.equip,
        on_passage=world.enter,
        billed=billed,
    )
    actor: Fleet | _Roadside = fleet
    if isinstance(fleet, MixedFleet):
        actor = _Roadside(fleet, network, Controller(settings.layout, channel.intersection, timing))
    while True:
        fleet_ms = None if fleet.finished else actor.wake_at_ms
        if (now_ms := soonest(network_ms := network.wake_at_ms, fleet_ms)) is None:
            break
        if (event_ms := world.next_restart_ms(now_ms)) is not None and event_ms <= now_ms:
            world.restart(event_ms)
        elif now_ms != network_ms:
            network.send(actor.advance(now_ms), now_ms)
        else:
            for message in network.advance(now_ms):
                if overhear:
                    fleet.overhear(message, now_ms, network.offset_ms)
                if trouble is not None:
                    world.deliver(message, now_ms)
                network.send(fleet.receive(message, now_ms), now_ms)
    encounters = None if trouble is None else world.road.encounters
    if billed is not None:
        billed.close()
    scored = billed or fleet
    results = scored.tally.results(world.violations, encounters=encounters)
    urgent = scored.emergencies.score()
    results = replace(results, bills=billed.settlement.totals if billed else None)
    return replace(results, emergency=urgent if urgent.served + urgent.rejected else None)


class _Roadside:
    """A fleet with the controller of its lights. Wires join detectors, lamps, controller and unit.

    The controller sleeps with the detectors, so that empty hours cost nothing.
    """

    def __init__(self, fleet: MixedFleet, network: Network, controller: Controller) -> None:
        self._fleet, self._network, self._controller = fleet, network, controller

    @property
    def wake_at_ms(self) -> int | None:
        fleet = self._fleet
        return soonest(fleet.wake_at_ms, self._controller.wake_at_ms if fleet.detecting else None)

    def advance(self, now_ms: int) -> list[Message]:
        """Returns what vehicles say."""
        fleet, network, controller = self._fleet, self._network, self._controller
        by_air, said = [], []
        for message in fleet.advance(now_ms):
            if message.topic == fleet.detection_topic:
                network.wire([message], now_ms)
                said += controller.receive(message, now_ms)
            else:
                by_air.append(message)
        if fleet.detecting:
            said += controller.advance(now_ms)
        while said:
            for message in said:
                fleet.see(message, now_ms, network.offset_ms)
            answers = network.wire(said, now_ms)
            said = [each for held in answers for each in controller.receive(held, now_ms)]
        return by_air


class _World:
    """All that is true beside the messages: vehicles' clocks and faults, and the unit's
    restarts."""

    def __init__(
        self, unit: Unit, network: Network, trouble: Trouble, settlement: Settlement | None
    ) -> None:
        self._settlement = settlement
        self.road = Road(unit.settings)
        self._unit, self._network, self._trouble = unit, network, trouble
        self._rng = random.Random(f"trouble/{unit.settings.seed}")
        self._crashes = random.Random(f"restarts/{unit.settings.seed}")
        self._earlier_violations = 0
        self._checker = SafetyChecker(unit.settings)
        unit.taps.append(self._checker.tap)
        self._event_ms: int | None = None
        self._coming: tuple[list[Kept], int] = ([], 0)
        # By vehicle: the `seq` of its grant that was last revoked, and when it heard of that.
        self._warned: dict[str, tuple[int | None, int]] = {}

    @property
    def violations(self) -> int:
        return self._earlier_violations + self._checker.count

    def equip(self, trip: Trip, now_ms: int) -> Conduct:
        network = self._network
        status_ms = now_ms + network.offset_ms - network.delay_ms(trip.vehicle, to_unit=False)
        return self._trouble.conduct(trip, self._unit.settings, self._rng, now_ms, status_ms)

    def deliver(self, message: Message, now_ms: int) -> None:
        if b"revoked" in message.payload and "/allocation/" in message.topic:
            answer = decode_allocation(message.payload)
            known_seq, _ = self._warned.get(answer.vehicle, (-1, 0))
            if answer.reason == "revoked" and (answer.seq or 0) > (known_seq or 0):
                self._warned[answer.vehicle] = (answer.seq, now_ms)

    def enter(self, passage: Passage, seq: int) -> None:
        revoked_seq, heard_ms = self._warned.pop(passage.trip.vehicle, (None, 0))
        self.road.enter(passage._replace(warned_ms=heard_ms) if revoked_seq == seq else passage)

    def next_restart_ms(self, now_ms: int) -> int | None:
        """When the unit next goes down, or comes back."""
        if self._event_ms is None and (every_s := self._trouble.restart_every_s):
            self._event_ms = now_ms + round(1000 * every_s * self._crashes.expovariate(1))
        return self._event_ms

    def restart(self, now_ms: int) -> None:
        """As a served unit does: after a reboot it waits out its grants, and then forgets them."""
        network, old, rng = self._network, self._unit, self._crashes
        if network.unit is not None:
            records, offset_ms, down_ms = old.records(), network.offset_ms, 0
            if rng.random() < self._trouble.reboots:
                down_ms = max(map(clear_ms_of, records), default=0) - offset_ms - now_ms
                records = [kept for kept in map(timeless, records) if kept is not None]
                offset_ms = rng.randint(1, 1 + self._trouble.clock_error_ms)
            self._event_ms = now_ms + max(down_ms, 0) + rng.randint(0, _MAX_DOWN_MS)
            network.unit, self._coming = None, (records, offset_ms)
            return
        network.advance(now_ms - 1)
        records, offset_ms = self._coming
        unit = self._unit = Unit(
            old.settings, old.intersections, policy=old.policy, records=records
        )
        unit.taps += [tap for tap in old.taps if tap != self._checker.tap]
        if self._settlement is not None:
            self._settlement.restart(unit, same_clock=offset_ms == network.offset_ms)
        if offset_ms != network.offset_ms:
            self._earlier_violations, self._checker = self.violations, SafetyChecker(unit.settings)
        unit.taps.append(self._checker.tap)
        network.unit, network.offset_ms, self._event_ms = unit, offset_ms, None

"""The flags that say who drives, shared by every command that runs vehicles."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click

from rsu.cli.options import DATE_ORDER, FILE, group
from rsu.cli.output import note
from rsu.errors import InputError
from rsu.files.timestamps import Order
from rsu.layout import Layout
from rsu.settings import Settings
from rsu.trips import PEDESTRIAN, UNCONNECTED, Trip
from vehicle_agents.demand import read_demand
from vehicle_agents.mix import Mix
from vehicle_agents.network import Impairment
from vehicle_agents.strategies import load_strategy
from vehicle_agents.traffic import AHEAD_MS, DEFAULT_RATE_PER_HOUR, Poisson, is_on_foot
from vehicle_agents.trouble import EMERGENCY_PREFIX, Trouble

_QUICK_READ_BYTES = 3_000_000


@dataclass(frozen=True)
class StrategyFlags:
    strategic: float | None
    strategy: str | None

    def mix(self, rate_per_hour: float = DEFAULT_RATE_PER_HOUR, *, named: bool = False) -> Mix:
        """`named` says that some trips name their strategy."""
        if self.strategy is not None and self.strategic is None and not named:
            raise InputError("--strategy needs --strategic SHARE: the share that plays it")
        strategy = load_strategy(self.strategy or "best-responder", rate_per_hour)
        return Mix(self.strategic or 0.0, strategy, rate_per_hour)


@dataclass(frozen=True)
class MixedFlags:
    connected: float = 1.0
    pedestrians: float = 0.0

    def __post_init__(self) -> None:
        Mix(connected=self.connected)


@dataclass(frozen=True)
class ChosenTraffic:
    """`count` is of the vehicles among `trips`."""

    trips: Iterable[Trip]
    count: int
    mix: Mix


@dataclass(frozen=True)
class FleetFlags:
    demand: Path | None
    rate: float | None
    count: int | None
    duration: float | None
    ahead_ms: int
    date_order: Order | None = None

    def __post_init__(self) -> None:
        if self.demand is not None and self.rate is not None:
            raise InputError("give --demand or --rate, not both")
        if self.date_order is not None and self.demand is None:
            raise InputError("--date-order needs --demand")
        if self.duration is not None and not 0 < self.duration <= 1e9:
            raise InputError(f"--duration must be above 0 and at most 1e9 s, not {self.duration:g}")

    def traffic(
        self,
        settings: Settings,
        strategies: StrategyFlags,
        mixed: MixedFlags | None = None,
        *,
        count: int,
        layout_known: bool = True,
    ) -> ChosenTraffic:
        """`count` is how many vehicles to make up if no flag says. With no `mixed`, the command
        has no lights."""
        if self.ahead_ms > settings.horizon_ms:
            raise InputError(
                f"vehicles report {self.ahead_ms} ms ahead, past the unit's horizon of "
                f"{settings.horizon_ms} ms: lower --ahead-ms"
            )
        layout, share = settings.layout, (mixed or MixedFlags()).connected
        pedestrians = mixed.pedestrians if mixed else 0.0
        if layout_known:
            Mix(connected=share).check(layout)
        if self.demand is None:
            rate = DEFAULT_RATE_PER_HOUR if self.rate is None else self.rate
            count = self.count or count
            if self.duration is not None:
                count = self._within_limits(Poisson(settings, rate, self.count), layout)[1]
            made_up = Poisson(settings, rate, count, pedestrians * layout_known)
            return ChosenTraffic(made_up, count, replace(strategies.mix(rate), connected=share))
        if pedestrians:
            raise InputError(
                "give --demand or --pedestrians, not both: in a demand file, "
                "a row on a crossing is a pedestrian"
            )
        if self.demand.is_file() and (size := self.demand.stat().st_size) > _QUICK_READ_BYTES:
            note(f"Reading {self.demand} ({size / 1e6:,.0f} MB)...")
        trips = read_demand(
            self.demand,
            layout=settings.layout if layout_known else None,
            strategies=[load_strategy(strategies.strategy).name] if strategies.strategy else [],
            date_order=self.date_order,
            on_note=note,
        )
        if mixed is None:
            rows = len(trips)
            trips = [t for t in trips if t.strategy != UNCONNECTED and not is_on_foot(t, layout)]
            if not trips:
                raise InputError(f"{self.demand} has no connected vehicle")
            if rows > len(trips):
                note(f"Rows left out, as pedestrians or unconnected cars: {rows - len(trips):,}.")
        rows, count = self._within_limits(trips, layout)
        del trips[rows:]
        span_ms = trips[-1].desired_ms - trips[0].desired_ms
        names = {trip.strategy for trip in trips} - {None, UNCONNECTED, PEDESTRIAN}
        mix = strategies.mix(max(count, 1) * 3_600_000 / max(span_ms, 10_000), named=bool(names))
        return ChosenTraffic(trips, count, replace(mix, connected=share))

    def _within_limits(self, trips: Iterable[Trip], layout: Layout) -> tuple[int, int]:
        """How many of the trips to take, and how many of those are vehicles."""
        rows, vehicles, end_ms = 0, 0, None
        for trip in trips:
            if end_ms is None:
                end_ms = trip.desired_ms + 1000 * (self.duration or math.inf)
            if trip.desired_ms >= end_ms or vehicles == self.count:
                break
            rows += 1
            vehicles += not is_on_foot(trip, layout)
        return rows, vehicles


strategy_options = group(
    "strategy_flags",
    StrategyFlags,
    strategic={
        "type": float,
        "metavar": "SHARE",
        "help": "The share of strategic vehicles, from 0 to 1.  [default: 0]",
    },
    strategy={
        "metavar": "NAME",
        "help": "What they play: best-responder, blind, trickster, reckless, or your own as "
        "FILE.py:NAME.  [default: best-responder]",
    },
)

fleet_options = group(
    "fleet_flags",
    FleetFlags,
    demand={
        "type": FILE,
        "help": "A table of vehicles, with `desired` in seconds or as a timestamp. "
        "A row on a crossing is a pedestrian.",
    },
    date_order=DATE_ORDER,
    rate={
        "type": float,
        "metavar": "PER_HOUR",
        "help": f"Make up Poisson traffic at this rate.  [default: {DEFAULT_RATE_PER_HOUR:g}]",
    },
    count={"type": click.IntRange(1, 10**12), "metavar": "N", "help": "Only this many vehicles."},
    duration={
        "type": float,
        "metavar": "SECONDS",
        "help": "Only those that want to cross within this long of the first.",
    },
    ahead_ms={
        "type": click.IntRange(0),
        "default": AHEAD_MS,
        "help": f"How long before its desired time a vehicle reports.  [default: {AHEAD_MS}]",
    },
)

mixed_options = group(
    "mixed_flags",
    MixedFlags,
    connected={
        "default": 1.0,
        "metavar": "SHARE",
        "help": "The share of vehicles that can report. The others obey the lights.  [default: 1]",
    },
    pedestrians={
        "default": 0.0,
        "metavar": "PER_HOUR",
        "help": "Make up people on foot, over all the layout's crossings.  [default: 0]",
    },
)

impairment_options = group(
    "impairment",
    Impairment,
    loss={"default": 0.0, "metavar": "SHARE", "help": "The share of messages lost, each way."},
    delay_ms={"default": 0, "help": "How long a message takes, each way."},
    jitter_ms={"default": 0, "help": "Up to this much more, at random. It reorders messages."},
    uplink_ms={"default": 0, "help": "Each vehicle's messages take up to this much more."},
    downlink_ms={"default": 0, "help": "Likewise, the messages to each vehicle."},
)

_TROUBLES = {
    "clock_error_ms": "Each vehicle's clock is off by up to this much.",
    "clock_step_ms": "It steps once by up to this much, while it asks or holds its slot.",
    "drift_ppm": "It runs fast or slow by up to this much.",
    "no_shows": "The share of slot holders that vanish with their grant.",
    "stalls": "The share that stall in the junction, and say `blocked`.",
    "stall_ms": "For up to this long.",
    "late": "The share that enter late.",
    "late_ms": "By up to this much.",
    "emergencies": f"The share that are named {EMERGENCY_PREFIX}* and say `emergency`.",
    "hold_ms": "The hold that every vehicle asks for.",
    "braking_ms": "A vehicle this near to its slot can no longer stop.",
    "restart_every_s": "The unit restarts this often on average, and is down for up to 3 s.",
    "reboots": "The share of its restarts that give it another clock.",
}
_NEEDS = {"stall_ms": "stalls", "late_ms": "late", "reboots": "restart_every_s"}


def _trouble(drive: bool, **flags: Any) -> Trouble | None:
    given = {name: value for name, value in flags.items() if value is not None}
    for name, needed in _NEEDS.items():
        if name in given and needed not in given:
            raise InputError(f"--{name} needs --{needed}".replace("_", "-"))
    return Trouble(**given) if given or drive else None


trouble_options = group(
    "trouble",
    _trouble,
    drive={
        "is_flag": True,
        "help": "Give each vehicle a clock, drive it across, and count encounters. "
        "Each flag from here to --reboots does so too.",
    },
    **{
        name: {"type": type(default), "help": f"{text}  [default: {default:g}]"}
        for name, text in _TROUBLES.items()
        for default in [getattr(Trouble(), name)]
    },
)

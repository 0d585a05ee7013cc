"""The flags that say who drives, shared by every command that runs vehicles."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from rsu.cli.options import DATE_ORDER, FILE, group
from rsu.cli.output import note
from rsu.errors import InputError
from rsu.files.timestamps import Order
from rsu.settings import Settings
from rsu.trips import Trip
from vehicle_agents.demand import read_demand
from vehicle_agents.mix import Mix
from vehicle_agents.network import Impairment
from vehicle_agents.strategies import load_strategy
from vehicle_agents.traffic import AHEAD_MS, DEFAULT_RATE_PER_HOUR, Poisson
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
class ChosenTraffic:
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
        *,
        count: int,
        layout_known: bool = True,
    ) -> ChosenTraffic:
        """`count` is how many vehicles to make up if no flag says."""
        if self.ahead_ms > settings.horizon_ms:
            raise InputError(
                f"vehicles report {self.ahead_ms} ms ahead, past the unit's horizon of "
                f"{settings.horizon_ms} ms: lower --ahead-ms"
            )
        if self.demand is None:
            rate = DEFAULT_RATE_PER_HOUR if self.rate is None else self.rate
            count = self.count or count
            if self.duration is not None:
                count = self._within_duration(Poisson(settings, rate, self.count))
            return ChosenTraffic(Poisson(settings, rate, count), count, strategies.mix(rate))
        if self.demand.is_file() and (size := self.demand.stat().st_size) > _QUICK_READ_BYTES:
            note(f"Reading {self.demand} ({size / 1e6:,.0f} MB)...")
        trips = read_demand(
            self.demand,
            layout=settings.layout if layout_known else None,
            strategies=[load_strategy(strategies.strategy).name] if strategies.strategy else [],
            date_order=self.date_order,
            on_note=note,
        )
        trips = trips[: self._within_duration(trips[: self.count])]
        span_ms = trips[-1].desired_ms - trips[0].desired_ms
        names = {trip.strategy for trip in trips} - {None}
        mix = strategies.mix(len(trips) * 3_600_000 / max(span_ms, 10_000), named=bool(names))
        return ChosenTraffic(trips, len(trips), mix)

    def _within_duration(self, trips: Iterable[Trip]) -> int:
        count, end_ms = 0, None
        for trip in trips:
            if end_ms is None:
                end_ms = trip.desired_ms + 1000 * (self.duration or math.inf)
            if trip.desired_ms >= end_ms:
                break
            count += 1
        return count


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
        "help": "A table of vehicles, with `desired` in seconds or as a timestamp.",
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
    "no_shows": "The share of vehicles that vanish with their grant.",
    "stalls": "The share that stall in the junction, and say `blocked`.",
    "stall_ms": "For up to this long.",
    "late": "The share that enter late.",
    "late_ms": "By up to this much.",
    "emergencies": f"The share that are named {EMERGENCY_PREFIX}* and say `emergency`.",
    "hold_ms": "The hold that every vehicle asks for.",
    "braking_ms": "A vehicle this near to its slot can no longer stop.",
    "restart_every_s": "The unit restarts this often, on average.",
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

"""The flags of `rsu sumo` that make a four-arm junction and its traffic."""

import math
from dataclasses import dataclass
from pathlib import Path

import click

from rsu.cli.options import DATE_ORDER, FILE, group
from rsu.cli.output import note
from rsu.errors import InputError
from rsu.files.layouts import load_junction
from rsu.files.timestamps import Order
from rsu.four_arm import ARMS, Arm, FourArm, build_layout
from rsu.sumo.routes import BICYCLE_M
from rsu.sumo.scenario import DEFAULT_DURATION_S, DEFAULT_RATE_PER_HOUR, Scenario, four_arm
from rsu.trips import Trip
from vehicle_agents.demand import read_demand


@dataclass(frozen=True)
class JunctionFlags:
    lanes: int | None
    demand: Path | None
    date_order: Order | None
    rate: float | None
    pedestrians: float | None

    def check(self, layout: str | None, sumocfg: Path | None) -> None:
        given = [
            key for key, value in {"layout": layout, **vars(self)}.items() if value is not None
        ]
        if sumocfg is not None and given:
            flag = given[0].replace("_", "-")
            raise InputError(f"--{flag} is for the four-arm junction, not for a scenario")
        for one, other in (("layout", "lanes"), ("demand", "rate"), ("demand", "pedestrians")):
            if one in given and other in given:
                raise InputError(f"give --{one} or --{other}, not both")
        if self.date_order is not None and self.demand is None:
            raise InputError("--date-order needs --demand")

    def build(
        self, layout: str | None, folder: Path, duration_s: float | None
    ) -> tuple[Scenario, float]:
        """Also its vehicles an hour."""
        if layout is None:
            arm = Arm(self.lanes or 1, crossing=bool(self.pedestrians))
            junction = FourArm(dict.fromkeys(ARMS, arm))
        else:
            junction = load_junction(layout, note)
        if self.demand is None:
            rate = DEFAULT_RATE_PER_HOUR if self.rate is None else self.rate
            duration_s, people = duration_s or DEFAULT_DURATION_S, self.pedestrians or 0.0
            made = four_arm(
                folder, rate, duration_s, junction=junction, pedestrians_per_hour=people, timed=True
            )
            return made, rate
        trips = read_demand(
            self.demand, layout=build_layout(junction), date_order=self.date_order, on_note=note
        )
        end_ms = trips[0].desired_ms + 1000 * (duration_s or math.inf)
        trips = [trip for trip in trips if trip.desired_ms < end_ms]
        scenario = four_arm(folder, junction=junction, trips=trips, timed=True)
        crossings = junction.crossings
        vehicles = [trip for trip in trips if trip.movement not in crossings]
        _note_what_differs(vehicles)
        span_ms = trips[-1].desired_ms - trips[0].desired_ms
        return scenario, len(vehicles) * 3_600_000 / max(span_ms, 10_000)


def _note_what_differs(vehicles: list[Trip]) -> None:
    columns = {
        "`earliest`": any(trip.earliest_ms != trip.desired_ms for trip in vehicles),
        "`speed_mps`": any(trip.speed_mps for trip in vehicles),
        "`strategy`": any(trip.strategy for trip in vehicles),
    }
    if unused := [name for name, given in columns.items() if given]:
        note(
            f"SUMO's vehicles take their times, movements and lengths, but not {', '.join(unused)}."
        )
    if bicycles := sum((trip.length_m or math.inf) <= BICYCLE_M for trip in vehicles):
        note(
            f"Vehicles of up to {BICYCLE_M:g} m ride as bicycles: {bicycles:,}. There is no cycle "
            "lane, so they hold up those behind them, under slots and signals alike."
        )


junction_options = group(
    "junction_flags",
    JunctionFlags,
    lanes={
        "type": click.IntRange(1, 4),
        "help": "Short for --layout four-arm:lanes=N.  [default: 1]",
    },
    demand={"type": FILE, "help": "A demand file to drive on the four-arm junction."},
    date_order=DATE_ORDER,
    rate={
        "type": float,
        "metavar": "PER_HOUR",
        "help": f"Or make up this many vehicles, in all.  [default: {DEFAULT_RATE_PER_HOUR:g}]",
    },
    pedestrians={
        "type": float,
        "metavar": "PER_HOUR",
        "help": "And this many people on its crossings.  [default: 0]",
    },
)

"""A made-up day with people on foot, whose peaks are more than the junction carries.

It runs whole with every vehicle connected, and from 06:00 to 10:00 with half of them.
"""

import random
import resource
import time
from collections.abc import Iterable

from benchmarks.support.figures import Figures
from rsu import Settings, Unit
from rsu.files import load_layout
from rsu.four_arm import in_lanes
from vehicle_agents import Mix, Trip, simulate

_LAYOUT = "four-arm:lanes=2,crossings"
_PEAK_VEHICLES, _PEAK_PEOPLE = 3400, 300
# Each hour's traffic, in percent of the peak.
_HOURS = (
    10,
    6,
    5,
    5,
    10,
    25,
    60,
    95,
    100,
    75,
    65,
    68,
    72,
    72,
    75,
    85,
    97,
    100,
    80,
    60,
    45,
    38,
    28,
    17,
)
_ARMS = ("north", "south", "east", "west")


def _trips(hours: Iterable[int], hour_ms: int) -> list[Trip]:
    rng, rows = random.Random(1), list[tuple[int, str, float | None]]()
    for hour in hours:
        share, begins_ms = _HOURS[hour] / 100 * hour_ms / 3_600_000, hour * hour_ms
        for _ in range(round(share * _PEAK_VEHICLES)):
            (arm,) = rng.choices(_ARMS, (3, 3, 2, 2))
            (turn,) = rng.choices(("straight", "left", "right"), (76, 12, 12))
            length_m = 12.0 if rng.random() < 0.05 else None
            rows.append((begins_ms + rng.randrange(hour_ms), f"{arm}-{turn}", length_m))
        for _ in range(round(share * _PEAK_PEOPLE)):
            rows.append((begins_ms + rng.randrange(hour_ms), f"{rng.choice(_ARMS)}-crossing", None))
    rows.sort(key=lambda row: row[0])
    return [
        Trip(f"n{n}", ms, ms, way, None, length_m) for n, (ms, way, length_m) in enumerate(rows)
    ]


def main() -> None:
    with Figures(__doc__) as figures:
        settings = Settings(layout=load_layout(_LAYOUT), seed=1)
        for connected, hours in ((1.0, range(24)), (0.5, range(6, 10))):
            trips = _trips(hours, 20_000 if figures.quick else 3_600_000)
            trips, began_s = list(in_lanes(trips, settings.layout)), time.process_time()
            results = simulate(Unit(settings, ["x"]), trips, mix=Mix(connected=connected))
            assert results.flows is not None and results.encounters is not None
            people = len(trips) - results.vehicles
            label = f"{connected:.0%} connected: {results.vehicles:,} vehicles, {people:,} on foot"
            figures.show(label, f"{time.process_time() - began_s:.0f} s of processor time")
            figures.show("  approaches over capacity", str(len(results.flows.overloads)))
            for kind, flow in results.flows.by_kind.items():
                delays = f"{flow.mean_delay_s or 0:.0f}, {flow.longest_delay_s or 0:.0f}"
                figures.show(f"  {kind}: mean and longest delay, s", delays)
            figures.expect_none("  left waiting", results.rejected)
            figures.expect_none("  unsafe", results.violations + results.encounters.count)
        peak_kb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        figures.show("peak memory", f"{peak_kb / 1024:.0f} MB")


if __name__ == "__main__":
    main()

"""The time to settle a log against that to simulate it, and with ten times the vehicles."""

import statistics
import tempfile
import time
from pathlib import Path

from benchmarks.support.figures import Figures
from rsu import Settings, Unit
from rsu.logs import Recorder, open_log, settle
from vehicle_agents import Poisson, simulate

# The junction carries about 1,700 vehicles an hour.
LOADS = (
    ("mechanism", 800),
    ("rolling", 800),
    ("rolling", 1200),
    ("mechanism", 5000),
    ("rolling", 5000),
    ("rolling", 1500),
)


def _seconds(policy: str, rate_per_hour: float, count: int, seed: int) -> tuple[float, float, int]:
    """To simulate and to settle, and how many bills were cut."""
    settings = Settings(policy=policy, seed=seed)
    trips = Poisson(settings, rate_per_hour, count)
    began_s = time.process_time()
    simulate(Unit(settings, ["x"]), trips)
    simulating_s = time.process_time() - began_s
    with tempfile.TemporaryDirectory() as folder:
        with Recorder(path := Path(folder, "run.log"), unit := Unit(settings, ["x"])):
            simulate(unit, trips)
        began_s = time.process_time()
        cut = [bill.cut for bill in settle(open_log(path))]
        if len(cut) != count:
            raise RuntimeError(f"{len(cut)} bills for {count} trips")
        return simulating_s, time.process_time() - began_s, sum(cut)


def main() -> None:
    with Figures(__doc__) as figures:
        count = 5 if figures.quick else 200
        for policy, rate in LOADS:
            small_s = statistics.mean(_seconds(policy, rate, count, seed)[1] for seed in (1, 2, 3))
            simulating_s, large_s, cut = _seconds(policy, rate, 10 * count, 0)
            label = f"{policy}, {rate}/h, {cut / (10 * count):.1%} cut"
            for what, ratio, most in (
                ("to simulating", large_s / simulating_s, 15),
                ("ten times as many", large_s / small_s, 12),
            ):
                target = f"{most} or less"
                figures.judge(f"{label}: {what}", f"{ratio:.1f}", target, ratio <= most, timed=True)


if __name__ == "__main__":
    main()

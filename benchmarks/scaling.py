"""How the time of `simulate` grows with ten times the vehicles, in light traffic and overload."""

import statistics
import time

from benchmarks.support.figures import Figures
from rsu import Settings, Unit
from rsu.layout import FOUR_WAY, SINGLE
from rsu.scheduling import POLICIES
from vehicle_agents import Poisson, simulate

# The junctions carry about 1,700 and 3,000 vehicles an hour.
LOADS = ((SINGLE, 800), (SINGLE, 5000), (FOUR_WAY, 8000))


def _seconds(settings: Settings, rate_per_hour: float, count: int) -> float:
    began_s = time.process_time()
    results = simulate(Unit(settings, ["x"]), Poisson(settings, rate_per_hour, count))
    if results.served != count or results.violations:
        raise RuntimeError(f"the run went wrong: {results}")
    return time.process_time() - began_s


def main() -> None:
    with Figures(__doc__) as figures:
        count = 50 if figures.quick else 2000
        for layout, rate in LOADS:
            for policy in POLICIES:
                settings = Settings(policy=policy, layout=layout, max_vehicles=100_000, seed=1)
                # Ten small runs last as long as the large one, and so meet the same noise.
                times_s = [_seconds(settings, rate, count * n) for n in (*[1] * 5, 10, *[1] * 5)]
                large_s = times_s.pop(5)
                ratio = large_s / statistics.mean(times_s)
                label = f"{layout.name}, {rate}/h, {policy}: {10 * count / large_s:,.0f} a second"
                figures.judge(label, f"{ratio:.1f}", "12 or less", ratio <= 12, timed=True)


if __name__ == "__main__":
    main()

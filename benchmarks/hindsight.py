"""Each policy's cost as a share of the least in hindsight, and `rolling` on other layouts."""

from benchmarks.support.figures import Figures
from rsu import Settings, Unit
from rsu.layout import FOUR_WAY
from tests.core.hindsight import least_cost_s2
from vehicle_agents import Poisson, simulate

TARGETS = {400: 1.02, 800: 1.02, 1200: 1.04}
SEEDS = range(5)


def _cost(settings: Settings, trips: list) -> float:
    return simulate(Unit(settings, ["x"]), trips).mean_squared_deviation_s2 * len(trips)


def main() -> None:
    with Figures(__doc__) as figures:
        count = 300 if figures.quick else 2000
        for rate, most in TARGETS.items():
            streams = {seed: list(Poisson(Settings(seed=seed), rate, count)) for seed in SEEDS}
            least = sum(map(least_cost_s2, streams.values()))
            for policy in ("fcfs", "mechanism", "serial", "vcg", "rolling"):
                costs = (_cost(Settings(policy=policy, seed=s), t) for s, t in streams.items())
                share, label = sum(costs) / least, f"{rate} an hour, {policy}"
                if policy == "rolling":
                    figures.judge(label, f"{share:.3f}", f"{most} or less", share <= most)
                else:
                    figures.show(label, f"{share:.3f}")
        for rate in (1000, 2000, 2600):
            ours = theirs = 0.0
            for seed in SEEDS:
                trips = list(Poisson(Settings(layout=FOUR_WAY, seed=seed), rate, count // 2))
                ours += _cost(Settings(policy="rolling", layout=FOUR_WAY, seed=seed), trips)
                theirs += _cost(Settings(layout=FOUR_WAY, seed=seed), trips)
            label = f"four-way, {rate} an hour, rolling / mechanism"
            figures.judge(label, f"{ours / theirs:.3f}", "1 or less", ours <= theirs)


if __name__ == "__main__":
    main()

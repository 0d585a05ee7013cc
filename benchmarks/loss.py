"""A million vehicles in virtual time, with 30% of the messages lost each way."""

from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from benchmarks.support.figures import Figures
from rsu.layout import BUILT_IN_LAYOUTS
from rsu.results import Results
from rsu.settings import Settings
from rsu.unit import Unit
from vehicle_agents.network import Impairment
from vehicle_agents.simulation import simulate
from vehicle_agents.traffic import Poisson

IMPAIRMENT = Impairment(loss=0.3, delay_ms=20, jitter_ms=200)
RUNS = 20


def _run(seed: int, count: int) -> Results:
    layout = BUILT_IN_LAYOUTS["four-way" if seed % 2 else "single"]
    settings = Settings(layout=layout, seed=seed)
    return simulate(Unit(settings, ["x"]), Poisson(settings, 800, count), impairment=IMPAIRMENT)


def main() -> None:
    with Figures(__doc__) as figures, ProcessPoolExecutor() as pool:
        total = 20_000 if figures.quick else 1_000_000
        served, violations, rejections = 0, 0, Counter[str]()
        for seed, results in enumerate(pool.map(_run, range(RUNS), [total // RUNS] * RUNS), 1):
            served += results.served
            violations += results.violations
            rejections.update(results.rejections)
            if seed % 4 == 0 and not figures.quick:
                figures.show(f"  {seed} of {RUNS} runs", f"{served:,} crossed")
        figures.judge("vehicles that crossed", f"{served:,}", f"{total:,}", served == total)
        if rejections:
            figures.show("the others", str(dict(rejections)))
        figures.expect_none("violations of the safety rules", violations)


if __name__ == "__main__":
    main()

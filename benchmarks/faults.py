"""Kills of the unit and restarts of the broker under load, judged from what vehicles received."""

import random
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.support.figures import Figures
from benchmarks.support.processes import broker_and_folder, start_unit
from benchmarks.support.witness import INTERSECTIONS, UNIT_FLAGS, Verdict, Witnesses
from rsu.brokers.local import Broker


def run(
    broker: Broker,
    state: Callable[[], Path],
    kills: int,
    restarts: int,
    on_progress: Callable[[int], None] = lambda _done: None,
) -> Verdict:
    """`state` gives the folder for each start of the unit."""
    rng = random.Random(1)
    faults = ["kill"] * kills + ["restart"] * restarts
    rng.shuffle(faults)
    unit = start_unit(broker.url, state(), INTERSECTIONS, *UNIT_FLAGS)
    try:
        with Witnesses(broker.port) as witnesses:
            for done, fault in enumerate(faults):
                on_progress(done)
                # Most faults strike a unit at work; the others, one that is still recovering.
                if done == 0 or rng.random() < 0.85:
                    unit.wait_ready()
                    witnesses.wait_for_grants(rng.randint(1, 60))
                    time.sleep(rng.uniform(0, 0.05))
                else:
                    time.sleep(rng.uniform(0, 0.5))
                if fault == "kill":
                    unit.kill()
                    unit = start_unit(broker.url, state(), INTERSECTIONS, *UNIT_FLAGS)
                else:
                    broker.stop()
                    time.sleep(rng.uniform(0, 0.3))
                    broker.start()
            return witnesses.finish()
    finally:
        unit.kill()


def main() -> None:
    with Figures(__doc__) as figures, broker_and_folder() as (broker, folder):
        kills, restarts = (8, 2) if figures.quick else (200, 50)

        def show_progress(done: int) -> None:
            if done and done % 25 == 0:
                figures.show(f"  {done} of {kills + restarts} faults", "")

        verdict = run(broker, lambda: folder, kills, restarts, show_progress)
        figures.show("kills of the unit / restarts of the broker", f"{kills} / {restarts}")
        counts = f"{verdict.vehicles:,} / {verdict.grants:,} / {verdict.repeats:,}"
        figures.show("vehicles / grants / grants asked for again", counts)
        figures.show("closures / revocations", f"{verdict.closures:,} / {verdict.revocations:,}")
        figures.expect_none("grants against a closure or a revocation", verdict.unheeded)
        figures.expect_none("moved grants", verdict.moved)
        figures.expect_none("overlaps", verdict.overlaps)
        figures.expect_none("slots before a vehicle's earliest", verdict.too_early)
        figures.expect_none("rejected without cause", verdict.rejected)
        figures.expect_none("vehicles or operators unanswered", verdict.unanswered)


if __name__ == "__main__":
    main()

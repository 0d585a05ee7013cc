"""The time to decide a round of 50 vehicles on `four-way`; under `rolling`, its slowest report."""

import random
import statistics
import time

from benchmarks.support.figures import Figures
from rsu.layout import FOUR_WAY
from rsu.protocol import Message, Report, encode, report_topic
from rsu.scheduling import POLICIES
from rsu.settings import Settings
from rsu.unit import Unit

VEHICLES = 50
# How far apart the desired times lie: from all at once to what the junction can carry.
SPREADS_MS = (0, 5000, 20_000, 60_000)


def _decide_ms(policy: str, spread_ms: int, seed: int) -> float:
    """The least of three tries, which leaves out what other programs cost."""
    tries = []
    for _ in range(3):
        rng = random.Random(seed)
        unit = Unit(Settings(policy=policy, layout=FOUR_WAY, seed=seed), ["x"], journal=True)
        steps_s = []
        for number, offset in enumerate(sorted(rng.randint(0, spread_ms) for _ in range(VEHICLES))):
            desired_ms, movement = 15_000 + offset, rng.choice(list(FOUR_WAY.movements))
            report = Report(1, desired_ms, desired_ms - rng.randrange(3000), movement)
            began_s = time.perf_counter()
            unit.receive(Message(report_topic("x", f"v{number}"), encode(report)), 0)
            steps_s.append(time.perf_counter() - began_s)
        while unit.counts["granted"] < VEHICLES:
            began_s = time.perf_counter()
            unit.advance(unit.wake_at_ms)
            steps_s.append(time.perf_counter() - began_s)
        tries.append(1000 * max(steps_s))
        if faults := unit.take_faults():
            raise RuntimeError(faults[0])
    return min(tries)


def main() -> None:
    with Figures(__doc__) as figures:
        seeds, limit_ms = range(2 if figures.quick else 25), Settings().lead_ms / 10
        for policy in POLICIES:
            times = [
                _decide_ms(policy, spread, seed)
                for spread in SPREADS_MS
                for seed in seeds[:: 5 if POLICIES[policy].rolls else 1]
            ]
            figures.judge(
                f"{policy}: slowest of {len(times)} rounds (median {statistics.median(times):.1f})",
                f"{max(times):.1f} ms",
                f"{limit_ms:g} ms or less",
                max(times) <= limit_ms,
                timed=True,
            )


if __name__ == "__main__":
    main()

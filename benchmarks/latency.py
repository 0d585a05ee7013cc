"""The time from a report to its `pending` at 200 reports a second, beside two bare echoes."""

import asyncio
import random
import statistics
import time

from benchmarks.support.figures import Figures
from benchmarks.support.load import Load
from benchmarks.support.processes import broker_and_folder, running, start_echo, start_unit

INTERSECTIONS = 100
RATE_A_SECOND = 200
# Over two windows, so that rounds are closing and grants being stored throughout. The unit's start
# is shown apart: there the first rounds of all intersections close together.
WARM_UP_S = {"pending": 12, "echo": 1}


async def _measure(url: str, names: list[str], seconds: int, status: str) -> list[float]:
    rng = random.Random(1)
    count = RATE_A_SECOND * (WARM_UP_S[status] + seconds)
    async with Load(url).connected() as load:
        due_s = time.perf_counter()
        for _ in range(count):
            due_s += rng.expovariate(RATE_A_SECOND)
            await asyncio.sleep(due_s - time.perf_counter())
            desired_ms = int(time.time() * 1000) + 15_000
            earliest_ms = desired_ms - rng.randrange(3000)
            load.report(rng.choice(names), {"desired": desired_ms, "earliest": earliest_ms})
            load.flush()
        await load.until_unanswered(0)
    if load.statuses[status] != count:
        raise RuntimeError(f"expected {count} times {status}, and got {dict(load.statuses)}")
    return load.waits_s


def _percentile_ms(waits_s: list[float], percent: int) -> float:
    return 1000 * statistics.quantiles(waits_s, n=100)[percent - 1]


def main() -> None:
    with Figures(__doc__) as figures, broker_and_folder() as (broker, folder):
        # One stall of the machine can fill a turn's last percent, so each figure is a median.
        seconds, turns = (3, 1) if figures.quick else (8, 5)
        turns_s: dict[str, list[list[float]]] = {"aiomqtt": [], "paho": [], "unit": []}
        starts_ms = []
        for turn in range(turns):
            names = [f"t{turn}-{number}" for number in range(INTERSECTIONS)]
            for kind, waits in turns_s.items():
                if kind == "unit":
                    server = start_unit(broker.url, folder / str(turn), names)
                else:
                    server = start_echo(kind, broker.port)
                status = "pending" if kind == "unit" else "echo"
                with running(server):
                    measured = asyncio.run(_measure(broker.url, names, seconds, status))
                waits.append(measured[-RATE_A_SECOND * seconds :])
                if kind == "unit":
                    starts_ms.append(_percentile_ms(measured[: -RATE_A_SECOND * seconds], 99))
        p99_ms = {}
        for kind, waits in turns_s.items():
            tails_ms = [_percentile_ms(turn_s, 99) for turn_s in waits]
            p50_ms = statistics.median(_percentile_ms(turn_s, 50) for turn_s in waits)
            p99_ms[kind] = statistics.median(tails_ms)
            spread = f"{min(tails_ms):.1f} to {max(tails_ms):.1f}"
            figures.show(
                f"{kind if kind == 'unit' else f'{kind} echo'}: median / 99th percentile",
                f"{p50_ms:.2f} / {p99_ms[kind]:.2f} ms ({spread})",
            )
        label = f"unit: 99th percentile of its first {WARM_UP_S['pending']} s"
        figures.show(label, f"{statistics.median(starts_ms):.2f} ms")
        ratio = p99_ms["unit"] / p99_ms["aiomqtt"]
        label = "99th percentile, unit / aiomqtt echo"
        figures.judge(label, f"{ratio:.2f}", "3 or less", ratio <= 3, timed=True)
        figures.show("99th percentile, unit / paho echo", f"{p99_ms['unit'] / p99_ms['paho']:.2f}")


if __name__ == "__main__":
    main()

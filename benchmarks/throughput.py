"""Grants a second, with state on disk, beside two bare echoes on the same Mosquitto."""

import asyncio
import random
import statistics
import time

from benchmarks.support.figures import Figures
from benchmarks.support.load import Load
from benchmarks.support.processes import Child, broker_and_folder, running, start_echo, start_unit

INTERSECTIONS = 100
IN_FLIGHT = 200


async def _measure(
    url: str, server: Child, names: list[str], count: int, status: str
) -> tuple[float, float]:
    """Answers a second, and the server's processor time for each in microseconds."""
    rng = random.Random(1)
    async with Load(url).connected() as load:
        began_s, began_cpu_s = time.perf_counter(), server.cpu_s()
        for _ in range(count):
            await load.until_unanswered(IN_FLIGHT - 1)
            desired_ms = int(time.time() * 1000) + rng.randrange(5000, 100_000)
            load.report(rng.choice(names), {"desired": desired_ms, "earliest": desired_ms - 3000})
        await load.until_unanswered(0)
        taken_s, cpu_s = time.perf_counter() - began_s, server.cpu_s() - began_cpu_s
    if load.statuses != {status: count}:
        raise RuntimeError(f"expected {count} times {status}, and got {dict(load.statuses)}")
    return count / taken_s, 1e6 * cpu_s / count


def main() -> None:
    with Figures(__doc__) as figures, broker_and_folder() as (broker, folder):
        count, turns = (5000, 1) if figures.quick else (40_000, 3)
        runs: dict[str, list[tuple[float, float]]] = {"aiomqtt": [], "paho": [], "unit": []}
        for turn in range(turns):
            names = [f"t{turn}-{number}" for number in range(INTERSECTIONS)]
            for kind, results in runs.items():
                if kind == "unit":
                    state = folder / str(turn)
                    server = start_unit(broker.url, state, names, "--window-ms", 0)
                else:
                    server = start_echo(kind, broker.port)
                status = "granted" if kind == "unit" else "echo"
                with running(server):
                    results.append(asyncio.run(_measure(broker.url, server, names, count, status)))
        rates = {}
        for kind, results in runs.items():
            rates[kind], cpu_us = map(statistics.median, zip(*results, strict=True))
            label = "unit: grants a second" if kind == "unit" else f"{kind} echo: replies a second"
            figures.show(label, f"{rates[kind]:<12,.0f}{cpu_us:.0f} µs of processor time each")
        ratio = rates["unit"] / rates["aiomqtt"]
        figures.judge(
            "unit / aiomqtt echo", f"{ratio:.2f}", "1.4 or more", ratio >= 1.4, timed=True
        )
        figures.show("unit / paho echo", f"{rates['unit'] / rates['paho']:.2f}")


if __name__ == "__main__":
    main()

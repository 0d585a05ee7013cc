"""The memory and the store of a unit with 1,000 intersections, over a million vehicles.

The unit runs as `rsu serve` does, on Mosquitto with its state on disk, but its clock moves with the
traffic: 800 vehicles an hour at each intersection, for 75 minutes.
"""

import asyncio
import importlib
import multiprocessing
import random
from ctypes import c_double
from multiprocessing.synchronize import Event
from pathlib import Path

import psutil

from benchmarks.support.figures import Figures
from benchmarks.support.load import Load
from benchmarks.support.processes import broker_and_folder
from rsu.mqtt.endpoint import Endpoint
from rsu.service.clock import Machine
from rsu.service.server import serve
from rsu.settings import Settings

NAMES = [f"x{number}" for number in range(1000)]
MS_A_VEHICLE = 3_600_000 / (800 * len(NAMES))
EPOCH_MS = 1_800_000_000_000
SAMPLES = 10


class _Hurried(Machine):
    def __init__(self, elapsed_ms: c_double) -> None:
        self._elapsed_ms = elapsed_ms

    def system_ms(self) -> float:
        return EPOCH_MS + self._elapsed_ms.value

    def steady_ms(self) -> float:
        return self._elapsed_ms.value


def _serve(url: str, state: Path, elapsed_ms: c_double, online: Event) -> None:
    importlib.import_module("rsu.cli.serve")  # For what its imports weigh.

    async def run() -> None:
        stop, ready, machine = asyncio.Event(), asyncio.Event(), _Hurried(elapsed_ms)
        endpoint = Endpoint.parse(url)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(
                serve(
                    Settings(),
                    NAMES,
                    endpoint,
                    state=state,
                    stop=stop,
                    ready=ready,
                    machine=machine,
                )
            )
            await ready.wait()
            online.set()

    asyncio.run(run())


async def _drive(
    figures: Figures, url: str, state: Path, pid: int | None, elapsed_ms: c_double, count: int
) -> list[tuple[float, float]]:
    """The megabytes in memory and on disk after each tenth of the vehicles."""
    rng, samples = random.Random(1), []
    async with Load(url).connected() as load:
        for number in range(1, count + 1):
            await load.until_unanswered(200)
            elapsed_ms.value += MS_A_VEHICLE
            desired_ms = EPOCH_MS + int(elapsed_ms.value) + 15_000
            earliest_ms = desired_ms - rng.randrange(3000)
            load.report(rng.choice(NAMES), {"desired": desired_ms, "earliest": earliest_ms})
            if number % (count // SAMPLES) == 0:
                memory_mb = psutil.Process(pid).memory_info().rss / 1e6
                disk_mb = sum(path.stat().st_size for path in state.iterdir()) / 1e6
                samples.append((memory_mb, disk_mb))
                sizes = f"{memory_mb:.1f} MB in memory, {disk_mb:.1f} MB on disk"
                figures.show(f"  after {number:,} vehicles", sizes)
        await load.until_unanswered(0)
        elapsed_ms.value += Settings().window_ms
        await load.until(lambda: load.statuses["granted"] == count)
    return samples


def main() -> None:
    with Figures(__doc__) as figures, broker_and_folder() as (broker, folder):
        count = 30_000 if figures.quick else 1_000_000
        context = multiprocessing.get_context("spawn")
        elapsed_ms, online = context.RawValue(c_double), context.Event()
        unit = context.Process(target=_serve, args=(broker.url, folder, elapsed_ms, online))
        unit.start()
        try:
            if not online.wait(60):
                raise RuntimeError("the unit did not start")
            samples = asyncio.run(_drive(figures, broker.url, folder, unit.pid, elapsed_ms, count))
        finally:
            unit.kill()
            unit.join()
        most_mb = max(memory_mb for memory_mb, _ in samples)
        figures.judge("most memory", f"{most_mb:.0f} MB", "under 200 MB", most_mb < 200)
        if not figures.quick:  # A quick run ends before the first vehicles are forgotten.
            for label, index in (("memory", 0), ("store", 1)):
                growth = samples[-1][index] / samples[1][index]
                label = f"{label} at the end / after a fifth"
                figures.judge(label, f"{growth:.2f}", "1.1 or less", growth <= 1.1)


if __name__ == "__main__":
    main()

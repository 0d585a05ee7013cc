"""`rsu replay` on a log of a million messages, against one of a tenth that length.

Each log is of a simulated four-way junction at 800 vehicles an hour, with 1% of messages
lost. Time is the whole command's CPU time, and memory is its peak.
"""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.support.figures import Figures
from rsu.layout import FOUR_WAY
from rsu.logs import Recorder
from rsu.settings import Settings
from rsu.unit import Unit
from vehicle_agents.network import Impairment
from vehicle_agents.simulation import simulate
from vehicle_agents.traffic import Poisson

# A report, a pending answer and a grant. Resends come on top.
MESSAGES_A_VEHICLE = 3


def _record(path: Path, messages: int) -> None:
    unit = Unit(Settings(layout=FOUR_WAY, seed=1), ["x"])
    trips = Poisson(unit.settings, 800, -(-messages // MESSAGES_A_VEHICLE))
    with Recorder(path, unit) as recorder:
        simulate(unit, trips, impairment=Impairment(loss=0.01), on_outcome=recorder.note_outcome)


def _replay(path: Path) -> tuple[dict[str, Any], float, float]:
    """The command's result, its seconds of CPU and its megabytes."""
    command = [sys.executable, "-m", "rsu", "replay", str(path), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, _, usage = os.wait4(process.pid, 0)
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return json.loads(output), usage.ru_utime + usage.ru_stime, peak_bytes / 1e6


def main() -> None:
    with Figures(__doc__) as figures, tempfile.TemporaryDirectory() as folder:
        most, runs = 30_000 if figures.quick else 1_000_000, []
        for messages in (most // 10, most):
            path = Path(folder) / f"{messages}.log"
            # Apart, since a child's peak memory counts that of the process that started it.
            with ProcessPoolExecutor(1) as pool:
                pool.submit(_record, path, messages).result()
            result, cpu_s, memory_mb = _replay(path)
            runs.append((cpu_s, memory_mb))
            figures.show(
                f"{result['messages']:,} messages, {path.stat().st_size / 1e6:.0f} MB",
                f"{cpu_s:.1f} s, {memory_mb:.1f} MB",
            )
            figures.expect_none("  differences", int(not result["identical"]))
            figures.expect_none("  violations", result["violations"])
        (short_s, short_mb), (long_s, long_mb) = runs
        ratio, growth = long_s / short_s, long_mb / short_mb
        figures.judge(
            "time, ten times as long", f"{ratio:.1f}", "12 or less", ratio <= 12, timed=True
        )
        figures.judge("memory, ten times as long", f"{growth:.2f}", "1.1 or less", growth <= 1.1)


if __name__ == "__main__":
    main()

"""What the two pages cost for a day of 36,000 vehicles, against a tenth as many.

The logs are of a simulated four-way junction at 1,500 vehicles an hour. Times are CPU times, and
leave out the browser. As in `rsu report`, a long log's policies are compared on its busiest hour.
"""

import random
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import msgspec

from benchmarks.support.figures import Figures
from rsu.layout import FOUR_WAY
from rsu.logs import Recorder, open_log
from rsu.settings import Settings
from rsu.unit import Unit
from rsu.views.frames import Query
from rsu.views.playback import Playback
from rsu.views.report import write_report
from vehicle_agents.simulation import simulate
from vehicle_agents.traffic import Poisson

SEEKS = 100


def _cpu_s(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def _measure(figures: Figures, folder: Path, vehicles: int) -> float:
    """Shows the figures for one log, and returns the seconds that a seek takes."""
    log, out = folder / f"{vehicles}.log", folder / "report.html"
    unit = Unit(Settings(layout=FOUR_WAY, seed=1), ["x"])
    with Recorder(log, unit) as recorder:
        simulate(unit, Poisson(unit.settings, 1500, vehicles), on_outcome=recorder.note_outcome)
    alone_s = _cpu_s(lambda: write_report(log, out, compare=False))
    compared_s = _cpu_s(lambda: write_report(log, out, compare="peak"))
    size = f"{out.stat().st_size / 1e6:.2f} MB"
    figures.show(f"{vehicles:,} vehicles: report", f"{compared_s:.1f} s, {size}")
    figures.show("  with --no-compare", f"{alone_s:.1f} s")
    with tempfile.TemporaryFile() as spool:
        began = time.process_time()
        playback = Playback(open_log(log), spool, lambda _: None)
        figures.show("  watch: reading the log", f"{time.process_time() - began:.1f} s")
        span, rng = playback.recording, random.Random(1)
        queries = [Query(at=rng.randint(span.first_ms, span.last_ms)) for _ in range(SEEKS)]
        seek_s = _cpu_s(lambda: [msgspec.json.encode(playback.frame(q)) for q in queries]) / SEEKS
    figures.show("  watch: a seek to a random time", f"{seek_s * 1000:.1f} ms")
    return seek_s


def main() -> None:
    with Figures(__doc__) as figures, tempfile.TemporaryDirectory() as folder:
        most = 500 if figures.quick else 36_000
        short_s, long_s = (_measure(figures, Path(folder), count) for count in (most // 10, most))
        # A quick run's logs are shorter than the stretch that a seek plays, so no ratio holds.
        if not figures.quick:
            ratio = long_s / short_s
            figures.judge("a seek, in ten times the log", f"{ratio:.1f}", "3 or less", ratio <= 3)


if __name__ == "__main__":
    main()

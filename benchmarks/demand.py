"""What `rsu demand` costs for a week of traffic, a million vehicles, in each form.

The files are made up. Times are the CPU time of the whole command, and memory is its peak. Each
is shown beside the time that Python's csv module takes to read and write the demand file.
"""

import csv
import datetime
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from benchmarks.support.figures import Figures

WAYS = [f"{bound}B{turn}" for bound in "NSEW" for turn in "LTR"]
CLASSES = ["Car", "Van", "Truck", "Bus"]
MONDAY = datetime.datetime(2024, 5, 13)
WEEK_S = 7 * 86_400

Rows = Iterable[Sequence[object]]


def _shares(total: int, parts: int) -> Iterator[int]:
    return (total * (n + 1) // parts - total * n // parts for n in range(parts))


def _times(count: int) -> Iterator[datetime.datetime]:
    return (
        MONDAY + datetime.timedelta(milliseconds=n * WEEK_S * 1000 // count) for n in range(count)
    )


def _wide(total: int) -> Rows:
    counts = _shares(total, 672 * len(WAYS))
    yield ["Time", *WAYS]
    yield from ([moment, *(next(counts) for _ in WAYS)] for moment in _times(672))


def _long(total: int) -> Rows:
    times = total // 100 + 80
    counts = _shares(total, times * len(WAYS) * len(CLASSES))
    yield ["Site", "Time", "Movement", "Class", "Count"]
    for minute in range(times):
        moment = str(MONDAY + datetime.timedelta(minutes=minute))
        yield from (["A", moment, way, kind, next(counts)] for way in WAYS for kind in CLASSES)


def _list(total: int) -> Rows:
    rng = random.Random(1)
    yield ["Time", "Movement", "Class"]
    yield from ([moment, rng.choice(WAYS), rng.choice(CLASSES)] for moment in _times(total))


def _save_text(rows: Rows, path: Path) -> None:
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(rows)


def _save_workbook(rows: Rows, path: Path) -> None:
    import openpyxl

    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)


def _save_events(total: int, path: Path) -> None:
    """In a process of its own, since a child's peak memory starts at its parent's."""
    code = f"""import numpy as np, pyarrow as arrow, pyarrow.parquet as parquet
n = np.arange({5 * total})
times = np.datetime64("2024-05-13", "ms") + n * {WEEK_S * 1000} // len(n)
events = np.array([82, 81, 43, 44, 1])[n % 5]
columns = dict(TimeStamp=times, DeviceId=n * 0 + 1, EventId=events, Parameter=n // 5 % 8 + 1)
parquet.write_table(arrow.table(columns), {str(path)!r})"""
    subprocess.run([sys.executable, "-c", code], check=True)


def _measure(figures: Figures, label: str, path: Path, total: int, *flags: object) -> None:
    out = path.with_name("demand.csv")
    words = ["demand", path, "--out", out, "--layout-out", out.with_suffix(".toml"), *flags]
    command = [sys.executable, "-m", "rsu", *map(str, words), "--overwrite", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        assert child.stdout is not None
        printed = child.stdout.read()
        usage = os.wait4(child.pid, 0)[2]
    began = time.process_time()
    with out.open(newline="") as file:
        rows = csv.reader(file)
        _save_text(rows, path.with_name("copy.csv"))
    copy_s, cpu_s = time.process_time() - began, usage.ru_utime + usage.ru_stime
    figures.show(label, f"{cpu_s / copy_s:.1f} times the copy")
    figures.judge("  time", f"{cpu_s:.1f} s", "under 60 s", cpu_s < 60, timed=True)
    most_mb = usage.ru_maxrss * 1024 / 1e6
    figures.judge("  memory", f"{most_mb:.0f} MB", "under 500 MB", most_mb < 500)
    wrong = abs(rows.line_num - 1 - total) + abs(json.loads(printed)["vehicles"] - total)
    figures.expect_none("  vehicles lost or gained", wrong)


def main() -> None:
    with Figures(__doc__) as figures, tempfile.TemporaryDirectory() as name:
        total, path = 10_000 if figures.quick else 1_000_000, Path(name) / "traffic"
        for label, rows, save in (
            ("wide counts by quarter hour, xlsx", _wide, _save_workbook),
            ("long counts by minute and class, CSV", _long, _save_text),
            ("a list of vehicles, CSV", _list, _save_text),
        ):
            save(rows(total), path)
            _measure(figures, label, path, total)
        _save_events(total, path)
        detectors = path.with_name("detectors.csv")
        table = [[n, n, "Advance"] for n in range(1, 9)]
        _save_text([["Parameter", "Phase", "Function"], *table], detectors)
        label = "a log of five events a vehicle, Parquet"
        _measure(figures, label, path, total, "--detectors", detectors)


if __name__ == "__main__":
    main()

"""A grid of runs in a folder, which goes on where it stopped."""

from collections.abc import Sequence
from pathlib import Path

from rsu.errors import RunError
from rsu.files.drafts import check_output
from rsu.progress import OnProgress
from rsu.studies.sweep.journal import Journal
from rsu.studies.sweep.runs import Cell, Run, keys_of
from rsu.studies.sweep.summary import (
    PAIRED_PLOT,
    PLOTS,
    Difference,
    Estimate,
    compare,
    summarise,
    write_csv,
)
from rsu.studies.sweep.workers import run_here, run_on_dask, usable_cores

_NOT_OURS = " for --out: no sweep made this file"


class Sweep:
    """`reused` of the `cells` were in the folder's journal already."""

    def __init__(self, grid: Sequence[Cell], out: Path) -> None:
        self.cells, self._out = dict(zip(keys_of(grid), grid, strict=True)), out
        out.mkdir(parents=True, exist_ok=True)
        ours = (out / "journal.jsonl").exists()
        for name in ("runs.csv", "summary.csv", *(f"{p}.png" for p in (*PLOTS, PAIRED_PLOT))):
            check_output(out / name, overwrite=ours, remedy=_NOT_OURS)
        # A released sweep made no such file, so in its folder one may be the user's.
        paired, head = out / "paired.csv", ",".join(Difference.__struct_fields__).encode()
        made = ours and paired.is_file() and paired.read_bytes().startswith(head)
        check_output(paired, overwrite=made, remedy=_NOT_OURS)
        self._journal = Journal(out / "journal.jsonl")
        self.reused = len(self.cells.keys() & self._journal.runs.keys())

    def run(
        self, jobs: int | None, dask: str | None, on_progress: OnProgress
    ) -> tuple[list[Run], list[Estimate], list[Difference]]:
        """Do the rest, and write the CSV files. The runs are in the order of the grid."""
        journal, done = self._journal, self.reused
        to_do = {key: cell for key, cell in self.cells.items() if key not in journal.runs}

        def keep(key: str, run: Run) -> None:
            nonlocal done
            journal.add(key, run)
            on_progress(done := done + 1)

        try:
            if dask is not None and to_do:
                run_on_dask(to_do, dask, jobs or usable_cores(), keep)
            else:
                run_here(to_do, jobs or usable_cores(), keep)
        except KeyboardInterrupt:
            stopped = f"stopped after {done:,} of {len(self.cells):,} runs"
            raise RunError(f"{stopped}; the same command goes on from here") from None
        runs = [journal.runs[key] for key in self.cells]
        write_csv(self._out / "runs.csv", Run, runs)
        write_csv(self._out / "summary.csv", Estimate, estimates := summarise(runs))
        write_csv(self._out / "paired.csv", Difference, differences := compare(runs))
        return runs, estimates, differences

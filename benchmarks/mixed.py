"""Drivers who cannot report, and people on foot, in SUMO against its signals, over seeds 1 to 3.

RSU_TEST_DATA names a folder that holds sumo/cologne1 and sumo/ingolstadt1 from RESCO, and
sumo/doerpfeld from SUMO's scenarios. The others come with SUMO, or are made here. The best signal
is the one with the least mean delay over the seeds. Unconnected drivers are compared with the very
same drivers under it.
"""

import math
import os
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING

from benchmarks.support.figures import Figures
from rsu.settings import Settings
from rsu.sumo.scenario import Scenario, four_arm, read_scenario

if TYPE_CHECKING:
    from rsu.sumo.summary import Journeys, Summary

# By the share of connected vehicles, the most delay as a share of the best signal's.
TARGETS = {0.0: 1.0, 0.5: 0.8, 0.9: 0.65}
ACTUATED = "actuated signal"
SUMOS = (ACTUATED, "delay-based signal")
FOUR_ARM_S = 1800
# Later, it jams under SUMO's actuated signal, and a run takes a quarter of an hour.
FOKR_S = 600
DOERPFELD_S = 900
QUICK_S = 60


class Trial:
    """One scenario."""

    def __init__(self, figures: Figures, title: str, scenario: Scenario, folder: Path) -> None:
        self.figures, self.seeds = figures, (1,) if figures.quick else (1, 2, 3)
        self._scenario = replace(scenario, duration_s=QUICK_S) if figures.quick else scenario
        self._folder = folder
        # For a signal and a share, the mean delay of those who would be unconnected.
        self.unconnected_s: dict[tuple[str, float], float] = {}
        figures.show(title, "")

    def signals(self, names: Sequence[str]) -> "dict[str, Journeys]":
        from rsu.sumo.comparison import pooled
        from rsu.sumo.rivals import Rivals
        from rsu.sumo.study import prepare
        from rsu.sumo.summary import unconnected_delay_s

        study, totals = prepare(self._scenario, self._folder), {}
        rivals = Rivals(study, self._folder)
        for name in names:
            runs, others_s = [], {share: list[float]() for share in TARGETS}
            for seed in self.seeds:
                runs.append(rivals.run(name, seed))
                for share, found in others_s.items():
                    drawn = replace(study, connected=share)
                    found.append(unconnected_delay_s(self._folder / "rivals", drawn, seed) or 0.0)
            self.unconnected_s |= {(name, share): fmean(found) for share, found in others_s.items()}
            totals[name] = pooled(runs)
            self._show(name, totals[name], totals[name].collisions)
        return totals

    def ours(self, share: float) -> "Summary":
        from rsu.sumo.comparison import pooled
        from rsu.sumo.study import prepare
        from vehicle_agents.sumo.run import run

        study = prepare(self._scenario, self._folder, connected=share)
        total = pooled([run(study, Settings(seed=seed), self._folder) for seed in self.seeds])
        self._show(f"{share:.0%} connected", total, total.collisions_by_lamp)
        entries = f"{total.entries:,}; {total.entries_by_lamp:,}; {total.entries_on_red:,}"
        self.figures.show("    entries on a slot; by the lights; on red", entries)
        self.figures.expect_none(f"    faults among {total.vehicles:,} vehicles", len(total.faults))
        for fault in total.faults:
            self.figures.show("     ", fault)
        return total

    def judge(self, what: str, ours: float | None, rival: float | None, most: float) -> None:
        """A quick run is too short for a mean."""
        share = ours / rival if ours is not None and rival else math.inf
        self.figures.judge(f"    {what}", f"{share:.2f}", str(most), share <= most, timed=True)

    def _show(self, name: str, total: "Journeys", collisions: int) -> None:
        text = f"{total.mean_delay_s} s; {collisions:,} collisions of SUMO's drivers"
        if total.pedestrians:
            text += f"; people wait {total.mean_wait_s} s, at most {total.max_wait_s} s"
        self.figures.show(f"  {name}: mean delay", text)


def _best(signals: "dict[str, Journeys]") -> str:
    return min(signals, key=lambda name: signals[name].mean_delay_s or math.inf)


def by_share(trial: Trial) -> None:
    best = _best(signals := trial.signals(("as shipped", *SUMOS)))
    for share, most in TARGETS.items():
        ours = trial.ours(share)
        trial.judge("of the best signal's", ours.mean_delay_s, signals[best].mean_delay_s, most)
        theirs_s = trial.unconnected_s[best, share]
        trial.judge("the same for unconnected drivers", ours.mean_unconnected_delay_s, theirs_s, 1)


def with_people(trial: Trial) -> None:
    """As shipped, the four-arm junction has a fixed plan that is timed for its traffic."""
    signals = trial.signals(("as shipped", *SUMOS))
    ours, best = trial.ours(1.0), signals[_best(signals)]
    trial.judge("of the best signal's", ours.mean_delay_s, best.mean_delay_s, 0.4)
    trial.judge("the same for people's wait", ours.mean_wait_s, best.mean_wait_s, 0.7)
    trial.judge("the longest wait, in minutes", ours.max_wait_s, 60, 1)
    trial.ours(0.5)


def against_actuated(trial: Trial) -> None:
    actuated, ours = trial.signals([ACTUATED])[ACTUATED], trial.ours(1.0)
    trial.judge("of the actuated signal's", ours.mean_delay_s, actuated.mean_delay_s, 1)
    if actuated.pedestrians:
        trial.judge("the same for people's wait", ours.mean_wait_s, actuated.mean_wait_s, 1)


def as_shipped(trial: Trial) -> None:
    shipped = trial.signals(["as shipped"])["as shipped"]
    trial.figures.show("    teleports", f"{shipped.teleports:,}")
    trial.ours(1.0)


def main() -> None:
    with Figures(__doc__) as figures, tempfile.TemporaryDirectory() as temporary:
        if find_spec("libsumo") is None:
            figures.show("not run", "install the extra `sumo`")
            return
        import sumo

        folder, game = Path(temporary), Path(sumo.SUMO_HOME, "tools", "game")
        data = Path(os.environ.get("RSU_TEST_DATA") or folder, "sumo")
        made = four_arm(folder, 1600, FOUR_ARM_S, pedestrians_per_hour=300, timed=True)
        with_people(Trial(figures, "four arms, 1,600 vehicles and 300 people", made, folder))
        for config, duration_s, measure in (
            (data / "cologne1" / "cologne1.sumocfg", None, by_share),
            (data / "ingolstadt1" / "ingolstadt1.sumocfg", None, by_share),
            (game / "fokr_bs_demo.sumocfg", FOKR_S, against_actuated),
            (game / "fkk_in.sumocfg", None, against_actuated),
            (data / "doerpfeld" / "all_modes.sumocfg", DOERPFELD_S, as_shipped),
        ):
            name = config.stem if config.parent == game else config.parent.name
            if not config.exists():
                figures.show(name, f"not run: RSU_TEST_DATA names no folder with sumo/{name}")
                continue
            if config.parent != game:  # A scenario may write files beside itself.
                copy = shutil.copytree(config.parent, folder / name, copy_function=shutil.copyfile)
                copy.chmod(0o700)
                config = copy / config.name
            measure(Trial(figures, name, read_scenario(config, folder, duration_s), folder))


if __name__ == "__main__":
    main()

"""A SUMO scenario over several seeds: under slots, and under the rivals."""

import asyncio
import shutil
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path

from rsu.mqtt.endpoint import Endpoint
from rsu.scheduling import Policy
from rsu.settings import Settings
from rsu.sumo.comparison import Comparison, compare
from rsu.sumo.rivals import RIVALS, Rivals
from rsu.sumo.study import Study
from rsu.sumo.summary import Journeys, Summary
from vehicle_agents.network import Impairment
from vehicle_agents.sumo.live import run_live
from vehicle_agents.sumo.run import Options, run

_OUR_FILES = ("tripinfo.xml", "collisions.xml", "log.jsonl", "log-*.jsonl", "summary.json")


def old_files(out: Path) -> list[Path]:
    patterns = (f"{folder}{name}" for folder in ("", "seed-*/") for name in _OUR_FILES)
    return [path for pattern in patterns for path in sorted(out.glob(pattern))]


@dataclass
class Series:
    """`link` leads to a separate unit, or is the radio to one here. `runs` are by seed."""

    study: Study
    work: Path
    link: Endpoint | Impairment
    progress: Callable[[str, int | None], AbstractContextManager[Callable[[float], None]]]
    runs: dict[int, Summary] = field(default_factory=dict)

    def start_afresh(self, out: Path) -> None:
        """Put the layouts, and a scenario that was made here, in place of an earlier run."""
        out.mkdir(parents=True, exist_ok=True)
        for path in old_files(out):
            path.unlink()
        self.study.save_layouts(out / ("layout.toml" if len(self.study.sites) == 1 else "layouts"))
        for path in self.work.glob("four-arm.*"):
            shutil.copy(path, out)

    def add(self, settings: Settings, policy: Policy | None, options: Options, folder: Path) -> str:
        """Run one seed. Returns the name of the unit's policy."""
        study, seed, link = self.study, settings.seed, self.link
        folder.mkdir(exist_ok=True)
        with self.progress(f"seed {seed}: vehicles arrived", study.vehicles) as show:
            options, folder = replace(options, on_progress=show), folder.resolve()
            if isinstance(link, Impairment):
                summary = run(study, settings, folder, options, policy=policy, impairment=link)
            else:
                live = run_live(study, link, seed, folder, options, policy)
                summary, settings = asyncio.run(live)
        self.runs[seed] = summary
        return settings.policy

    def against_rivals(self) -> tuple[Comparison, dict[str, list[Journeys]]]:
        """Also each rival's result for each seed."""
        rivals = Rivals(self.study, self.work)
        results: dict[str, list[Journeys]] = {name: [] for name in RIVALS}
        for name, seed in product(RIVALS, self.runs):
            label = f"{name}, seed {seed}: vehicles arrived"
            with self.progress(label, self.study.vehicles) as show:
                results[name].append(rivals.run(name, seed, show))
        return compare(list(self.runs.values()), results, rivals.signals), results

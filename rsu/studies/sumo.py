"""A SUMO scenario over several seeds: under slots, and under the rivals."""

import asyncio
import shutil
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path

from msgspec import structs

from rsu.mqtt.endpoint import Endpoint
from rsu.scheduling import Policy
from rsu.settings import Settings
from rsu.sumo.comparison import Comparison, compare
from rsu.sumo.rivals import OWN_LIGHTS, RIVALS, Rivals
from rsu.sumo.study import Study
from rsu.sumo.summary import Journeys, Summary
from vehicle_agents.mix import Mix
from vehicle_agents.network import PERFECT, Impairment
from vehicle_agents.sumo.live import run_live
from vehicle_agents.sumo.run import Options, run

_OUR_FILES = ("tripinfo.xml", "collisions.xml", "log.jsonl", "log-*.jsonl", "summary.json")


def old_files(out: Path) -> list[Path]:
    patterns = (f"{folder}{name}" for folder in ("", "seed-*/") for name in _OUR_FILES)
    return [path for pattern in patterns for path in sorted(out.glob(pattern))]


@dataclass
class Series:
    """`link` leads to a separate unit, or is the radio to one here. `runs` are by seed.

    `prepare` makes the same study for another share of connected vehicles, in a folder.
    """

    study: Study
    work: Path
    link: Endpoint | Impairment
    progress: Callable[[str, int | None], AbstractContextManager[Callable[[float], None]]]
    prepare: Callable[[float, Path], Study]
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

    def at_shares(
        self, shares: Iterable[float], settings: Settings, policy: Policy, mix: Mix
    ) -> dict[float, list[Summary]]:
        """The runs so far, and the same seeds in process at these other shares."""
        found = {self.study.connected: list(self.runs.values())}
        studies = {self.study.connected < 1: self.study}
        link = self.link if isinstance(self.link, Impairment) else PERFECT
        (folder := self.work / "shares").mkdir(exist_ok=True)
        for share, seed in product(sorted(set(shares) - found.keys()), self.runs):
            if (share < 1) not in studies:
                studies[share < 1] = self.prepare(share, folder)
            study = replace(studies[share < 1], connected=share)
            name = f"{share:.0%} connected" if share else OWN_LIGHTS
            with self.progress(f"{name}, seed {seed}: vehicles arrived", study.vehicles) as show:
                own, options = structs.replace(settings, seed=seed), Options(mix, on_progress=show)
                summary = run(study, own, folder, options, policy=policy, impairment=link)
            found.setdefault(share, []).append(summary)
        return dict(sorted(found.items()))

    def against_rivals(
        self, own_lights: list[Summary]
    ) -> tuple[Comparison, dict[str, list[Journeys]]]:
        """Also each rival's result for each seed."""
        rivals = Rivals(self.study, self.work)
        results: dict[str, list[Journeys]] = {OWN_LIGHTS: list(own_lights)}
        for name, seed in product(RIVALS, self.runs):
            label = f"{name}, seed {seed}: vehicles arrived"
            with self.progress(label, self.study.vehicles) as show:
                results.setdefault(name, []).append(rivals.run(name, seed, show))
        return compare(list(self.runs.values()), results, rivals.signals), results

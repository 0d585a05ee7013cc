"""A scenario made ready: its junctions chosen, and their layouts derived."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from rsu.errors import InputError
from rsu.files import save_layout
from rsu.protocol import check_name
from rsu.sumo.engine import running
from rsu.sumo.junctions import read_junctions
from rsu.sumo.scenario import DEFAULT_MARGIN_MS, Scenario
from rsu.sumo.zones import Site, survey


@dataclass(frozen=True)
class Study:
    """A scenario as `shipped`, the same with a signal at each of `sites`, and those sites.

    `vehicles` is how many there are, if that is known beforehand.
    """

    shipped: Scenario
    signalised: Scenario
    sites: Sequence[Site]
    vehicles: int | None

    def named(self, intersection: str) -> "Study":
        if len(self.sites) > 1:
            raise InputError(f"--intersection names one junction, and there are {len(self.sites)}")
        (site,) = self.sites
        junction = replace(site.junction, name=check_name(intersection, "intersection"))
        return replace(self, sites=[replace(site, junction=junction)])

    def save_layouts(self, path: Path) -> dict[str, Path]:
        """Write them to a file or a folder. Returns each intersection's file."""
        if len(self.sites) > 1:
            if path.suffix == ".toml":
                raise InputError(
                    f"{len(self.sites)} junctions have a layout each: give --save-layout a folder, "
                    "or choose one with --junction"
                )
            path.mkdir(exist_ok=True)
        saved = {}
        for site in self.sites:
            saved[site.junction.name] = path / f"{site.file_stem}.toml" if path.is_dir() else path
            save_layout(site.layout, saved[site.junction.name])
        return saved


def prepare(
    scenario: Scenario, folder: Path, named: Sequence[str] = (), margin_ms: int = DEFAULT_MARGIN_MS
) -> Study:
    """Choose the junctions and derive their layouts. Raises InputError for what is unsafe."""
    with running(scenario, 0, folder) as engine:
        kinds, vehicles = engine.kinds(), engine.vehicles_to_come()
    junctions, signalised = read_junctions(scenario.net, named), scenario
    if bare := [junction.id for junction in junctions if junction.signal is None]:
        signalised = scenario.rebuilt(folder / "signalised.net.xml", "--tls.set", ",".join(bare))
        junctions = read_junctions(signalised.net, [junction.id for junction in junctions])
    return Study(scenario, signalised, [survey(j, kinds, margin_ms) for j in junctions], vehicles)


def log_path(study: Study, site: Site, folder: Path) -> Path:
    return folder / ("log.jsonl" if len(study.sites) == 1 else f"log-{site.file_stem}.jsonl")

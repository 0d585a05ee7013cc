"""A scenario made ready: its junctions chosen, and their layouts derived."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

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

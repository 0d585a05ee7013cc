"""Slots on 500 small, awkward networks in SUMO. Each fails if it has a kind of harm that it has not
under its own signals."""

import tempfile
from collections import Counter
from importlib.util import find_spec
from pathlib import Path

from benchmarks.support.figures import Figures
from benchmarks.support.streets import awkward
from rsu.settings import Settings
from rsu.sumo.scenario import read_scenario

NETWORKS = 500
HARMS = ("collision", "overlap", "entry without a grant", "violation", "lock or teleport")


def harms(seed: int) -> tuple[list[str], list[str]]:
    """The kinds of harm that only slots have, and the run's own words on its faults."""
    from rsu.sumo.rivals import SHIPPED, Rivals
    from rsu.sumo.study import prepare
    from vehicle_agents.sumo.run import run

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        study = prepare(read_scenario(awkward(folder, seed), folder), folder)
        ours = run(study, Settings(seed=seed), folder)
        crashed = ours.collisions + ours.collisions_elsewhere
        stuck = ours.teleports + ours.vehicles - ours.arrived
        if crashed or stuck:
            plain = Rivals(study, folder).run(SHIPPED, seed)
            crashed *= not plain.collisions + plain.collisions_elsewhere
            stuck *= not plain.teleports
    counts = (crashed, ours.overlaps, ours.entries_without_grant, ours.violations, stuck)
    return [harm for harm, count in zip(HARMS, counts, strict=True) if count], ours.faults


def main() -> None:
    with Figures(__doc__) as figures:
        if find_spec("libsumo") is None:
            figures.show("not run", "install the extra `sumo`")
            return
        networks, found = 4 if figures.quick else NETWORKS, Counter[str]()
        for seed in range(networks):
            kinds, faults = harms(seed)
            found.update(kinds)
            if kinds:
                figures.show(f"  network {seed}: {', '.join(kinds)}", "; ".join(faults))
            if seed % 20 == 19:
                figures.show(f"  {seed + 1} networks", f"{found.total()} harms")
        for harm in HARMS:
            figures.expect_none(f"networks of {networks} with any {harm}", found[harm])


if __name__ == "__main__":
    main()

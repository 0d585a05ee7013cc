"""Slots on 500 small, awkward networks in SUMO. Each fails if it has a kind of harm that it has not
under its own signals."""

import tempfile
from collections import Counter
from importlib.util import find_spec
from itertools import compress
from pathlib import Path

from benchmarks.support.figures import Figures
from benchmarks.support.streets import awkward
from rsu.settings import Settings
from rsu.sumo.scenario import read_scenario

NETWORKS = 500
HARMS = ("collision", "lock or teleport", "overlap", "entry without a grant", "violation")


def harms(seed: int) -> tuple[set[str], set[str], list[str]]:
    """The kinds of harm under slots and under its own signals, and our run's words on them."""
    from rsu.sumo.rivals import SHIPPED, Rivals
    from rsu.sumo.study import prepare
    from vehicle_agents.sumo.run import run

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        study = prepare(read_scenario(awkward(folder, seed), folder), folder)
        ours = run(study, Settings(seed=seed), folder)
        plain = Rivals(study, folder).run(SHIPPED, seed)
    stuck = ours.teleports + ours.vehicles - ours.arrived
    crashed = ours.collisions + ours.collisions_elsewhere
    return (
        set(
            compress(
                HARMS, (crashed, stuck, ours.overlaps, ours.entries_without_grant, ours.violations)
            )
        ),
        set(compress(HARMS, (plain.collisions + plain.collisions_elsewhere, plain.teleports))),
        ours.faults,
    )


def main() -> None:
    with Figures(__doc__) as figures:
        if find_spec("libsumo") is None:
            figures.show("not run", "install the extra `sumo`")
            return
        networks, found = 4 if figures.quick else NETWORKS, Counter[str]()
        by_slots, by_signals = Counter[str](), Counter[str]()
        for seed in range(networks):
            ours, theirs, faults = harms(seed)
            found.update(kinds := sorted(ours - theirs))
            by_slots.update(ours)
            by_signals.update(theirs)
            if kinds:
                figures.show(f"  network {seed}: {', '.join(kinds)}", "; ".join(faults))
            if seed % 20 == 19:
                figures.show(f"  {seed + 1} networks", f"{found.total()} harms")
        for harm in HARMS[:2]:
            counts = f"{by_slots[harm]} by slots, {by_signals[harm]} by their own signals"
            figures.show(f"networks of {networks} with any {harm}", counts)
        for harm in HARMS:
            figures.expect_none(f"only by slots: {harm}", found[harm])


if __name__ == "__main__":
    main()

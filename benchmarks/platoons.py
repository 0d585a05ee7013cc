"""Slots against signals in SUMO beyond saturation: two lanes, no turns, 10,000 vehicles an hour."""

import tempfile
import xml.etree.ElementTree as ET
from importlib.util import find_spec
from pathlib import Path
from statistics import fmean

from benchmarks.support.figures import Figures
from rsu.settings import Settings
from rsu.sumo.scenario import Scenario, four_arm

RATE_PER_HOUR, DURATION_S, SEEDS = 10_000, 100, (1, 2, 3)


def straight_on(folder: Path, duration_s: int) -> Scenario:
    scenario, routes = four_arm(folder, lanes=2), ET.Element("routes")
    arms = ("north", "east", "south", "west")
    for index, arm in enumerate(arms):
        flow = {"from": f"from-{arm}", "to": f"to-{arms[index - 2]}", "end": str(duration_s)}
        flow |= {"period": f"exp({RATE_PER_HOUR / 3600 / 4})", "departLane": "best"}
        ET.SubElement(routes, "flow", flow, id=arm, departSpeed="max")
    ET.ElementTree(routes).write(folder / "four-arm.rou.xml")
    return scenario


def main() -> None:
    with Figures(__doc__) as figures, tempfile.TemporaryDirectory() as name:
        if find_spec("libsumo") is None:
            figures.show("not run", "install the extra `sumo`")
            return
        from rsu.sumo.rivals import Rivals
        from rsu.sumo.study import prepare
        from vehicle_agents.sumo.run import run

        folder, seeds = Path(name), SEEDS[:1] if figures.quick else SEEDS
        study = prepare(straight_on(folder, 20 if figures.quick else DURATION_S), folder)
        rivals = Rivals(study, folder)
        best_s = min(
            fmean(rivals.run(signal, seed).mean_delay_s or 0.0 for seed in seeds)
            for signal in rivals.signals
        )
        figures.show("the best signal: mean delay", f"{best_s:.1f} s")
        runs = [run(study, Settings(seed=seed, policy="rolling"), folder) for seed in seeds]
        figures.expect_none("rolling: faults", sum(len(each.faults) for each in runs))
        share = fmean(each.mean_delay_s or 0.0 for each in runs) / best_s
        figures.judge(
            "rolling: share of that delay", f"{share:.2f}", "0.8", share <= 0.8, timed=True
        )


if __name__ == "__main__":
    main()

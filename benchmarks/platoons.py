"""Slots against signals in SUMO beyond saturation: two lanes, no turns, 10,000 vehicles an hour."""

import tempfile
import xml.etree.ElementTree as ET
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from statistics import fmean

from benchmarks.support.figures import Figures
from rsu.settings import Settings
from rsu.sumo.scenario import Scenario, four_arm

RATE_PER_HOUR, DURATION_S, SEEDS = 10_000, 100, (1, 2, 3)
GREENS_S = (15, 20, 25, 30, 35, 50, 60)


def straight_on(folder: Path, duration_s: int) -> Scenario:
    scenario, routes = four_arm(folder, lanes=2), ET.Element("routes")
    arms = ("north", "east", "south", "west")
    for index, arm in enumerate(arms):
        flow = {"from": f"from-{arm}", "to": f"to-{arms[index - 2]}", "end": str(duration_s)}
        flow |= {"period": f"exp({RATE_PER_HOUR / 3600 / 4})", "departLane": "best"}
        ET.SubElement(routes, "flow", flow, id=arm, departSpeed="max")
    ET.ElementTree(routes).write(folder / "four-arm.rou.xml")
    return scenario


def with_greens(scenario: Scenario, green_s: int) -> Scenario:
    """The fixed signal, with this green for each street."""
    tree, net = ET.parse(scenario.net), scenario.net.with_name(f"green-{green_s}.net.xml")
    for phase in tree.iterfind("tlLogic/phase"):
        if "y" not in phase.attrib["state"] and int(phase.attrib["duration"]) > 10:
            phase.set("duration", str(green_s))
    tree.write(net)
    return replace(scenario, net=net)


def main() -> None:
    with Figures(__doc__) as figures, tempfile.TemporaryDirectory() as name:
        if find_spec("libsumo") is None:
            figures.show("not run", "install the extra `sumo`")
            return
        from rsu.sumo.rivals import SHIPPED, Rivals
        from rsu.sumo.study import prepare
        from vehicle_agents.sumo.run import run

        folder, seeds = Path(name), SEEDS[:1] if figures.quick else SEEDS
        study = prepare(straight_on(folder, 20 if figures.quick else DURATION_S), folder)

        def delay_s(rivals: Rivals, signal: str) -> float:
            return fmean(rivals.run(signal, seed).mean_delay_s or 0.0 for seed in seeds)

        rivals = Rivals(study, folder)
        best_s = min(delay_s(rivals, signal) for signal in rivals.signals)
        figures.show("the best of SUMO's signals: mean delay", f"{best_s:.1f} s")
        tuned = (replace(study, shipped=with_greens(study.shipped, s)) for s in GREENS_S)
        tuned_s = min(delay_s(Rivals(each, folder), SHIPPED) for each in tuned)
        figures.show("the best fixed greens, chosen in hindsight", f"{tuned_s:.1f} s")
        runs = [run(study, Settings(seed=seed, policy="rolling"), folder) for seed in seeds]
        figures.expect_none("rolling: faults", sum(len(each.faults) for each in runs))
        slots_s = fmean(each.mean_delay_s or 0.0 for each in runs)
        share = slots_s / best_s
        figures.judge("rolling: share of SUMO's", f"{share:.3f}", "0.8", share <= 0.8, timed=True)
        figures.show("rolling: share of the hindsight's", f"{slots_s / tuned_s:.3f}")


if __name__ == "__main__":
    main()

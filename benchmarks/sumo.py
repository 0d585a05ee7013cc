"""Slots against signals in SUMO, and safety under stress, over seeds 1 to 3.

RSU_TEST_DATA names a folder that holds sumo/cologne1, sumo/ingolstadt1 and sumo/ingolstadt7 from
RESCO, and sumo/acosta from SUMO's Bologna scenarios. Without it, only the four-arm junction is run.
"""

import math
import os
import random
import tempfile
import xml.etree.ElementTree as ET
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from benchmarks.support.figures import Figures
from rsu.settings import Settings
from rsu.sumo.scenario import Scenario, four_arm, read_scenario
from rsu.sumo.tools import run_tool
from vehicle_agents.mix import Mix
from vehicle_agents.network import PERFECT, Impairment

if TYPE_CHECKING:
    from rsu.sumo.summary import Journeys

# Each one's configuration, its seconds of demand, and the most delay as a share of the best
# signal's.
SCENARIOS = {
    "cologne1": ("cologne1.sumocfg", None, 0.45),
    "ingolstadt1": ("ingolstadt1.sumocfg", None, 0.45),
    "ingolstadt7": ("ingolstadt7.sumocfg", None, 0.7),
    "acosta": ("run.sumocfg", 900, 0.7),
}
STRESSED = ("cologne1", "ingolstadt1")
RATES_PER_HOUR = (400, 1200, 2000, 2800, 3600, 4400)
FOUR_ARM_S = 900
OURS = "mechanism"
TRUCKS, BLOCKED, LOSSY, STRATEGIC = STRESSES = (
    "20% trucks",
    "exit blocked for 60 s",
    "20% loss, 200 ms delay",
    "all strategic",
)
SIGNALS = ("as shipped", "actuated signal", "delay-based signal")
OTHERS = ("all-way stop", "priority", "no control")


def _with_trucks(routes: ET.Element, net: ET.Element, seed: int) -> None:
    trips = routes.findall("trip")
    for trip in random.Random(seed).sample(trips, len(trips) // 5):
        trip.set("type", "truck")
    routes.insert(0, ET.Element("vType", id="truck", vClass="truck"))


def _with_blocked_exit(routes: ET.Element, net: ET.Element, seed: int) -> None:
    """Every 10 minutes, a vehicle stands 15 m into each lane of the busiest exit."""
    trips = routes.findall("trip")
    exits = {link.get("to") for link in net.findall("connection") if link.get("tl")}
    ((edge, _),) = Counter(t.attrib["to"] for t in trips if t.get("to") in exits).most_common(1)
    lanes = [
        lane
        for lane in net.findall(f"edge[@id='{edge}']/lane")
        if lane.get("allow") != "pedestrian"
    ]
    due_s = float(trips[0].attrib["depart"]) + 60
    for trip in trips:
        if float(trip.attrib["depart"]) >= due_s:
            due_s += 600
            for lane in lanes:
                start = {"depart": trip.attrib["depart"], "departLane": lane.attrib["index"]}
                name = f"block-{due_s:.0f}-{lane.get('index')}"
                block = ET.Element("vehicle", start, id=name, departPos="14", departSpeed="0")
                ET.SubElement(block, "route", edges=edge)
                ET.SubElement(block, "stop", lane=lane.attrib["id"], endPos="15", duration="60")
                routes.insert(list(routes).index(trip), block)


_EDITS: dict[str, Callable[[ET.Element, ET.Element, int], None]] = {
    TRUCKS: _with_trucks,
    BLOCKED: _with_blocked_exit,
}


def _scenario(
    where: Path | int, case: str, seed: int, duration_s: int | None, folder: Path
) -> Scenario:
    if isinstance(where, int):
        return four_arm(folder, where, duration_s or FOUR_ARM_S)
    if case in _EDITS:
        routes, config = ET.parse(where.with_suffix(".rou.xml")), ET.parse(where)
        net = where.with_suffix(".net.xml")
        _EDITS[case](routes.getroot(), ET.parse(net).getroot(), seed)
        routes.write(folder / where.with_suffix(".rou.xml").name)
        next(config.iter("net-file")).set("value", str(net))
        config.write(where := folder / where.name)
    return read_scenario(where, folder, duration_s)


def _run(where: Path | int, case: str, seed: int, duration_s: int | None) -> "Journeys":
    from rsu.sumo.rivals import RIVALS, Rivals
    from rsu.sumo.study import prepare
    from vehicle_agents.sumo.run import Options, run

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        study = prepare(_scenario(where, case, seed, duration_s, folder), folder)
        if case in RIVALS:
            return Rivals(study, folder).run(case, seed)
        options = Options(mix=Mix(1.0 if case == STRATEGIC else 0.0))
        impairment = Impairment(loss=0.2, delay_ms=200) if case == LOSSY else PERFECT
        return run(study, Settings(seed=seed), folder, options, impairment=impairment)


def processor_ratio(config: Path) -> float:
    """Slots, with their layouts and judges, against the `sumo` program alone at the same step."""
    began_s = sum(os.times()[:4])
    _run(config, OURS, 1, None)
    between_s = sum(os.times()[:4])
    run_tool("sumo", "-c", config, "--step-length", 0.1, "--seed", 1, "--no-step-log")
    return (between_s - began_s) / (sum(os.times()[:4]) - between_s)


def _measure(
    figures: Figures,
    pool: ProcessPoolExecutor,
    where: Path | int,
    cases: tuple[str, ...],
    duration_s: int | None = None,
) -> tuple[float, float]:
    """Judge the safety of each case of ours. Gives our mean delay, and the best signal's."""
    from rsu.sumo.comparison import pooled
    from rsu.sumo.summary import Summary

    seeds, duration_s = ((1,), 150) if figures.quick else ((1, 2, 3), duration_s)
    jobs = {case: [pool.submit(_run, where, case, s, duration_s) for s in seeds] for case in cases}
    delays_s = {}
    for case, futures in jobs.items():
        total = pooled([future.result() for future in futures])
        delays_s[case] = math.inf if total.mean_delay_s is None else total.mean_delay_s
        figures.show(f"  {case}: mean delay", f"{delays_s[case]:.2f} s")
        if isinstance(total, Summary):
            harm = {
                "not arrived": total.vehicles - total.arrived,
                "collisions": total.collisions + total.collisions_elsewhere,
                "overlaps": total.overlaps,
                "teleports": total.teleports,
                "entries without a grant": total.entries_without_grant,
                "violations": total.violations,
            }
            figures.expect_none(f"    faults among {total.vehicles:,} vehicles", sum(harm.values()))
            for what in filter(harm.get, harm):
                figures.show(f"      {what}", str(harm[what]))
            error = f"mean {total.mean_slot_error_s:.2f} s, most {total.max_slot_error_s:.2f} s"
            figures.show("    slot error", error)
    return delays_s[OURS], min(delays_s[name] for name in SIGNALS)


def main() -> None:
    with Figures(__doc__) as figures, ProcessPoolExecutor() as pool:
        if find_spec("libsumo") is None:
            figures.show("not run", "install the extra `sumo`")
            return
        data = os.environ.get("RSU_TEST_DATA")
        for name, (file, duration_s, most) in SCENARIOS.items():
            config = Path(data or "", "sumo", name, file).resolve()
            if not (data and config.exists()):
                figures.show(name, f"not run: RSU_TEST_DATA names no folder with sumo/{name}")
                continue
            figures.show(name, "")
            cases = (OURS, *SIGNALS, *((*OTHERS, *STRESSES) if name in STRESSED else ()))
            ours_s, best_s = _measure(figures, pool, config, cases, duration_s)
            share = ours_s / best_s
            figures.judge("  of the best signal's", f"{share:.2f}", str(most), share <= most)
            if duration_s is None and not figures.quick:
                times = pool.submit(processor_ratio, config).result()
                figures.judge("  processor time, to plain SUMO's", f"{times:.1f}", "5", times <= 5)
        for rate in RATES_PER_HOUR[:: 3 if figures.quick else 1]:
            figures.show(f"four-arm, {rate:,} vehicles an hour", "")
            ours_s, best_s = _measure(figures, pool, rate, (OURS, *SIGNALS))
            saved = 1 - ours_s / best_s
            figures.judge("  below the best signal", f"{saved:.0%}", "0%", saved >= 0)


if __name__ == "__main__":
    main()

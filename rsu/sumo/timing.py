"""A fixed-time plan for the four-arm junction's signal, made for its traffic as an engineer would.

The stages are netconvert's. Their greens are those with the least delay by the formula of the
Highway Capacity Manual: uniform delay, plus that of random arrivals and overflow.
"""

import math
import re
import xml.etree.ElementTree as ET
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path

from rsu.four_arm import FourArm, Link
from rsu.four_arm.arms import goal
from rsu.sumo.network import entry_index

MIN_GREEN_S, MAX_CYCLE_S = 5, 150

# In vehicles a second, and the share of that which a turn has.
_SATURATION, _TURNING = 1900 / 3600, 0.85
_CRITICAL_GAP_S, _FOLLOW_UP_S = 4.5, 2.5
# Those that turn as the oncoming traffic stops.
_SNEAKERS = 1.5
_PERIOD_S = 900
_GREEN = re.compile("r*[Gg][Ggr]*")


def retime(net: Path, junction: FourArm, per_hour: Mapping[str, float]) -> None:
    """Rewrite the programme in `net`. `per_hour` has each movement's cars or people."""
    tree = ET.parse(net)
    phases = tree.findall("tlLogic/phase")
    indices = {
        (link.get("from"), link.get("fromLane"), link.get("to")): int(link.attrib["linkIndex"])
        for link in tree.findall("connection[@linkIndex]")
    }
    lamps = {}
    for link in junction.links:
        index = indices[f"from-{link.arm}", str(entry_index(junction, link)), f"to-{link.goal}"]
        lamps[link] = "".join(phase.attrib["state"][index] for phase in phases)
    green = [_GREEN.fullmatch(phase.attrib["state"]) for phase in phases]
    # A green that follows another lets people clear their crossing, and keeps its length.
    free = [n for n in range(len(phases)) if green[n] and not (n and green[n - 1])]
    model = _Model(junction, lamps, {name: rate / 3600 for name, rate in per_hour.items()})
    plan = [round(float(phase.attrib["duration"])) for phase in phases]
    plan = [MIN_GREEN_S if n in free else seconds for n, seconds in enumerate(plan)]
    while True:
        plans = (_changed(plan, free, steps) for steps in product((0, -1, 1, 5), repeat=len(free)))
        best = min((one for one in plans if sum(one) <= MAX_CYCLE_S), key=model.delay)
        if best == plan:
            break
        plan = best
    for phase, seconds in zip(phases, plan, strict=True):
        phase.set("duration", str(seconds))
    tree.write(net)


def _changed(plan: Sequence[int], free: Sequence[int], steps: Sequence[int]) -> list[int]:
    changed = list(plan)
    for n, step in zip(free, steps, strict=True):
        changed[n] = max(MIN_GREEN_S, plan[n] + step)
    return changed


class _Model:
    """`lamps` has what each link is shown, a letter a phase: `g` gives way, and `G` does not."""

    def __init__(
        self, junction: FourArm, lamps: Mapping[Link, str], flows: Mapping[str, float]
    ) -> None:
        self._far, self._lamps, self._flows = junction.far, lamps, defaultdict(float, flows)
        self._lanes: dict[tuple[str, int], list[Link]] = defaultdict(list)
        self._oncoming: dict[str, list[float]] = defaultdict(list)
        for link in lamps:
            if flow := self._flows[link.name]:
                self._lanes[link.arm, link.lane].append(link)
                if link.turn != junction.far:
                    self._oncoming[goal(link.arm, "straight")].append(flow)

    def delay(self, plan: Sequence[int]) -> float:
        cycle_s, total = sum(plan), 0.0
        for links in self._lanes.values():
            flow = sum(self._flows[link.name] for link in links)
            load = cycle_s * sum(self._flows[one.name] / self._served(one, plan) for one in links)
            green = min(self._shown(link, plan, "Gg") for link in links) / cycle_s
            uniform_s = cycle_s / 2 * (1 - green) ** 2 / max(1 - min(load, 1) * green, 1e-6)
            spread = (load - 1) ** 2 + 4 * load**2 / (flow * _PERIOD_S)
            total += flow * (uniform_s + _PERIOD_S / 4 * (load - 1 + math.sqrt(spread)))
        return total

    def _shown(self, link: Link, plan: Sequence[int], letters: str) -> int:
        return sum(s for s, lamp in zip(plan, self._lamps[link], strict=True) if lamp in letters)

    def _served(self, link: Link, plan: Sequence[int]) -> float:
        """The most vehicles in a cycle."""
        own_s, shared_s = (self._shown(link, plan, letter) for letter in "Gg")
        if link.turn == "straight":
            return _SATURATION * (own_s + shared_s)
        rate, cycle_s = _SATURATION * _TURNING, sum(plan)
        walkers = 3600 * self._flows[f"{link.goal}-crossing"] * cycle_s / max(shared_s, 1)
        clear = 1 - min(0.9, walkers / 2000 if walkers < 1000 else 0.4 + walkers / 10_000)
        if link.turn != self._far or not (oncoming := self._oncoming[link.arm]):
            return rate * (own_s + shared_s * clear)
        flow, busiest = sum(oncoming), min(0.95, max(oncoming) / _SATURATION)
        gaps = flow * math.exp(-flow * _CRITICAL_GAP_S) / -math.expm1(-flow * _FOLLOW_UP_S)
        open_s = max(0.0, shared_s - (cycle_s - shared_s) * busiest / (1 - busiest))
        return rate * own_s + gaps * open_s * clear + _SNEAKERS

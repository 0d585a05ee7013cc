"""Small, awkward street networks for SUMO, each a function of its seed.

A signal has three or four arms. Close to it, an arm may have a side road, a second signal, a change
in its lanes or a roundabout, and the edges between may be under a metre long.
"""

import cmath
import math
import random
import xml.etree.ElementTree as ET
from pathlib import Path

from rsu.sumo.tools import run_tool

DEMAND_S = 50

_ARM_M, _RING_M = 90, 12
_FEATURES = ("plain", "side road", "side road", "signal", "joined signal", "lanes", "roundabout")
_TYPES = {"passenger": 0.85, "truck": 0.08, "bus": 0.07}


class _Plan:
    def __init__(self, seed: int) -> None:
        self.rng = random.Random(f"awkward/{seed}")
        self.nodes, self.edges = ET.Element("nodes"), ET.Element("edges")
        self.lefthand = self.rng.random() < 0.25
        self.speed = self.rng.choice(("8.33", "13.89", "13.89", "16.67"))
        # All side roads leave to one side, so that no two arms' meet.
        self.side = self.rng.choice((1j, -1j))
        # For each end of the network, the node that it leads to.
        self.ends: dict[str, str] = {}

    def node(self, name: str, place: complex, **more: str) -> str:
        ET.SubElement(
            self.nodes, "node", more, id=name, x=f"{place.real:.1f}", y=f"{place.imag:.1f}"
        )
        return name

    def edge(self, start: str, end: str, lanes: int, priority: int, **more: str) -> None:
        road = {"from": start, "to": end, "numLanes": str(lanes), "priority": str(priority)}
        ET.SubElement(self.edges, "edge", {"speed": self.speed} | road | more, id=f"{start}-{end}")

    def road(self, a: str, b: str, priority: int = 5, **more: str) -> None:
        for start, end in ((a, b), (b, a)):
            self.edge(start, end, self.rng.choice((1, 1, 2)), priority, **more)

    def end(self, name: str, place: complex, inner: str, priority: int = 5) -> None:
        self.road(inner, self.node(name, place), priority)
        self.ends[name] = inner

    def arm(self, name: str, along: complex) -> None:
        rng = self.rng
        feature, near_m = rng.choice(_FEATURES), rng.uniform(16, 45)
        if feature == "plain":
            self.end(f"{name}e", along * _ARM_M, "C")
        elif feature == "roundabout":
            self._roundabout(name, along, near_m + 8)
        else:
            kind = {"type": rng.choice(("priority", "priority", "right_before_left"))}
            if "signal" in feature:
                kind = {"type": "traffic_light", "tl": "C" if "joined" in feature else name}
            tiny = {"length": f"{rng.uniform(0.1, 1):.2f}"} if rng.random() < 0.35 else {}
            self.road("C", self.node(name, along * near_m, **kind), rng.choice((2, 5, 8)), **tiny)
            self.end(f"{name}e", along * (near_m + _ARM_M), name)
            if feature != "lanes":
                side = along * (near_m + 30 + self.side * 45)
                self.end(f"{name}s", side, name, rng.choice((1, 1, 9)))

    def _roundabout(self, name: str, along: complex, near_m: float) -> None:
        middle, turn = along * (near_m + _RING_M), -1j if self.lefthand else 1j
        ring = [self.node(f"{name}{i}", middle - along * _RING_M * turn**i) for i in range(4)]
        pairs = list(zip(ring, ring[1:] + ring[:1], strict=True))
        for start, end in pairs:
            self.edge(start, end, 1, 9, speed="8.33")
        ET.SubElement(self.edges, "roundabout", edges=" ".join(f"{a}-{b}" for a, b in pairs))
        self.road("C", ring[0])
        self.end(f"{name}e", middle + along * _ARM_M, ring[2])
        self.end(f"{name}s", middle + along * self.side * 40, ring[1 if self.side == -turn else 3])


def awkward(folder: Path, seed: int) -> Path:
    """Write a network and 20 to 40 trips into `folder`. Returns their configuration."""
    plan = _Plan(seed)
    rng, routes = plan.rng, ET.Element("routes")
    plan.node("C", 0j, type="traffic_light", tl="C")
    for index in rng.sample(range(4), rng.choice((3, 4))):
        plan.arm("ENWS"[index], cmath.rect(1, math.radians(90 * index + rng.uniform(-15, 15))))
    mixed = rng.random() < 0.4
    for kind in _TYPES if mixed else ["passenger"]:
        ET.SubElement(routes, "vType", id=kind, vClass=kind)
    for index, depart_s in enumerate(
        sorted(rng.uniform(0, DEMAND_S) for _ in range(rng.randint(20, 40)))
    ):
        start, end = rng.sample(sorted(plan.ends), 2)
        (kind,) = rng.choices(list(_TYPES), list(_TYPES.values())) if mixed else ["passenger"]
        trip = {"from": f"{start}-{plan.ends[start]}", "to": f"{plan.ends[end]}-{end}"}
        trip |= {"depart": f"{depart_s:.1f}", "departLane": "best", "departSpeed": "max"}
        ET.SubElement(routes, "trip", trip, id=f"v{index}", type=kind)
    config = ET.Element("configuration")
    ET.SubElement(config, "net-file", value="awkward.net.xml")
    ET.SubElement(config, "route-files", value="awkward.rou.xml")
    files = {"nod.xml": plan.nodes, "edg.xml": plan.edges, "rou.xml": routes, "sumocfg": config}
    stem = folder / "awkward"
    for suffix, root in files.items():
        ET.ElementTree(root).write(f"{stem}.{suffix}")
    plain = ["-n", f"{stem}.nod.xml", "-e", f"{stem}.edg.xml", "-o", f"{stem}.net.xml"]
    run_tool("netconvert", *plain, "--no-turnarounds", "--lefthand", plan.lefthand)
    return Path(f"{stem}.sumocfg")

"""The same demand under SUMO's own ways of running a junction."""

import gzip
import xml.etree.ElementTree as ET
from dataclasses import replace
from pathlib import Path

from rsu.progress import OnProgress, unwatched
from rsu.sumo.engine import running
from rsu.sumo.scenario import Scenario
from rsu.sumo.study import Study
from rsu.sumo.summary import Journeys, read_journeys

SHIPPED = "as shipped"
FLOOR = "no control"
_SIGNAL_TYPES = {"actuated signal": "actuated", "delay-based signal": "delay_based"}
_NODE_TYPES = {"all-way stop": "allway_stop", "priority": "priority", FLOOR: "unregulated"}
RIVALS = (SHIPPED, *_SIGNAL_TYPES, *_NODE_TYPES)


class Rivals:
    """Builds each rival's network in `folder`, once. Only the controlled junctions change."""

    def __init__(self, study: Study, folder: Path) -> None:
        self._study, self._folder = study, folder / "rivals"
        self._folder.mkdir(exist_ok=True)
        self._junctions = [site.junction for site in study.sites]
        self._signals = set(study.chosen.values())
        self._scenarios = {SHIPPED: study.shipped}

    @property
    def signals(self) -> list[str]:
        """The rivals that are traffic signals."""
        shipped = [SHIPPED] if None not in self._signals else []
        return [*shipped, *_SIGNAL_TYPES]

    def run(self, rival: str, seed: int, on_progress: OnProgress = unwatched) -> Journeys:
        if rival not in self._scenarios:
            self._scenarios[rival] = self._build(rival)
        with running(self._scenarios[rival], seed, self._folder) as engine:
            observer = self._study.observer(engine.api, self._scenarios[rival])
            while not engine.finished:
                engine.step()
                observer.watch(engine.now_ms)
                on_progress(engine.arrived)
        return read_journeys(self._folder, self._junctions, observer)

    def _build(self, rival: str) -> Scenario:
        stem = self._folder / rival.replace(" ", "-")
        nodes = ET.Element("nodes")
        for name in self._study.chosen:
            ET.SubElement(nodes, "node", id=name, type=_NODE_TYPES.get(rival, "priority"))
        ET.ElementTree(nodes).write(f"{stem}.nod.xml")
        scenario = self._study.shipped.rebuilt(Path(f"{stem}.net.xml"), "-n", f"{stem}.nod.xml")
        if rival in _SIGNAL_TYPES:
            # Without its old signal, a junction gets the programme that netconvert thinks best.
            for node, (name, signal) in zip(nodes, self._study.chosen.items(), strict=True):
                node.attrib |= {"type": "traffic_light", "tlType": _SIGNAL_TYPES[rival]}
                node.attrib["tl"] = signal or name
            ET.ElementTree(nodes).write(f"{stem}.nod.xml")
            scenario = scenario.rebuilt(Path(f"{stem}.2.net.xml"), "-n", f"{stem}.nod.xml")
        additional = (
            self._without_programmes(i, path) for i, path in enumerate(scenario.additional)
        )
        return replace(scenario, additional=tuple(additional))

    def _without_programmes(self, index: int, path: Path) -> Path:
        """An additional file, less whatever refers to the signals that have been replaced."""
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
            tree = ET.parse(file)
        root = tree.getroot()
        wauts = {e.get("wautID") for e in root if e.get("junctionID") in self._signals - {None}}
        stale = [
            element
            for element in root
            if (element.tag == "tlLogic" and element.get("id") in self._signals)
            or (element.tag == "WAUT" and element.get("id") in wauts)
            or {element.get(key) for key in ("junctionID", "source", "tl")} & self._signals - {None}
        ]
        if not stale:
            return path
        for element in stale:
            root.remove(element)
        tree.write(copy := self._folder / f"{index}.add.xml")
        return copy

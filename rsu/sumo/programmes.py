"""Junctions rebuilt by netconvert, as another type or with a new signal programme."""

import gzip
import xml.etree.ElementTree as ET
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

from rsu.sumo.scenario import Scenario

_SIGNAL_TYPES = ("actuated", "delay_based")


def rebuilt_as(
    scenario: Scenario,
    signals: Mapping[str, str | None],
    kind: str,
    stem: Path,
    *,
    every_link: bool = False,
) -> Scenario:
    """`signals` has the junctions to rebuild, each with its present signal. `kind` is a type of
    junction or of signal, and the files' names begin with `stem`.

    With `every_link`, each link has one lamp of its own, at its stop line.
    """
    gone = {signal for signal in signals.values() if signal}
    net = _parsed(scenario.net)
    _take_down(net, signals, every_link=every_link)
    ET.ElementTree(net).write(bare := Path(f"{stem}.bare.net.xml"))
    nodes, patch = ET.Element("nodes"), f"{stem}.nod.xml"
    for name in signals:
        ET.SubElement(nodes, "node", id=name, type="priority" if kind in _SIGNAL_TYPES else kind)
    ET.ElementTree(nodes).write(patch)
    scenario = replace(scenario, net=bare).rebuilt(Path(f"{stem}.net.xml"), "-n", patch)
    if kind in _SIGNAL_TYPES:
        # Without its old signal, a junction gets the programme that netconvert thinks best.
        for node, (name, signal) in zip(nodes, signals.items(), strict=True):
            node.attrib |= {"type": "traffic_light", "tlType": kind, "tl": signal or name}
        ET.ElementTree(nodes).write(patch)
        scenario = scenario.rebuilt(Path(f"{stem}.2.net.xml"), "-n", patch)
    if every_link:
        _drop_second_lamps(scenario.net, {signal or name for name, signal in signals.items()})
    additional = (
        _without(gone, path, Path(f"{stem}.{index}.add.xml"))
        for index, path in enumerate(scenario.additional)
    )
    return replace(scenario, additional=tuple(additional))


def _parsed(path: Path) -> ET.Element:
    with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
        return ET.parse(file).getroot()


def _take_down(net: ET.Element, signals: Mapping[str, str | None], *, every_link: bool) -> None:
    """Left to netconvert, links keep numbers of the old programme, and it can crash on them."""
    gone = {signal for signal in signals.values() if signal}
    entries = {edge.get("id") for edge in net.findall("edge") if edge.get("to") in signals}
    for programme in net.findall("tlLogic"):
        if programme.get("id") in gone:
            net.remove(programme)
    for node in net.findall("junction"):
        if signals.get(node.attrib["id"]):
            node.set("type", "priority")
    for link in net.findall("connection"):
        stale = ["tl", "linkIndex", "linkIndex2"] * (link.get("tl") in gone)
        for key in stale + ["uncontrolled"] * (every_link and link.get("from") in entries):
            link.attrib.pop(key, None)


def _drop_second_lamps(path: Path, signals: Collection[str]) -> None:
    """A cyclist who turns in two stages would wait inside for another head, which nothing calls."""
    net = _parsed(path)
    for link in net.findall("connection"):
        if link.get("tl") in signals:
            link.attrib.pop("linkIndex2", None)
            if link.attrib["from"].startswith(":") and not link.attrib["to"].startswith(":"):
                del link.attrib["tl"], link.attrib["linkIndex"]
                link.set("state", "m")
    ET.ElementTree(net).write(path)


def _without(signals: Collection[str], path: Path, copy: Path) -> Path:
    """An additional file, less whatever refers to these signals."""
    root = _parsed(path)
    elements = [root] if root.tag == "tlLogic" else list(root)
    wauts = {e.get("wautID") for e in elements if e.get("junctionID") in signals}
    wanted = [
        element
        for element in elements
        if not (element.tag == "tlLogic" and element.get("id") in signals)
        if not (element.tag == "WAUT" and element.get("id") in wauts)
        if not any(element.get(key) in signals for key in ("junctionID", "source", "tl"))
    ]
    if len(wanted) == len(elements):
        return path
    rest = ET.Element("additional")
    rest.extend(wanted)
    ET.ElementTree(rest).write(copy)
    return copy

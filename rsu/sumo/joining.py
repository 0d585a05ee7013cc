"""Junctions too close for vehicles to queue between them, made into one with one slot across
all."""

import xml.etree.ElementTree as ET
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice, pairwise, product
from pathlib import Path
from statistics import fmean

import sumolib

from rsu.layout import MAX_MOVEMENTS
from rsu.sumo.junctions import Junction, Streets, Stretch, UndrivableError, Way, topic_name
from rsu.sumo.scenario import Scenario

Route = tuple[str, ...]

# Each way can have a second movement, for large vehicles.
_MAX_WAYS = MAX_MOVEMENTS // 2
# A car and the gap behind it.
_CAR_M = 7.5


def groups(
    streets: Streets,
    chosen: Mapping[str, Junction],
    routes: Collection[Route],
    rail_edges: Collection[str],
    within_m: float,
) -> list[list[str]]:
    """The `chosen` in groups, each with a chosen one first.

    A neighbour with no signal is taken in if not even a car fits between. Two stay apart if a route
    begins or ends between them.
    """
    parts = dict(chosen)
    group_of = {name: [name] for name in chosen}
    for name in chosen:
        touching = streets.neighbours(name, min(within_m, _CAR_M))
        for other in streets.neighbours(name, within_m):
            if other not in chosen and (other not in touching or streets.signals[other]):
                continue
            if other not in parts:
                with suppress(UndrivableError):
                    parts[other] = streets.junction(other, rail_edges)
            if other not in parts or other in group_of[name]:
                continue
            both = [*group_of[name], *group_of.get(other, [other])]
            both.sort(key=lambda each: (each not in chosen, each))
            if _lacking([parts[each] for each in both], routes, within_m) is not None:
                group_of |= dict.fromkeys(both, both)
    return [group_of[name] for name in chosen if group_of[name][0] == name]


def linked(
    scenario: Scenario,
    together: Iterable[Sequence[Junction]],
    routes: Collection[Route],
    within_m: float,
    folder: Path,
) -> Scenario:
    """With a link for each change of lane that a route needs within a group.

    SUMO's own drivers stop on the short edge and step sideways, which no slot could allow for.
    """
    added = [link for parts in together for link in _lacking(parts, routes, within_m) or ()]
    if not added:
        return scenario
    signals = {
        (f"{link.attr_from}_{link.fromLane}", link.to): {"tl": link.tl, "linkIndex": link.linkIndex}
        for link in sumolib.xml.parse(str(scenario.net), "connection")
        if link.tl
    }
    links, lamps = ET.Element("connections"), ET.Element("tlLogics")
    for link in added:
        ends = {"from": link.entry.edge, "to": link.exit.edge}
        ends |= {"fromLane": str(_index(link.entry)), "toLane": str(_index(link.exit))}
        ET.SubElement(links, "connection", ends)
        # It shares a lamp, so that the scenario's programmes still fit.
        if signal := signals.get((link.entry.lane, link.exit.edge)):
            ET.SubElement(lamps, "connection", ends | signal)
    changed = {lamp.get("tl") for lamp in lamps}
    programmes = sumolib.xml.parse(str(scenario.net), "tlLogic")
    lamps[:0] = [ET.fromstring(each.toXML()) for each in programmes if each.id in changed]
    ET.ElementTree(links).write(con := folder / "linked.con.xml")
    ET.ElementTree(lamps).write(tll := folder / "linked.tll.xml")
    return scenario.rebuilt(folder / "linked.net.xml", "-x", con, "-i", tll)


def joined(parts: Sequence[Junction], within_m: float) -> Junction:
    if len(parts) == 1:
        return parts[0]
    ways: dict[str, Way] = {}
    for way in _through([way for part in parts for way in part.ways], _between(parts, within_m)):
        name = topic_name(f"{way.entry.lane}>{way.exit.lane}".replace("#", "."))
        name += f" {len(ways)}" * (name in ways)
        ways[name] = replace(way, junction=parts[0].id, name=name)
    x, y = (fmean(part.centre[axis] for part in parts) for axis in (0, 1))
    signals = {name: signal for part in parts for name, signal in part.signals.items()}
    return replace(
        parts[0],
        centre=(x, y),
        signals=signals,
        ways=tuple(map(ways.__getitem__, sorted(ways))),
        crosswalks=tuple(walk for part in parts for walk in part.crosswalks),
        kerbs=tuple(kerb for part in parts for kerb in part.kerbs),
    )


def _between(parts: Sequence[Junction], within_m: float) -> set[str]:
    """The short edges from one of these to another."""
    ways = [way for part in parts for way in part.ways]
    exits = {way.exit.edge for way in ways if way.exit.length_m < within_m}
    return exits & {way.entry.edge for way in ways}


def _through(links: Sequence[Way], between: Collection[str]) -> Iterator[Way]:
    begun = [way for way in links if way.entry.edge not in between]
    while begun:
        if (way := begun.pop()).exit.edge not in between:
            yield way
            continue
        for link in links:
            classes = way.classes & link.classes
            if link.entry == way.exit and link.exit.edge not in way.edges[1:] and classes:
                inside = (*way.inside, way.exit, *link.inside)
                begun.append(replace(way, inside=inside, exit=link.exit, classes=classes))


def _lacking(
    parts: Sequence[Junction], routes: Collection[Route], within_m: float
) -> list[Way] | None:
    """The links that these need so as to be one junction. None if they cannot be."""
    between = _between(parts, within_m)
    own = [way for part in parts for way in part.ways]
    if not between:
        return None
    passes = set()
    for route in routes:
        if between.isdisjoint(route):
            continue
        if route[0] in between or route[-1] in between:
            return None
        outside = [index for index, edge in enumerate(route) if edge not in between]
        passes |= {route[a : b + 1] for a, b in pairwise(outside) if b > a + 1}
    links = list(own)
    for edges in sorted(passes):
        come = [link for link in links if link.edges == edges[:2]]
        for pair in pairwise(edges[1:]):
            onward = [link for link in links if link.edges == pair]
            if not come or not onward:
                return None
            if {link.exit for link in come}.isdisjoint(link.entry for link in onward):
                first, then = min(product(come, onward), key=lambda two: _detour(*two))
                links.append(replace(first, exit=then.entry, classes=first.classes & then.classes))
                come = links[-1:]
            come = [link for link in onward if any(link.entry == last.exit for last in come)]
    ways = list(islice(_through(links, between), _MAX_WAYS + 1))
    if len(ways) > _MAX_WAYS or not passes <= {way.edges for way in ways}:
        return None
    return links[len(own) :]


def _detour(first: Way, then: Way) -> tuple[int, int]:
    """Least for the link that most kinds of vehicle may use, and then that crosses fewest lanes."""
    return -len(first.classes & then.classes), abs(_index(first.exit) - _index(then.entry))


def _index(stretch: Stretch) -> int:
    return int(stretch.lane.rpartition("_")[2])

"""Junctions too close for vehicles to queue between them, made into one with one slot across
all."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice, pairwise
from statistics import fmean

from rsu.layout import MAX_MOVEMENTS
from rsu.sumo.junctions import Junction, Streets, UndrivableError, Way, topic_name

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
    begins, ends or must change lane between them.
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
            if _serves([parts[each] for each in both], routes, within_m):
                group_of |= dict.fromkeys(both, both)
    return [group_of[name] for name in chosen if group_of[name][0] == name]


def joined(parts: Sequence[Junction], within_m: float) -> Junction:
    if len(parts) == 1:
        return parts[0]
    ways: dict[str, Way] = {}
    for way in _through(parts, _between(parts, within_m)):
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


def _through(parts: Sequence[Junction], between: Collection[str]) -> Iterator[Way]:
    links = [way for part in parts for way in part.ways]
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


def _serves(parts: Sequence[Junction], routes: Collection[Route], within_m: float) -> bool:
    between = _between(parts, within_m)
    ways = list(islice(_through(parts, between), _MAX_WAYS + 1))
    served = {way.edges for way in ways}
    for route in routes:
        if between.isdisjoint(route):
            continue
        outside = [index for index, edge in enumerate(route) if edge not in between]
        if route[0] in between or route[-1] in between:
            return False
        if any(b > a + 1 and route[a : b + 1] not in served for a, b in pairwise(outside)):
            return False
    return bool(between) and len(ways) <= _MAX_WAYS

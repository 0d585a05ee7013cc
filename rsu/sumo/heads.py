"""A layout's signal heads, from the programme that netconvert gives its junction."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import msgspec

from rsu.layout import Head
from rsu.sumo.junctions import Signal, Way
from rsu.sumo.zones import Site

# The limits of a layout.
_AMBER_MS, _MAX_MS = 1000, 10_000


def with_heads(site: Site, signals: Sequence[Signal]) -> Site:
    """Each entry lane and each crossing has a head. Amber and all-red are the programme's longest.

    Two heads share if the programme shows every pair of their movements that meet green together.
    """
    layout, junction = site.layout, site.junction
    signals = [signal for signal in signals if signal.id in junction.signals.values()]
    ways = {name: passage.way for name, passage in site.passages.items()}
    lanes = {name: [stretch.lane for stretch in way.inside] for name, way in ways.items()}
    lanes |= {walk.name: [walk.lane] for walk in junction.crosswalks}
    greens = {name: _greens(own, signals) for name, own in lanes.items()}
    foes = defaultdict(set)
    for zone in layout.zones:
        foes[zone.first].add(zone.second)
        foes[zone.second].add(zone.first)
    own = defaultdict(list)
    for name, movement in layout.movements.items():
        own[str(movement.lane)].append(name)

    def share(a: str, b: str) -> bool:
        met = [(greens[m], greens[n]) for m, n in product(own[a], own[b]) if n in foes[m]]
        return bool(met) and all(m[key] & n[key] for m, n in met for key in m.keys() & n.keys())

    heads = {
        head: Head(
            shares=tuple(other for other in own if other > head and share(head, other)),
            conflicts=_strayed_into(names, ways, foes),
        )
        for head, names in own.items()
    }
    ambers_s, reds_s = zip(*map(_changes_s, signals), strict=True)
    layout = msgspec.structs.replace(
        layout,
        heads={name: head for name, head in heads.items() if head != Head()},
        amber_ms=min(max(round(1000 * max(ambers_s)), _AMBER_MS), _MAX_MS),
        all_red_ms=min(round(1000 * max(reds_s)), _MAX_MS),
    )
    return replace(site, layout=layout)


def _greens(lanes: Sequence[str], signals: Sequence[Signal]) -> dict[str, set[int]]:
    """By signal, the phases in which all the links onto these lanes are green."""
    found = {}
    for signal in signals:
        if links := [index for index, lane in signal.lanes.items() if lane in lanes]:
            states = enumerate(state for _, state in signal.phases)
            found[signal.id] = {n for n, state in states if all(state[i] in "Gg" for i in links)}
    return found


def _strayed_into(
    own: Sequence[str], ways: Mapping[str, Way], foes: Mapping[str, set[str]]
) -> tuple[str, ...]:
    """Drivers change lane inside the junction, and as soon as they are out. So a green also shuts
    whatever meets the lanes beside its own, and every lane of the roads that it leads to."""
    mine = [ways[name] for name in own if name in ways]
    exits = {way.exit.edge for way in mine}
    inner = {stretch.edge for way in mine for stretch in way.inside}
    beside = [name for name, way in ways.items() if any(s.edge in inner for s in way.inside)]
    shut = {name for name, way in ways.items() if way.exit.edge in exits}
    shut = shut.union(beside, *(foes[name] for name in beside))
    return tuple(sorted((shut & ways.keys()).difference(own, *(foes[name] for name in own))))


def _changes_s(signal: Signal) -> tuple[float, float]:
    """The longest amber, and the longest all-red that follows an amber."""
    phases = signal.phases
    ambers = [index for index, (_, state) in enumerate(phases) if "y" in state]
    after = (phases[(index + 1) % len(phases)] for index in ambers)
    return (
        max((phases[index][0] for index in ambers), default=3.0),
        max((seconds for seconds, state in after if not state.strip("r")), default=0.0),
    )

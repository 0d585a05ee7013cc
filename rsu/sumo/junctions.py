"""The junctions to control, as read from the network, and those that must keep their signal."""

import hashlib
import heapq
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.sax import SAXException

import sumolib

from rsu.errors import InputError

RAIL_CLASSES = frozenset(
    {"tram", "rail", "rail_urban", "rail_electric", "rail_fast", "subway", "cable_car"}
)
_MAX_NAME = 100

Point = tuple[float, float]


class UndrivableError(Exception):
    """Why slots cannot run a junction, as the rest of a sentence that begins with its name."""


@dataclass(frozen=True)
class Stretch:
    """A lane. SUMO spreads its `length_m` evenly over `shape`, which may be longer or shorter."""

    lane: str
    length_m: float
    shape: tuple[Point, ...]
    limit_mps: float
    width_m: float

    @property
    def edge(self) -> str:
        return self.lane.rpartition("_")[0]

    @property
    def name(self) -> str:
        """In a layout."""
        return topic_name(self.lane.removeprefix(":").replace("#", "."))


@dataclass(frozen=True)
class Way:
    """From the lane `entry`, along the whole chain of lanes `inside`, to `exit`."""

    junction: str
    name: str
    entry: Stretch
    inside: tuple[Stretch, ...]
    exit: Stretch
    classes: frozenset[str]

    @property
    def length_m(self) -> float:
        return sum(stretch.length_m for stretch in self.inside)

    @property
    def edges(self) -> tuple[str, ...]:
        """Its part of a route."""
        lanes = (self.entry, *self.inside, self.exit)
        return tuple(stretch.edge for stretch in lanes if not stretch.lane.startswith(":"))

    @property
    def limit_mps(self) -> float:
        return min(stretch.limit_mps for stretch in (*self.inside, self.exit))


@dataclass(frozen=True)
class Junction:
    """`id` is SUMO's, and `name` stands in topics.

    `signals` has each of SUMO's junctions that it is made of, with its signal if it has one.
    `crosswalks` are its pedestrian crossings, and `kerbs` the areas on which people wait for them.
    """

    id: str
    name: str
    centre: Point
    signals: Mapping[str, str | None]
    ways: tuple[Way, ...]
    crosswalks: tuple[Stretch, ...] = ()
    kerbs: tuple[Stretch, ...] = ()


@dataclass(frozen=True)
class Signal:
    """`lanes` has the lane that each link leads onto, and `yields` the links that each yields to.
    `phases` are its programme's durations in seconds, and states."""

    id: str
    lanes: Mapping[int, str]
    yields: Mapping[int, frozenset[int]]
    phases: Sequence[tuple[float, str]]


def topic_name(text: str, limit: int = _MAX_NAME) -> str:
    """`text` if it is fit for a topic level, and else a likeness that no other text shares."""
    plain = re.sub(r"[^ -~]|[/+#]", "_", text)
    if plain == text and len(text) <= limit:
        return text
    return f"{plain[: limit - 9]}~{hashlib.blake2b(text.encode(), digest_size=4).hexdigest()}"


class Streets:
    """A network file. `signals` has every junction, with its signal if it has one."""

    def __init__(self, path: Path) -> None:
        try:
            self._net = sumolib.net.readNet(
                str(path),
                withInternal=True,
                withPedestrianConnections=True,
                withLatestPrograms=True,
                lxml=False,
            )
        except (SAXException, KeyError, ValueError, IndexError, AttributeError, EOFError) as error:
            raise InputError(f"{path.name} is not a SUMO network: {error}") from None
        self._name = path.name
        self.signals = {node.getID(): _signal_of(node) for node in self._net.getNodes()}

    def chosen(self, named: Sequence[str] = ()) -> list[str]:
        """The signalised junctions, or those `named` with all others that share their signal.

        A name may be a junction's or a signal's.
        """
        signals = self.signals
        signalised = [
            node.getID()
            for node in self._net.getNodes()
            if signals[node.getID()] or node.getType().startswith("rail_")
        ]
        for name in named:
            if name not in signals and name not in signals.values():
                raise InputError(
                    f"{self._name} has no junction {name!r}; its signalised ones are: "
                    f"{_some(signalised)}"
                )
        if not named and not signalised:
            raise InputError(f"{self._name} has no signalised junction: name one with --junction")
        wanted = {signals.get(name) or name for name in named}
        return sorted([n for n in signals if n in named or signals[n] in wanted] or signalised)

    def junction(self, name: str, rail_edges: Collection[str] = ()) -> Junction:
        """Rail vehicles drive on from `rail_edges`. Raises UndrivableError."""
        return _junction(self._net, name, self.signals[name], rail_edges)

    def neighbours(self, name: str, within_m: float) -> list[str]:
        """The junctions that an edge shorter than this leads to, or comes from."""
        node = self._net.getNode(name)
        edges = (e for e in (*node.getIncoming(), *node.getOutgoing()) if not e.getFunction())
        ends = (
            n for e in edges if e.getLength() < within_m for n in (e.getFromNode(), e.getToNode())
        )
        return sorted({end.getID() for end in ends} - {name})

    def signal(self, name: str) -> Signal:
        """For a signal whose links each have a number of their own."""
        lanes, yields = {}, {}
        for node in (self._net.getNode(n) for n, its in self.signals.items() if its == name):
            links = {k.getTLLinkIndex(): k for k in node.getConnections() if k.getTLSID() == name}
            for index, link in links.items():
                lanes[index] = link.getViaLaneID() or link.getToLane().getID()
                yields[index] = frozenset(i for i, foe in links.items() if node.forbids(foe, link))
        (programme,) = self._net.getTLS(name).getPrograms().values()
        return Signal(name, lanes, yields, [(p.duration, p.state) for p in programme.getPhases()])

    def approaches(self, junction: Junction, within_m: float) -> dict[str, tuple[Stretch, float]]:
        """The lanes that lead to its stop lines, each with the entry that it feeds most directly,
        and how far its start is from that line. They end at another signal, and at a U-turn."""
        entries = {way.entry.lane: way.entry for way in junction.ways}
        found: dict[str, tuple[Stretch, float]] = {}
        reached = [(0, entry.length_m, lane, lane) for lane, entry in sorted(entries.items())]
        while reached:
            turns, start_m, lane, entry = heapq.heappop(reached)
            if found.setdefault(lane, (entries[entry], start_m)) != (entries[entry], start_m):
                continue
            for link in self._net.getLane(lane).getIncomingConnections():
                before, way = link.getFromLane(), link.getDirection()
                if start_m > within_m or link.getTLSID() or way in "tT":
                    continue
                if before.getEdge().getFunction():
                    continue
                far_m = start_m
                for via in reversed(_inside(self._net, link)):
                    far_m += via.getLength()
                    found.setdefault(via.getID(), (entries[entry], far_m))
                far_m += before.getLength()
                heapq.heappush(reached, (turns + (way != "s"), far_m, before.getID(), entry))
        return found


def _inside(net: Any, link: Any) -> list[Any]:
    lanes, via = [], link.getViaLaneID()
    while via:
        lanes.append(net.getLane(via))
        via = lanes[-1].getOutgoing()[0].getViaLaneID()
    return lanes


def _signal_of(node: Any) -> str | None:
    return next((link.getTLSID() for link in node.getConnections() if link.getTLSID()), None)


def _junction(net: Any, name: str, signal: str | None, rail_edges: Collection[str]) -> Junction:
    node = net.getNode(name)
    if node.getType().startswith("rail_"):
        raise UndrivableError(
            f"is a {node.getType().replace('_', ' ')}, and trains cannot keep slots"
        )
    ways = []
    for link in node.getConnections():
        entry, leave = link.getFromLane(), link.getToLane()
        classes = (entry.getPermissions() & leave.getPermissions()) - {"pedestrian"}
        if entry.getEdge().getFunction() or leave.getEdge().getFunction() or not classes:
            continue
        if classes & RAIL_CLASSES and "passenger" not in classes and len(classes) < 12:
            raise UndrivableError(
                f"has rail tracks (lane {entry.getID()!r}), and trains cannot keep slots"
            )
        if entry.getEdge().getID() in rail_edges:
            raise UndrivableError("is crossed by a rail vehicle, and trains cannot keep slots")
        if not link.getViaLaneID():
            raise UndrivableError(
                "has no internal lanes, so its paths are unknown; rebuild the "
                "network with netconvert --no-internal-links false"
            )
        ways.append(
            Way(
                name,
                topic_name(f"{entry.getID()}>{leave.getID()}".replace("#", ".")),
                _stretch(entry),
                tuple(map(_stretch, _inside(net, link))),
                _stretch(leave),
                frozenset(classes),
            )
        )
    if not ways:
        raise UndrivableError("has no way through it for vehicles")
    x, y = node.getCoord()[:2]
    ways.sort(key=lambda way: way.name)
    edges = sorted(node.getIncoming(), key=lambda edge: edge.getID())
    crosswalks = tuple(_stretch(e.getLane(0)) for e in edges if e.getFunction() == "crossing")
    kerbs = tuple(_stretch(e.getLane(0)) for e in edges if e.getFunction() == "walkingarea")
    return Junction(name, topic_name(name), (x, y), {name: signal}, tuple(ways), crosswalks, kerbs)


def _stretch(lane: Any) -> Stretch:
    shape = tuple((x, y) for x, y, *_ in lane.getShape())
    return Stretch(lane.getID(), lane.getLength(), shape, lane.getSpeed(), lane.getWidth())


def _some(names: Iterable[str]) -> str:
    text = ", ".join(names) or "none"
    return text if len(text) <= 300 else f"{text[:300]}..."

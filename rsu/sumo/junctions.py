"""The junctions to control, as read from the network, and those that must be refused."""

import hashlib
import re
from collections.abc import Iterable, Sequence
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


@dataclass(frozen=True)
class Way:
    """One link: from the lane `entry`, along the whole chain of lanes `inside`, to `exit`."""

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
    def limit_mps(self) -> float:
        return min(stretch.limit_mps for stretch in (*self.inside, self.exit))


@dataclass(frozen=True)
class Junction:
    """`id` is SUMO's, and `name` stands in topics. `signal` is None where there is none."""

    id: str
    name: str
    centre: Point
    signal: str | None
    ways: tuple[Way, ...]


def topic_name(text: str, limit: int = _MAX_NAME) -> str:
    """`text` if it is fit for a topic level, and else a likeness that no other text shares."""
    plain = re.sub(r"[^ -~]|[/+#]", "_", text)
    if plain == text and len(text) <= limit:
        return text
    return f"{plain[: limit - 9]}~{hashlib.blake2b(text.encode(), digest_size=4).hexdigest()}"


def read_junctions(net_file: Path, named: Sequence[str] = ()) -> list[Junction]:
    """The signalised junctions, or those `named` with all others that share their signal.

    A name may be a junction's or a signal's.
    """
    try:
        net = sumolib.net.readNet(
            str(net_file), withInternal=True, withPedestrianConnections=True, lxml=False
        )
    except (SAXException, KeyError, ValueError, IndexError, AttributeError, EOFError) as error:
        raise InputError(f"{net_file.name} is not a SUMO network: {error}") from None
    signals = {node.getID(): _signal_of(node) for node in net.getNodes()}
    signalised = [
        node.getID()
        for node in net.getNodes()
        if signals[node.getID()] or node.getType().startswith("rail_")
    ]
    for name in named:
        if name not in signals and name not in signals.values():
            raise InputError(
                f"{net_file.name} has no junction {name!r}; its signalised ones are: "
                f"{_some(signalised)}"
            )
    if not named and not signalised:
        raise InputError(f"{net_file.name} has no signalised junction: name one with --junction")
    wanted = {signals.get(name) or name for name in named}
    chosen = [name for name in signals if name in named or signals[name] in wanted]
    return [_junction(net, name, signals[name]) for name in sorted(chosen or signalised)]


def _signal_of(node: Any) -> str | None:
    return next((link.getTLSID() for link in node.getConnections() if link.getTLSID()), None)


def _junction(net: Any, name: str, signal: str | None) -> Junction:
    node = net.getNode(name)

    def refuse(what: str) -> InputError:
        return InputError(
            f"junction {name!r} {what}; name the junctions to control with --junction"
        )

    if node.getType().startswith("rail_"):
        raise refuse(f"is a {node.getType().replace('_', ' ')}, and trains cannot keep slots")
    if any(edge.getFunction() == "crossing" for edge in node.getIncoming()):
        raise refuse("has pedestrian crossings, and pedestrians hold no slots")
    ways = []
    for link in node.getConnections():
        entry, leave = link.getFromLane(), link.getToLane()
        classes = (entry.getPermissions() & leave.getPermissions()) - {"pedestrian"}
        if entry.getEdge().getFunction() or leave.getEdge().getFunction() or not classes:
            continue
        if classes & RAIL_CLASSES and "passenger" not in classes and len(classes) < 12:
            raise refuse(f"has rail tracks (lane {entry.getID()!r}), and trains cannot keep slots")
        if not link.getViaLaneID():
            raise InputError(
                f"junction {name!r} has no internal lanes, so its paths are unknown; rebuild the "
                "network with netconvert --no-internal-links false"
            )
        inside, via = [], link.getViaLaneID()
        while via:
            inside.append(net.getLane(via))
            via = inside[-1].getOutgoing()[0].getViaLaneID()
        ways.append(
            Way(
                name,
                topic_name(f"{entry.getID()}>{leave.getID()}".replace("#", ".")),
                _stretch(entry),
                tuple(map(_stretch, inside)),
                _stretch(leave),
                frozenset(classes),
            )
        )
    if not ways:
        raise refuse("has no way through it for vehicles")
    x, y = node.getCoord()[:2]
    ways.sort(key=lambda way: way.name)
    return Junction(name, topic_name(name), (x, y), signal, tuple(ways))


def _stretch(lane: Any) -> Stretch:
    shape = tuple((x, y) for x, y, *_ in lane.getShape())
    return Stretch(lane.getID(), lane.getLength(), shape, lane.getSpeed(), lane.getWidth())


def _some(names: Iterable[str]) -> str:
    text = ", ".join(names) or "none"
    return text if len(text) <= 300 else f"{text[:300]}..."

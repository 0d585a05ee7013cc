"""A J2735 MAP or an ETSI MAPEM, made into a lane file and a layout that go together.

The movement from lane 8 to lane 7 is `8-7`. A lane that leads several ways also gets `8-any`, which
takes the ground of all of them, for requests that name no outbound lane. `approach-3-2` does the
same for the lanes of an approach. A crosswalk is `walk-22`.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import shapely
from msgspec.structs import replace
from shapely.ops import substring

from rsu.errors import InputError
from rsu.gateway import uper
from rsu.gateway.drawing import Drawing, Drawn, chosen_junction
from rsu.gateway.ground import Point
from rsu.gateway.lanes import Exit, Lane, LaneMap
from rsu.gateway.messages import Undecodable
from rsu.gateway.paths import APRON_M, Way, curve, end_of, layout_of, length_of
from rsu.layout import MAX_MOVEMENTS, Head, Layout

_WIDEST_M = 200.0
_STUB_M = 4.0


@dataclass(frozen=True)
class Imported:
    """`left_out` says what could not be used, and `assumed` what was guessed: a sentence each."""

    lanes: LaneMap
    layout: Layout
    left_out: list[str]
    assumed: list[str]


def import_map(
    payload: bytes, *, junction_id: int | None, speed_mps: float, length_m: float
) -> Imported:
    try:
        message = uper.decode_map(payload)
        junction = chosen_junction(message, junction_id)
        mapem = uper.encode_map(message | {"intersections": [junction]}, "etsi", 0)
    except Undecodable as error:
        raise InputError(f"this is no J2735 MAP or ETSI MAPEM in UPER: {error}") from None
    drawing = Drawing(junction)
    plan = _Plan(drawing)
    made = {number: plan.add_lane(number) for number, lane in drawing.lanes.items() if lane.inbound}
    lanes = {number: lane for number, lane in made.items() if lane is not None}
    if not plan.ways:
        cause = f": {plan.left_out[0]}" if plan.left_out else ""
        raise InputError(f"the map has no usable connection between two lanes{cause}")
    approaches = plan.add_approaches(lanes)
    plan.add_crosswalks()
    if len(plan.ways) > MAX_MOVEMENTS:
        raise InputError(f"the map has {len(plan.ways)} movements; the limit is {MAX_MOVEMENTS}")
    outbound = {
        number: Exit(lane.egress_approach, drawing.in_degrees(lane.nodes), lane.kind == "bikeLane")
        for number, lane in drawing.lanes.items()
        if lane.outbound or (lane.inbound and lane.two_way)
    }
    heads, groups = plan.heads()
    head_of = {lane: name for name, head in heads.items() for lane in head.lanes}
    lanes = {n: replace(lane, head=head_of.get(str(n))) for n, lane in lanes.items()}
    identity = junction["id"]
    return Imported(
        LaneMap(
            junction_id=identity["id"],
            region=identity.get("region"),
            exits=tuple(number for number, lane in drawing.lanes.items() if lane.outbound),
            lanes=lanes,
            outbound=outbound,
            approaches=approaches,
            groups=groups,
            map=mapem.hex(),
        ),
        layout_of(f"junction-{identity['id']}", plan.ways, heads, speed_mps, length_m),
        plan.left_out,
        plan.assumed,
    )


class _Plan:
    """The movements of a drawing, as they are found."""

    def __init__(self, drawing: Drawing) -> None:
        self.ways: dict[str, Way] = {}
        self.left_out: list[str] = []
        self.assumed = ["its inbound and outbound lanes are swapped"] * drawing.swapped
        self._drawing, self._lanes = drawing, drawing.lanes
        # The signal groups of each lane of the layout.
        self._groups: dict[str, set[int]] = defaultdict(set)
        self._inside = {
            link.to
            for lane in self._lanes.values()
            for link in lane.links
            if lane.inbound and not link.remote and _waits_in(lane, self._lanes.get(link.to))
        }

    def add_lane(self, number: int) -> Lane | None:
        """Make an inbound lane's movements, and return its entry for the lane file."""
        lane, to, connections, whole = self._lanes[number], dict[int, str](), {}, True
        if not lane.links:
            self.left_out.append(f"lane {number} has no connections")
        found: dict[int, list[Way]] = defaultdict(list)
        for link in lane.links:
            ways = {} if link.remote else self._ways(number, link.to)
            if not ways:
                self.left_out.append(
                    f"lane {number} leads to {link.to}, not drawn at this junction"
                )
                whole = False
            for leave, way in ways.items():
                found[leave] += [way] * (way not in found[leave])
            if link.to in self._inside and ways:
                # A vehicle that asks for a waiting lane must go on from there.
                found[link.to] = list(ways.values())
                self._groups[str(number)] |= _groups_of(self._lanes[link.to])
        for leave, own in found.items():
            same = next((n for n in to if leave in self._inside and found[n] == own), leave)
            to[leave] = self._add(f"{number}-{same}", str(number), own)
        if not to:
            return None
        for link in lane.links:
            if link.id is not None and link.to in to and not link.remote:
                connections[link.id] = to[link.to]
        self._groups[str(number)] |= _groups_of(lane)
        names = list(dict.fromkeys(to.values()))
        if undrawn := [name for name in names if not all(self.ways[name].paths)]:
            self.assumed.append(f"{', '.join(undrawn)}: no geometry, so in conflict with all")
        # If a way is unknown, no movement can stand for all of them.
        movement = names[0] if whole else None
        if whole and len(names) > 1:
            movement = self._add(f"{number}-any", str(number), (self.ways[n] for n in names))
        shape, entry = self._drawing.in_degrees(lane.nodes), end_of(lane.nodes, inbound=True)
        heading = entry and round(math.degrees(math.atan2(*entry.direction)) % 360, 1)
        return Lane(
            movement,
            to,
            connections,
            lane.ingress_approach,
            shape[0] if shape else None,
            heading if shape else None,
            shape,
            self._drawing.width_m,
            cycle=lane.kind == "bikeLane",
            inside=number in self._inside,
        )

    def add_approaches(self, lanes: dict[int, Lane]) -> dict[str, str]:
        """Movements for requests by approach that leave a choice of lanes."""
        found: dict[str, list[Way]] = defaultdict(list)
        unknown = {f"{lane.approach}-any" for lane in lanes.values() if lane.movement is None}
        for lane in lanes.values():
            if lane.approach is not None and not (lane.cycle or lane.inside):
                for leave, name in lane.to.items():
                    for leaving in (self._lanes[leave].egress_approach, "any"):
                        if leaving is not None:
                            found[f"{lane.approach}-{leaving}"].append(self.ways[name])
        return {
            key: self._add(f"approach-{key}", None, ways)
            for key, ways in found.items()
            if len({way.lane for way in ways}) > 1 and key not in unknown
        }

    def add_crosswalks(self) -> None:
        """One is drawn across the road, or as two stubs at the kerbs that a connection joins."""
        driven = [line for way in self.ways.values() for line in (*way.paths, *way.aprons) if line]
        roads = shapely.MultiLineString(driven)
        for number, lane in self._lanes.items():
            if lane.kind != "crosswalk":
                continue
            paths: dict[str, tuple[tuple[Point, ...], set[int]]] = {}
            if length_of(lane.nodes) > _STUB_M and roads.intersects(shapely.LineString(lane.nodes)):
                into = (link for other in self._lanes.values() for link in other.links)
                groups = {k.group for k in into if k.to == number and k.group and not k.remote}
                paths[f"walk-{number}"] = lane.nodes, _groups_of(lane) or groups
            for link in () if paths or not lane.nodes else lane.links:
                other = None if link.remote else self._lanes.get(link.to)
                if (
                    other
                    and other.nodes
                    and 1 < math.dist(lane.nodes[0], other.nodes[0]) < _WIDEST_M
                ):
                    name = "walk-{}-{}".format(*sorted((number, link.to)))
                    paths[name] = (lane.nodes[0], other.nodes[0]), {link.group or 0} - {0}
            for name, (path, own) in paths.items():
                self.ways.setdefault(name, Way(name, [path], crossing=True))
                self._groups[name] |= own
            if not paths and not any(k.to == number for o in self._lanes.values() for k in o.links):
                self.left_out.append(f"the crosswalk {number} crosses no lane")

    def heads(self) -> tuple[dict[str, Head], dict[int, tuple[str, ...]]]:
        """The layout's heads, and those of each signal group.

        A lane has one head, so lanes with a group in common show the same, and so do a lane's
        groups. People and vehicles have heads of their own, even under one group.
        """
        walks = {way.lane for way in self.ways.values() if way.crossing}
        parts: list[tuple[set[str], set[int], bool]] = []
        for lane, own in self._groups.items():
            joined = [part for part in parts if part[1] & own and part[2] == (lane in walks)]
            parts = [part for part in parts if part not in joined]
            lanes = {lane}.union(*(part[0] for part in joined))
            parts += [(lanes, own.union(*(part[1] for part in joined)), lane in walks)] * bool(own)
        named = {
            f"{'walk-' * walk}group-{min(own)}": (lanes, own)
            for lanes, own, walk in sorted(parts, key=lambda part: (part[2], min(part[1])))
        }
        every = sorted(set[int]().union(*map(_groups_of, self._lanes.values())))
        groups = {n: tuple(name for name, (_, own) in named.items() if n in own) for n in every}
        heads = {
            name: Head(
                tuple(sorted(lanes)),
                shares=tuple(sorted({other for n in own for other in groups[n]} - {name})),
            )
            for name, (lanes, own) in named.items()
        }
        return heads, groups

    def _add(self, name: str, lane: str | None, ways: Iterable[Way]) -> str:
        """A movement that takes the ground of all these."""
        ways = list(ways)
        paths = list(dict.fromkeys(path for way in ways for path in way.paths))
        aprons = list(dict.fromkeys(apron for way in ways for apron in way.aprons))
        self.ways[name] = Way(lane, paths, ways[0].waiting, aprons)
        return name

    def _ways(self, number: int, to: int, passed: tuple[int, ...] = ()) -> dict[int, Way]:
        """By the lane on which they leave, which is `to` unless that is a waiting lane."""
        lane, other = self._lanes[number], self._lanes.get(to)
        if other is None or to in passed or len(passed) > 2:
            return {}
        waits = to in self._inside
        entry = end_of(lane.nodes, inbound=True)
        leave = end_of(other.nodes[::-1] if waits else other.nodes, inbound=False)
        if entry is None or leave is None:
            return {to: Way(None, [()])}
        if math.dist(entry.point, leave.point) > _WIDEST_M:
            return {}
        path, waiting = curve(entry, leave), lane.nodes if number in self._inside else ()
        if not waits:
            return {to: Way(None, [path], waiting, [_apron(lane), _apron(other)])}
        onward = (self._ways(to, k.to, (*passed, number)) for k in other.links if not k.remote)
        return {
            last: Way(
                None,
                [rest and (*path, *other.nodes[-2:0:-1], *rest) for rest in way.paths],
                waiting,
                [_apron(lane), *way.aprons],
            )
            for ways in onward
            for last, way in ways.items()
        }


def _waits_in(lane: Drawn, other: Drawn | None) -> bool:
    """Whether `other` is an inbound lane that begins where `lane` leads, inside the junction."""
    if other is None or not (other.inbound and other.links and other.nodes and lane.nodes):
        return False
    return math.dist(lane.nodes[0], other.nodes[-1]) < math.dist(lane.nodes[0], other.nodes[0])


def _groups_of(lane: Drawn) -> set[int]:
    return {link.group for link in lane.links if link.group is not None}


def _apron(lane: Drawn) -> tuple[Point, ...]:
    return tuple(substring(shapely.LineString(lane.nodes), 0, APRON_M).coords)

"""A four-arm junction as a SUMO network: `from-north` leads in, and `to-north` out."""

import xml.etree.ElementTree as ET
from pathlib import Path

from rsu.four_arm import FourArm, Link
from rsu.four_arm.building import OUTWARD, entry_side
from rsu.sumo.tools import run_tool

CENTRE = "centre"
ARM_M = 250
ROAD_MPS = 13.89

# netconvert's own widths, and the radius of its corners.
_LANE_M, _SIDEWALK_M, _CORNER_M = 3.2, 2.0, 4.0
_VAN_M, _WIDEST_CORNER_M = 6.0, 15.0
_CROWD_PER_HOUR = 1000
# With netconvert's corners and crossings, people wait where the flank of a car that turns would hit
# them, and swing out into the road as they come.
_WALKED_CORNER_M, _ONTO_KERB_M = 6.0, 0.4


def write_xml(root: ET.Element, path: Path) -> Path:
    ET.indent(root)
    ET.ElementTree(root).write(path)
    return path


def entry_index(junction: FourArm, link: Link) -> int:
    """SUMO's number for the link's lane. A sidewalk is lane 0."""
    return link.lane + bool(junction.crossings)


def write_network(junction: FourArm, stem: Path, longest_m: float, people_per_hour: float) -> Path:
    """With a signal. If it has a crossing, every arm has a sidewalk on both sides.

    As on a real street, long vehicles get wider corners and crowds get wider sidewalks, or else
    the former would mount the kerb and the latter spill over it.
    """
    corner_m = _CORNER_M if longest_m <= _VAN_M else min(longest_m, _WIDEST_CORNER_M)
    corner_m = max(corner_m, _WALKED_CORNER_M * bool(junction.crossings))
    sidewalk_m = _SIDEWALK_M * (2 if people_per_hour > _CROWD_PER_HOUR else 1)
    nodes, edges, links = ET.Element("nodes"), ET.Element("edges"), ET.Element("connections")
    ET.SubElement(nodes, "node", id=CENTRE, x="0", y="0", type="traffic_light")
    for name, arm in junction.arms.items():
        end = OUTWARD[name] * ARM_M
        ET.SubElement(nodes, "node", id=name, x=f"{end.real + 0:g}", y=f"{end.imag + 0:g}")
        edges.extend(_edges(junction, name, sidewalk_m))
        if arm.crossing:
            counts = {f"from-{name}": arm.entries, f"to-{name}": junction.exits(name)}
            roads = [edge for edge, count in counts.items() if count]
            ET.SubElement(
                links, "crossing", node=CENTRE, edges=" ".join(roads), width=str(sidewalk_m)
            )
    for link in junction.links:
        ends = {"from": f"from-{link.arm}", "to": f"to-{link.goal}"}
        lanes = entry_index(junction, link), link.goal_lane + bool(junction.crossings)
        ET.SubElement(links, "connection", ends, fromLane=str(lanes[0]), toLane=str(lanes[1]))
    net = stem.with_suffix(".net.xml")

    def convert() -> None:
        run_tool(
            "netconvert",
            *("-n", write_xml(nodes, stem.with_suffix(".nod.xml"))),
            *("-e", write_xml(edges, stem.with_suffix(".edg.xml"))),
            *("-x", write_xml(links, stem.with_suffix(".con.xml"))),
            *("-o", net, "--no-turnarounds", "--default.junctions.radius", corner_m),
            *["--lefthand"] * junction.left_hand,
        )

    convert()
    if junction.crossings:
        _lengthen_crossings(links, ET.parse(net).getroot())
        convert()
    return net


def _lengthen_crossings(links: ET.Element, net: ET.Element) -> None:
    def point(text: str) -> complex:
        return complex(*map(float, text.split(",")))

    offset = point(net.findall("location")[0].attrib["netOffset"])
    shapes = {
        frozenset(edge.attrib["crossingEdges"].split()): edge[0].attrib["shape"].split()
        for edge in net.findall("edge[@function='crossing']")
    }
    for crossing in links.findall("crossing"):
        a, b = (point(end) - offset for end in shapes[frozenset(crossing.attrib["edges"].split())])
        more = (b - a) / abs(b - a) * _ONTO_KERB_M
        crossing.set("shape", " ".join(f"{p.real:.2f},{p.imag:.2f}" for p in (a - more, b + more)))


def _edges(junction: FourArm, arm: str, sidewalk_m: float) -> list[ET.Element]:
    edges, sidewalks = [], bool(junction.crossings)
    way_in, way_out = junction.kerbs(arm)
    entries, exits = junction.arms[arm].entries, junction.exits(arm)
    for name, lanes, inner, ends in (
        (f"from-{arm}", entries, way_in - entries, (arm, CENTRE)),
        (f"to-{arm}", exits, exits - way_out, (CENTRE, arm)),
    ):
        if not (lanes or sidewalks):
            continue
        road = {"from": ends[0], "to": ends[1], "numLanes": str(lanes + sidewalks)}
        edges.append(edge := ET.Element("edge", road, speed=str(ROAD_MPS), id=name))
        if inner:
            # An edge's shape is the side of it that is away from the kerb.
            aside = entry_side(junction, arm) * inner * _LANE_M
            points = (aside + OUTWARD[arm] * ARM_M * (end == arm) for end in ends)
            edge.set("shape", " ".join(f"{p.real:.2f},{p.imag:.2f}" for p in points))
        if sidewalks:
            edge.set("disallow", "pedestrian")
            ET.SubElement(edge, "lane", index="0", allow="pedestrian", width=str(sidewalk_m))
    return edges

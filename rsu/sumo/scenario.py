"""A SUMO scenario on disk: the user's, or the four-arm one that needs no data."""

import gzip
import math
import os
import xml.etree.ElementTree as ET
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import unquote

from rsu.errors import InputError
from rsu.sumo.tools import run_tool

DEFAULT_MARGIN_MS = 600
DEFAULT_JOIN_M = 30.0
DEFAULT_RATE_PER_HOUR = 1600.0
DEFAULT_DURATION_S = 600.0
MAX_RATE_PER_HOUR = 20_000.0
# The sideways acceleration from which netconvert works out turning speeds by default.
TURN_MPS2 = 5.5

_ARM_M = 250
_ARMS = {"north": (0, 1), "east": (1, 0), "south": (0, -1), "west": (-1, 0)}
# By the number of arms that a turn moves on clockwise: left, straight, right.
_TURN_SHARES = {1: 0.15, 2: 0.7, 3: 0.15}


@dataclass(frozen=True)
class Scenario:
    """The files here replace those of `config`. `duration_s` cuts the demand short."""

    config: Path
    net: Path
    additional: tuple[Path, ...] = ()
    duration_s: float | None = None
    routes: tuple[Path, ...] = ()

    @property
    def has_turning_speeds(self) -> bool:
        with gzip.open(self.net) if self.net.suffix == ".gz" else self.net.open("rb") as file:
            _, root = next(ET.iterparse(file, ("start",)))
        return float(root.get("limitTurnSpeed", 0)) > 0

    def rebuilt(self, net: Path, *options: object) -> "Scenario":
        """The same demand on this network after `netconvert` with `options`, saved as `net`."""
        run_tool("netconvert", "-s", self.net, "-o", net, *options)
        return replace(self, net=net)


def read_scenario(config: Path, folder: Path, duration_s: float | None = None) -> Scenario:
    """Raises InputError if SUMO cannot read `config`, or if slots have no meaning in it."""
    # SUMO knows the synonyms of its options and how its paths resolve, so it restates the file.
    config, restated = config.resolve(), folder / "restated.sumocfg"
    with config.open("rb") as file:
        if b"<net " in file.read(4096):
            raise InputError(f"{config.name} is a network; give the .sumocfg file that names it")
    run_tool("sumo", "-c", config, "--save-configuration", restated)
    options = {
        element.tag: value
        for element in ET.parse(restated).iter()
        if (value := element.get("value")) is not None
    }

    def paths(option: str) -> tuple[Path, ...]:
        # It keeps the space after a comma, and puts the configuration's folder before that.
        names = (unquote(name) for name in options.get(option, "").split(",") if name)
        names = (name.removeprefix(f"{config.parent}{os.sep} ").strip() for name in names)
        return tuple((config.parent / name).resolve() for name in names)

    if len(nets := paths("net-file")) != 1:
        raise InputError(f"{config.name} must name one net-file, and names {len(nets)}")
    for option, what in (
        ("mesosim", "the mesoscopic model, which has no vehicles inside junctions"),
        ("no-internal-links", "no-internal-links, so its junctions have no paths"),
        ("load-state", "a saved state, whose vehicles may be inside a junction with no slot"),
    ):
        if options.get(option, "false").lower() not in ("false", "0", "no", "off", "f", ""):
            raise InputError(f"{config.name} uses {what}")
    for path in (*nets, *paths("route-files"), *paths("additional-files")):
        if not path.is_file():
            raise InputError(f"{config.name} names {path}, which is not a file")
    return Scenario(config, nets[0], paths("additional-files"), duration_s, paths("route-files"))


def four_arm(
    folder: Path,
    rate_per_hour: float = DEFAULT_RATE_PER_HOUR,
    duration_s: float = DEFAULT_DURATION_S,
    *,
    lanes: int = 1,
) -> Scenario:
    """Write a signalised crossing of two 50 km/h roads, with Poisson traffic, into `folder`."""
    if not (math.isfinite(rate_per_hour) and 1 <= rate_per_hour <= MAX_RATE_PER_HOUR):
        raise InputError(
            f"the rate must be from 1 to {MAX_RATE_PER_HOUR:,.0f} an hour, not {rate_per_hour:g}"
        )
    nodes, edges, routes = ET.Element("nodes"), ET.Element("edges"), ET.Element("routes")
    ET.SubElement(nodes, "node", id="centre", x="0", y="0", type="traffic_light")
    arms = list(_ARMS)
    for index, (arm, (x, y)) in enumerate(_ARMS.items()):
        ET.SubElement(nodes, "node", id=arm, x=str(x * _ARM_M), y=str(y * _ARM_M))
        for edge, ends in ((f"from-{arm}", (arm, "centre")), (f"to-{arm}", ("centre", arm))):
            road = {"from": ends[0], "to": ends[1], "numLanes": str(lanes), "speed": "13.89"}
            ET.SubElement(edges, "edge", road, id=edge)
        for turn, share in _TURN_SHARES.items():
            goal = arms[(index + turn) % 4]
            flow = {"from": f"from-{arm}", "to": f"to-{goal}", "begin": "0", "end": str(duration_s)}
            period = f"exp({rate_per_hour / 3600 / 4 * share:.8f})"
            ET.SubElement(routes, "flow", flow, id=f"{arm}-{goal}", period=period)
    config = ET.Element("configuration")
    ET.SubElement(config, "net-file", value="four-arm.net.xml")
    ET.SubElement(config, "route-files", value="four-arm.rou.xml")
    files = {"nod.xml": nodes, "edg.xml": edges, "rou.xml": routes, "sumocfg": config}
    for suffix, root in files.items():
        ET.indent(root)
        ET.ElementTree(root).write(folder / f"four-arm.{suffix}")
    stem, net = folder / "four-arm", folder / "four-arm.net.xml"
    run_tool(
        "netconvert",
        "-n",
        f"{stem}.nod.xml",
        "-e",
        f"{stem}.edg.xml",
        "-o",
        net,
        "--no-turnarounds",
    )
    return Scenario(folder / "four-arm.sumocfg", net)

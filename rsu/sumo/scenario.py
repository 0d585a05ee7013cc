"""A SUMO scenario on disk: the user's, or the four-arm one that needs no data."""

import gzip
import os
import xml.etree.ElementTree as ET
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import unquote

from rsu.errors import InputError
from rsu.four_arm import ARMS, Arm, FourArm
from rsu.sumo.network import write_network, write_xml
from rsu.sumo.routes import from_trips, made_up
from rsu.sumo.timing import retime
from rsu.sumo.tools import run_tool
from rsu.trips import Trip

DEFAULT_MARGIN_MS = 600
DEFAULT_JOIN_M = 30.0
DEFAULT_RATE_PER_HOUR = 1600.0
DEFAULT_DURATION_S = 600.0
# The sideways acceleration from which netconvert works out turning speeds by default.
TURN_MPS2 = 5.5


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

    @property
    def has_people(self) -> bool:
        for path in (*self.routes, *self.additional):
            with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
                if any(b"<person" in line for line in file):
                    return True
        return False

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
    junction: FourArm | None = None,
    pedestrians_per_hour: float = 0.0,
    trips: Sequence[Trip] | None = None,
    timed: bool = False,
) -> Scenario:
    """Write a signalised crossing of 50 km/h roads into `folder`, with these `trips` or else with
    Poisson traffic. With no `junction`, each arm has `lanes`, and a crossing if anybody walks.

    The signal is `timed` for that traffic, or else has netconvert's cycle of 90 s.
    """
    if junction is None:
        junction = FourArm(dict.fromkeys(ARMS, Arm(lanes, crossing=pedestrians_per_hour > 0)))
    if trips is None:
        traffic = made_up(junction, rate_per_hour, pedestrians_per_hour, duration_s)
    else:
        traffic = from_trips(junction, trips)
    stem = folder / "four-arm"
    people = sum(traffic.per_hour.get(name, 0) for name in junction.crossings)
    net = write_network(junction, stem, traffic.longest_m, people)
    config = ET.Element("configuration")
    if timed:
        retime(net, junction, traffic.per_hour)
    routes = write_xml(traffic.routes, stem.with_suffix(".rou.xml"))
    ET.SubElement(config, "net-file", value=net.name)
    ET.SubElement(config, "route-files", value=routes.name)
    return Scenario(write_xml(config, stem.with_suffix(".sumocfg")), net)

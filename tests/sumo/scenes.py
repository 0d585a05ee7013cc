"""Small scenarios made with SUMO's own tools, and a short way to run them."""

import subprocess
import sys
import xml.etree.ElementTree as ET
from itertools import pairwise
from pathlib import Path

import sumo

from rsu.settings import Settings
from rsu.sumo.scenario import DEFAULT_JOIN_M, four_arm, read_scenario
from rsu.sumo.study import prepare
from rsu.sumo.tools import run_tool
from vehicle_agents.network import PERFECT
from vehicle_agents.sumo.run import Options, run

MIXED_TYPES = """<vTypeDistribution id="mix">
    <vType id="car" probability="0.65"/>
    <vType id="truck" vClass="truck" probability="0.15"/>
    <vType id="bus" vClass="bus" probability="0.05"/>
    <vType id="semi" vClass="trailer" probability="0.1"/>
    <vType id="motorcycle" vClass="motorcycle" probability="0.05"/>
</vTypeDistribution>"""


def config(folder, net, routes=None, additional=None, **options):
    options["net-file"] = net
    if routes is not None:
        options["route-files"] = routes
    if additional is not None:
        (folder / "more.add.xml").write_text(f"<additional>{additional}</additional>")
        options["additional-files"] = "more.add.xml"
    path = folder / "scene.sumocfg"
    lines = "".join(f'<{name} value="{value}"/>' for name, value in options.items())
    path.write_text(f"<configuration>{lines}</configuration>")
    return path


def crossroads(folder, rate=2000, duration_s=100, additional=None, routes=None, **options):
    """The four-arm junction as a user's scenario, with more in it or with other routes."""
    four_arm(folder, rate, duration_s)
    if routes is not None:
        (folder / "four-arm.rou.xml").write_text(f"<routes>{routes}</routes>")
    return config(folder, "four-arm.net.xml", "four-arm.rou.xml", additional, **options)


def generated(folder, options, period_s=1.5, fringe="max", mixed=False):
    """A network from netgenerate, with 90 s of randomTrips."""
    run_tool("netgenerate", *options.split(), "-o", folder / "made.net.xml")
    script = Path(sumo.SUMO_HOME, "tools", "randomTrips.py")
    flags = f"-n made.net.xml -o made.rou.xml -e 90 -p {period_s} --fringe-factor {fringe}".split()
    flags += ["--seed", "1", "--no-validate", *["-t", 'type="mix"'] * mixed]
    subprocess.run([sys.executable, script, *flags], cwd=folder, check=True, capture_output=True)
    return config(folder, "made.net.xml", "made.rou.xml", MIXED_TYPES if mixed else None)


def street(folder, nodes, edges, routes, links="", flags=""):
    """`nodes` has x, y and a type for each name. An edge is named for its two nodes, as `ab`."""
    parts = {
        "node": "".join(
            f'<node id="{name}" x="{x}" y="{y}" type="{kind or "priority"}"/>'
            for name, (x, y, kind) in nodes.items()
        ),
        "edge": "".join(
            f'<edge id="{name}" from="{name[0]}" to="{name[1]}" {more}/>'
            for name, more in edges.items()
        ),
        "connection": links,
    }
    arguments = ["-o", folder / "street.net.xml", *flags.split()]
    for kind, text in parts.items():
        (folder / f"{kind}.xml").write_text(f"<{kind}s>{text}</{kind}s>")
        arguments += [f"--{kind}-files", folder / f"{kind}.xml"]
    run_tool("netconvert", *arguments)
    (folder / "street.rou.xml").write_text(f"<routes>{routes}</routes>")
    return config(folder, "street.net.xml", "street.rou.xml")


def flow(nodes, period_s, begin_s=0, end_s=40):
    """Vehicles along these nodes."""
    edges = " ".join(a + b for a, b in pairwise(nodes))
    times = f'begin="{begin_s}" end="{end_s}" period="{period_s}" departSpeed="max"'
    return f'<flow id="{nodes}" {times}><route edges="{edges}"/></flow>'


def study_of(path, folder, duration_s=None, junctions=(), **choices):
    return prepare(read_scenario(path, folder, duration_s), folder, junctions, **choices)


def drive(
    path, folder, *, join_m=DEFAULT_JOIN_M, policy="mechanism", impairment=PERFECT, **options
):
    study = study_of(path, folder, join_m=join_m)
    settings = Settings(seed=1, policy=policy)
    return run(study, settings, folder, Options(**options), impairment=impairment)


def assert_safe(summary, folder, at_least):
    """By our summary, and again by SUMO's files read here."""
    assert summary.faults == []
    assert (summary.overlaps, summary.entries_without_grant, summary.violations) == (0, 0, 0)
    assert summary.entries >= at_least
    assert ET.parse(folder / "collisions.xml").findall("collision") == []
    statistics = ET.parse(folder / "statistics.xml")
    assert statistics.find("teleports").get("total") == "0"
    trips = ET.parse(folder / "tripinfo.xml").findall("tripinfo")
    assert len(trips) == int(statistics.find("vehicles").get("inserted")) == summary.arrived

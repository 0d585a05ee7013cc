"""One run of SUMO, under the same rules whatever controls the junctions."""

import contextlib
import math
import os
import subprocess
import sys
import tempfile
import xml.etree.ElementTree as ET
from collections.abc import Collection, Iterator
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from rsu.errors import InputError, RunError
from rsu.sumo.scenario import Scenario
from rsu.sumo.tools import errors_in, need_sumo, program

STEP_MS = 100
STEP_S = STEP_MS / 1000
# Some vehicles never arrive, such as idle taxis. A run ends after this long with no arrival.
GIVE_UP_MS = 86_400_000
# SUMO's number for that stage of a person's plan.
_WALKING = 2

# These hold over the scenario's own, so that the judge is awake and every vehicle is counted.
_FIXED = {
    "step-length": STEP_S,
    "step-method.ballistic": "false",
    "default.action-step-length": 0,
    "lateral-resolution": -1,
    "lanechange.duration": 0,
    "collision.check-junctions": "true",
    "collision.action": "warn",
    "collision.stoptime": 0,
    "time-to-teleport": 300,
    "time-to-teleport.remove": "false",
    "max-depart-delay": -1,
    "tls.all-off": "false",
    "route-steps": 0,
    "random": "false",
    "output-prefix": "",
    "human-readable-time": "false",
    "device.tripinfo.probability": 1,
    "device.emissions.probability": 1,
    "verbose": "false",
    "no-step-log": "true",
    "no-warnings": "true",
    "duration-log.statistics": "false",
    "xml-validation": "never",
    "xml-validation.net": "never",
    "xml-validation.routes": "never",
}


class Kind(NamedTuple):
    """What a vehicle type needs of a layout."""

    vehicle_class: str
    length_m: float
    width_m: float
    min_gap_m: float
    headway_s: float


class Engine:
    """`api` is libsumo, or a TraCI connection to the GUI. `now_ms` is as in SUMO's own outputs."""

    def __init__(self, api: Any, scenario: Scenario) -> None:
        self.api = api
        self.begin_s: float = api.simulation.getTime()
        self.now_ms = round(self.begin_s * 1000) - STEP_MS
        ends_s = [api.simulation.getEndTime()]
        if scenario.duration_s is not None:
            ends_s.append(self.begin_s + scenario.duration_s)
        self.end_s: float | None = min((end for end in ends_s if end >= 0), default=None)
        self.arrived = 0
        self._last_arrival_ms = self.now_ms
        self._demand_open = True
        for name in api.vehicletype.getIDList():
            api.vehicletype.setImperfection(name, 0)
            if api.vehicletype.getActionStepLength(name) > STEP_S:
                api.vehicletype.setActionStepLength(name, STEP_S)

    @property
    def finished(self) -> bool:
        if self.now_ms - self._last_arrival_ms > GIVE_UP_MS:
            return True
        if not self._demand_open:
            people = self.api.person
            walking = (people.getStage(name).type == _WALKING for name in people.getIDList())
            return not (self.api.vehicle.getLoadedIDList() or any(walking))
        return bool(self.api.simulation.getMinExpectedNumber() == 0)

    def kinds(self) -> list[Kind]:
        """The vehicle types that the scenario declares, and the default car."""
        types = self.api.vehicletype
        used = {self.api.vehicle.getTypeID(name) for name in self.api.vehicle.getLoadedIDList()}
        kinds = {
            Kind(
                types.getVehicleClass(name),
                types.getLength(name),
                types.getWidth(name),
                types.getMinGap(name),
                types.getTau(name),
            )
            for name in types.getIDList()
            if not name.startswith("DEFAULT_") or name in ("DEFAULT_VEHTYPE", *used)
        }
        return sorted(kinds)

    def vehicles_to_come(self) -> int | None:
        """Before the first step. None where there are flows, which make vehicles as they go."""
        vehicles = self.api.vehicle
        loaded = vehicles.getLoadedIDList()
        if not loaded or self.api.simulation.getMinExpectedNumber() > len(loaded):
            return None
        span_s = math.inf if self.end_s is None else self.end_s - self.begin_s
        return sum(-vehicles.getDepartDelay(name) < span_s for name in loaded)

    def routes(self) -> set[tuple[str, ...]]:
        """Before the first step. A trip that has only its ends gets the quickest way between
        them."""
        api, routes = self.api, set()

        @cache
        def onward(start: str, end: str) -> tuple[str, ...]:
            lanes = (f"{start}_{index}" for index in range(api.edge.getLaneNumber(start)))
            linked = (
                link[0].rpartition("_")[0] for lane in lanes for link in api.lane.getLinks(lane)
            )
            return (end,) if end in linked else api.simulation.findRoute(start, end).edges[1:]

        for edges in {api.route.getEdges(name) for name in api.route.getIDList()}:
            routes.add((edges[0], *(edge for pair in pairwise(edges) for edge in onward(*pair))))
        return routes

    def edges_left_by(self, classes: Collection[str]) -> set[str]:
        """Run to the end, and give the edges from which vehicles of these classes drive on."""
        vehicles, edges = self.api.vehicle, set()
        while not self.finished:
            self.step()
            for name in self.api.simulation.getDepartedIDList():
                if vehicles.getVehicleClass(name) in classes:
                    edges.update(vehicles.getRoute(name)[:-1])
        return edges

    def step(self) -> None:
        next_s = (self.now_ms + STEP_MS) / 1000
        if self._demand_open and self.end_s is not None and next_s >= self.end_s:
            self._close_demand()
        self.api.simulationStep()
        self.now_ms += STEP_MS
        for name in () if self._demand_open else self.api.simulation.getDepartedPersonIDList():
            self.api.person.remove(name)
        if count := self.api.simulation.getArrivedNumber():
            self.arrived, self._last_arrival_ms = self.arrived + count, self.now_ms

    def _close_demand(self) -> None:
        """Vehicles that were due by now still run, however long they have to wait."""
        self._demand_open = False
        vehicles = self.api.vehicle
        self.api.simulation.setScale(0)
        for name in vehicles.getLoadedIDList():
            if vehicles.getDeparture(name) < 0 and vehicles.getDepartDelay(name) <= 0:
                vehicles.remove(name)


@contextlib.contextmanager
def running(scenario: Scenario, seed: int, folder: Path, *, gui: bool = False) -> Iterator[Engine]:
    """SUMO writes tripinfo.xml, collisions.xml, statistics.xml and sumo.log into `folder`."""
    need_sumo()
    import libsumo
    import traci

    log = folder / "sumo.log"
    options = _FIXED | {
        "configuration-file": scenario.config,
        "net-file": scenario.net,
        "seed": seed % 2**31,
        "tripinfo-output": folder / "tripinfo.xml",
        "collision-output": folder / "collisions.xml",
        "statistic-output": folder / "statistics.xml",
        "error-log": log,
    }
    for option, paths in (
        ("additional-files", scenario.additional),
        ("route-files", scenario.routes),
    ):
        if paths:
            options[option] = ",".join(map(str, paths))
    arguments = [text for name, value in options.items() for text in (f"--{name}", str(value))]
    failures = (libsumo.TraCIException, libsumo.FatalTraCIError)
    failures += (traci.TraCIException, traci.FatalTraCIError)  # type: ignore[assignment]
    api = None
    try:
        api = _open_gui(arguments) if gui else _load(libsumo, arguments, scenario.config.name)
        yield Engine(api, scenario)
    except failures as error:
        cause = (errors_in(log.read_text(errors="replace")) if log.exists() else "") or str(error)
        raise RunError(f"SUMO stopped: {cause}") from None
    finally:
        with contextlib.suppress(*failures, OSError):
            if api is not None or not gui:
                (api or libsumo).close()


def _load(libsumo: Any, arguments: list[str], name: str) -> Any:
    # libsumo prints the cause of a failure to load, and raises an error that does not hold it.
    with tempfile.TemporaryFile() as printed:
        stderr = os.dup(2)
        os.dup2(printed.fileno(), 2)
        try:
            libsumo.start(["sumo", *arguments])
        except (libsumo.TraCIException, libsumo.FatalTraCIError) as error:
            printed.seek(0)
            cause = errors_in(printed.read().decode(errors="replace")) or error
            raise InputError(f"SUMO cannot load {name}: {cause}") from None
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)
    return libsumo


def _open_gui(arguments: list[str]) -> Any:
    import sumolib
    import traci

    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        raise InputError("--gui needs a display, and DISPLAY is not set")
    port = sumolib.miscutils.getFreeSocketPort()
    command = [program("sumo-gui"), *arguments, "--remote-port", str(port)]
    window = subprocess.Popen(
        [*command, "--start", "--quit-on-end", "--delay", "50"], stdout=subprocess.DEVNULL
    )
    try:
        with contextlib.redirect_stdout(None):  # TraCI prints each retry.
            return traci.connect(port, numRetries=600, proc=window, waitBetweenRetries=0.1)
    except BaseException:
        window.kill()
        window.wait()
        raise


def elements(path: Path, tag: str) -> Iterator[dict[str, str]]:
    """The attributes of each `tag` in one of SUMO's outputs."""
    try:
        for _, element in ET.iterparse(path):
            if element.tag == tag:
                yield dict(element.attrib)
                element.clear()
    except ET.ParseError as error:
        raise RunError(f"SUMO left {path} unfinished: {error}") from None

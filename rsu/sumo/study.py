"""A scenario made ready: its junctions chosen, and their layouts derived."""

import random
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from rsu.errors import InputError
from rsu.files import save_layout
from rsu.protocol import check_name
from rsu.sumo.engine import Kind, running
from rsu.sumo.heads import with_heads
from rsu.sumo.joining import groups, joined, linked
from rsu.sumo.junctions import RAIL_CLASSES, Junction, Signal, Streets, Stretch, UndrivableError
from rsu.sumo.measures import Observer
from rsu.sumo.programmes import rebuilt_as
from rsu.sumo.scenario import DEFAULT_JOIN_M, DEFAULT_MARGIN_MS, TURN_MPS2, Scenario
from rsu.sumo.wayside import RANGE_M
from rsu.sumo.zones import Site, movements, survey


@dataclass(frozen=True)
class Study:
    """A scenario as `shipped`, the same with a signal at each of `sites`, and those sites.

    `vehicles` is how many there are, if that is known beforehand. `chosen` has the signal as
    shipped of each junction that rivals replace; a site may take in its neighbours too. `kept` says
    why each junction that keeps its signal does so. With `turns_limited`, both networks were given
    turning speeds.

    `approaches` has the detectors' lanes at each junction where vehicles have lamps, by its id.
    That is everywhere unless all are `connected`. Then it is where they would have to stop for each
    person at a kerb, since queues leave sooner by a green. People have lamps at every crossing.
    `wired` are the signals that show either.
    """

    shipped: Scenario
    signalised: Scenario
    sites: Sequence[Site]
    vehicles: int | None
    chosen: Mapping[str, str | None]
    kept: Mapping[str, str]
    turns_limited: bool
    connected: float = 1.0
    wired: Sequence[Signal] = ()
    approaches: Mapping[str, Mapping[str, tuple[Stretch, float]]] = field(default_factory=dict)

    def has_lamps(self, site: Site) -> bool:
        return self.has_lights(site) or bool(site.junction.crosswalks)

    def has_lights(self, site: Site) -> bool:
        """For vehicles."""
        return site.junction.id in self.approaches

    def is_connected(self, name: str, seed: int) -> bool:
        """The lot goes by name, so a rival's run can pick out the same drivers, and one who is
        connected stays so at every larger share."""
        share = self.connected
        return share >= 1 or random.Random(f"connected/{seed}/{name}").random() < share

    def observer(self, api: Any, scenario: Scenario) -> Observer:
        """For the chosen junctions, as they are in this scenario's network."""
        streets = Streets(scenario.net)
        return Observer(api, [streets.junction(name) for name in self.chosen])

    def named(self, intersection: str) -> "Study":
        if len(self.sites) > 1:
            raise InputError(f"--intersection names one junction, and there are {len(self.sites)}")
        (site,) = self.sites
        junction = replace(site.junction, name=check_name(intersection, "intersection"))
        return replace(self, sites=[replace(site, junction=junction)])

    def save_layouts(self, path: Path) -> dict[str, Path]:
        """Write them to a file or a folder. Returns each intersection's file."""
        if len(self.sites) > 1:
            if path.suffix == ".toml":
                raise InputError(
                    f"{len(self.sites)} junctions have a layout each: give --save-layout a folder, "
                    "or choose one with --junction"
                )
            path.mkdir(exist_ok=True)
        saved = {}
        for site in self.sites:
            saved[site.junction.name] = path / f"{site.file_stem}.toml" if path.is_dir() else path
            save_layout(site.layout, saved[site.junction.name])
        return saved


def prepare(
    scenario: Scenario,
    folder: Path,
    named: Sequence[str] = (),
    margin_ms: int = DEFAULT_MARGIN_MS,
    *,
    limit_turns: bool = True,
    join_m: float = DEFAULT_JOIN_M,
    connected: float = 1.0,
) -> Study:
    """Choose the junctions and derive their layouts.

    Raises InputError if slots can run none of them, or cannot run one that is `named`.
    """
    with running(scenario, 0, folder) as engine:
        kinds, vehicles, routes = engine.kinds(), engine.vehicles_to_come(), engine.routes()
        trams = any(kind.vehicle_class in RAIL_CLASSES for kind in kinds)
        rail_edges = engine.edges_left_by(RAIL_CLASSES) if trams else set()
    streets = Streets(scenario.net)
    chosen, kept = _drivable(streets, streets.chosen(named), kinds, rail_edges)
    if kept and (named or not chosen):
        name, cause = next(iter(kept.items()))
        raise InputError(
            f"junction {name!r} {cause}; name the junctions to control with --junction"
        )
    if limited := limit_turns and not scenario.has_turning_speeds:
        option = ("--junctions.limit-turn-speed", TURN_MPS2)
        scenario = scenario.rebuilt(folder / "turning.net.xml", *option)
    together = groups(streets, chosen, routes, rail_edges, join_m)
    parts = ([streets.junction(name) for name in group] for group in together)
    signalised = linked(scenario, parts, routes, join_m, folder)
    members = {name: streets.signals[name] for group in together for name in group}
    lights = connected < 1
    if wiring := lights or any(streets.junction(name).crosswalks for name in members):
        signalised = rebuilt_as(signalised, members, "actuated", folder / "lamps", every_link=True)
    elif bare := [name for name, signal in members.items() if signal is None]:
        signalised = signalised.rebuilt(folder / "signalised.net.xml", "--tls.set", ",".join(bare))
    signals = {name: streets.signals[name] for name in chosen}
    if limited or signalised is not scenario:
        streets = Streets(signalised.net)
    junctions = [joined([streets.junction(name) for name in group], join_m) for group in together]
    sites = [survey(junction, kinds, margin_ms) for junction in junctions]
    study = Study(scenario, signalised, sites, vehicles, signals, kept, limited, connected)
    if not wiring:
        return study
    wired = [streets.signal(name) for name in sorted({str(streets.signals[n]) for n in members})]
    people = scenario.has_people
    lit = (site.junction for site in sites if lights or (people and site.crowds_kerbs))
    study = replace(study, approaches={j.id: streets.approaches(j, RANGE_M) for j in lit})
    sites = [with_heads(site, wired) if study.has_lamps(site) else site for site in sites]
    return replace(study, sites=sites, wired=wired)


def _drivable(
    streets: Streets, names: Sequence[str], kinds: Sequence[Kind], rail_edges: Collection[str]
) -> tuple[dict[str, Junction], dict[str, str]]:
    """Also why each of the others keeps its signal."""
    junctions, kept = {}, {}
    for name in names:
        try:
            junctions[name] = streets.junction(name, rail_edges)
            movements(junctions[name], kinds)
        except UndrivableError as error:
            kept[name] = str(error)
    shared = {streets.signals[name]: name for name in kept if streets.signals[name]}
    for name in names:
        if other := shared.get(streets.signals[name]):
            kept.setdefault(name, f"shares its signal with {other!r}")
    return {name: junctions[name] for name in names if name not in kept}, kept


def log_path(study: Study, site: Site, folder: Path) -> Path:
    return folder / ("log.jsonl" if len(study.sites) == 1 else f"log-{site.file_stem}.jsonl")

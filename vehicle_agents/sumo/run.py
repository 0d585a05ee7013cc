"""A scenario under slots, with the units in this process."""

import contextlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from msgspec.structs import asdict, replace

from rsu.errors import InputError
from rsu.logs.check import SafetyChecker
from rsu.logs.recorder import Recorder
from rsu.scheduling import Policy
from rsu.settings import Settings
from rsu.trips import Outcome
from rsu.unit import Unit
from vehicle_agents.channel import Channel
from vehicle_agents.mix import ALL_HONEST, Mix
from vehicle_agents.network import PERFECT, Impairment, Network
from vehicle_agents.sumo.engine import Engine, running
from vehicle_agents.sumo.judges import Referee
from vehicle_agents.sumo.junctions import read_junctions
from vehicle_agents.sumo.scenario import DEFAULT_MARGIN_MS, Scenario
from vehicle_agents.sumo.station import Station
from vehicle_agents.sumo.summary import Summary, read_journeys
from vehicle_agents.sumo.traffic import Traffic
from vehicle_agents.sumo.zones import Site, survey

MIN_HORIZON_MS = 20_000

_MAX_NAMED = 5


@dataclass(frozen=True)
class Study:
    """A scenario as `shipped`, the same with a signal at each of `sites`, and those sites.

    `vehicles` is how many there are, if that is known beforehand.
    """

    shipped: Scenario
    signalised: Scenario
    sites: Sequence[Site]
    vehicles: int | None


@dataclass(frozen=True)
class Options:
    """`on_progress` is told how many vehicles have arrived. With `record`, each site has a log."""

    mix: Mix = ALL_HONEST
    slots: bool = True
    gui: bool = False
    record: bool = False
    on_outcome: Callable[[Outcome], None] = lambda outcome: None
    on_progress: Callable[[int], None] = lambda arrived: None


def prepare(
    scenario: Scenario, folder: Path, named: Sequence[str] = (), margin_ms: int = DEFAULT_MARGIN_MS
) -> Study:
    """Choose the junctions and derive their layouts. Raises InputError for what is unsafe."""
    with running(scenario, 0, folder) as engine:
        kinds, vehicles = engine.kinds(), engine.vehicles_to_come()
    junctions, signalised = read_junctions(scenario.net, named), scenario
    if bare := [junction.id for junction in junctions if junction.signal is None]:
        signalised = scenario.rebuilt(folder / "signalised.net.xml", "--tls.set", ",".join(bare))
        junctions = read_junctions(signalised.net, [junction.id for junction in junctions])
    return Study(scenario, signalised, [survey(j, kinds, margin_ms) for j in junctions], vehicles)


def check_settings(settings: Settings) -> None:
    """Refuse a unit that would reject vehicles for ever."""
    if settings.horizon_ms < MIN_HORIZON_MS:
        raise InputError(
            f"driving vehicles need a horizon of {MIN_HORIZON_MS} ms or more, since a slow one "
            f"asks that far ahead; the unit's is {settings.horizon_ms}"
        )


def log_path(study: Study, site: Site, folder: Path) -> Path:
    return folder / ("log.jsonl" if len(study.sites) == 1 else f"log-{site.file_stem}.jsonl")


class Drive:
    """SUMO, the vehicles and the referees. The units' clock is `offset_ms` ahead of SUMO's."""

    def __init__(
        self,
        engine: Engine,
        stations: Sequence[Station],
        seed: int,
        options: Options,
        offset_ms: int = 0,
    ) -> None:
        self._engine, self._stations, self._options = engine, stations, options
        self._offset_ms = offset_ms
        self._traffic = Traffic(engine.api, stations, options.mix, seed, slots=options.slots)
        self._referees = [Referee(engine.api, s.site.junction, s.ledger) for s in stations]

    def step(self) -> None:
        engine = self._engine
        engine.step()
        for referee in self._referees:
            referee.watch(engine.now_ms + self._offset_ms)
        self._traffic.step(engine.now_ms + self._offset_ms)
        self._options.on_progress(engine.arrived)

    def summary(
        self, folder: Path, checkers: Sequence[SafetyChecker], faults: list[str]
    ) -> Summary:
        """Call it once SUMO has closed its files."""
        journeys = read_journeys(folder, [station.site.junction for station in self._stations])
        overlaps = {pair: ms for judge in self._referees for pair, ms in judge.overlaps.items()}
        ungranted = [name for judge in self._referees for name in judge.ungranted]
        errors_s = [abs(ms) / 1000 for judge in self._referees for ms in judge.slot_errors_ms]
        counts = sum((station.counts for station in self._stations), Counter[str]())
        faults = faults + [
            f"{a!r} and {b!r} overlap at {(ms - self._offset_ms) / 1000:.1f} s"
            for (a, b), ms in list(overlaps.items())[:_MAX_NAMED]
        ]
        faults += [f"{name!r} entered without a grant" for name in ungranted[:_MAX_NAMED]]
        faults += [v.sentence for checker in checkers for v in checker.violations][:_MAX_NAMED]
        if journeys.collisions:
            faults.append(f"SUMO found colliding pairs: {journeys.collisions:,}")
        if journeys.teleports:
            faults.append(f"SUMO teleported vehicles that were stuck: {journeys.teleports:,}")
        if journeys.arrived < journeys.vehicles:
            faults.append(f"vehicles did not arrive: {journeys.vehicles - journeys.arrived:,}")
        return Summary(
            **asdict(journeys),
            overlaps=len(overlaps),
            entries=len(errors_s) + len(ungranted),
            entries_without_grant=len(ungranted),
            violations=sum(checker.count for checker in checkers),
            mean_slot_error_s=round(fmean(errors_s), 3) if errors_s else None,
            max_slot_error_s=round(max(errors_s), 3) if errors_s else None,
            guarded=counts.pop("guarded", 0),
            asked_again=dict(counts.most_common()),
            faults=faults,
        )


def run(
    study: Study,
    settings: Settings,
    folder: Path,
    options: Options = Options(),
    *,
    policy: Policy | None = None,
    impairment: Impairment = PERFECT,
) -> Summary:
    """Run until every vehicle has arrived. The result is a function of these arguments."""
    check_settings(settings)
    units, checkers, stations = [], [], []
    with contextlib.ExitStack() as stack:
        engine = stack.enter_context(
            running(study.signalised, settings.seed, folder, gui=options.gui)
        )
        for site in study.sites:
            name = site.junction.name
            unit = Unit(replace(settings, layout=site.layout), [name], policy=policy)
            units.append(unit)
            checkers.append(SafetyChecker(unit.settings))
            unit.taps.append(checkers[-1].tap)
            station = Station(
                site,
                Network(unit, impairment, overhear=True),
                Channel(name, unit.settings, policy),
                settings.seed,
            )
            station.on_outcome.append(lambda _, outcome: options.on_outcome(outcome))
            if options.record:
                recorder = stack.enter_context(Recorder(log_path(study, site, folder), unit))
                station.on_outcome.append(recorder.note_outcome)
            stations.append(station)
        drive = Drive(engine, stations, settings.seed, options)
        while not engine.finished:
            drive.step()
    faults = [fault for unit in units for fault in unit.take_faults()][:_MAX_NAMED]
    return drive.summary(folder, checkers, faults)

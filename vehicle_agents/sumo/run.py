"""A scenario under slots, with the units in this process."""

import contextlib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING

from msgspec.structs import asdict, replace

from rsu.errors import InputError
from rsu.logs.recorder import Recorder
from rsu.progress import OnProgress, unwatched
from rsu.safety import SafetyChecker
from rsu.scheduling import Policy
from rsu.settings import Settings
from rsu.sumo.engine import STEP_MS, Engine, running
from rsu.sumo.judges import Referee
from rsu.sumo.lamps import Display
from rsu.sumo.study import Study, log_path
from rsu.sumo.summary import Summary, collided, read_journeys, worst
from rsu.sumo.wayside import Wayside, Wire
from rsu.sumo.zones import Site
from rsu.trips import Outcome
from rsu.unit import Unit
from vehicle_agents.channel import Channel
from vehicle_agents.mix import ALL_HONEST, Mix
from vehicle_agents.network import PERFECT, Impairment, Network
from vehicle_agents.sumo.cabinet import Cabinet
from vehicle_agents.sumo.drivers import Drivers
from vehicle_agents.sumo.radio import Radio
from vehicle_agents.sumo.senses import EXACT, Senses
from vehicle_agents.trouble import Trouble

if TYPE_CHECKING:
    from vehicle_agents.sumo.onboard import OnBoard

MIN_HORIZON_MS = 20_000
# The least values, other than 0, of two settings that driving vehicles can keep to.
MIN_MAX_SLOT_MS, MIN_DONE_WITHIN_MS = 60_000, 3000

_MAX_NAMED = 5
_JAM_CHECK_MS = 10_000


@dataclass(frozen=True)
class Options:
    """`on_progress` is told how many vehicles have arrived. With `record`, each site has a log.

    Of `trouble`, only the stalls apply. With `via_gateway`, vehicles speak UPER over a perfect
    link.
    """

    mix: Mix = ALL_HONEST
    slots: bool = True
    gui: bool = False
    record: bool = False
    on_outcome: Callable[[Outcome], None] = lambda outcome: None
    on_progress: OnProgress = unwatched
    trouble: Trouble = Trouble()  # noqa: RUF009
    senses: Senses = EXACT
    via_gateway: bool = False


def check_settings(settings: Settings) -> None:
    """Refuse a unit whose rules these vehicles cannot keep."""
    if settings.horizon_ms < MIN_HORIZON_MS:
        raise InputError(
            f"driving vehicles need a horizon of {MIN_HORIZON_MS} ms or more, since a slow one "
            f"asks that far ahead; the unit's is {settings.horizon_ms}"
        )
    if 0 < settings.max_slot_ms < MIN_MAX_SLOT_MS:
        raise InputError(
            f"driving vehicles need a --max-slot-ms of 0, or of {MIN_MAX_SLOT_MS} or more, since "
            f"a long one may have to crawl across; the unit's is {settings.max_slot_ms}"
        )
    if 0 < settings.done_within_ms < MIN_DONE_WITHIN_MS:
        raise InputError(
            f"driving vehicles need a --done-within-ms of 0, or of {MIN_DONE_WITHIN_MS} or more, "
            f"since a tail sweeps the junction after its slot; "
            f"the unit's is {settings.done_within_ms}"
        )


class Drive:
    """SUMO, the vehicles and the referees. The units' clock is `offset_ms` ahead of SUMO's.

    `wires` lead to the controllers of the junctions that have lamps, by their ids.
    """

    def __init__(
        self,
        study: Study,
        engine: Engine,
        radios: Sequence[Radio],
        wires: Mapping[str, Wire],
        seed: int,
        options: Options,
        offset_ms: int = 0,
    ) -> None:
        self._engine, self._radios, self._options = engine, radios, options
        self._study, self._seed, self._offset_ms = study, seed, offset_ms
        self._jams: dict[str, str] = {}
        self._locked = False
        self._observer = study.observer(engine.api, study.signalised)
        api, junctions = engine.api, [radio.site.junction for radio in radios]
        is_connected = cache(partial(study.is_connected, seed=seed))
        self._display = Display(api, junctions, study.wired)
        self._waysides = {
            j.id: Wayside(
                api, j, study.approaches.get(j.id, {}), self._display, wires[j.id], is_connected
            )
            for j in junctions
            if j.id in wires
        }
        self._drivers = Drivers(
            api,
            radios,
            options.mix,
            seed,
            options.trouble,
            waysides=self._waysides,
            is_connected=is_connected,
            slots=options.slots,
            senses=options.senses,
        )
        self._referees = [
            Referee(
                api,
                r.site.junction,
                r.grants,
                lights=study.has_lights(r.site),
                is_connected=is_connected,
            )
            for r in radios
        ]

    def step(self) -> None:
        engine = self._engine
        engine.step()
        self._observer.watch(engine.now_ms)
        now_ms = engine.now_ms + self._offset_ms
        for referee in self._referees:
            referee.watch(now_ms)
        for wayside in self._waysides.values():
            wayside.step(now_ms)
        self._display.keep()
        self._drivers.step(now_ms)
        for referee in self._referees:
            referee.judge_revocations()
        if engine.now_ms % _JAM_CHECK_MS < STEP_MS:
            self._note_jams()
        self._options.on_progress(engine.arrived)

    @property
    def finished(self) -> bool:
        return self._locked or self._engine.finished

    def _note_jams(self) -> None:
        for jam in self._drivers.jams():
            if jam.locked or jam.junction not in self._jams:
                state = "is locked" if jam.locked else "is jammed"
                when = f"{self._engine.now_ms / 1000:.0f} s"
                self._jams[jam.junction] = (
                    f"junction {jam.junction!r} {state} at {when}: {jam.story}"
                )
                self._locked |= jam.locked

    def summary(
        self, folder: Path, checkers: Sequence[SafetyChecker], faults: list[str]
    ) -> Summary:
        """Call it once SUMO has closed its files."""
        journeys = read_journeys(folder, self._study, self._seed, self._observer)
        blame = [item for judge in self._referees for item in judge.steered.items()]
        apart = {pair for pair, _ in blame} - {pair for pair, steered in blame if steered}
        crashes = collided(folder, self._study)[0]
        journeys = replace(journeys, collisions=len(crashes - apart))
        if self._locked:
            # The mean of those that got through would flatter it.
            journeys = replace(
                journeys, mean_delay_s=None, p95_delay_s=None, mean_unconnected_delay_s=None
            )
        touched = {pair: ms for judge in self._referees for pair, ms in judge.overlaps.items()}
        overlaps = {pair: ms for pair, ms in touched.items() if pair not in apart}
        against = [entry for judge in self._referees for entry in judge.against_lamps]
        ungranted = [name for judge in self._referees for name in judge.ungranted]
        errors_s = [abs(ms) / 1000 for judge in self._referees for ms in judge.slot_errors_ms]
        counts = sum((radio.counts for radio in self._radios), Counter[str]())
        faults = faults + [
            f"{a!r} and {b!r} overlap at {(ms - self._offset_ms) / 1000:.1f} s"
            for (a, b), ms in list(overlaps.items())[:_MAX_NAMED]
        ]
        faults += [f"{name!r} entered without a grant" for name in ungranted[:_MAX_NAMED]]
        faults += [
            f"{name!r} entered on a slot while {lane} had green or amber"
            for name, lane in against[:_MAX_NAMED]
        ]
        faults += [v.sentence for checker in checkers for v in checker.violations][:_MAX_NAMED]
        if journeys.collisions:
            faults.append(f"SUMO found colliding pairs: {journeys.collisions:,}")
        if journeys.teleports or self._locked:
            faults += list(self._jams.values())[:_MAX_NAMED]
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
            blocked=counts.pop("blocked", 0),
            verdict=worst(checker.verdict for checker in checkers),
            asked_again=dict(counts.most_common()),
            faults=faults,
            entries_against_lamps=len(against),
            entries_by_lamp=sum(judge.entries_by_lamp for judge in self._referees),
            entries_on_red=sum(judge.entries_on_red for judge in self._referees),
            collisions_by_lamp=len(crashes & apart),
            overlaps_by_lamp=len(touched) - len(overlaps),
        )


def _on_board(engine: Engine, study: Study, site: Site, unit: Unit) -> "OnBoard":
    from vehicle_agents.sumo.onboard import OnBoard  # It needs the extra `v2x`.

    return OnBoard(engine.api, study, site, unit)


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
    units, checkers, radios, wires = [], [], [], {}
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
            network = Network(unit, impairment, overhear=True)
            channel = Channel(name, unit.settings, policy)
            on_board = _on_board(engine, study, site, unit) if options.via_gateway else None
            radio = Radio(site, on_board or network, channel, settings.seed)
            if study.has_lamps(site):
                wires[site.junction.id] = on_board or Cabinet(network, radio)
            radio.on_outcome.append(lambda _, outcome: options.on_outcome(outcome))
            if options.record:
                recorder = stack.enter_context(Recorder(log_path(study, site, folder), unit))
                radio.on_outcome.append(
                    on_board.noting(recorder) if on_board else recorder.note_outcome
                )
            radios.append(radio)
        drive = Drive(study, engine, radios, wires, settings.seed, options)
        while not drive.finished:
            drive.step()
    faults = [fault for unit in units for fault in unit.take_faults()][:_MAX_NAMED]
    return drive.summary(folder, checkers, faults)

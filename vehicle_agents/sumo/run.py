"""A scenario under slots, with the units in this process."""

import contextlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from msgspec.structs import asdict, replace

from rsu.errors import InputError
from rsu.logs.recorder import Recorder
from rsu.progress import OnProgress, unwatched
from rsu.safety import SafetyChecker
from rsu.scheduling import Policy
from rsu.settings import Settings
from rsu.sumo.engine import STEP_MS, Engine, running
from rsu.sumo.judges import Referee
from rsu.sumo.study import Study, log_path
from rsu.sumo.summary import Summary, read_journeys, worst
from rsu.trips import Outcome
from rsu.unit import Unit
from vehicle_agents.channel import Channel
from vehicle_agents.mix import ALL_HONEST, Mix
from vehicle_agents.network import PERFECT, Impairment, Network
from vehicle_agents.sumo.drivers import Drivers
from vehicle_agents.sumo.radio import Radio
from vehicle_agents.trouble import Trouble

MIN_HORIZON_MS = 20_000
# The least values, other than 0, of two settings that driving vehicles can keep to.
MIN_MAX_SLOT_MS, MIN_DONE_WITHIN_MS = 60_000, 3000

_MAX_NAMED = 5
_JAM_CHECK_MS = 10_000


@dataclass(frozen=True)
class Options:
    """`on_progress` is told how many vehicles have arrived. With `record`, each site has a log.

    Of `trouble`, only the stalls apply.
    """

    mix: Mix = ALL_HONEST
    slots: bool = True
    gui: bool = False
    record: bool = False
    on_outcome: Callable[[Outcome], None] = lambda outcome: None
    on_progress: OnProgress = unwatched
    trouble: Trouble = Trouble()  # noqa: RUF009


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
    """SUMO, the vehicles and the referees. The units' clock is `offset_ms` ahead of SUMO's."""

    def __init__(
        self,
        study: Study,
        engine: Engine,
        radios: Sequence[Radio],
        seed: int,
        options: Options,
        offset_ms: int = 0,
    ) -> None:
        self._engine, self._radios, self._options = engine, radios, options
        self._offset_ms = offset_ms
        self._jams: dict[str, str] = {}
        self._locked = False
        self._observer = study.observer(engine.api, study.signalised)
        self._drivers = Drivers(
            engine.api, radios, options.mix, seed, options.trouble, slots=options.slots
        )
        self._referees = [Referee(engine.api, s.site.junction, s.grants) for s in radios]

    def step(self) -> None:
        engine = self._engine
        engine.step()
        self._observer.watch(engine.now_ms)
        for referee in self._referees:
            referee.watch(engine.now_ms + self._offset_ms)
        self._drivers.step(engine.now_ms + self._offset_ms)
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
        journeys = read_journeys(
            folder, [radio.site.junction for radio in self._radios], self._observer
        )
        if self._locked:
            # The mean of those that got through would flatter it.
            journeys = replace(journeys, mean_delay_s=None, p95_delay_s=None)
        overlaps = {pair: ms for judge in self._referees for pair, ms in judge.overlaps.items()}
        ungranted = [name for judge in self._referees for name in judge.ungranted]
        errors_s = [abs(ms) / 1000 for judge in self._referees for ms in judge.slot_errors_ms]
        counts = sum((radio.counts for radio in self._radios), Counter[str]())
        faults = faults + [
            f"{a!r} and {b!r} overlap at {(ms - self._offset_ms) / 1000:.1f} s"
            for (a, b), ms in list(overlaps.items())[:_MAX_NAMED]
        ]
        faults += [f"{name!r} entered without a grant" for name in ungranted[:_MAX_NAMED]]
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
    units, checkers, radios = [], [], []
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
            radio = Radio(
                site,
                Network(unit, impairment, overhear=True),
                Channel(name, unit.settings, policy),
                settings.seed,
            )
            radio.on_outcome.append(lambda _, outcome: options.on_outcome(outcome))
            if options.record:
                recorder = stack.enter_context(Recorder(log_path(study, site, folder), unit))
                radio.on_outcome.append(recorder.note_outcome)
            radios.append(radio)
        drive = Drive(study, engine, radios, settings.seed, options)
        while not drive.finished:
            drive.step()
    faults = [fault for unit in units for fault in unit.take_faults()][:_MAX_NAMED]
    return drive.summary(folder, checkers, faults)

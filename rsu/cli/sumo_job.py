"""The flags of `rsu sumo`, checked and passed on. Imported once SUMO is known to be there."""

import math
import shlex
import tempfile
from dataclasses import dataclass
from pathlib import Path

import msgspec
from msgspec.structs import asdict, replace

from rsu.cli.fleet_options import StrategyFlags
from rsu.cli.outcomes import slots_file
from rsu.cli.output import note, print_json, print_table, progress, say
from rsu.cli.sumo_junction import JunctionFlags
from rsu.cli.unit_options import UnitFlags
from rsu.errors import InputError
from rsu.files.drafts import refuse_same_file, unused
from rsu.mqtt.endpoint import Endpoint
from rsu.scheduling import Policy
from rsu.settings import Settings, check_range
from rsu.studies.sumo import Series, old_files
from rsu.sumo import scenario as scenarios
from rsu.sumo.comparison import Comparison, pooled
from rsu.sumo.study import Study, log_path, prepare
from rsu.sumo.summary import Journeys, Summary
from rsu.views.plots.delays import plot_delays
from rsu.views.plots.files import check_path
from rsu.views.report import write_report
from vehicle_agents.network import PERFECT, Impairment
from vehicle_agents.sumo.run import Options
from vehicle_agents.trouble import Trouble

_HEADER = (
    "control",
    "vehicles",
    "arrived",
    "mean delay s",
    "95th pct. s",
    "collisions",
    "teleports",
)
_MEASURES = ("control", "stops each", "CO₂ g each", "hard brakings", "least PET s", "PET under 1 s")


@dataclass(frozen=True)
class Job:
    sumocfg: Path | None
    junctions: tuple[str, ...]
    duration: float | None
    junction_flags: JunctionFlags
    margin_ms: int
    join_m: float
    no_turn_limit: bool
    stalls: float | None
    stall_ms: int | None
    compare: bool
    seeds: int
    no_slots: bool
    out: Path | None
    overwrite: bool
    plot: Path | None
    save_layout: Path | None
    intersection: str | None
    gui: bool
    unit_flags: UnitFlags
    strategy_flags: StrategyFlags
    impairment: Impairment
    endpoint: Endpoint | None
    slots: Path | None
    as_json: bool

    def do(self, *, layout_only: bool) -> None:
        self._check_flags()
        settings, policy = self.unit_flags.resolve()
        if "seed" not in self.unit_flags.given:
            settings = replace(settings, seed=settings.seed % 1_000_000)
        with tempfile.TemporaryDirectory(prefix="rsu-sumo-") as name:
            work = Path(name)
            scenario, rate = self._scenario(work)
            study = self._study(scenario, work)
            layouts = {} if self.save_layout is None else study.save_layouts(self.save_layout)
            if not layout_only:
                link = self.endpoint or self.impairment
                self._run(Series(study, work, link, progress), settings, policy, rate)
            elif self.as_json:
                files = [{"intersection": n, "file": str(p)} for n, p in layouts.items()]
                print_json({"layouts": files})
            for intersection, path in layouts.items():
                flags = shlex.join(["--intersection", intersection, "--layout", str(path)])
                tell = say if layout_only and not self.as_json else note
                tell(f"To serve the layout: rsu serve --broker URL {flags}")

    @property
    def _trouble(self) -> Trouble:
        length = {} if self.stall_ms is None else {"stall_ms": self.stall_ms}
        return Trouble(stalls=self.stalls or 0.0, **length)

    def _check_flags(self) -> None:
        given, live = set(self.unit_flags.given) - {"layout"}, self.endpoint is not None
        self.junction_flags.check(self.unit_flags.given.get("layout"), self.sumocfg)
        unit_only = ", ".join(sorted(given - {"seed", "policy"}))
        talk = self.impairment != PERFECT or self.strategy_flags.strategic is not None
        for wrong, cause in (
            (
                self.duration is not None and not 0 < self.duration <= 1e7,
                "--duration must be above 0 and at most 1e7 s",
            ),
            (
                self.no_turn_limit and not self.sumocfg,
                "the four-arm junction has turning speeds, so --no-turn-limit does not apply",
            ),
            (math.isnan(self.join_m), "--join-m must be a number"),
            (self.stall_ms is not None and not self.stalls, "--stall-ms needs --stalls"),
            (
                self._trouble.stalls and (self.compare or self.no_slots),
                "vehicles stall only under slots: drop --stalls, or --compare and --no-slots",
            ),
            (self.plot and not self.compare, "--plot needs --compare"),
            (self.overwrite and not self.out, "--overwrite needs --out"),
            (
                self.seeds > 1 and (self.slots or self.gui or live),
                "--slots, --gui and --broker take one seed",
            ),
            (
                live and unit_only,
                f"with --broker the unit has its own settings: give {unit_only} to rsu serve",
            ),
            (
                live and self.impairment != PERFECT,
                "--loss, --delay-ms and the like are for runs in process, not --broker",
            ),
            (
                self.no_slots and (live or talk or self.slots or given - {"seed"}),
                "with --no-slots nobody reports, so flags about units and messages do not apply",
            ),
        ):
            if wrong:
                raise InputError(cause)
        refuse_same_file(
            sumocfg=self.sumocfg,
            demand=self.junction_flags.demand,
            slots=self.slots,
            plot=self.plot,
            **{"save-layout": self.save_layout},
        )
        if self.plot is not None and self.plot.parent != self.out:
            check_path(self.plot)
        if self.out is not None and not self.overwrite and (old := old_files(self.out)):
            raise InputError(f"{old[0]} exists: choose another --out, or add --overwrite")

    def _scenario(self, work: Path) -> tuple[scenarios.Scenario, float]:
        """Also the vehicles an hour that strategies expect."""
        if self.sumocfg is not None:
            scenario = scenarios.read_scenario(self.sumocfg, work, self.duration)
            return scenario, scenarios.DEFAULT_RATE_PER_HOUR
        return self.junction_flags.build(self.unit_flags.given.get("layout"), work, self.duration)

    def _study(self, scenario: scenarios.Scenario, work: Path) -> Study:
        study = prepare(
            scenario,
            work,
            self.junctions,
            self.margin_ms,
            limit_turns=not self.no_turn_limit,
            join_m=self.join_m,
        )
        if study.turns_limited:
            note(
                f"Turning speeds were added to the network, for {scenarios.TURN_MPS2} m/s² sideways"
            )
        for site in study.sites:
            if len(names := list(site.junction.signals)) > 1:
                note(f"Junctions {', '.join(map(repr, names))} are run as one")
        for name, cause in study.kept.items():
            note(f"Junction {name!r} keeps its signal: it {cause}")
        return study if self.intersection is None else study.named(self.intersection)

    def _run(self, series: Series, settings: Settings, policy: Policy, rate: float) -> None:
        seeds = range(settings.seed, settings.seed + self.seeds)
        check_range("seed", seeds[-1])
        if self.out is not None:
            series.start_afresh(self.out)
        own = policy if self.endpoint is None or "policy" in self.unit_flags.given else None
        mix = self.strategy_flags.mix(rate)
        record = self.out is not None and not self.no_slots
        with slots_file(self.slots) as write_slot:
            options = Options(
                mix, not self.no_slots, self.gui, record, write_slot, trouble=self._trouble
            )
            for seed in seeds:
                folder = (self.out or series.work) / (f"seed-{seed}" if self.seeds > 1 else "")
                name = series.add(replace(settings, seed=seed), own, options, folder)
                if record:
                    _write_reports(series.study, folder)
        self._show(series, "no slots" if self.no_slots else name)

    def _show(self, series: Series, control: str) -> None:
        title = self.sumocfg.name if self.sumocfg else "four-arm junction"
        seeds, runs, sites = list(series.runs), list(series.runs.values()), series.study.sites
        total, comparison, plot = pooled(runs), None, None
        result = {
            "scenario": title,
            "policy": None if self.no_slots else control,
            "seed": seeds[0],
            "junctions": [site.junction.id for site in sites],
            "joined": {
                s.junction.id: list(s.junction.signals)
                for s in sites
                if len(s.junction.signals) > 1
            },
            "kept_signals": series.study.kept,
            "turns_limited": series.study.turns_limited,
            **asdict(total),
            "runs": [{"seed": seed, **asdict(run)} for seed, run in series.runs.items()],
        }
        if self.compare:
            comparison, rivals = series.against_rivals()
            name = Path("compare.png")
            plot = self.plot or (self.out / name if self.out else unused(name)[0])
            plot_delays(title, {control: runs, **rivals}, plot)
            result |= asdict(comparison) | {"plot": str(plot)}
        if self.out is not None:
            text = msgspec.json.format(msgspec.json.encode(result))
            (self.out / "summary.json").write_bytes(text)
        if self.as_json:
            print_json(result)
        else:
            which = f"seed {seeds[0]}" if len(seeds) == 1 else f"seeds {seeds[0]} to {seeds[-1]}"
            say(f"{title}: {len(sites)} junction{'s' * (len(sites) > 1)} controlled, {which}")
            _print(control, total, comparison)
            for what, path in (("The plot is", plot), ("The files are in", self.out)):
                if path is not None:
                    say(f"{what} {path}")
        if total.faults:
            raise SystemExit(1)


def _write_reports(study: Study, folder: Path) -> None:
    for site in study.sites:
        log = log_path(study, site, folder)
        report = log.with_name(f"report{log.stem.removeprefix('log')}.html")
        with progress(report.name, log.stat().st_size) as show:
            # Under another policy these vehicles would have driven, and so reported, otherwise.
            write_report(log, report, compare=False, on_progress=show)


def _print(control: str, ours: Summary, comparison: Comparison | None) -> None:
    rows: dict[str, Journeys] = {control: ours, **(comparison.rivals if comparison else {})}
    print_table(
        _HEADER,
        (
            (name, r.vehicles, r.arrived, r.mean_delay_s, r.p95_delay_s, r.collisions, r.teleports)
            for name, r in rows.items()
        ),
    )
    say()
    print_table(
        _MEASURES,
        (
            (
                name,
                r.mean_stops,
                r.mean_co2_g,
                r.hard_brakings,
                r.min_encroachment_s,
                r.close_encroachments,
            )
            for name, r in rows.items()
        ),
    )
    say()
    if comparison is not None and (saved := comparison.delay_saved) is not None:
        side = "below" if saved >= 0 else "above"
        say(f"Mean delay is {abs(saved):.0%} {side} the best signal ({comparison.best_signal}).")
    say(f"Colliding pairs: {ours.collisions:,} by SUMO's check, {ours.overlaps:,} by rectangles")
    if ours.collisions_elsewhere:
        say(f"Colliding pairs away from the controlled junctions: {ours.collisions_elsewhere:,}")
    say(f"Entries without a grant: {ours.entries_without_grant:,} of {ours.entries:,}")
    say(f"Violations of the safety rules: {ours.violations:,}")
    if ours.mean_slot_error_s is not None:
        say(f"Slot error: mean {ours.mean_slot_error_s:.2f} s, most {ours.max_slot_error_s:.2f} s")
        causes = ", ".join(
            f"{n:,} {cause.replace('_', ' ')}" for cause, n in ours.asked_again.items()
        )
        say(f"Asked again: {causes or 'never'}")
        say(f"Braked for a vehicle that was overdue: {ours.guarded:,}")
        say(f"Said `blocked`: {ours.blocked:,}")
        say(f"Verdict on the messages: {ours.verdict}")
    for fault in ours.faults:
        say(f"FAILED: {fault}")

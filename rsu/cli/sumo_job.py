"""The flags of `rsu sumo`, checked and passed on. Imported once SUMO is known to be there."""

import math
import shlex
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import msgspec
from msgspec.structs import asdict, replace

from rsu.cli.fleet_options import StrategyFlags
from rsu.cli.gateway_options import need_extra
from rsu.cli.outcomes import slots_file
from rsu.cli.output import note, print_json, progress, say
from rsu.cli.sumo_junction import JunctionFlags
from rsu.cli.sumo_tables import print_run
from rsu.cli.unit_options import UnitFlags
from rsu.errors import InputError
from rsu.files.drafts import refuse_same_file, unused
from rsu.mqtt.endpoint import Endpoint
from rsu.scheduling import Policy
from rsu.settings import Settings, check_range
from rsu.studies.sumo import Series, old_files
from rsu.sumo import scenario as scenarios
from rsu.sumo.comparison import pooled
from rsu.sumo.study import Study, log_path, prepare
from rsu.sumo.summary import Summary
from rsu.views.plots.delays import plot_delays
from rsu.views.plots.files import check_path
from rsu.views.report import write_report
from vehicle_agents.network import PERFECT, Impairment
from vehicle_agents.sumo.run import Options
from vehicle_agents.sumo.senses import EXACT, Senses
from vehicle_agents.trouble import Trouble

_MAX_SHARES = 21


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
    connected: float
    shares: str | None
    senses: Senses
    compare: bool
    seeds: int
    no_slots: bool
    via_gateway: bool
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
        if self.via_gateway:
            need_extra()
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
                series = Series(study, work, link, progress, partial(self._prepare, scenario))
                self._run(series, settings, policy, rate)
            elif self.as_json:
                files = [{"intersection": n, "file": str(p)} for n, p in layouts.items()]
                print_json({"layouts": files})
            for intersection, path in layouts.items():
                flags = shlex.join(["--intersection", intersection, "--layout", str(path)])
                tell = say if layout_only and not self.as_json else note
                tell(f"To serve the layout: rsu serve --broker URL {flags}")
            for site in filter(study.has_lamps, study.sites if layouts else ()):
                flags = shlex.join(["--intersection", site.junction.name])
                tell(f"To run its lights: rsu signals --broker URL {flags}")

    @property
    def _trouble(self) -> Trouble:
        length = {} if self.stall_ms is None else {"stall_ms": self.stall_ms}
        return Trouble(stalls=self.stalls or 0.0, **length)

    @property
    def _shares(self) -> list[float]:
        try:
            shares = [] if self.shares is None else list(map(float, self.shares.split(",")))
        except ValueError:
            shares = [math.nan]
        if not all(0 <= share <= 1 for share in shares) or len(shares) > _MAX_SHARES:
            raise InputError(f"--shares takes up to {_MAX_SHARES} numbers from 0 to 1, as 0.5,0.9")
        return shares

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
            (math.isnan(self.connected), "--connected must be a number"),
            (self._shares and not self.compare, "--shares needs --compare"),
            (
                self.shares and (live or self.no_slots),
                "--shares runs by slots in process: drop it, or --broker and --no-slots",
            ),
            (
                self.connected == 0 and not self.shares and (talk or self.stalls or self.no_slots),
                "with --connected 0 nobody reports, so flags about vehicles on slots do not apply",
            ),
            (
                self.no_slots and self.senses != EXACT,
                "--position-error-m, --speed-error and --sight-only are for vehicles on slots",
            ),
            (
                self.via_gateway
                and (live or talk or self.no_slots or self.shares or "emergency" in given),
                "--via-gateway runs honest vehicles in process, on a perfect link: it does not go "
                "with --broker, --no-slots, --shares, --emergency, strategies, loss or delay",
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

    def _prepare(self, scenario: scenarios.Scenario, connected: float, folder: Path) -> Study:
        return prepare(
            scenario,
            folder,
            self.junctions,
            self.margin_ms,
            limit_turns=not self.no_turn_limit,
            join_m=self.join_m,
            connected=connected,
        )

    def _study(self, scenario: scenarios.Scenario, work: Path) -> Study:
        study = self._prepare(scenario, self.connected, work)
        if study.turns_limited:
            note(
                f"Turning speeds were added to the network, for {scenarios.TURN_MPS2} m/s² sideways"
            )
        for site in study.sites:
            if len(names := list(site.junction.signals)) > 1:
                note(f"Junctions {', '.join(map(repr, names))} are run as one")
            if study.connected == 1 and study.has_lights(site):
                note(f"Junction {site.junction.id!r} has lights too: its traffic brushes the kerbs")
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
                mix,
                not self.no_slots,
                self.gui,
                record,
                write_slot,
                trouble=self._trouble,
                senses=self.senses,
                via_gateway=self.via_gateway,
            )
            for seed in seeds:
                folder = (self.out or series.work) / (f"seed-{seed}" if self.seeds > 1 else "")
                name = series.add(replace(settings, seed=seed), own, options, folder)
                if record:
                    _write_reports(series.study, folder)
        shares = series.at_shares([0, *self._shares], settings, policy, mix) if self.compare else {}
        self._show(series, "no slots" if self.no_slots else name, shares)

    def _show(self, series: Series, control: str, shares: dict[float, list[Summary]]) -> None:
        title = self.sumocfg.name if self.sumocfg else "four-arm junction"
        seeds, runs, sites = list(series.runs), list(series.runs.values()), series.study.sites
        total, comparison, plot = pooled(runs), None, None
        part = f", {self.connected:.0%} connected" * (self.connected < 1)
        # A line from none to all would suggest what lies between.
        curve = shares if shares.keys() - {0, 1} else {}
        further = {share: pooled(shares[share]) for share in set(self._shares) - {self.connected}}
        faults = [f"with {s:.0%} connected, {f}" for s, r in further.items() for f in r.faults]
        total = replace(total, faults=total.faults + faults)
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
            "connected": self.connected,
            "via_gateway": self.via_gateway,
            **asdict(total),
            "runs": [{"seed": seed, **asdict(run)} for seed, run in series.runs.items()],
        }
        if self.compare:
            comparison, rivals = series.against_rivals(shares[0])
            name = Path("compare.png")
            plot = self.plot or (self.out / name if self.out else unused(name)[0])
            plot_delays(
                title, {control + part: runs, **rivals}, plot, curve, comparison.best_signal
            )
            result["shares"] = [{"connected": s, **asdict(pooled(r))} for s, r in shares.items()]
            result |= asdict(comparison) | {"plot": str(plot)}
        if self.out is not None:
            text = msgspec.json.format(msgspec.json.encode(result))
            (self.out / "summary.json").write_bytes(text)
        if self.as_json:
            print_json(result)
        else:
            which = f"seed {seeds[0]}" if len(seeds) == 1 else f"seeds {seeds[0]} to {seeds[-1]}"
            count = f"{len(sites)} junction{'s' * (len(sites) > 1)}"
            say(f"{title}: {count} controlled, {which}{part}")
            print_run(control, total, comparison, {s: pooled(r) for s, r in curve.items()})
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

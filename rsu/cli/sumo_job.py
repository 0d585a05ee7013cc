"""What `rsu sumo` does with its flags. It is imported only once SUMO is known to be there."""

import asyncio
import itertools
import shlex
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec

from rsu.cli.fleet_options import StrategyFlags
from rsu.cli.outcomes import refuse_same_file, slots_file
from rsu.cli.output import note, print_json, progress, say
from rsu.cli.sumo_output import print_outcome
from rsu.cli.unit_options import UnitFlags
from rsu.errors import InputError
from rsu.files import save_layout
from rsu.mqtt.endpoint import Endpoint
from rsu.protocol import check_name
from rsu.scheduling import Policy
from rsu.settings import Settings
from rsu.sumo import scenario as scenarios
from rsu.sumo.comparison import compare, pooled
from rsu.sumo.rivals import RIVALS, Rivals
from rsu.sumo.study import Study, log_path, prepare
from rsu.sumo.summary import Journeys, Summary
from rsu.trips import Outcome
from rsu.views.plots.delays import plot_delays
from vehicle_agents.network import PERFECT, Impairment
from vehicle_agents.sumo.live import run_live
from vehicle_agents.sumo.run import Options, run

_OUR_FILES = ("tripinfo.xml", "collisions.xml", "log.jsonl", "log-*.jsonl", "summary.json")


@dataclass(frozen=True)
class Job:
    sumocfg: Path | None
    junctions: tuple[str, ...]
    duration: float | None
    rate: float | None
    lanes: int | None
    margin_ms: int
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
            settings = msgspec.structs.replace(settings, seed=settings.seed % 1_000_000)
        with tempfile.TemporaryDirectory(prefix="rsu-sumo-") as name:
            work = Path(name)
            study = self._study(work)
            layouts = [] if self.save_layout is None else _save_layouts(study, self.save_layout)
            if not layout_only:
                self._run_all(study, settings, policy, work)
            elif self.as_json:
                print_json({"layouts": [{"intersection": n, "file": str(p)} for n, p in layouts]})
            for intersection, path in layouts:
                flags = shlex.join(["--intersection", intersection, "--layout", str(path)])
                tell = say if layout_only and not self.as_json else note
                tell(f"To serve the layout: rsu serve --broker URL {flags}")

    def _check_flags(self) -> None:
        given, live = self.unit_flags.given, self.endpoint is not None
        unit_only = ", ".join(sorted(set(given) - {"seed", "policy"}))
        talk = self.impairment != PERFECT or self.strategy_flags.strategic is not None
        for wrong, cause in (
            ("layout" in given, "the layout comes from the network, so --layout does not apply"),
            (
                self.sumocfg and (self.rate is not None or self.lanes),
                "--rate and --lanes make the four-arm junction, so they do not go with a scenario",
            ),
            (
                self.duration is not None and not 0 < self.duration <= 1e7,
                "--duration must be above 0 and at most 1e7 s",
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
                "--loss, --delay-ms and --jitter-ms are for runs in process, not --broker",
            ),
            (
                self.no_slots and (live or talk or self.slots or set(given) - {"seed"}),
                "with --no-slots nobody reports, so flags about units and messages do not apply",
            ),
        ):
            if wrong:
                raise InputError(cause)
        refuse_same_file(
            sumocfg=self.sumocfg,
            slots=self.slots,
            plot=self.plot,
            **{"save-layout": self.save_layout},
        )
        if self.plot is not None and self.plot.parent != self.out:
            from rsu.views.plots.files import check_path

            check_path(self.plot)
        if self.out is not None and not self.overwrite and (old := self._old_files(self.out)):
            raise InputError(f"{old[0]} exists: choose another --out, or add --overwrite")

    def _old_files(self, out: Path) -> list[Path]:
        patterns = (f"{folder}{name}" for folder in ("", "seed-*/") for name in _OUR_FILES)
        return [path for pattern in patterns for path in sorted(out.glob(pattern))]

    def _study(self, work: Path) -> Study:
        if self.sumocfg is not None:
            scenario = scenarios.read_scenario(self.sumocfg, work, self.duration)
        else:
            rate = scenarios.DEFAULT_RATE_PER_HOUR if self.rate is None else self.rate
            duration_s = self.duration or scenarios.DEFAULT_DURATION_S
            scenario = scenarios.four_arm(work, rate, duration_s, lanes=self.lanes or 1)
        study = prepare(scenario, work, self.junctions, self.margin_ms)
        if self.intersection is None:
            return study
        if len(study.sites) > 1:
            raise InputError(f"--intersection names one junction, and there are {len(study.sites)}")
        (site,) = study.sites
        junction = replace(site.junction, name=check_name(self.intersection, "intersection"))
        return replace(study, sites=[replace(site, junction=junction)])

    def _run_all(self, study: Study, settings: Settings, policy: Policy, work: Path) -> None:
        seeds = [settings.seed + index for index in range(self.seeds)]
        msgspec.structs.replace(settings, seed=seeds[-1]).__post_init__()
        if self.out is not None:
            self._clear_out(self.out, study, work)
        runs = []
        with slots_file(self.slots) as write_slot:
            for seed in seeds:
                folder = self.out or work
                folder = folder / f"seed-{seed}" if self.seeds > 1 else folder
                folder.mkdir(exist_ok=True)
                settings = msgspec.structs.replace(settings, seed=seed)
                summary, announced = self._run(
                    study, settings, policy, folder.resolve(), write_slot
                )
                runs.append(summary)
                if self.out is not None and not self.no_slots:
                    _write_reports(study, folder)
        title = self.sumocfg.name if self.sumocfg else "four-arm junction"
        control = "no slots" if self.no_slots else announced.policy
        total, comparison, plot = pooled(runs), None, None
        result = {
            "scenario": title,
            "policy": None if self.no_slots else control,
            "seed": seeds[0],
            "junctions": [site.junction.id for site in study.sites],
            **msgspec.structs.asdict(total),
            "runs": [
                {"seed": s, **msgspec.structs.asdict(r)} for s, r in zip(seeds, runs, strict=True)
            ],
        }
        if self.compare:
            rivals = Rivals(study, work)
            results = {name: [_rival(rivals, name, s, study) for s in seeds] for name in RIVALS}
            comparison, plot = compare(runs, results, rivals.signals), self._plot_path()
            plot_delays(title, {control: runs, **results}, plot)
            result |= msgspec.structs.asdict(comparison) | {"plot": str(plot)}
        if self.out is not None:
            (self.out / "summary.json").write_bytes(
                msgspec.json.format(msgspec.json.encode(result))
            )
        if self.as_json:
            print_json(result)
        else:
            print_outcome(title, control, len(study.sites), seeds, total, comparison)
            for what, path in (("The plot is", plot), ("The files are in", self.out)):
                if path is not None:
                    say(f"{what} {path}")
        if total.faults:
            raise SystemExit(1)

    def _clear_out(self, out: Path, study: Study, work: Path) -> None:
        out.mkdir(parents=True, exist_ok=True)
        for path in self._old_files(out):
            path.unlink()
        _save_layouts(study, out / ("layout.toml" if len(study.sites) == 1 else "layouts"))
        if self.sumocfg is None:
            for path in work.glob("four-arm.*"):
                shutil.copy(path, out)

    def _run(
        self,
        study: Study,
        settings: Settings,
        policy: Policy,
        folder: Path,
        write_slot: Callable[[Outcome], None],
    ) -> tuple[Summary, Settings]:
        with progress(f"seed {settings.seed}: vehicles arrived", study.vehicles) as show:
            options = Options(
                mix=self.strategy_flags.mix(self.rate or scenarios.DEFAULT_RATE_PER_HOUR),
                slots=not self.no_slots,
                gui=self.gui,
                record=self.out is not None and not self.no_slots,
                on_outcome=write_slot,
                on_progress=show,
            )
            if self.endpoint is None:
                link = self.impairment
                return run(
                    study, settings, folder, options, policy=policy, impairment=link
                ), settings
            own = policy if "policy" in self.unit_flags.given else None
            return asyncio.run(run_live(study, self.endpoint, settings.seed, folder, options, own))

    def _plot_path(self) -> Path:
        if self.plot is not None or self.out is not None:
            return self.plot or Path(self.out or "", "compare.png")
        names = (f"compare{f'-{n}' if n > 1 else ''}.png" for n in itertools.count(1))
        return next(path for path in map(Path, names) if not path.exists())


def _rival(rivals: Rivals, name: str, seed: int, study: Study) -> Journeys:
    with progress(f"{name}, seed {seed}: vehicles arrived", study.vehicles) as show:
        return rivals.run(name, seed, show)


def _save_layouts(study: Study, path: Path) -> list[tuple[str, Path]]:
    several = len(study.sites) > 1
    if several and path.suffix == ".toml":
        raise InputError(
            f"{len(study.sites)} junctions have a layout each: give --save-layout a folder, or "
            "choose one with --junction"
        )
    if several:
        path.mkdir(exist_ok=True)
    saved = []
    for site in study.sites:
        saved.append(
            (site.junction.name, path / f"{site.file_stem}.toml" if path.is_dir() else path)
        )
        save_layout(site.layout, saved[-1][1])
    return saved


def _write_reports(study: Study, folder: Path) -> None:
    from rsu.views.report import write_report

    for site in study.sites:
        log = log_path(study, site, folder)
        report = log.with_name(f"report{log.stem.removeprefix('log')}.html")
        with progress(report.name, log.stat().st_size) as show:
            # Under another policy these vehicles would have driven, and so reported, otherwise.
            write_report(log, report, compare=False, on_progress=show)

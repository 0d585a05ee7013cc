"""`rsu sweep`: a grid of simulations, as CSV files and plots."""

import sys
from collections import Counter
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import click
from msgspec.structs import replace

from rsu.cli.fleet_options import FleetFlags, MixedFlags, StrategyFlags
from rsu.cli.options import FILE, FOLDER
from rsu.cli.outcomes import settle_option
from rsu.cli.output import json_option, note, print_json, print_table, progress, say
from rsu.cli.policy_list import contenders, many_policies, split_lists
from rsu.cli.unit_options import UnitFlags, unit_options
from rsu.errors import InputError
from rsu.settings import Settings, check_range
from rsu.studies.sweep.grid import Sweep
from rsu.studies.sweep.runs import Cell, Demand, Run
from rsu.studies.sweep.summary import Difference, Estimate, baseline_of
from rsu.studies.sweep.workers import check_dask
from rsu.trips import PEDESTRIAN, UNCONNECTED
from vehicle_agents.mix import Mix
from vehicle_agents.traffic import AHEAD_MS

_RATES = "400,800,1200"
_SHARES = "0,0.25,0.5,0.75,1"
_VEHICLES = 300
_MAX_RUNS = 100_000
_MAX_TRAFFICS = 24


@many_policies("all")
@click.command("sweep")
@unit_options
@click.option(
    "--rate",
    multiple=True,
    metavar="PER_HOUR",
    help=f"Poisson traffic at these rates.  [default: {_RATES}, unless there is a --demand]",
)
@click.option(
    "--demand",
    multiple=True,
    type=FILE,
    help="A table of vehicles as traffic. Repeat for more.",
)
@click.option(
    "--count",
    type=click.IntRange(1, 1_000_000),
    metavar="N",
    help=f"Vehicles in a run.  [default: {_VEHICLES}, or all of a demand file]",
)
@click.option(
    "--ahead-ms",
    type=click.IntRange(0),
    default=AHEAD_MS,
    help=f"How long before its desired time a vehicle reports.  [default: {AHEAD_MS}]",
)
@click.option(
    "--connected",
    multiple=True,
    metavar="SHARES",
    help="Run each traffic with these shares of vehicles that can report.  [default: 1]",
)
@click.option(
    "--pedestrians",
    default=0.0,
    metavar="PER_HOUR",
    help="Make up people on foot with each --rate, over all the crossings.  [default: 0]",
)
@click.option(
    "--strategic",
    multiple=True,
    metavar="SHARES",
    help=f"The shares of strategic vehicles.  [default: {_SHARES}]",
)
@click.option(
    "--strategy",
    default="best-responder",
    metavar="NAME",
    help="What they play: best-responder, blind, trickster, reckless, or FILE.py:NAME.  "
    "[default: best-responder]",
)
@click.option(
    "--seeds",
    type=click.IntRange(1, _MAX_RUNS),
    default=5,
    metavar="N",
    help="How many seeds, counting up from --seed, which is 0 here by default.  [default: 5]",
)
@click.option(
    "--out",
    type=FOLDER,
    default="sweep",
    help="The folder for the results. Runs found there are not done again.  [default: sweep]",
)
@click.option(
    "--jobs", type=click.IntRange(1, 1024), metavar="N", help="Processes.  [default: all cores]"
)
@click.option("--dask", metavar="ADDRESS", help="Run on this Dask scheduler, or on a `local` one.")
@settle_option
@json_option
def command(
    *,
    unit_flags: UnitFlags,
    rate: tuple[str, ...],
    demand: tuple[Path, ...],
    count: int | None,
    ahead_ms: int,
    connected: tuple[str, ...],
    pedestrians: float,
    strategic: tuple[str, ...],
    strategy: str,
    seeds: int,
    out: Path,
    jobs: int | None,
    dask: str | None,
    settle: bool,
    as_json: bool,
) -> None:
    """Simulate policy × traffic × strategic share × seeds, and write CSV files and plots.

    Lists go with commas. If a sweep is stopped, the same command goes on from there.

    \b
    rsu sweep --policy mechanism,vcg --rate 400,800 --strategic 0,0.5,1 --out study
    """
    if dask is not None:
        check_dask()
        if jobs is not None and dask != "local":
            raise InputError("--jobs cannot be set for a Dask cluster that is already running")
    field = contenders(unit_flags, "all", Settings())
    settings = field[0].settings
    check_range("seed", settings.seed + seeds - 1)
    rates = _numbers("--rate", rate or (() if demand else (_RATES,)))
    shares = [Mix(share).share for share in _numbers("--strategic", strategic or (_SHARES,))]
    mixes = [
        MixedFlags(share, pedestrians) for share in _numbers("--connected", connected or ["1"])
    ]
    if (len(rates) + len(demand)) * len(mixes) > _MAX_TRAFFICS:
        raise InputError(
            f"a sweep can have {_MAX_TRAFFICS} rates and demand files at most, "
            "counting each once for every connected share"
        )
    sources = [FleetFlags(None, each, count, None, ahead_ms) for each in rates]
    sources += [FleetFlags(path, None, count, None, ahead_ms) for path in dict.fromkeys(demand)]
    traffics = [_traffic(flags, mixed, settings) for flags, mixed in product(sources, mixes)]
    if (size := len(field) * len(traffics) * len(shares) * seeds) > _MAX_RUNS:
        raise InputError(f"the grid has {size:,} runs, and the limit is {_MAX_RUNS:,}")
    grid = [
        Cell(
            reference,
            replace(own, seed=own.seed + step),
            traffic,
            strategy,
            share,
            ahead_ms,
            settle,
        )
        for (reference, own, _), traffic, share, step in product(
            field, traffics, shares, range(seeds)
        )
    ]
    sweep = Sweep(grid, out)
    if sweep.reused:
        note(f"{sweep.reused:,} of {len(sweep.cells):,} runs are in {out} already.")
    with progress("runs", len(sweep.cells)) as update:
        runs, estimates, differences = sweep.run(jobs, dask, update)

    from rsu.views.plots.sweep import plot_sweep

    plot_sweep(estimates, differences, baseline := baseline_of(runs), out)
    verdicts = Counter(run.verdict for run in runs)
    if as_json:
        head = {"out": str(out), "runs": len(runs), "reused": sweep.reused, "verdicts": verdicts}
        print_json(head | {"summary": estimates, "paired": differences})
    else:
        _print(estimates, differences, baseline, lit=bool(connected))
        if settle:
            say(f"Bills count as payments. {sum(r.bills_cut or 0 for r in runs):,} were cut.")
        say(f"{len(runs):,} runs. The CSV files and plots are in {out}")
        say(f"Verdict: {', '.join(f'{word} in {n:,}' for word, n in verdicts.items())} of them")
    _judge(runs)


def _numbers(flag: str, texts: Sequence[str]) -> list[float]:
    try:
        return list(dict.fromkeys(float(item) for item in split_lists(texts)))
    except ValueError:
        wrong = ",".join(texts)[:60]
        raise InputError(f"{flag} takes numbers with commas between, not {wrong!r}") from None


def _traffic(flags: FleetFlags, mixed: MixedFlags, settings: Settings) -> Demand:
    found = flags.traffic(settings, StrategyFlags(None, None), mixed, count=_VEHICLES)
    rate, share, people = found.mix.rate_per_hour, mixed.connected, mixed.pedestrians
    more = f", {100 * share:.12g}% connected" * (share < 1)
    more += f", {people:.12g} on foot" * (people > 0)
    if flags.demand is None:
        return Demand(f"{rate:.12g} an hour{more}", rate, found.count, None, share, people)
    if not found.count:
        raise InputError(f"{flags.demand} has no vehicle")
    kept = (None, UNCONNECTED, PEDESTRIAN)
    if any(trip.strategy not in kept for trip in found.trips):
        note(f"The strategies named in {flags.demand} are not used: --strategic decides.")
    unnamed = tuple(t if t.strategy in kept else t._replace(strategy=None) for t in found.trips)
    return Demand(f"{flags.demand}{more}", rate, found.count, unnamed, share)


def _print(
    estimates: list[Estimate], differences: list[Difference], baseline: str, *, lit: bool
) -> None:
    columns = {
        "mean_cost_s2": "cost, s²",
        **({"paired": f"less {baseline}'s"} if differences else {}),
        "honest_loss_s2": "honest lose",
        "strategic_gain_s2": "liars gain",
        "price_of_anarchy": "price of anarchy",
        **({"mean_delay_s": "delay, s"} if lit else {}),
    }
    if any(estimate.measure == "pedestrian_wait_s" for estimate in estimates):
        columns |= {"mean_delay_s": "delay, s", "pedestrian_wait_s": "wait on foot, s"}
    rows: dict[tuple[str, str, str], dict[str, str]] = {}
    paired = [d for d in differences if (d.measure, d.against) == ("mean_cost_s2", baseline)]
    for e in [*estimates, *paired]:
        row = rows.setdefault((e.policy, e.traffic, f"{100 * e.strategic_share:g}%"), {})
        spread = "" if e.high_95 is None else f" ±{e.high_95 - e.mean:,.2f}"
        if isinstance(e, Difference):
            row["paired"] = f"{e.mean:+,.2f}{spread}"
        else:
            row[e.measure] = f"{e.mean:,.2f}{spread}"
    print_table(
        ["policy", "traffic", "strategic", *columns.values()],
        ([*labels, *map(row.get, columns)] for labels, row in rows.items()),
    )
    say("Means for one vehicle, with 95% intervals over the seeds.")
    if differences:
        say(f"The difference from {baseline} is taken seed by seed, on the same traffic.")


def _judge(runs: list[Run]) -> None:
    if rejected := sum(run.rejected for run in runs):
        note(f"{rejected:,} vehicles got no slot, and the costs leave them out: see runs.csv.")
    violations, faults = sum(r.violations for r in runs), sum(r.policy_faults for r in runs)
    if faults or any(run.verdict == "unsafe" for run in runs):
        note(
            f"Violations of the safety rules: {violations:,}. Rounds with no safe plan: {faults:,}."
        )
        sys.exit(1)

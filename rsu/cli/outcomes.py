"""How commands show what became of vehicles: the table of results, and the `--slots` file."""

import csv
import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import click
import msgspec

from rsu.cli.options import FILE
from rsu.cli.output import print_json, print_table, progress, say
from rsu.files.drafts import replacing
from rsu.flows import Flow, Flows, warning
from rsu.results import Results, Score, Totals
from rsu.settings import Settings
from rsu.text import spreadsheet_text
from rsu.trips import PEDESTRIAN, UNKNOWN_STRATEGY, Outcome

slots_option = click.option(
    "--slots",
    type=FILE,
    help="Write a CSV with a row for each slot, and for each crossing by a lamp.",
)

settle_option = click.option(
    "--settle", is_flag=True, help="Work out each trip's bill, and count that as its payment."
)

_COLUMNS = (
    "vehicle,movement,earliest_ms,desired_ms,start_ms,end_ms,intersection,strategy,"
    "reported_earliest_ms,reported_desired_ms,revisions,payment"
)
_FLOW_COLUMNS = (
    "came",
    "crossed",
    "mean delay s",
    "longest delay s",
    "mean queue",
    "longest queue",
    "an hour",
    "peak, an hour",
)
_KINDS = {
    "slot": "on a slot",
    "rider": "riding a green",
    "unconnected": "unconnected",
    "pedestrian": "on foot",
}


@contextmanager
def slots_file(path: Path | None) -> Iterator[Callable[[Outcome], None]]:
    """Yields a function to call with each outcome. An older file stays until the run has ended."""
    if path is None:
        yield lambda outcome: None
        return
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        rows = csv.writer(file, lineterminator="\n")
        rows.writerow(_COLUMNS.split(","))

        def write(outcome: Outcome) -> None:
            if outcome.start_ms is not None:
                rows.writerow(_row(outcome))

        yield write


@contextmanager
def fleet_output(path: Path | None, count: int) -> Iterator[Callable[[int, Outcome], None]]:
    """The slots file and the progress of a fleet of `count` vehicles."""
    with slots_file(path) as write, progress("vehicles", count) as show:
        counter = itertools.count(1)

        def take(_: int, outcome: Outcome) -> None:
            write(outcome)
            if outcome.strategy != PEDESTRIAN:
                show(next(counter))

        yield take


def _row(outcome: Outcome) -> list[object]:
    cells = outcome._asdict() | outcome.trip._asdict() | {"strategy": outcome.strategy}
    values = (cells[name] for name in _COLUMNS.split(","))
    return [spreadsheet_text(value) if isinstance(value, str) else value for value in values]


def print_scores(title: str, scores: Mapping[str, Score]) -> None:
    """One row a score, under the first heading `title`."""
    header = [title, "served", "rejected", "mean dev. s", "95th pct. s", "mean sq. s²", "payment"]
    columns = 7 if any(score.mean_payment is not None for score in scores.values()) else 6
    print_table(
        header[:columns],
        (
            [name, *(getattr(score, field) for field in Score.__struct_fields__)][:columns]
            for name, score in scores.items()
        ),
    )


def print_totals(totals: Totals) -> None:
    count = max(totals.trips, 1)
    say(
        f"Bills: {totals.trips:,}, of which cut: {totals.cut:,}. Mean bill "
        f"{totals.billed / count:,.2f}, mean dividend {totals.dividends / count:,.2f}."
    )


def print_flows(flows: Flows) -> None:
    """A table for each way of grouping that says something new."""
    tables: dict[str, Mapping[str, Flow]] = {"approach": flows.by_approach}
    if len(flows.by_approach) != 1:
        tables["approach"] = {**flows.by_approach, "all vehicles": flows.vehicles}
    if list(flows.by_movement.values()) != list(flows.by_approach.values()):
        tables["movement"] = flows.by_movement
    if set(flows.by_kind) - {"slot"}:
        tables["road user"] = {_KINDS[kind]: flow for kind, flow in flows.by_kind.items()}
    for title, rows in tables.items():
        say()
        print_table([title, *_FLOW_COLUMNS], ([name, *_cells(it)] for name, it in rows.items()))
    say()
    for overload in flows.overloads:
        say(f"Warning. {warning(overload)}")


def _cells(flow: Flow) -> list[object]:
    *cells, per_hour, peak = msgspec.structs.astuple(flow)
    return [*cells, *(None if rate is None else round(rate) for rate in (per_hour, peak))]


def print_results(results: Results) -> None:
    groups = results.by_strategy if set(results.by_strategy) - {"honest", UNKNOWN_STRATEGY} else {}
    urgent = {} if results.emergency is None else {"emergency": results.emergency}
    print_scores("vehicles", {"all": results, **groups, **urgent})
    for reason, count in results.rejections.items():
        say(f"No slot, {reason}: {count:,}")
    if results.bills is not None:
        print_totals(results.bills)
    if results.flows is not None:
        print_flows(results.flows)
    say(f"Violations of the safety rules: {results.violations:,}")
    if (met := results.encounters) is not None:
        apart = f", of which no message could have prevented {met.unpreventable:,}" * bool(
            met.count
        )
        say(f"Encounters on the road: {met.count:,}{apart}")
        for sentence in met.first[:5]:
            say(f"  {sentence}")
    say(f"Verdict: {results.verdict}")


def finish_with(results: Results, settings: Settings, *, as_json: bool, failed: bool) -> None:
    """Print a run's results. Exit with status 1 if it `failed` or was unsafe."""
    run = {"policy": settings.policy, "layout": settings.layout.name, "seed": settings.seed}
    if as_json:
        print_json(run | msgspec.structs.asdict(results))
    else:
        say("Policy {policy}, layout {layout}, seed {seed}".format_map(run))
        print_results(results)
    if failed or results.verdict == "unsafe":
        raise SystemExit(1)

"""`rsu report`"""

from pathlib import Path
from typing import Literal

import click

from rsu.cli.options import EXISTING_FILE, strict_option
from rsu.cli.output import json_option, note, print_json, progress, say
from rsu.errors import InputError
from rsu.files import load_layout
from rsu.flows import warning
from rsu.views.report import write_report


@click.command("report")
@click.argument("log", type=EXISTING_FILE)
@click.option("--out", required=True, type=click.Path(path_type=Path), help="The HTML file.")
@click.option("--layout", metavar="NAME", help="The layout of a capture that does not hold it.")
@click.option("--no-compare", is_flag=True, help="Skip the other policies: most of the work.")
@click.option(
    "--compare-all",
    is_flag=True,
    help="Compare on all of a long log, not on its busiest hour. --json does so too.",
)
@strict_option
@json_option
def command(
    *,
    log: Path,
    out: Path,
    layout: str | None,
    no_compare: bool,
    compare_all: bool,
    strict: bool,
    as_json: bool,
) -> None:
    """Make one HTML file of a log, which works offline.

    It shows the safety verdict, the junction, delay, queues and throughput, each slot and green
    with a playback, and the policies compared on this traffic. If the log is unsafe, the exit
    status is 1.
    """
    if no_compare and compare_all:
        raise InputError("give either --no-compare or --compare-all")
    compare: bool | Literal["peak"] = not no_compare and (compare_all or as_json or "peak")
    given = None if layout is None else load_layout(layout)
    with progress("bytes", log.stat().st_size) as show:
        reported = write_report(log, out, layout=given, compare=compare, on_progress=show)
    recorded = reported.recorded
    if as_json:
        print_json(reported)
    else:
        for sentence in reported.notes:
            note(sentence)
        if compare_all and not reported.policies:
            note("The policies could not be compared. The report says why.")
        for name, flows in reported.flows.items():
            for overload in flows.overloads:
                note(f"At {name!r}: " * (len(reported.flows) > 1) + warning(overload))
        say(f"Wrote {out}. Vehicles: {recorded.vehicles:,}. Violations: {recorded.violations:,}.")
        say(f"Verdict: {reported.verdict}")
    if reported.verdict == "unsafe" or (strict and reported.verdict == "incomplete"):
        raise SystemExit(1)

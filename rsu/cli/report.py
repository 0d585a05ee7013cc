"""`rsu report`"""

from pathlib import Path

import click

from rsu.cli.options import EXISTING_FILE, strict_option
from rsu.cli.output import json_option, note, print_json, progress, say
from rsu.files import load_layout
from rsu.views.report import write_report


@click.command("report")
@click.argument("log", type=EXISTING_FILE)
@click.option("--out", required=True, type=click.Path(path_type=Path), help="The HTML file.")
@click.option("--layout", metavar="NAME", help="The layout of a capture that does not hold it.")
@click.option("--no-compare", is_flag=True, help="Skip the other policies: most of the work.")
@strict_option
@json_option
def command(
    *, log: Path, out: Path, layout: str | None, no_compare: bool, strict: bool, as_json: bool
) -> None:
    """Make one HTML file of a log, which works offline.

    It shows desired against granted times, the deviations, the policies compared on this traffic,
    the rejections and the safety verdict. If the log is unsafe, the report says so and the exit
    status is 1.
    """
    given = None if layout is None else load_layout(layout)
    with progress("bytes", log.stat().st_size) as show:
        reported = write_report(log, out, layout=given, compare=not no_compare, on_progress=show)
    recorded = reported.recorded
    if as_json:
        print_json(reported)
    else:
        for sentence in reported.notes:
            note(sentence)
        say(f"Wrote {out}. Vehicles: {recorded.vehicles:,}. Violations: {recorded.violations:,}.")
        say(f"Verdict: {reported.verdict}")
    if reported.verdict == "unsafe" or (strict and reported.verdict == "incomplete"):
        raise SystemExit(1)

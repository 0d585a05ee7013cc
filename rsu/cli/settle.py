"""`rsu settle`"""

from pathlib import Path

import click

from rsu.cli.options import FILE
from rsu.cli.outcomes import print_totals
from rsu.cli.output import json_option, note, print_json, progress, say
from rsu.logs.bills import settle, write_bills
from rsu.logs.log import open_log, refuse_a_log
from rsu.plugins import load_policy


@click.command("settle")
@click.argument("path", metavar="LOG", type=click.Path(path_type=Path))
@click.option("--out", required=True, type=FILE, help="The CSV to write, with a row for each trip.")
@click.option("--policy", metavar="FILE.py:NAME", help="The log's policy, if it is not built in.")
@json_option
def command(*, path: Path, out: Path, policy: str | None, as_json: bool) -> None:
    """Work out what each trip in LOG cost the others: its bill.

    LOG is one that a unit recorded, under any policy. The exit status is 1 if its answers are not
    those that the unit gives.
    """
    log = open_log(path)
    refuse_a_log(out)
    own = None if policy is None else load_policy(policy)
    with progress("bytes", log.size_bytes) as show:
        totals = write_bills(settle(log, policy=own, on_progress=show), out)
    for sentence in log.notes:
        note(sentence)
    if as_json:
        print_json(totals)
    else:
        say(f"Wrote {out}.")
        print_totals(totals)

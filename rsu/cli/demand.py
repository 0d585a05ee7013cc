"""`rsu demand`"""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from rsu.cli.options import DATE_ORDER, EXISTING_FILE, FILE
from rsu.cli.output import json_option, print_json, print_table, progress, say
from rsu.errors import InputError
from rsu.files import load_layout
from rsu.files.counts import Account, Choices, convert
from rsu.files.counts.columns import ROLES
from rsu.files.counts.conversion import DEFAULT_SEED
from rsu.files.demand_values import MAX_MEASURE
from rsu.files.drafts import check_output, refuse_same_file
from rsu.files.layouts import is_there
from rsu.files.numbers import read_number
from rsu.files.traffic_words import key_of
from rsu.files.wording import counted, shown

_MOST_CLASSES = 20


@click.command("demand")
@click.argument("path", metavar="FILE", type=EXISTING_FILE)
@click.option("--out", required=True, type=FILE, help="The demand file to write, as CSV.")
@click.option("--layout-out", type=FILE, help="Write the layout too.")
@click.option(
    "--layout",
    metavar="NAME",
    help="The junction as it is built: a file, or such as four-arm:lanes=2,crossings.  "
    "[default: one to match the traffic]",
)
@click.option("--site", metavar="NAME", help="The site's name or number, if FILE has several.")
@click.option("--sheet", metavar="NAME", help="The workbook's sheet, if several have tables.")
@click.option(
    "--from",
    "since",
    metavar="TIME",
    help="Begin here, on the file's clock: '2024-05-13 08:00', or 08:00 on every day.",
)
@click.option("--to", "until", metavar="TIME", help="End just before this.")
@click.option("--detectors", type=EXISTING_FILE, help="For a controller's log: what each one is.")
@click.option(
    "--detector-function",
    "functions",
    multiple=True,
    metavar="NAME",
    help="The detectors that count vehicles; repeat it for more.  [default: Advance]",
)
@click.option(
    "--column",
    "columns",
    multiple=True,
    metavar="ROLE=HEADING",
    help=f"Name a column, or with no heading say that there is none. Roles: {', '.join(ROLES)}.",
)
@click.option(
    "--map",
    "movements",
    multiple=True,
    metavar="NAME=MOVEMENT",
    help="What a heading, label or phase means, as in 'Channel 1=NBT' or 'High St=north'.",
)
@click.option(
    "--length",
    "lengths",
    multiple=True,
    metavar="CLASS=METRES",
    help="The length of a class.  [default: a typical one]",
)
@click.option(
    "--leave-out", multiple=True, metavar="NAME", help="Drop a label, a class, or `pedestrians`."
)
@click.option(
    "--interval",
    metavar="MINUTES",
    help="How long each count lasts.  [default: as the file shows]",
)
@click.option("--date-order", **DATE_ORDER)
@click.option(
    "--seed",
    type=click.IntRange(0, 2**63 - 1),
    metavar="N",
    help=f"For the times within each interval.  [default: {DEFAULT_SEED}]",
)
@click.option("--overwrite", is_flag=True, help="Replace the outputs if they exist.")
@json_option
def command(
    *,
    path: Path,
    out: Path,
    layout_out: Path | None,
    layout: str | None,
    columns: Sequence[str],
    movements: Sequence[str],
    lengths: Sequence[str],
    interval: str | None,
    overwrite: bool,
    as_json: bool,
    **flags: Any,
) -> None:
    """Turn counts, a controller's log or a list of vehicles into a demand file and a layout.

    FILE is CSV, xlsx or Parquet. Counted vehicles get random times within their interval, and the
    totals are exact. It prints what it read, what it assumed and what it left out.
    """
    refuse_same_file(
        FILE=path,
        detectors=flags["detectors"],
        layout=Path(layout) if layout and is_there(Path(layout)) else None,
        out=out,
        layout_out=layout_out,
    )
    for output in filter(None, (out, layout_out)):
        check_output(output, overwrite=overwrite)
        if output.suffix.lower() in (".xlsx", ".parquet"):
            raise InputError(f"{output} would hold text: name it .csv, or for a layout .toml")
    choices = Choices(
        layout=None if layout is None else load_layout(layout),
        columns=_pairs("--column", columns),
        movements=_pairs("--map", movements),
        lengths_m={
            kind: _number("--length", metres, 0.1, MAX_MEASURE)
            for kind, metres in _pairs("--length", lengths).items()
        },
        interval_ms=None
        if interval is None
        else round(60_000 * _number("--interval", interval, 0.01, 1440)),
        **flags,
    )
    with progress("Converting", 100) as show:
        account = convert(path, out, layout_out, choices, lambda done: show(100 * done))
    account.layout = layout or account.layout
    if as_json:
        print_json(account)
        return
    _print(account, path)
    say(f"Wrote {out}{f' and {layout_out}' if layout_out else ''}.")
    if reference := layout_out or account.layout:
        words = ["rsu", "simulate", "--demand", str(out), "--layout", str(reference)]
        say(f"Next: {shlex.join(words)}")
    else:
        say("To run it, you need its layout too: add --layout-out FILE.")


def _pairs(flag: str, texts: Sequence[str]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and (value or flag == "--column")):
            raise InputError(f"{flag} takes NAME=VALUE, not {shown(text)}")
        if key_of(name) in map(key_of, pairs):
            raise InputError(f"{flag} names {shown(name)} twice")
        pairs[name] = value
    return pairs


def _number(flag: str, text: str, least: float, most: float) -> float:
    if (value := read_number(text, ",")) is None or not least <= float(value) <= most:
        raise InputError(f"{flag} needs a number from {least} to {most}, not {shown(text)}")
    return float(value)


def _print(account: Account, path: Path) -> None:
    every = f" of {account.interval_minutes:g} min each" if account.interval_minutes else ""
    what = {
        "counts": f"counts{every}",
        "events": "a controller's log",
        "vehicles": "a list, with a vehicle in each row",
    }[account.kind]
    say(f"Read {path}{f', sheet {shown(account.sheet)},' if account.sheet else ''} as {what}.")
    if account.site:
        say(f"Site: {account.site}")
    walkers = f" and {counted(account.pedestrians, 'pedestrian')}" if account.pedestrians else ""
    say(f"From {account.begins} to {account.ends}: {counted(account.vehicles, 'vehicle')}{walkers}")
    if any(account.movements):
        say()
        rows = [[name, m.count, ", ".join(m.labels[:6])] for name, m in account.movements.items()]
        width = 3 if any(row[0] != row[2] for row in rows) else 2
        print_table(["movement", "count", "in the file"][:width], (row[:width] for row in rows))
    if account.classes:
        say()
        print_table(
            ["class", "count", "length m"],
            (
                [name, its.count, f"{its.length_m:g}" if its.length_m else "the layout's"]
                for name, its in list(account.classes.items())[:_MOST_CLASSES]
            ),
        )
    for title, sentences in (("Assumed:", account.assumed), ("Left out:", account.left_out)):
        if sentences:
            say()
            say(title)
            for sentence in sentences:
                say(f"  {sentence}")
    say()
    if account.layout:
        say(f"Layout: {account.layout}")

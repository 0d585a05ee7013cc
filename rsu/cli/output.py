"""What every command prints: results on standard output, notes and progress on standard error."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import click
import msgspec
from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table

from rsu.text import printable

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")

_PLAIN_PROGRESS_EVERY_S = 5.0


def say(line: str = "") -> None:
    click.echo(printable(line))


def note(line: str) -> None:
    click.echo(printable(line), err=True)


def print_json(result: object) -> None:
    """Print builtins, dataclasses or msgspec structs."""
    click.echo(msgspec.json.format(msgspec.json.encode(result)).decode())


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """The first column is set left and the others right. No cell is read as markup."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, title in enumerate(header):
        table.add_column(printable(title), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(_cell(value) for value in row))
    _console(stderr=False).print(table)


@contextmanager
def progress(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the amount done so far.

    A terminal gets a bar. Anything else gets a line every few seconds.
    """
    if sys.stderr.isatty():
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=_console(stderr=True), transient=True) as bar:
            task = bar.add_task(label, total=total)
            yield lambda done: bar.update(task, completed=done)
        return
    next_line = time.monotonic() + _PLAIN_PROGRESS_EVERY_S

    def update(done: float) -> None:
        nonlocal next_line
        if time.monotonic() >= next_line:
            next_line = time.monotonic() + _PLAIN_PROGRESS_EVERY_S
            note(f"{label}: {done / total:.0%}" if total else f"{label}: {done:,.0f}")

    yield update


def _console(*, stderr: bool) -> Console:
    width = None if (sys.stderr if stderr else sys.stdout).isatty() else 160
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=width)


def _cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:,.2f}"
    return f"{value:,}" if type(value) is int else printable(str(value))

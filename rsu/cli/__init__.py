"""The `rsu` command. Each subcommand is the `command` of a module here, imported only when run."""

import importlib
import io
import os
import sys

import click

from rsu.errors import InputError, RunError
from rsu.text import printable

_COMMANDS = {
    "demo": "Run a broker, the unit and a mixed fleet, with no set-up.",
    "serve": "Run the roadside unit.",
    "operate": "Close, open or revoke at a running unit.",
    "signals": "Run lights for those who cannot report, beside a unit.",
    "vehicles": "Run a fleet against any unit.",
    "demand": "Turn counts or a controller's log into a demand file.",
    "simulate": "Run the unit and a fleet in virtual time.",
    "pair": "Explain one pair of vehicles.",
    "audit": "Search for lies that pay.",
    "sweep": "Run a grid of simulations, and plot it.",
    "record": "Record the traffic on a broker.",
    "replay": "Repeat, check, vary or export a log.",
    "settle": "Work out the bills of a log.",
    "report": "Make an HTML report of a log.",
    "watch": "Show a broker or a log on a live page.",
    "broker": "Run a local broker, or set up a secured one.",
    "sumo": "Drive a SUMO scenario by slots.",
    "gateway": "Speak ETSI and SAE messages for a unit.",
    "check-vehicle": "Test a vehicle's client against the protocol.",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = importlib.import_module(
            f"rsu.cli.{cmd_name.replace('-', '_')}"
        ).command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="rsu")
def _rsu() -> None:
    """A roadside unit that gives connected vehicles time slots to cross an intersection.

    Exit status: 0 fine, 1 a check failed or the run broke, 2 bad input.
    """


def main() -> None:
    # A terminal or pipe that is not UTF-8 cannot take every name, or the ² of a heading.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _rsu(prog_name="rsu")
    except (InputError, RunError, OSError) as error:
        if isinstance(error, BrokenPipeError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(1)
        cause = "\n".join(printable(line) for line in str(error).split("\n"))
        click.echo(f"Error: {cause}", err=True)
        wrong_path = FileNotFoundError | IsADirectoryError | NotADirectoryError | PermissionError
        sys.exit(2 if isinstance(error, InputError | wrong_path) else 1)


__all__ = ["main"]

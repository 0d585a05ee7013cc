"""Flags that go together, and flags that were really given."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
SHOW_DEFAULTS = {"show_default": True}
DATE_ORDER: dict[str, Any] = {
    "type": click.Choice(["day-first", "month-first"]),
    "callback": lambda _context, _flag, order: order and order.replace("-", " "),
    "help": "How to read 5/6/2024, where the file leaves it open.",
}

strict_option = click.option(
    "--strict", is_flag=True, help="Exit with status 1 on the verdict `incomplete` too."
)

_Command = Callable[..., None]
Decorator = Callable[[_Command], _Command]


def group(name: str, build: Callable[..., object], **options: dict[str, Any]) -> Decorator:
    """A decorator that adds these options, and passes `build(**their values)` as `name`."""

    def decorate(command: _Command) -> _Command:
        @functools.wraps(command)
        def gather(**arguments: Any) -> None:
            built = build(**{key: arguments.pop(key) for key in options})
            command(**{name: built}, **arguments)

        for key, attributes in reversed(options.items()):
            gather = click.option(f"--{key.replace('_', '-')}", **attributes)(gather)
        return gather

    return decorate


def intersections_option(text: str, *, required: bool = False) -> Decorator:
    return click.option(
        "--intersection", "intersections", metavar="ID", multiple=True, required=required, help=text
    )


def given_flags() -> list[str]:
    """The names of the parameters that the user gave to the running command."""
    context, typed = click.get_current_context(), click.core.ParameterSource.COMMANDLINE
    return [name for name in context.params if context.get_parameter_source(name) is typed]

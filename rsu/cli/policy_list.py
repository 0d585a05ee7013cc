"""`--policy` for the commands that compare several."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import click

from rsu.cli.unit_options import UnitFlags
from rsu.errors import InputError
from rsu.scheduling import POLICIES, Policy
from rsu.settings import Settings


class Contender(NamedTuple):
    """A policy as the user wrote it and as loaded, and the settings to run it under."""

    reference: str
    settings: Settings
    policy: Policy


def split_lists(texts: Sequence[str]) -> list[str]:
    """The items of a flag that may be repeated, or given a list with commas."""
    return [item.strip() for text in texts for item in text.split(",")]


def many_policies(default: str) -> Callable[[click.Command], click.Command]:
    """Let the `--policy` of `unit_options` be repeated, be a list, or be `all`."""

    def widen(command: click.Command) -> click.Command:
        index = [parameter.name for parameter in command.params].index("policy")
        command.params[index] = click.Option(
            ["--policy"],
            multiple=True,
            metavar="NAMES",
            callback=lambda context, option, texts: split_lists(texts) or None,
            help=f"{', '.join(POLICIES)}, all, or your own as FILE.py:NAME. Several go "
            f"with commas.  [default: {default}]",
        )
        return command

    return widen


def contenders(flags: UnitFlags, default: str, base: Settings | None = None) -> list[Contender]:
    """One for each policy named, all with the same seed."""
    given = flags.given.get("policy", default)
    names = [given] if isinstance(given, str) else given
    references = [each for name in names for each in (POLICIES if name == "all" else [name])]
    found = []
    for reference in dict.fromkeys(references):
        base, policy = UnitFlags(flags.given | {"policy": reference}).resolve(base)
        found.append(Contender(reference, base, policy))
    if len({contender.policy.name for contender in found}) < len(found):
        raise InputError("two of the policies have the same name")
    return found

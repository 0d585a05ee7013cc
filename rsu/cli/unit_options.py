"""The flags that set up a unit, shared by every command that runs one."""

import functools
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
from msgspec.structs import replace

from rsu.files import load_layout, read_config
from rsu.plugins import load_policy
from rsu.scheduling import Policy
from rsu.settings import Settings

_DEFAULTS = Settings()
_NUMBERS = {
    "tick_ms": "The grid of slot times.",
    "crossing_ms": "How long a crossing takes: an even number of ticks.",
    "window_ms": "How long a report waits for rivals.",
    "lead_ms": "The least time from a grant to its start.",
    "horizon_ms": "How far ahead a vehicle may ask.",
    "max_vehicles": "The most vehicles remembered at one intersection.",
}
_OPTIONS = [
    click.option(
        "--policy",
        metavar="NAME",
        help="fcfs, mechanism, serial, vcg, or your own as FILE.py:NAME.  [default: mechanism]",
    ),
    click.option(
        "--layout", metavar="NAME", help="single, four-way or a TOML file.  [default: single]"
    ),
    *(
        click.option(
            f"--{name.replace('_', '-')}",
            type=int,
            help=f"{text}  [default: {getattr(_DEFAULTS, name)}]",
        )
        for name, text in _NUMBERS.items()
    ),
    click.option("--seed", type=int, help="For coins and made-up traffic.  [default: random]"),
    click.option(
        "--config",
        type=click.Path(dir_okay=False, path_type=Path),
        help="A TOML file of these settings. Flags override it.",
    ),
]


@dataclass(frozen=True)
class UnitFlags:
    """The settings that the user gave, by flag or config file, under their names in `Settings`.

    `policy` and `layout` are still the references that the user wrote.
    """

    given: dict[str, Any]

    def resolve(self, base: Settings | None = None) -> tuple[Settings, Policy]:
        """These settings laid over `base`, or over the defaults with a random seed.

        The policy of `base` is taken only if it is built in, since `base` may come from a log.
        """
        base = base or Settings(seed=secrets.randbits(52))
        changes = dict(self.given)
        policy = load_policy(changes.get("policy", base.policy.replace(":", " ")))
        changes["policy"] = policy.name
        if "layout" in changes:
            changes["layout"] = load_layout(changes["layout"])
        settings = replace(base, **changes)
        settings.__post_init__()
        return settings, policy


def unit_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the flags, and pass them to the command as `unit_flags`."""

    @functools.wraps(command)
    def gather(*, config: Path | None, **arguments: Any) -> None:
        given = {} if config is None else read_config(config)
        for name in ("policy", "layout", "seed", *_NUMBERS):
            if (value := arguments.pop(name)) is not None:
                given[name] = value
        command(unit_flags=UnitFlags(given), **arguments)

    for option in reversed(_OPTIONS):
        gather = option(gather)
    return gather

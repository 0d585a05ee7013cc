"""The flags that set up a unit, shared by every command that runs one."""

import secrets
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from rsu.cli.options import FILE, Decorator, group
from rsu.files import load_layout, read_config
from rsu.plugins import load_policy
from rsu.scheduling import Policy
from rsu.settings import Settings

SPECS = "a junction such as four-arm:lanes=2,left-lanes=1,crossings"
LAYOUTS = f"single, four-way, {SPECS}, or a TOML file."

_DEFAULTS = Settings()
_NUMBERS = {
    "tick_ms": "The grid of slot times.",
    "crossing_ms": "How long a crossing takes: an even number of ticks.",
    "window_ms": "How long a report waits for rivals.",
    "lead_ms": "The least time from a grant to its start.",
    "horizon_ms": "How far ahead a vehicle may ask.",
    "max_vehicles": "The most vehicles remembered at one intersection.",
    "max_slot_ms": "Refuse a slot that would last longer; 0 refuses none.",
    "done_within_ms": "A vehicle silent this long after its slot counts as blocked; 0 is off.",
    "stop_ms": "No grant that starts sooner is revoked for an emergency vehicle.",
    "gate_ms": "Under rolling, a vehicle is granted when its planned start is this near.",
    "max_weight": "Under rolling, the most that a report may give as its weight.",
}


@dataclass(frozen=True)
class UnitFlags:
    """The settings that the user gave, by flag or config file, under their names in `Settings`.

    `policy` and `layout` are still the references that the user wrote.
    """

    given: dict[str, Any]

    def loaded(self) -> tuple[dict[str, Any], Policy | None]:
        """The same as fields of `Settings`, and the policy if one was given."""
        changes, policy = dict(self.given), None
        if "policy" in changes:
            policy = load_policy(changes["policy"])
            changes["policy"] = policy.name
        if "layout" in changes:
            changes["layout"] = load_layout(changes["layout"])
        return changes, policy

    def resolve(self, base: Settings | None = None) -> tuple[Settings, Policy]:
        """These settings laid over `base`, or over the defaults with a random seed.

        The policy of `base` is taken only if it is built in, since `base` may come from a log.
        """
        base = base or Settings(seed=secrets.randbits(52))
        changes, policy = self.loaded()
        policy = policy or load_policy(base.policy.replace(":", " "))
        settings = replace(base, **changes)
        settings.__post_init__()
        return settings, policy


def _gather(config: Path | None, **flags: Any) -> UnitFlags:
    given = {} if config is None else read_config(config)
    return UnitFlags(given | {name: value for name, value in flags.items() if value is not None})


def unit_options_with(layouts: str) -> Decorator:
    """`layouts` is the help of --layout, which differs by command."""
    return group(
        "unit_flags",
        _gather,
        policy={
            "metavar": "NAME",
            "help": "fcfs, mechanism, serial, vcg, rolling, or your own as FILE.py:NAME.  "
            "[default: mechanism]",
        },
        layout={"metavar": "NAME", "help": layouts},
        **{
            name: {"type": int, "help": f"{text}  [default: {getattr(_DEFAULTS, name)}]"}
            for name, text in _NUMBERS.items()
        },
        emergency={
            "metavar": "GLOB",
            "multiple": True,
            "callback": lambda context, option, globs: globs or None,
            "help": "Names whose reports may say `emergency`, as in 'ambulance-*'. Repeatable.",
        },
        seed={"type": int, "help": "For coins and made-up traffic.  [default: random]"},
        config={"type": FILE, "help": "A TOML file of these settings. Flags override it."},
    )


unit_options = unit_options_with(f"{LAYOUTS}  [default: single]")

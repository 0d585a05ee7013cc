"""`rsu signals`: run the lights beside a unit."""

import asyncio
import logging
import time
from pathlib import Path
from typing import Any, get_args

import click

from rsu.cli.broker_options import broker_options
from rsu.cli.options import FILE, SHOW_DEFAULTS, group, intersections_option
from rsu.cli.output import note, say
from rsu.cli.stopping import stop_on_signal
from rsu.cli.unit_options import SPECS
from rsu.errors import InputError
from rsu.files import load_layout, read_config
from rsu.mqtt.endpoint import Endpoint
from rsu.protocol import Encoding
from rsu.protocol.lights import Colour
from rsu.service.signals import run_signals
from rsu.signals import Timing
from rsu.signals.timing import LIMITS_MS

_TIMES = {
    "min_green_ms": "The shortest green.",
    "walk_ms": "How long people may step out.",
    "max_wait_ms": "The longest that a lane waits for its green.",
    "max_walk_wait_ms": "The longest that people wait for their walk.",
    "blind_green_ms": "The green of a lane that no detector watches.",
    "lease_ms": "How long a lamp stays green without news. Raise it for a slow network.",
    "silent_ms": "After this long, the unit or a detector counts as lost.",
}
_timing_options = group(
    "timing",
    Timing,
    **{
        name: {
            "type": click.IntRange(*LIMITS_MS[name]),
            "metavar": "MS",
            "default": getattr(Timing(), name),
            "help": text,
        }
        for name, text in _TIMES.items()
    },
)


@click.command("signals", context_settings=SHOW_DEFAULTS)
@broker_options()
@intersections_option("The unit's name for it.", required=True)
@click.option(
    "--layout",
    metavar="NAME",
    help=f"Run only if the unit has this one: four-way, {SPECS}, or a TOML file.  "
    "[default: whichever the unit announces]",
)
@click.option("--config", type=FILE, help="The unit's TOML file. Only its layout matters here.")
@_timing_options
@click.option(
    "--encoding",
    type=click.Choice(get_args(Encoding)),
    default="json",
    help="Of what lamps and the unit are sent.",
)
@click.option("--show", is_flag=True, help="Print each change of a head's colour.")
def command(
    *,
    endpoint: Endpoint,
    intersections: tuple[str, ...],
    layout: str | None,
    config: Path | None,
    timing: Timing,
    encoding: Encoding,
    show: bool,
) -> None:
    """Run lights and walk signals for those who cannot report, beside `rsu serve`.

    It books each green at the unit, by what detectors see. Ctrl-C ends the greens through amber,
    and gives their ground back.
    """
    if len(intersections) > 1:
        raise InputError("a controller serves one --intersection; run one for each")
    given: dict[str, Any] = {} if config is None else read_config(config)
    named = given.get("layout") if layout is None else layout
    loaded = None if named is None else load_layout(named)

    async def run() -> None:
        await run_signals(
            endpoint,
            intersections[0],
            loaded,
            timing,
            encoding=encoding,
            stop=stop_on_signal(),
            on_note=note,
            on_colour=_print_colour if show else None,
        )

    logging.basicConfig(format="%(message)s")
    asyncio.run(run())


def _print_colour(now_ms: int, head: str, colour: Colour) -> None:
    clock = time.strftime("%H:%M:%S", time.localtime(now_ms // 1000))
    say(f"{clock}.{now_ms % 1000 // 100}  {colour:<5}  {head}")

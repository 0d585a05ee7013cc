"""`rsu gateway`: translate between real vehicle stacks and the unit."""

import asyncio
import logging
from typing import Any

import click

from rsu.cli.broker_options import broker_options
from rsu.cli.gateway_map import import_command
from rsu.cli.gateway_options import gateway_options, need_extra, options_of, print_counts
from rsu.cli.gateway_replay import replay_command
from rsu.cli.options import SHOW_DEFAULTS, given_flags
from rsu.cli.output import json_option, note, print_json
from rsu.cli.stopping import stop_on_signal
from rsu.errors import InputError
from rsu.gateway.options import Options
from rsu.gateway.tally import Counts
from rsu.mqtt.endpoint import Endpoint


@click.group(
    "gateway",
    invoke_without_command=True,
    subcommand_metavar="[import-map ... | replay ...]",
    context_settings=SHOW_DEFAULTS,
    commands=[import_command, replay_command],
)
@broker_options(required=False)
@click.option("--intersection", metavar="ID", multiple=True, help="The unit's name for it.")
@gateway_options
@json_option
def command(
    *,
    endpoint: Endpoint | None,
    intersection: tuple[str, ...],
    flags: dict[str, Any],
    as_json: bool,
) -> None:
    """Speak ETSI and SAE J2735 for the unit, as UPER or as Vanetza-NAP's JSON.

    Requests, CAMs and BSMs come in; statuses, SPaT and MAP go out. Runs beside `rsu serve` until
    interrupted, and then prints what became of every message.
    """
    context = click.get_current_context()
    if context.invoked_subcommand is not None:
        if given_flags():
            flag = next(p.opts[0] for p in context.command.params if p.name in given_flags())
            raise InputError(f"{flag} does not go before {context.invoked_subcommand}")
        return
    need_extra()
    if endpoint is None or not intersection:
        raise click.UsageError("Give --broker and --intersection.")
    if len(intersection) > 1:
        raise InputError("a gateway serves one --intersection; run one for each")
    options = options_of(intersection[0], **flags)
    logging.basicConfig(format="%(message)s")
    (print_json if as_json else print_counts)(asyncio.run(_run(options, endpoint)))


async def _run(options: Options, endpoint: Endpoint) -> Counts:
    from rsu.gateway.driver import run_gateway

    return await run_gateway(options, endpoint, stop=stop_on_signal(), on_note=note)

"""`rsu serve`: the roadside unit on a broker."""

import asyncio
import gc
import logging
import math
from pathlib import Path

import click

from rsu.cli.broker_options import broker_options
from rsu.cli.options import FILE, SHOW_DEFAULTS, intersections_option
from rsu.cli.stopping import stop_on_signal
from rsu.cli.unit_options import UnitFlags, unit_options
from rsu.errors import InputError, RunError
from rsu.mqtt.endpoint import Endpoint
from rsu.protocol import check_name
from rsu.service.events import LOGGER, EventFormatter, log
from rsu.service.inbox import MAX_RATE
from rsu.service.server import serve
from rsu.service.store import default_folder


@click.command("serve", context_settings=SHOW_DEFAULTS)
@broker_options()
@intersections_option("An intersection to serve. Repeat it to serve many.", required=True)
@click.option(
    "--state",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Where grants are kept.  [default: a folder in ~/.local/state/rsu]",
)
@click.option("--record", type=FILE, help="Write a log for replay.")
@click.option("--overwrite", is_flag=True, help="Let --record replace a file.")
@click.option("--settle", is_flag=True, help="Publish each trip's bill once it is known.")
@unit_options
@click.option(
    "--max-rate",
    type=click.IntRange(1, 1_000_000),
    default=MAX_RATE,
    metavar="N",
    help="The most messages read from one vehicle in a second.",
)
@click.option(
    "--connect-timeout-s",
    type=click.FloatRange(0, 1e9, min_open=True),
    metavar="SECONDS",
    help="Give up if the broker is away for this long at the start.  [default: keep trying]",
)
@click.option(
    "--metrics-port",
    type=click.IntRange(0, 65535),
    metavar="PORT",
    help="Serve Prometheus metrics here; 0 picks a free port.",
)
@click.option("--metrics-host", metavar="HOST", help="Their address.  [default: 127.0.0.1]")
@click.option("--log-format", type=click.Choice(["text", "json"]), default="text")
@click.option(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error"]),
    default="info",
    help="debug logs every answer.",
)
def command(
    endpoint: Endpoint,
    intersections: tuple[str, ...],
    state: Path | None,
    record: Path | None,
    overwrite: bool,
    settle: bool,
    unit_flags: UnitFlags,
    max_rate: int,
    connect_timeout_s: float | None,
    metrics_port: int | None,
    metrics_host: str | None,
    log_format: str,
    log_level: str,
) -> None:
    """Run the roadside unit until it is interrupted.

    Each grant is stored before it is sent, so a restart keeps them all. The unit reconnects by
    itself, and refuses an intersection that another unit serves. It logs to standard error.
    """
    if overwrite and record is None:
        raise InputError("--overwrite needs --record")
    if metrics_host is not None and metrics_port is None:
        raise InputError("--metrics-host needs --metrics-port")
    if connect_timeout_s is not None and math.isnan(connect_timeout_s):
        raise InputError("--connect-timeout-s must be a number of seconds")
    for name in intersections:
        check_name(name, "intersection")
    settings, policy = unit_flags.resolve()
    handler = logging.StreamHandler()
    handler.setFormatter(EventFormatter(as_json=log_format == "json"))
    LOGGER.addHandler(handler)
    LOGGER.setLevel(log_level.upper())
    LOGGER.propagate = False

    async def run() -> None:
        await serve(
            settings,
            intersections,
            endpoint,
            policy=policy,
            state=state or default_folder(endpoint, intersections),
            record=record,
            stop=stop_on_signal(),
            overwrite=overwrite,
            settle=settle,
            max_rate=max_rate,
            metrics=None if metrics_port is None else (metrics_host or "127.0.0.1", metrics_port),
            connect_timeout_s=connect_timeout_s,
        )

    gc.freeze()  # Or else each full collection stops to walk every imported module.
    try:
        asyncio.run(run())
    except (InputError, RunError, OSError) as error:
        if log_format == "text":
            raise
        log(logging.ERROR, "failed", str(error))
        raise SystemExit(2 if isinstance(error, InputError) else 1) from None

"""`rsu record`: a log of a broker's traffic, made from outside."""

import asyncio
import math
from pathlib import Path

import click

from rsu.cli.broker_options import broker_options
from rsu.cli.options import FILE, intersections_option
from rsu.cli.output import json_option, note, print_json, progress, say
from rsu.cli.stopping import stop_on_signal
from rsu.errors import InputError
from rsu.logs.capture import capture
from rsu.logs.recorder import LogWriter
from rsu.mqtt.endpoint import Endpoint
from rsu.protocol import check_name


@click.command()
@click.argument("file", type=FILE, required=False)
@click.option("--out", type=FILE, help="Another way to name FILE.")
@broker_options()
@intersections_option("Record only this one. May be repeated.  [default: all]")
@click.option("--duration", type=float, metavar="SECONDS", help="Stop after this long.")
@click.option("--count", type=click.IntRange(min=1), help="Stop after this many messages.")
@click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")
@json_option
def command(
    file: Path | None,
    out: Path | None,
    endpoint: Endpoint,
    intersections: tuple[str, ...],
    duration: float | None,
    count: int | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Record the traffic on a broker to FILE, until Ctrl-C. A name ending in .gz is gzipped.

    It works with any unit, but cannot know its seed. For a log that repeats a run exactly, give
    --record to `rsu serve` or `rsu simulate`.
    """
    path = file or out
    if path is None or (file and out):
        raise InputError("name the log once: `rsu record --broker URL FILE`, or with --out FILE")
    if duration is not None and not 0 < duration < math.inf:
        raise InputError(f"--duration must be a number of seconds above 0, not {duration}")
    names = [check_name(name, "intersection") for name in dict.fromkeys(intersections)]
    LogWriter.check_free(path, overwrite=overwrite)

    async def run() -> tuple[int, int]:
        stop = stop_on_signal()

        def begin() -> LogWriter:
            writer = LogWriter(path, overwrite=overwrite)
            note(f"Recording {endpoint} to {path}. Stop with Ctrl-C.")
            return writer

        with progress("Messages", count) as update:
            return await capture(
                endpoint,
                begin,
                names,
                stop=stop,
                duration_s=duration,
                count=count,
                on_progress=update,
            )

    messages, gaps = asyncio.run(run())
    if as_json:
        print_json({"log": str(path), "messages": messages, "gaps": gaps})
        return
    say(f"Messages recorded in {path}: {messages:,}")
    if gaps:
        say(f"Places where messages may be missing, marked in the log: {gaps:,}")
    if not messages:
        say("Nothing came on v2i/#. Is a unit running, and may this account read those topics?")

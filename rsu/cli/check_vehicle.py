"""`rsu check-vehicle`"""

import asyncio
import contextlib
import secrets
import textwrap
from collections import Counter

import click

from rsu.brokers.local import local_broker
from rsu.cli.broker_options import broker_options
from rsu.cli.options import SHOW_DEFAULTS
from rsu.cli.output import json_option, note, print_json, say
from rsu.cli.stopping import until_signalled
from rsu.conformance import Judge, Verdict
from rsu.conformance.driver import Program, refuse_if_served, run_check
from rsu.errors import InputError
from rsu.files import load_layout
from rsu.mqtt.endpoint import Endpoint
from rsu.protocol import check_name
from rsu.settings import Settings

_MILLISECONDS = click.IntRange(500, 3_600_000)
_INDENT = " " * 23


@click.command("check-vehicle", context_settings=SHOW_DEFAULTS | {"allow_interspersed_args": False})
@broker_options(required=False)
@click.option(
    "--port",
    type=int,
    help="With no --broker, the port of the one started here.  [default: 1883; any with COMMAND]",
)
@click.option("--intersection", default="check", metavar="ID")
@click.option("--layout", default="single", metavar="NAME", help="A name or a TOML file.")
@click.option(
    "--patience-ms", type=_MILLISECONDS, default=10_000, help="How long to wait for a resend."
)
@click.option(
    "--wait-ms",
    type=_MILLISECONDS,
    default=120_000,
    help="How long to wait for a trip's first report.",
)
@json_option
@click.argument("client", metavar="[-- COMMAND...]", nargs=-1)
def command(
    *,
    endpoint: Endpoint | None,
    port: int | None,
    intersection: str,
    layout: str,
    patience_ms: int,
    wait_ms: int,
    as_json: bool,
    client: tuple[str, ...],
) -> None:
    """Play the unit against a vehicle's client, and say which rules it keeps.

    COMMAND runs the client for one trip, and is started as often as needed. In it, {broker},
    {host}, {port}, {intersection} and {vehicle} are filled in; they are also in its environment,
    as RSU_BROKER and so on. With no COMMAND, you start the client when asked to.

    \b
      rsu check-vehicle -- python car.py {broker} {intersection} {vehicle}
    """
    check_name(intersection, "intersection")
    if endpoint is not None and port is not None:
        raise InputError("give --broker or --port, not both")
    settings = Settings(layout=load_layout(layout))
    judge = Judge(
        settings, intersection, restarts=bool(client), patience_ms=patience_ms, wait_ms=wait_ms
    )
    with until_signalled(), contextlib.ExitStack() as stack:
        if endpoint is None:
            port = (0 if client else 1883) if port is None else port
            endpoint = Endpoint.parse(stack.enter_context(local_broker(port)).url)
        else:
            asyncio.run(refuse_if_served(endpoint, intersection))
        values = {
            "broker": str(endpoint),
            "host": endpoint.host,
            "port": str(endpoint.port),
            "intersection": intersection,
            "vehicle": f"check-{secrets.token_hex(3)}",
        }
        program = Program(client, values, withheld=endpoint.password) if client else None
        asyncio.run(run_check(judge, endpoint, intersection, program, note))
    passed = all(verdict.result in ("pass", "unseen", "lacks") for verdict in judge.verdicts)
    if as_json:
        print_json({"passed": passed, "rules": judge.verdicts})
    else:
        _print(judge.verdicts, passed)
    raise SystemExit(0 if passed else 1)


def _print(verdicts: list[Verdict], passed: bool) -> None:
    say()
    explained = set()
    for verdict in verdicts:
        result = "FAIL" if verdict.result == "fail" else verdict.result
        say(f"{result:<10}{verdict.rule:<13}{verdict.demand}")
        if verdict.result == "pass" or verdict.seen in explained:
            continue
        explained.add(verdict.seen)
        for label, text in (
            ("Seen" if verdict.mend else "Why", verdict.seen),
            ("Mend", verdict.mend),
        ):
            for line in textwrap.wrap(f"{label}: {text}", 78) if text else ():
                say(_INDENT + line)
    counts = Counter(verdict.result for verdict in verdicts)
    tally = ", ".join(f"{count} {result}" for result, count in counts.most_common())
    say()
    say(f"The client {'passes' if passed else 'does not pass'}: {tally}.")

"""`rsu operate`: close, open or revoke at a running unit."""

import asyncio
import shlex
from typing import get_args

import click

from rsu.cli.broker_options import broker_options, login_flags
from rsu.cli.options import SHOW_DEFAULTS
from rsu.cli.output import json_option, print_json, say
from rsu.errors import InputError, RunError
from rsu.mqtt.endpoint import Endpoint
from rsu.protocol import Result
from rsu.protocol.messages import Action
from rsu.service.commands import TIMEOUT_S, UNSURE, operate


@click.command("operate", context_settings=SHOW_DEFAULTS)
@click.argument("action", type=click.Choice(get_args(Action)))
@click.argument("named", metavar="[VEHICLE]", required=False)
@broker_options()
@click.option("--intersection", "intersections", metavar="ID", multiple=True, required=True)
@click.option(
    "--movement", "movements", metavar="NAME", multiple=True, help="[default: every movement]"
)
@click.option("--vehicle", "vehicles", metavar="NAME", multiple=True, help="The same as VEHICLE.")
@click.option("--timeout-s", default=TIMEOUT_S, help="How long to resend for the unit's result.")
@json_option
def command(
    action: Action,
    named: str | None,
    endpoint: Endpoint,
    intersections: tuple[str, ...],
    movements: tuple[str, ...],
    vehicles: tuple[str, ...],
    timeout_s: float,
    as_json: bool,
) -> None:
    """Close, open or revoke a movement, or with none the whole intersection.

    \b
    close           Revoke its grants, and give none until `open`.
    open            Lift the closure. Blocked ground stays blocked.
    revoke          Revoke its grants that are to come.
    revoke VEHICLE  Revoke this vehicle's grant.
    open VEHICLE    Free the ground that it blocks: your word that it has left.
    open HEAD       Likewise for everybody who went by this signal head.

    The exit status is 1 if the unit refuses, or no result comes in time.
    """
    vehicles += () if named is None else (named,)
    given = {"intersection": intersections, "movement": movements, "vehicle": vehicles}
    for what, names in given.items():
        if len(names) > 1:
            raise InputError(f"a command is for one {what}, not {len(names)}")
    intersection, movement, vehicle = (next(iter(names), None) for names in given.values())
    assert intersection is not None
    work = operate(
        endpoint, intersection, action, movement=movement, vehicle=vehicle, timeout_s=timeout_s
    )
    try:
        result = asyncio.run(work)
    except KeyboardInterrupt:
        raise RunError(f"interrupted: {UNSURE}") from None
    if as_json:
        print_json({name: getattr(result, name) for name in result.__struct_fields__})
    else:
        _print(result, [*login_flags(endpoint), "--intersection", intersection])
    if result.status != "done":
        raise SystemExit(1)


def _print(result: Result, flags: list[str]) -> None:
    if result.status == "done":
        say(f"Done. Grants revoked: {result.revoked:,}")
    else:
        say(f"Refused: {result.detail}")
    say(f"Closed now: {', '.join(result.closed) or 'nothing'}")
    say(f"Blocked by: {', '.join(result.blocked) or 'nobody'}")
    if result.blocked:
        say("Once you know that a vehicle has left the junction, free its ground:")
    for vehicle in result.blocked:
        say(f"  {shlex.join(['rsu', 'operate', 'open', '--vehicle', vehicle, *flags])}")

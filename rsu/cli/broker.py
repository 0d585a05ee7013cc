"""`rsu broker`: run a local broker, or make and run a secured one."""

import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from rsu.brokers.accounts import ROLES, Account, Role
from rsu.brokers.local import KINDS, LOOPBACK, Broker, local_broker
from rsu.brokers.secure import Setup
from rsu.cli.options import SHOW_DEFAULTS, given_flags, intersections_option
from rsu.cli.output import json_option, note, print_json, print_table, say
from rsu.cli.stopping import until_signalled
from rsu.errors import InputError, RunError

_LOOK_EVERY_S = 0.2
_RELOAD = "`rsu broker run` takes this up by itself; any other Mosquitto needs a SIGHUP."

_folder = click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))


@click.group(invoke_without_command=True, context_settings=SHOW_DEFAULTS)
@click.option("--port", default=1883, help="0 takes any free one.")
@click.option(
    "--kind", type=click.Choice(KINDS), help="[default: mosquitto if installed, else embedded]"
)
@click.pass_context
def command(context: click.Context, port: int, kind: str | None) -> None:
    """Run an open broker on this machine's loopback address, until Ctrl-C.

    The commands below make and run a secured Mosquitto instead.
    """
    if context.invoked_subcommand is not None:
        if given := given_flags():
            raise InputError(f"--{given[0]} before `{context.invoked_subcommand}` has no meaning")
        return
    with until_signalled(), local_broker(port, kind=kind) as broker:
        say(f"{broker.name} is listening on {broker.url}, with no passwords. Ctrl-C stops it.")
        for _ in _while_running(broker):
            pass


@command.command()
@_folder
@click.option("--port", default=8883)
@click.option(
    "--bind",
    metavar="ADDRESS",
    default=LOOPBACK,
    help="Where to listen; 0.0.0.0 is every interface.",
)
@click.option(
    "--host",
    "hosts",
    metavar="NAME",
    multiple=True,
    help="A name or address by which clients reach the broker, for its certificate. Repeatable.",
)
@click.option("--client-certs", is_flag=True, help="Require a certificate as well as a password.")
@json_option
def init(folder: Path, as_json: bool, **options: Any) -> None:
    """Write a Mosquitto set-up with TLS, passwords and ACLs."""
    setup = Setup.create(folder, **options)
    if setup.setting("user") == "root":
        note(
            "Mosquitto will run as root, as no user `mosquitto` can reach this folder. "
            "For the roadside, choose one such as /etc/rsu/broker."
        )
    if as_json:
        print_json(_logins(setup, *setup.accounts))
        return
    place = shlex.quote(str(folder))
    say(f"Wrote a secured set-up, with the accounts {', '.join(setup.accounts)}. Next:")
    say(f"  rsu broker run {place}")
    say(f"  rsu serve --intersection ID {_flags(setup, 'unit')}")
    say(f"  rsu broker add-vehicle {place} NAME")


@command.command()
@_folder
def run(folder: Path) -> None:
    """Run Mosquitto on a set-up, until Ctrl-C."""
    setup = Setup(folder)
    with until_signalled():
        broker = setup.broker(on_log=note)
        revision = setup.revision()
        with broker:
            say(f"Mosquitto is listening on {broker.url}. Ctrl-C stops it.")
            for _ in _while_running(broker):
                if revision != (latest := setup.revision()):
                    revision = latest
                    broker.reload()


@command.command("add-vehicle")
@_folder
@click.argument("names", metavar="NAME...", nargs=-1, required=True)
@json_option
def add_vehicle(folder: Path, names: tuple[str, ...], as_json: bool) -> None:
    """Add vehicles, each with a random password."""
    _add(Setup(folder), dict.fromkeys(names, Account("vehicle")), as_json)


@command.command("add-account")
@_folder
@click.argument("name")
@click.option("--role", type=click.Choice(ROLES), required=True)
@intersections_option("Confine it to this one. Repeatable.")
@json_option
def add_account(
    folder: Path, name: str, role: Role, intersections: tuple[str, ...], as_json: bool
) -> None:
    """Add an account for an operator, a bridge, the lights, or another unit or observer.

    An account has one connection at a time, so each process needs its own.
    """
    _add(Setup(folder), {name: Account(role, intersections)}, as_json)


@command.command("remove-account")
@_folder
@click.argument("name")
def remove_account(folder: Path, name: str) -> None:
    """Remove a vehicle or any other account."""
    Setup(folder).remove(name)
    say(f"Removed {name}. {_RELOAD}")


@command.command()
@_folder
@json_option
def accounts(folder: Path, as_json: bool) -> None:
    """List the accounts."""
    setup = Setup(folder)
    if as_json:
        print_json(_logins(setup, *setup.accounts))
        return
    rows = [
        (name, account.role, ", ".join(account.intersections) or "all")
        for name, account in setup.accounts.items()
    ]
    print_table(("account", "role", "intersections"), rows)


def _add(setup: Setup, new: dict[str, Account], as_json: bool) -> None:
    setup.add(new)
    if as_json:
        print_json(_logins(setup, *new))
    else:
        for name in new:
            say(f"Added {name}: {_flags(setup, name)}")
    note(_RELOAD)


def _flags(setup: Setup, name: str) -> str:
    return " ".join(f"--{flag} {shlex.quote(value)}" for flag, value in setup.login(name).items())


def _logins(setup: Setup, *names: str) -> dict[str, dict[str, object]]:
    return {
        name: {
            "role": setup.accounts[name].role,
            "intersections": setup.accounts[name].intersections,
            **{flag.replace("-", "_"): value for flag, value in setup.login(name).items()},
        }
        for name in names
    }


def _while_running(broker: Broker) -> Iterator[None]:
    while not broker.ended(_LOOK_EVERY_S):
        yield
    raise RunError(f"the broker stopped: {broker.last_words}")

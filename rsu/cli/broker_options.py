"""The flags that name a broker and log in to it, shared by every command that connects."""

from pathlib import Path
from typing import Any

import click

from rsu.cli.options import EXISTING_FILE, Decorator, group
from rsu.errors import InputError
from rsu.mqtt.endpoint import PASSWORD_VARIABLE, Endpoint

_MAX_PASSWORD_BYTES = 4096


def broker_options(required: bool = True) -> Decorator:
    """Add the flags, and pass them to the command as `endpoint`: None if there is no --broker."""
    files = {
        "password_file": f"A file that holds its password. Or set {PASSWORD_VARIABLE}.",
        "cafile": "The authority that signed the broker's certificate (PEM).",
        "certfile": "A client certificate (PEM).",
        "keyfile": "Its key, if not in the same file.",
    }
    schemes = "mqtt://HOST[:PORT], or likewise mqtts://, ws:// or wss://."
    return group(
        "endpoint",
        _endpoint,
        broker={"metavar": "URL", "required": required, "help": schemes},
        username={"metavar": "NAME", "help": "The account at the broker."},
        **{name: {"type": EXISTING_FILE, "help": text} for name, text in files.items()},
    )


def login_flags(endpoint: Endpoint) -> list[str]:
    """The running command's flags for the broker, to be shown. A URL's password is left out."""
    given = click.get_current_context().params | {"broker": endpoint, "username": endpoint.username}
    names = ("broker", "username", "password_file", "cafile", "certfile", "keyfile")
    pairs = ((f"--{name.replace('_', '-')}", str(given[name])) for name in names if given[name])
    return [part for pair in pairs for part in pair]


def _endpoint(broker: str | None, **login: Any) -> Endpoint | None:
    if broker is None:
        for name, value in login.items():
            if value is not None:
                raise InputError(f"--{name.replace('_', '-')} needs --broker")
        return None
    path = login.pop("password_file")
    return Endpoint.parse(broker, password=None if path is None else _read_password(path), **login)


def _read_password(path: Path) -> str:
    with path.open("rb") as file:
        content = file.read(_MAX_PASSWORD_BYTES + 1)
    lines = content.rstrip(b"\r\n").splitlines()
    if len(lines) != 1 or len(content) > _MAX_PASSWORD_BYTES:
        raise InputError(
            f"{path} must hold the password alone: one line of at most {_MAX_PASSWORD_BYTES} bytes"
        )
    try:
        return lines[0].decode("utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"the password in {path} is not UTF-8 text") from None

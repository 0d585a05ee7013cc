"""The flags that name a broker and log in to it, shared by every command that connects."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from rsu.errors import InputError
from rsu.mqtt.endpoint import PASSWORD_VARIABLE, Endpoint

_Command = Callable[..., None]

_MAX_PASSWORD_BYTES = 4096
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_LOGIN = ("username", "password_file", "cafile", "certfile", "keyfile")
_LOGIN_OPTIONS = [
    click.option("--username", metavar="NAME", help="The account at the broker."),
    click.option(
        "--password-file",
        type=_FILE,
        help=f"A file that holds its password. Or set {PASSWORD_VARIABLE}.",
    ),
    click.option(
        "--cafile", type=_FILE, help="The authority that signed the broker's certificate (PEM)."
    ),
    click.option("--certfile", type=_FILE, help="A client certificate (PEM)."),
    click.option("--keyfile", type=_FILE, help="Its key, if not in the same file."),
]


def broker_options(required: bool = True) -> Callable[[_Command], _Command]:
    """Add the flags, and pass them to the command as `endpoint`: None if there is no --broker."""

    def decorate(command: _Command) -> _Command:
        @functools.wraps(command)
        def gather(*, broker: str | None, **arguments: Any) -> None:
            login = {name: arguments.pop(name) for name in _LOGIN}
            command(endpoint=_endpoint(broker, login), **arguments)

        for option in reversed(_LOGIN_OPTIONS):
            gather = option(gather)
        return click.option(
            "--broker", metavar="URL", required=required, help="mqtt://HOST[:PORT] or mqtts://..."
        )(gather)

    return decorate


def _endpoint(url: str | None, login: dict[str, Any]) -> Endpoint | None:
    if url is None:
        for name, value in login.items():
            if value is not None:
                raise InputError(f"--{name.replace('_', '-')} needs --broker")
        return None
    path = login.pop("password_file")
    return Endpoint.parse(url, password=None if path is None else _read_password(path), **login)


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

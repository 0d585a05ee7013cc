"""Where a broker is, and how to log in to it."""

import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from rsu.errors import InputError

PASSWORD_VARIABLE = "RSU_PASSWORD"

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_PATH = re.compile(r"[A-Za-z0-9/._~%-]*")
_MAX_LOGIN_BYTES = 65_535
# No error repeats the URL, since a malformed one may hold a password anywhere.
_FORM = "the broker's URL must look like mqtt[s]://[USER@]HOST[:PORT] or ws[s]://HOST[:PORT][/PATH]"


@dataclass(frozen=True)
class Endpoint:
    """A broker and a login, over a WebSocket if it has a `path`. It never shows the password."""

    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    cafile: Path | None = None
    certfile: Path | None = None
    keyfile: Path | None = None
    path: str = ""

    @classmethod
    def parse(
        cls,
        url: str,
        *,
        username: str | None = None,
        password: str | None = None,
        cafile: Path | str | None = None,
        certfile: Path | str | None = None,
        keyfile: Path | str | None = None,
    ) -> "Endpoint":
        """Read a URL, or raise InputError.

        The password is the argument, else the URL's, else RSU_PASSWORD if there is a user name.
        """
        place = _split(url)
        if username is not None and place.username not in (None, username):
            raise InputError("the broker's URL and --username name different users")
        username = username or place.username
        if password is None:
            password = place.password
        if password is None and username:
            password = os.environ.get(PASSWORD_VARIABLE) or None
        if password is not None and not username:
            raise InputError("a password needs a user name: give --username")
        _check_login(username, "user name")
        _check_login(password, "password")
        ca, cert, key = (
            None if name is None else Path(name) for name in (cafile, certfile, keyfile)
        )
        if not place.tls and (ca or cert or key):
            raise InputError(
                "certificates need TLS: start the broker's URL with mqtts:// or wss://"
            )
        if key and not cert:
            raise InputError("--keyfile needs --certfile")
        endpoint = cls(
            place.host, place.port, place.tls, username, password, ca, cert, key, place.path
        )
        endpoint.tls_context()
        return endpoint

    @property
    def address(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def __str__(self) -> str:
        return f"{'ws' if self.path else 'mqtt'}{'s' * self.tls}://{self.address}{self.path}"

    def tls_context(self) -> ssl.SSLContext | None:
        """Checks the broker's certificate and name against `cafile`, or else the system's CAs."""
        if not self.tls:
            return None
        for path in (self.cafile, self.certfile, self.keyfile):
            if path is not None and not path.is_file():
                raise InputError(f"there is no file {path}")
        try:
            context = ssl.create_default_context(cafile=self.cafile)
        except OSError as error:
            raise InputError(f"{self.cafile} is no readable PEM certificate: {error}") from None
        if self.certfile is not None:
            try:
                context.load_cert_chain(self.certfile, self.keyfile, password=self._locked_key)
            except OSError as error:
                raise InputError(
                    f"{self.certfile} and {self.keyfile or 'the key in it'} are not a readable PEM "
                    f"certificate and its key: {error}"
                ) from None
        return context

    def _locked_key(self) -> str:
        # OpenSSL would otherwise stop to ask at the terminal, at each reconnection.
        raise InputError(f"the key in {self.keyfile or self.certfile} is encrypted; decrypt it")


def _split(url: str) -> Endpoint:
    try:
        parts = urlsplit(url)
        port, host = parts.port, parts.hostname or ""
        host.encode("idna")
    except ValueError:
        raise InputError(f"{_FORM}, with a valid host and a port from 1 to 65535") from None
    path = (parts.path or "/mqtt") if parts.scheme in ("ws", "wss") else ""
    extra = (
        parts.path not in ("", "/", path)
        or parts.query
        or parts.fragment
        or not _PATH.fullmatch(path)
    )
    if parts.scheme not in _PORTS or not host or not host.isprintable() or port == 0 or extra:
        raise InputError(_FORM)
    username = unquote(parts.username) if parts.username else None
    password = unquote(parts.password) if parts.password else None
    tls = parts.scheme in ("mqtts", "wss")
    return Endpoint(host, port or _PORTS[parts.scheme], tls, username, password, path=path)


def _check_login(text: str | None, what: str) -> None:
    try:
        size = len((text or "").encode())
    except UnicodeEncodeError:
        raise InputError(f"the {what} is not UTF-8 text") from None
    if size > _MAX_LOGIN_BYTES:
        raise InputError(f"the {what} is longer than MQTT's {_MAX_LOGIN_BYTES} bytes")

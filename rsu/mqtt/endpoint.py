"""Where a broker is, and how to log in to it."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from rsu.errors import InputError

PASSWORD_VARIABLE = "RSU_PASSWORD"

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_MAX_LOGIN_BYTES = 65_535
_REFUSED_LOGIN = ("Not authorized", "Bad user name or password")
# No error repeats the URL, since a malformed one may hold a password anywhere.
_FORM = "the broker's URL must look like mqtt://HOST[:PORT] or mqtts://[USER@]HOST[:PORT]"


@dataclass(frozen=True)
class Endpoint:
    """A broker and a login. Neither `str` nor `repr` shows the password."""

    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    cafile: Path | None = None
    certfile: Path | None = None
    keyfile: Path | None = None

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
        scheme, host, port, url_username, url_password = _split(url)
        if username is not None and url_username not in (None, username):
            raise InputError("the broker's URL and --username name different users")
        username = username or url_username
        if password is None:
            password = url_password
        if password is None and username:
            password = os.environ.get(PASSWORD_VARIABLE) or None
        if password is not None and not username:
            raise InputError("a password needs a user name: give --username")
        _check_login(username, "user name")
        _check_login(password, "password")
        ca, cert, key = (
            None if name is None else Path(name) for name in (cafile, certfile, keyfile)
        )
        if scheme == "mqtt" and (ca or cert or key):
            raise InputError("certificates need TLS: start the broker's URL with mqtts://")
        if key and not cert:
            raise InputError("--keyfile needs --certfile")
        endpoint = cls(host, port, scheme == "mqtts", username, password, ca, cert, key)
        endpoint.tls_context()
        return endpoint

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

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


def explain(endpoint: Endpoint, text: str) -> str:
    """Why a connection failed, and what to try, from an OSError's text or a CONNACK's reason."""
    if any(words in text for words in _REFUSED_LOGIN):
        if endpoint.username is None:
            return "it wants a login; give --username, and --password-file or RSU_PASSWORD"
        if endpoint.password is None:
            return "it wants a password; give --password-file or set RSU_PASSWORD"
        return f"it refused the password of {endpoint.username!r}, or has no such account"
    if "Connection refused" in text:
        return "nothing listens there; is the broker running? `rsu broker` starts one"
    if "mismatch" in text:
        return f"its certificate was not made for the name {endpoint.host}"
    if "CERTIFICATE_VERIFY_FAILED" in text:
        why = text.partition("verify failed: ")[2].partition(" (")[0]
        return f"its certificate is not trusted ({why}); give its authority's with --cafile"
    if "timed out" in text:
        return "it did not answer as an MQTT broker in time"
    if any(words in text for words in ("closed the", "reset by", "EOF", "SSL", "not currently")):
        hint = (
            "does it speak TLS there, and does it want a client certificate (--certfile)?"
            if endpoint.tls
            else "if it speaks TLS, use mqtts://"
        )
        return f"it closed the connection; {hint}"
    return text


def _split(url: str) -> tuple[str, str, int, str | None, str | None]:
    try:
        parts = urlsplit(url)
        port, host = parts.port, parts.hostname or ""
        host.encode("idna")
    except ValueError:
        raise InputError(f"{_FORM}, with a valid host and a port from 1 to 65535") from None
    extra = parts.path not in ("", "/") or parts.query or parts.fragment
    if parts.scheme not in _PORTS or not host or not host.isprintable() or port == 0 or extra:
        raise InputError(_FORM)
    username = unquote(parts.username) if parts.username else None
    password = unquote(parts.password) if parts.password else None
    return parts.scheme, host, port or _PORTS[parts.scheme], username, password


def _check_login(text: str | None, what: str) -> None:
    try:
        size = len((text or "").encode())
    except UnicodeEncodeError:
        raise InputError(f"the {what} is not UTF-8 text") from None
    if size > _MAX_LOGIN_BYTES:
        raise InputError(f"the {what} is longer than MQTT's {_MAX_LOGIN_BYTES} bytes")

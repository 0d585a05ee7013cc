"""A folder that holds a secured Mosquitto's set-up: TLS, passwords and ACLs."""

import contextlib
import ipaddress
import os
import re
import secrets
import shutil
import stat
import string
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path

import msgspec

from rsu.brokers import certificates
from rsu.brokers.accounts import ROLES, Account, acl_text, check_account, password_line
from rsu.brokers.certificates import Identity
from rsu.brokers.local import LOOPBACK, Broker, free_port, shipped
from rsu.errors import InputError

_VERSION = 1
_MANIFEST = "setup.json"
_ADDED_BY_NAME = ("vehicle", "bridge", "operator", "signals", "detector", "lamp")
_PUBLIC, _SECRET = 0o644, 0o600
_ACL_HEAD = "# Written anew by `rsu broker`. Rules of your own go in extra.acl.\n"


class _Versioned(msgspec.Struct):
    version: int


class _Manifest(_Versioned):
    host: str
    client_certs: bool
    accounts: dict[str, Account]


class Setup:
    """A folder made by `Setup.create`. Changes are safe beside a running broker and each other."""

    def __init__(self, folder: Path) -> None:
        _check_system()
        self.folder = folder.resolve()
        self.config = self.folder / "mosquitto.conf"
        self._manifest = self._read_manifest()

    @classmethod
    def create(
        cls,
        folder: Path,
        *,
        port: int = 8883,
        bind: str = LOOPBACK,
        hosts: Sequence[str] = (),
        client_certs: bool = False,
    ) -> "Setup":
        """Write a set-up, with an account for unit, observer, fleet, gateway and radio.

        `hosts` are the names by which clients will reach the broker.
        """
        folder = folder.resolve()
        _check_system()
        _check_place(folder, port)
        names = _certified_names(bind, hosts)
        authority = certificates.new_authority()
        server = certificates.for_server(authority, names)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "accounts").mkdir(0o700)
        user = _broker_user(folder)
        config = string.Template(shipped("secure.conf")).substitute(
            folder=folder, port=port, bind=bind, user=user, client_certs=str(client_certs).lower()
        )
        manifest = _Manifest(_VERSION, names[0], client_certs, {})
        for name, text, mode in (
            ("mosquitto.conf", config, _PUBLIC),
            ("ca.crt", authority.certificate, _PUBLIC),
            ("ca.key", authority.key, _SECRET),
            ("server.crt", server.certificate, _PUBLIC),
            ("server.key", server.key, _SECRET),
            ("passwords", "", _SECRET),
            ("acl", "", _SECRET),
            (_MANIFEST, msgspec.json.encode(manifest).decode(), _SECRET),
        ):
            _write(folder / name, text, mode)
        if os.geteuid() == 0:
            for name in ("server.key", "passwords", "acl"):
                shutil.chown(folder / name, user)
        setup = cls(folder)
        setup.add({role: Account(role) for role in ROLES if role not in _ADDED_BY_NAME})
        return setup

    @property
    def accounts(self) -> Mapping[str, Account]:
        return self._manifest.accounts

    @property
    def url(self) -> str:
        host = self._manifest.host
        return f"mqtts://{f'[{host}]' if ':' in host else host}:{self._listener()[0]}"

    def setting(self, name: str) -> str:
        """An option's first value in mosquitto.conf, which the user may have edited."""
        text = self.config.read_text(encoding="utf-8", errors="replace")
        if found := re.search(rf"^\s*{name} +(.*\S)", text, re.MULTILINE):
            return found[1]
        raise InputError(f"{self.config} has no `{name}` line")

    def login(self, name: str) -> dict[str, str]:
        """The flags with which an account connects, by name. None of them is a secret."""
        stem = self.folder / "accounts" / name
        flags = {
            "broker": self.url,
            "cafile": str(self.folder / "ca.crt"),
            "username": name,
            "password-file": f"{stem}.password",
        }
        if self._manifest.client_certs:
            flags |= {"certfile": f"{stem}.crt", "keyfile": f"{stem}.key"}
        return flags

    def add(self, accounts: Mapping[str, Account]) -> None:
        """Give each a random password, and a certificate if the broker wants one. All or none."""
        with self._changing() as passwords:
            # Some file systems ignore case.
            taken = {name.lower() for name in (*self.accounts, *passwords)}
            for name, account in accounts.items():
                check_account(name, account)
                if name.lower() in taken:
                    raise InputError(
                        f"there is an account named {name!r} already; for a new password, "
                        "remove it with `rsu broker remove-account` and add it again"
                    )
                taken.add(name.lower())
            for name, account in accounts.items():
                passwords[name] = password_line(name, self._write_secrets(name))
                self._manifest.accounts[name] = account

    def remove(self, name: str) -> None:
        with self._changing() as passwords:
            if self._manifest.accounts.pop(name, None) is None:
                raise InputError(f"{self.folder} has no account named {name[:80]!r}")
            passwords.pop(name, None)
        for suffix in ("password", "crt", "key"):
            (self.folder / "accounts" / f"{name}.{suffix}").unlink(missing_ok=True)

    def broker(self, on_log: Callable[[str], object] | None = None) -> Broker:
        """Mosquitto on this set-up, ready to be started."""
        if Path(self.folder, self.setting("acl_file")).resolve() != self.folder / "acl":
            raise InputError(
                f"{self.config} names the files of another folder; if it was moved or copied, "
                "change the paths in it"
            )
        port, bind = self._listener()
        free_port(port, bind, remedy=f"change the `listener` line in {self.config}")
        with self._changing():
            pass  # This takes in extra.acl.
        return Broker("mosquitto", self.config, port=port, url=self.url, on_log=on_log)

    def revision(self) -> tuple[int, int]:
        """Differs after each change of accounts, when the broker should reload."""
        status = (self.folder / "passwords").stat()
        return status.st_ino, status.st_mtime_ns

    def _listener(self) -> tuple[int, str]:
        port, *bind = self.setting("listener").split()
        if not port.isdecimal():
            raise InputError(f"the `listener` line of {self.config} must start with a port")
        return int(port), bind[0] if bind else ""

    def _write_secrets(self, name: str) -> str:
        folder = self.folder / "accounts"
        if self._manifest.client_certs:
            authority = Identity(self._read("ca.crt"), self._read("ca.key"))
            client = certificates.for_client(authority, name)
            _write(folder / f"{name}.crt", client.certificate, _PUBLIC)
            _write(folder / f"{name}.key", client.key, _SECRET)
        password = secrets.token_hex(20)
        _write(folder / f"{name}.password", f"{password}\n", _SECRET)
        return password

    @contextlib.contextmanager
    def _changing(self) -> Iterator[dict[str, str]]:
        """Yields the password file's lines by name, and then writes them, the ACL and accounts."""
        import fcntl

        lock = os.open(self.folder / "accounts", os.O_RDONLY)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            self._manifest = self._read_manifest()
            extra = self._read("extra.acl") if (self.folder / "extra.acl").exists() else ""
            lines = self._read("passwords").splitlines()
            passwords = {line.partition(":")[0]: line for line in lines}
            yield passwords
            manifest = msgspec.json.format(msgspec.json.encode(self._manifest)).decode()
            # Passwords come last, so that no new account can log in before its rules stand.
            _write(self.folder / _MANIFEST, f"{manifest}\n", _SECRET)
            _write(self.folder / "acl", f"{_ACL_HEAD}{extra}\n{acl_text(self.accounts)}", _SECRET)
            _write(self.folder / "passwords", "\n".join([*passwords.values(), ""]), _SECRET)
        finally:
            os.close(lock)

    def _read(self, name: str) -> str:
        try:
            return (self.folder / name).read_text(encoding="utf-8")
        except UnicodeDecodeError:
            raise InputError(f"{self.folder / name} is not UTF-8 text") from None

    def _read_manifest(self) -> _Manifest:
        path = self.folder / _MANIFEST
        if not path.is_file():
            raise InputError(f"{self.folder} holds no broker set-up; `rsu broker init` makes one")
        content = path.read_bytes()
        try:
            version = msgspec.json.decode(content, type=_Versioned).version
            if version != _VERSION:
                raise InputError(f"{path} has version {version}; this release reads {_VERSION}")
            manifest = msgspec.json.decode(content, type=_Manifest)
        except (msgspec.DecodeError, RecursionError, UnicodeDecodeError) as error:
            raise InputError(f"{path} is damaged: {error}") from None
        for name, account in manifest.accounts.items():
            check_account(name, account)
        return manifest


def _check_system() -> None:
    if find_spec("fcntl") is None:
        raise InputError("a secured set-up needs Unix's file modes and locks, which Windows lacks")


def _check_place(folder: Path, port: int) -> None:
    if not 1 <= port <= 65_535:
        raise InputError(f"a port is a number from 1 to 65535, not {port}")
    if not str(folder).isprintable():
        raise InputError(f"Mosquitto's configuration cannot name the folder {str(folder)!r}")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is not an empty folder, and keys are never overwritten")


def _certified_names(bind: str, hosts: Sequence[str]) -> list[str]:
    try:
        address = ipaddress.ip_address(bind)
    except ValueError:
        address = None
    if address is None or "%" in bind:
        raise InputError(f"--bind takes an IP address, such as 0.0.0.0, not {bind[:80]!r}")
    if address.is_unspecified and not hosts:
        raise InputError("give --host: the name or address by which vehicles will reach the broker")
    own = [] if address.is_unspecified or bind == LOOPBACK else [bind]
    return list(dict.fromkeys([*hosts, *own, "localhost", LOOPBACK]))


def _broker_user(folder: Path) -> str:
    """Root's broker becomes `mosquitto`, if that user exists and can reach the folder."""
    import pwd

    reachable = all(part.stat().st_mode & stat.S_IXOTH for part in (folder, *folder.parents))
    try:
        if os.geteuid() == 0 and reachable:
            with contextlib.suppress(KeyError):
                return pwd.getpwnam("mosquitto").pw_name
        return pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:  # A container's user may have no name, and the line matters only to root.
        return "mosquitto"


def _write(path: Path, text: str, mode: int) -> None:
    """Replace a file in one step, keeping its owner."""
    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=".")
    try:
        with os.fdopen(descriptor, "w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fchmod(descriptor, mode)
            if os.geteuid() == 0:
                owner = (path if path.exists() else path.parent).stat()
                os.fchown(descriptor, owner.st_uid, owner.st_gid)
            os.fsync(descriptor)
        Path(draft).replace(path)
    finally:
        Path(draft).unlink(missing_ok=True)

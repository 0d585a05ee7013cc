"""The unit's records on disk: one SQLite table, a row for each, in a folder that one unit locks.

Each row carries a checksum. The row with the empty key is the header, written with every commit.
The count of commits is also noted in the lock file, since SQLite drops a damaged tail of its
write-ahead log without a word.
"""

import contextlib
import hashlib
import os
import re
import secrets
import sqlite3
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from rsu.errors import InputError, RunError
from rsu.mqtt.endpoint import Endpoint
from rsu.service.clock import Reading
from rsu.unit.kept import Changes, Kept, read_kept

STORE_VERSION = 2

_APPLICATION_ID = int.from_bytes(b"rsu ")
_MAX_WAL_BYTES = 8 * 2**20
# One statement for a whole batch: each step of one gives up the GIL, and must wait to get it back.
_PUT = "INSERT OR REPLACE INTO records SELECT key, value FROM json_each(?)"
_DELETE = "DELETE FROM records WHERE key IN (SELECT value FROM json_each(?))"
_PUT_STEPS = "INSERT INTO steps VALUES (?, ?, ?)"
_encode = msgspec.json.Encoder().encode
_T = TypeVar("_T")


class _Header(msgspec.Struct):
    name: str
    commits: int
    reading: Reading


def default_folder(endpoint: Endpoint, intersections: Iterable[str]) -> Path:
    """A folder of the user's that belongs to this broker and this set of intersections."""
    names = sorted(set(intersections))
    digest = hashlib.blake2b(_encode([endpoint.host, endpoint.port, names]), digest_size=6)
    label = re.sub(r"[^A-Za-z0-9_.-]", "_", f"{endpoint.host[:40]}-{endpoint.port}-{names[0][:40]}")
    home = Path(os.environ.get("XDG_STATE_HOME", ""))
    if not home.is_absolute():
        home = Path.home() / ".local" / "state"
    return home / "rsu" / f"{label}-{digest.hexdigest()}"


class Store:
    """Opening locks the folder and reads it all. One thread at a time may `write`.

    `records` and `reading` are as the last unit left them. `identity` is the same at each opening
    of this folder, and differs for a copy of it on the same machine.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.records: list[Kept] = []
        self.reading: Reading | None = None
        self.settled = 0
        self._path = folder / "state.sqlite3"
        self.name, self._commits = secrets.token_hex(8), 0
        with contextlib.ExitStack() as stack, self._explained():
            if folder.exists() and not folder.is_dir():
                raise InputError(f"the state needs a folder, and {folder} is a file")
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            self._lock = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o600)
            stack.callback(os.close, self._lock)
            if not _try_lock(self._lock):
                raise RunError(f"another unit is running on the state in {folder}")
            self._db = sqlite3.connect(self._path, check_same_thread=False)
            stack.callback(self._db.close)
            self._prepare()
            self._load()
            self._inode = self._path.stat().st_ino
            self.close = stack.pop_all().close
        lock = os.fstat(self._lock)
        self.identity = f"{self.name}/{lock.st_dev}/{lock.st_ino}"

    def write(
        self,
        changes: Changes,
        reading: Reading,
        *,
        wipe: bool = False,
        steps: bytes = b"",
    ) -> None:
        """Commit, or raise RunError. With `wipe`, all that was stored before goes, but for
        the `steps` that `keep_steps` asks for."""
        rows = {"": _seal("", _Header(self.name, self._commits + 1, reading))}
        gone = []
        for (intersection, vehicle), record in changes.items():
            key = f"{intersection}/{vehicle}"
            if record is None:
                gone.append(key)
            else:
                rows[key] = _seal(key, record)
        with self._explained():
            with self._db:
                if wipe:
                    self._db.execute("DELETE FROM records")
                if gone:
                    self._db.execute(_DELETE, (_encode(gone).decode(),))
                self._db.execute(_PUT, (_encode(rows).decode(),))
                if steps:
                    self._db.execute(_PUT_STEPS, (self._commits + 1, zlib.crc32(steps), steps))
                    self._db.execute("DELETE FROM steps WHERE number <= ?", (self.settled,))
            self._commits += 1
            os.lseek(self._lock, 0, os.SEEK_SET)
            os.write(self._lock, b"%020d\n" % self._commits)
            if not self._path.exists() or self._path.stat().st_ino != self._inode:
                raise RunError(
                    f"{self._path} was removed or replaced while in use, so nothing is granted"
                )

    def keep_steps(self) -> None:
        """Make room for the unit's steps, which stay until they are `settled`."""
        with self._explained(), self._db:
            self._db.execute(
                "CREATE TABLE IF NOT EXISTS steps (number INTEGER PRIMARY KEY, sum INT, steps BLOB)"
            )

    def steps_after(self, number: int, most: int) -> list[tuple[int, bytes]]:
        """Those of the next commits, each with its commit's number. Not while another writes."""
        query = "SELECT number, sum, steps FROM steps WHERE number > ? ORDER BY number LIMIT ?"
        with self._explained():
            rows = self._db.execute(query, (number, most)).fetchall()
        if any(
            not isinstance(steps, bytes) or zlib.crc32(steps) != sum_ for _, sum_, steps in rows
        ):
            raise self._damaged("some steps do not match their checksum")
        return [(number, steps) for number, _, steps in rows]

    def _prepare(self) -> None:
        def ask(question: str) -> object:
            return self._db.execute(question).fetchone()[0]

        # The log's index then lives in memory, not in a mapped file that a full disk can fault.
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        fresh = not ask("SELECT count(*) FROM sqlite_master")
        if not fresh:
            if ask("PRAGMA application_id") != _APPLICATION_ID:
                raise InputError(f"{self._path} is another program's database")
            if (version := ask("PRAGMA user_version")) not in (1, STORE_VERSION):
                raise InputError(
                    f"the state in {self.folder} has version {version}; "
                    f"this release reads up to {STORE_VERSION}"
                )
            if (verdict := ask("PRAGMA integrity_check(1)")) != "ok":
                raise self._damaged(" ".join(str(verdict).split()))
        self._db.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"
            f"PRAGMA journal_size_limit = {_MAX_WAL_BYTES};"
        )
        if fresh:
            self._db.executescript(
                f"BEGIN; PRAGMA application_id = {_APPLICATION_ID};"
                f"PRAGMA user_version = {STORE_VERSION};"
                "CREATE TABLE records (key TEXT PRIMARY KEY, record TEXT NOT NULL) WITHOUT ROWID;"
                "COMMIT;"
            )

    def _load(self) -> None:
        query = "SELECT CAST(key AS BLOB), CAST(record AS BLOB) FROM records"
        moved: dict[str, tuple[str, str]] = {}
        for key, row in self._db.execute(query):
            if key == b"":
                header = self._unseal(key, row, lambda fields: msgspec.convert(fields, _Header))
                self.name, self._commits = header.name, header.commits
                self.reading = header.reading
            else:
                self.records.append(kept := self._unseal(key, row, read_kept))
                if key.decode() != (new := f"{kept.intersection}/{kept.key}"):
                    moved[key.decode()] = (new, _seal(new, kept))
        if self.records and self.reading is None:
            raise self._damaged("its header is missing")
        noted = os.read(self._lock, 20)
        if noted.isdigit() and int(noted) > self._commits:
            raise self._damaged(f"it holds {self._commits} of the {int(noted)} commits made")
        if self._db.execute("PRAGMA user_version").fetchone()[0] != STORE_VERSION:
            with self._db:
                self._db.execute(_DELETE, (_encode(list(moved)).decode(),))
                self._db.execute(_PUT, (_encode(dict(moved.values())).decode(),))
                self._db.execute(f"PRAGMA user_version = {STORE_VERSION}")

    def _unseal(self, key: bytes | None, row: bytes | None, read: Callable[[Any], _T]) -> _T:
        if key is None or row is None or row[:8] != b"%08x" % zlib.crc32(key + row[9:]):
            raise self._damaged("a record does not match its checksum")
        try:
            return read(msgspec.json.decode(row[9:], type=dict))
        except msgspec.DecodeError as error:
            raise self._damaged(f"a record is unreadable: {error}") from None

    def _damaged(self, cause: str) -> RunError:
        return RunError(
            f"the state in {self.folder} is damaged ({cause}), so nothing is granted. "
            "Once the slots granted from it have passed, remove that folder and start again"
        )

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except UnicodeDecodeError:
            raise self._damaged("its schema is not text") from None
        except (sqlite3.Error, OSError) as error:
            code = getattr(error, "sqlite_errorname", "")
            if code.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")):
                raise self._damaged(str(error)) from None
            hint = "; is the disk full?" if code.startswith("SQLITE_IOERR") else ""
            wrong_path = PermissionError | NotADirectoryError | FileNotFoundError
            raise (InputError if isinstance(error, wrong_path) else RunError)(
                f"cannot write the state in {self.folder}, so nothing is granted: {error}{hint}"
            ) from None


def _seal(key: str, value: msgspec.Struct) -> str:
    text = _encode(value)
    return f"{zlib.crc32(key.encode() + text):08x} {text.decode()}"


def _try_lock(descriptor: int) -> bool:
    """The system frees this lock when its process ends, however that comes about."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True

"""How far settlement has come, on disk beside the unit's state, with the bills yet to be sent.

It is a file of its own, so that no grant waits for a write to it.
"""

import contextlib
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import msgspec
from msgspec import Struct

from rsu.errors import InputError, RunError
from rsu.protocol import Message
from rsu.settings import Settings

VERSION = 1
_TABLES = f"""BEGIN; PRAGMA user_version = {VERSION};
CREATE TABLE saved (name TEXT PRIMARY KEY, sum INT, data BLOB);
CREATE TABLE bills (number INTEGER PRIMARY KEY, topic TEXT, sum INT, payload BLOB); COMMIT;"""


class Mark(Struct):
    """The steps up to commit `number` of the state `store` are settled, under these settings."""

    store: str
    number: int
    settings: Settings


class BillStore:
    """With no `folder`, it is in memory. One thread at a time may use it."""

    def __init__(self, folder: Path | None) -> None:
        self._path = ":memory:" if folder is None else folder / "bills.sqlite3"
        with contextlib.ExitStack() as stack, self._explained():
            self._db = sqlite3.connect(self._path, check_same_thread=False)
            stack.callback(self._db.close)
            self._db.executescript("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;")
            if not self._db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                self._db.executescript(_TABLES)
            if (version := self._db.execute("PRAGMA user_version").fetchone()[0]) != VERSION:
                raise InputError(
                    f"{self._path} has version {version}; this release reads {VERSION}"
                )
            self.close = stack.pop_all().close

    def read(self) -> tuple[Mark | None, dict[str, bytes]]:
        """The mark, and each intersection's saved ledger."""
        with self._explained():
            saved = dict(_checked(self._db.execute("SELECT name, sum, data FROM saved")))
            mark = saved.pop("", None)
            return None if mark is None else msgspec.json.decode(mark, type=Mark), saved

    def write(self, mark: Mark, saved: Mapping[str, bytes | None], bills: list[Message]) -> None:
        """All of it or none."""
        with self._explained(), self._db as db:
            for name, data in {**saved, "": msgspec.json.encode(mark)}.items():
                db.execute("DELETE FROM saved WHERE name = ?", (name,))
                if data is not None:
                    db.execute("INSERT INTO saved VALUES (?, ?, ?)", (name, _sum(name, data), data))
            rows = [(bill.topic, _sum(*bill[:2]), bill.payload) for bill in bills]
            db.executemany("INSERT INTO bills VALUES (NULL, ?, ?, ?)", rows)

    def unsent(self, most: int) -> list[Message]:
        query = "SELECT topic, sum, payload FROM bills ORDER BY number LIMIT ?"
        with self._explained():
            return [Message(*row) for row in _checked(self._db.execute(query, (most,)))]

    def forget(self, count: int) -> None:
        """The broker has the first so many of them."""
        first = "SELECT number FROM bills ORDER BY number LIMIT ?"
        with self._explained(), self._db as db:
            db.execute(f"DELETE FROM bills WHERE number IN ({first})", (count,))

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, msgspec.DecodeError, UnicodeDecodeError) as error:
            raise RunError(
                f"cannot keep bills in {self._path}: {error}. Without --settle the unit does not "
                "need that file; removing it gives up the bills that are yet to be sent"
            ) from None


def _sum(name: str, data: bytes) -> int:
    return zlib.crc32(name.encode() + data)


def _checked(rows: Iterable[tuple[str, int, bytes]]) -> Iterator[tuple[str, bytes]]:
    for name, sum_, data in rows:
        if not isinstance(name, str) or not isinstance(data, bytes) or _sum(name, data) != sum_:
            raise sqlite3.DatabaseError("a row does not match its checksum")
        yield name, data

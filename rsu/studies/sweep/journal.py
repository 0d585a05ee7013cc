"""The finished runs of a sweep, a line each, so that it can go on where it stopped."""

import os
from pathlib import Path
from typing import TypeVar

import msgspec
from msgspec import Struct

from rsu.errors import InputError
from rsu.studies.sweep.runs import Run

FORMAT = "rsu-sweep"
VERSION = 1
MAX_BYTES = 1 << 28

_T = TypeVar("_T")


class _Header(Struct):
    format: str
    version: int


class _Entry(Struct):
    key: str
    run: Run


class Journal:
    """`runs` holds all that the file does, by the key of the cell. The file only ever grows."""

    def __init__(self, path: Path) -> None:
        self.runs: dict[str, Run] = {}
        self._path = path
        if not path.exists() or not path.stat().st_size:
            self._append(msgspec.json.encode(_Header(FORMAT, VERSION)))
            return
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is over {MAX_BYTES >> 20} MB: use another --out")
        first, *lines = path.read_bytes().split(b"\n")
        if (header := _decoded(first, _Header)) is None or header.format != FORMAT:
            raise InputError(f"{path} is not the journal of a sweep: use another --out")
        if header.version != VERSION:
            raise InputError(f"{path} has version {header.version}; this release reads {VERSION}")
        # The run of a line that was torn by a crash is simply done again.
        self.runs = {entry.key: entry.run for line in lines if (entry := _decoded(line, _Entry))}
        if not lines or lines[-1]:
            self._append(b"")

    def add(self, key: str, run: Run) -> None:
        self._append(msgspec.json.encode(_Entry(key, run)))
        self.runs[key] = run

    def _append(self, line: bytes) -> None:
        with self._path.open("ab") as file:
            file.write(line + b"\n")
            file.flush()
            os.fsync(file.fileno())


def _decoded(line: bytes, kind: type[_T]) -> _T | None:
    try:
        return msgspec.json.decode(line, type=kind)
    except (ValueError, RecursionError):
        return None

"""Small TOML files, read into typed values."""

import tomllib
from pathlib import Path
from typing import TypeVar

import msgspec

from rsu.errors import InputError
from rsu.files.text import read_text

_T = TypeVar("_T")


def read_toml(path: Path, kind: type[_T]) -> _T:
    """The file as a value of `kind`, which is any type that msgspec knows."""
    try:
        return msgspec.convert(tomllib.loads(read_text(path, 1 << 22)), kind)
    except (tomllib.TOMLDecodeError, msgspec.ValidationError) as error:
        raise InputError(f"{path}: {error}") from None

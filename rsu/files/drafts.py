"""Writing a file so that nothing is lost: an older one stays until the new one is whole."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rsu.errors import InputError


def check_output(
    path: Path, *, overwrite: bool = True, remedy: str = ", or add --overwrite"
) -> None:
    """Refuse, before any work is done, a file that cannot be written or must not be replaced."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file's name")
    if not overwrite and os.path.lexists(path):
        raise InputError(f"{path} exists, and is not overwritten: choose another name{remedy}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")


def refuse_same_file(**paths: Path | None) -> None:
    """Refuse two flags that name one file, since writing one would destroy the other.

    A name in capitals is that of an argument.
    """
    flags: dict[str, str] = {}
    for name, path in paths.items():
        flag = name if name.isupper() else f"--{name.replace('_', '-')}"
        if path is not None and (first := flags.setdefault(os.path.realpath(path), flag)) != flag:
            raise InputError(f"{first} and {flag} name the same file, {path}")


def unused(*paths: Path) -> list[Path]:
    """These names, with the first number in them that no file has yet."""
    suffixes = (f"-{number}" * (number > 1) for number in itertools.count(1))
    names = ([path.with_stem(path.stem + suffix) for path in paths] for suffix in suffixes)
    return next(each for each in names if not any(map(os.path.lexists, each)))


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields where to write. That takes the place of `path` if the block ends well.

    A link is followed, and a device or pipe is written to directly.
    """
    check_output(path)
    if path.exists() and not path.is_file():
        yield path
        return
    path = path.resolve()
    draft = path.with_name(f"{path.name}.{os.getpid()}.part")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

"""Users' own policies and strategies.

Loading one runs its code, so a reference must come from the user's command line or config:
never from a log, a demand file or a message.
"""

import importlib
import importlib.util
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Protocol, TypeVar

from rsu.errors import InputError
from rsu.scheduling import POLICIES, Policy


class _Named(Protocol):
    @property
    def name(self) -> str: ...


_T = TypeVar("_T", bound=_Named)


def load_object(reference: str) -> object:
    """The object that `FILE.py:NAME` or `MODULE:NAME` refers to."""
    source, _, name = reference.rpartition(":")
    try:
        if source.endswith(".py"):
            spec = importlib.util.spec_from_file_location(
                f"_rsu_plugin_{Path(source).stem}", source
            )
            assert spec is not None and spec.loader is not None
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        else:
            module = importlib.import_module(source)
        return getattr(module, name)
    except Exception as error:
        raise InputError(f"cannot load {reference!r}: {type(error).__name__}: {error}") from None


def load_named(reference: str, kind: type[_T], built_in: Mapping[str, _T]) -> _T:
    """A built-in by its name, or the user's own `kind` as `FILE.py:NAME` or `MODULE:NAME`."""
    if reference in built_in:
        return built_in[reference]
    if ":" not in reference:
        raise InputError(
            f"unknown {kind.__name__.lower()} {reference!r}: use {', '.join(built_in)}, "
            "or your own as FILE.py:NAME or MODULE:NAME"
        )
    found = load_object(reference)
    if not isinstance(found, kind):
        raise InputError(f"{reference!r} is a {type(found).__name__}, not a {kind.__name__}")
    if built_in.get(found.name, found) is not found:
        raise InputError(f"{reference!r} needs a name of its own: {found.name!r} is built in")
    return found


def load_policy(reference: str) -> Policy:
    return load_named(reference, Policy, POLICIES)

"""Config files: a unit's settings in TOML."""

from pathlib import Path
from typing import Any

import msgspec

from rsu.errors import InputError
from rsu.files.layouts import built_in_name, is_there, no_such_layout
from rsu.files.toml import Document
from rsu.files.wording import choices, same_name, shown
from rsu.scheduling import POLICIES
from rsu.settings import Settings, check_globs, check_range

CONFIG_VERSION = 1

_Config = msgspec.defstruct(
    "_Config",
    [
        ("version", int, CONFIG_VERSION),
        *(
            (field.name, str if field.name == "layout" else field.type, None)
            for field in msgspec.structs.fields(Settings)
        ),
    ],
)


def read_config(path: Path) -> dict[str, Any]:
    """The settings that the file gives, under their names in `Settings`.

    `policy` and `layout` stay references, and no code is loaded. A relative path in one of them
    starts at the config file's folder.
    """
    document = Document(path)
    given: dict[str, Any] = document.tidy(_Config)
    given.pop("version", None)
    for name, value in given.items():
        if name == "policy":
            given[name] = _policy(value.strip(), document)
        elif name == "layout":
            given[name] = _layout(value.strip(), document)
        else:
            # How settings fit one another is judged later, since a flag may still change either.
            try:
                if name == "emergency":
                    given[name] = tuple(value)
                    check_globs(value)
                else:
                    check_range(name, value)
            except InputError as error:
                raise document.fault((name,), str(error)) from None
    return given


def _policy(reference: str, document: Document) -> str:
    if name := same_name(reference, POLICIES):
        return name
    source, colon, name = reference.rpartition(":")
    if not colon:
        cause = f"unknown policy {shown(reference)}. {choices(reference, POLICIES)}"
        raise document.fault(("policy",), f"{cause}, or your own as FILE.py:NAME or MODULE:NAME")
    return f"{_beside(document.path, source)}:{name}" if source.endswith(".py") else reference


def _layout(reference: str, document: Document) -> str:
    if name := built_in_name(reference, document.path.parent):
        return name
    path = _beside(document.path, reference)
    if not is_there(path):
        cause = f"{no_such_layout(reference)}. Paths start at the config file's folder"
        raise document.fault(("layout",), cause)
    return str(path)


def _beside(config: Path, reference: str) -> Path:
    path = Path(reference).expanduser() if reference.startswith("~/") else Path(reference)
    return config.absolute().parent / path

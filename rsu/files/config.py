"""Config files: a unit's settings in TOML."""

from pathlib import Path
from typing import Any

from rsu.files.toml import read_toml


def read_config(path: Path) -> dict[str, Any]:
    """The settings that the file gives, under their names in `Settings`."""
    fields = read_toml(path, dict[str, Any])
    return {name.replace("-", "_"): value for name, value in fields.items() if name != "version"}

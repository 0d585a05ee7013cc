"""Layout files: the TOML form of `Layout`."""

from pathlib import Path

import msgspec
import tomli_w

from rsu.files.toml import read_toml
from rsu.layout import BUILT_IN_LAYOUTS, Layout


def load_layout(reference: str) -> Layout:
    """A built-in layout by name, or the one in a TOML file."""
    return BUILT_IN_LAYOUTS.get(reference) or read_toml(Path(reference), Layout)


def save_layout(layout: Layout, path: Path) -> None:
    fields = {"version": layout.version} | msgspec.to_builtins(layout)
    path.write_text(tomli_w.dumps(fields), encoding="utf-8")

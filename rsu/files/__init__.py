"""The files that people write by hand or save from a spreadsheet."""

from rsu.files.config import read_config
from rsu.files.layouts import load_layout, save_layout
from rsu.files.text import decode_stream, read_text
from rsu.files.toml import read_toml

__all__ = [
    "decode_stream",
    "load_layout",
    "read_config",
    "read_text",
    "read_toml",
    "save_layout",
]

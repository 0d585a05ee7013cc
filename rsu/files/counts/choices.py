"""What the user has said about a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from rsu.files.timestamps import Order
from rsu.layout import Layout


@dataclass(frozen=True)
class Choices:
    """Each is a flag of `rsu demand`. An empty heading in `columns` says that there is none."""

    sheet: str | None = None
    site: str | None = None
    since: str | None = None
    until: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    movements: Mapping[str, str] = field(default_factory=dict)
    lengths_m: Mapping[str, float] = field(default_factory=dict)
    leave_out: Sequence[str] = ()
    date_order: Order | None = None
    interval_ms: int | None = None
    detectors: Path | None = None
    functions: Sequence[str] = ()
    layout: Layout | None = None
    seed: int | None = None

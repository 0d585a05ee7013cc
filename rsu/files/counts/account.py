"""What a conversion read, what it assumed, and what it left out."""

from typing import Literal

from msgspec import Struct

Kind = Literal["counts", "events", "vehicles"]


class MovementCount(Struct):
    """`labels` are the file's names for it."""

    count: int = 0
    labels: list[str] = []


class ClassCount(Struct):
    """With no length, its vehicles have that of the layout."""

    count: int = 0
    length_m: float | None = None


class Account(Struct):
    """`layout` is what `--layout` takes for the layout, unless only a file can hold that."""

    kind: Kind = "counts"
    sheet: str | None = None
    site: str | None = None
    begins: str = ""
    ends: str = ""
    interval_minutes: float | None = None
    vehicles: int = 0
    pedestrians: int = 0
    movements: dict[str, MovementCount] = {}
    classes: dict[str, ClassCount] = {}
    layout: str | None = None
    assumed: list[str] = []
    left_out: list[str] = []

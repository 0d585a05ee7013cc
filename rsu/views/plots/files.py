"""What all plots share: their colours, and how they are saved."""

from itertools import cycle
from pathlib import Path

from matplotlib.figure import Figure

from rsu.errors import InputError
from rsu.files.drafts import check_output, replacing

FORMATS = ("png", "svg", "pdf")

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_BUILT_IN = {
    "fcfs": "#e69f00",
    "mechanism": "#0072b2",
    "serial": "#cc79a7",
    "vcg": "#009e73",
    "rolling": "#d55e00",
}
_OTHERS = ("#56b4e9", "#000000", "#999999")


def colours_of(policies: list[str]) -> dict[str, str]:
    others = cycle(_OTHERS)
    return {name: _BUILT_IN.get(name) or next(others) for name in policies}


def literal(text: str) -> str:
    """A user's name as a label: Matplotlib reads $…$ as a formula, and hides a leading _."""
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def check_path(path: Path) -> None:
    """Refuse, before the work is done, a path that a plot cannot be saved to."""
    if path.suffix.lower()[1:] not in FORMATS:
        raise InputError(f"a plot's name must end in .png, .svg or .pdf, and {path} does not")
    check_output(path)


def save(figure: Figure, path: Path) -> None:
    check_path(path)
    with replacing(path) as draft:
        figure.savefig(draft, format=path.suffix.lower()[1:], dpi=100)

"""SUMO's programs, and what they say when they fail."""

import contextlib
import subprocess
from importlib.util import find_spec
from pathlib import Path

from rsu.errors import InputError, RunError

INSTALL = "install the extra `sumo`: in the project's folder, run pip install '.[sumo]'"


def need_sumo() -> None:
    """Raise an error that says what to install, unless SUMO can run here."""
    if not all(find_spec(name) for name in ("sumo", "libsumo", "sumolib", "traci")):
        raise InputError(f"SUMO is not installed; {INSTALL}")
    try:
        # It prints a warning if pyarrow's version is not that of its own, private copy of Arrow.
        with contextlib.redirect_stdout(None):
            import libsumo  # noqa: F401
    except ImportError as error:
        raise RunError(
            f"SUMO does not load: {error}. On Debian or Ubuntu it needs: "
            "apt-get install libgl1 libx11-6 libxext6 libxrender1 libatomic1"
        ) from None


def program(name: str) -> str:
    import sumo

    return str(Path(sumo.SUMO_HOME) / "bin" / name)


def run_tool(name: str, *arguments: object) -> None:
    """Run one of SUMO's programs. Its complaints are about its input, so they raise InputError."""
    command = [program(name), *map(str, arguments), "--xml-validation", "never"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        raise InputError(f"{name} failed: {errors_in(done.stderr) or f'status {done.returncode}'}")


def errors_in(log: str) -> str:
    """The first error of a log, with the lines that say where it is."""
    _, _, rest = log.partition("Error: ")
    lines = rest.split("\nQuitting")[0].split("\n")[:3]
    return " ".join(line.strip() for line in lines).strip()[:600]

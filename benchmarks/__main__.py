"""Run every benchmark, or those named, each in a process of its own."""

import argparse
import os
import pkgutil
import platform
import subprocess
import sys
import time
from pathlib import Path


def main() -> None:
    here = Path(__file__).parent
    known = [m.name for m in pkgutil.iter_modules([str(here)]) if not m.ispkg and m.name[0] != "_"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    parser.add_argument("--quick", action="store_true", help="small runs, to see that they work")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in known]:
        parser.error(f"there is no benchmark {unknown[0]!r}; these are: {', '.join(known)}")
    print(f"Python {platform.python_version()} on {platform.system()}, {os.cpu_count()} cores")
    failed = []
    for name in arguments.names or known:
        print(f"\n== {name}", flush=True)
        began = time.monotonic()
        command = [sys.executable, "-m", f"benchmarks.{name}", *["--quick"] * arguments.quick]
        if subprocess.run(command, cwd=here.parent, check=False).returncode:
            failed.append(name)
        print(f"({time.monotonic() - began:.0f} s)", flush=True)
    if failed:
        sys.exit(f"\nMissed a target, or broke: {', '.join(failed)}")


if __name__ == "__main__":
    main()

"""A benchmark's flags, and its figures beside their targets."""

import argparse
import sys


class Figures:
    """Leaving the block ends the process, with status 1 if a target was missed.

    A quick run is too short to judge a timing, so there only the others can fail it.
    """

    def __init__(self, description: str | None) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="a small run")
        self.quick: bool = parser.parse_args().quick
        self._missed = False

    def __enter__(self) -> "Figures":
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is None:
            sys.exit(int(self._missed))

    def show(self, label: str, value: str) -> None:
        print(f"{label:<52}{value}", flush=True)

    def judge(self, label: str, value: str, target: str, met: bool, *, timed: bool = False) -> None:
        self.show(label, f"{value:<12}target {target}: {'met' if met else 'MISSED'}")
        self._missed |= not met and not (timed and self.quick)

    def expect_none(self, label: str, count: int) -> None:
        self.judge(label, f"{count:,}", "0", count == 0)

"""Break the unit, the table, `fault_in` and the checker in small ways, and see if tests notice.

A mutant changes a comparison, a sign, `min` or `max`, a condition, a statement or a transition, but
no constant. The limits are times, so the counts vary a little.

Each mutant runs in a fork of this process, against the tests that reach its line, quickest first.
One that outlasts TESTS_S of them meets hostile traffic. If that shows a change to a safety result,
or an exception, it gets more tests, and is a miss if it survives those too.

RSU_MUTANTS names a file of lines like those that this writes for survivors, to run only those.
"""

import gc
import inspect
import os
import re
import resource
import signal
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pytest

from benchmarks.support.differential import SEEDS, Case
from benchmarks.support.figures import Figures
from benchmarks.support.mutants import ROOT, Mutant, mutants_of, mutants_of_transitions

TESTS = [
    "tests/safety",
    *(f"tests/core/test_{name}.py" for name in ("crashes", "edges", "occupancy", "plans")),
    *(f"tests/core/test_{name}.py" for name in ("rolling", "safety_rules", "table", "unit")),
]
SLOW = "hindsight or overload or memory or coin_is_fair or weighted_plans or both_lose"
# Processor time for a mutant's first tests, its traffic, and its further tests.
TESTS_S, TRAFFIC_S, MORE_S = 0.25, 0.1, 1.0
KINDS = {
    "same": "survive, and change nothing in the traffic",
    "answers": "survive, and change only other answers or counts",
    "unreached": "survive, on a line that the traffic does not reach",
    "raises": "survive, and raise in the traffic",
    "safety": "survive, and change a safety result or an alarm",
}


class Run(NamedTuple):
    """A test, or a case of traffic, with its time when traced, and the lines that it reaches."""

    call: Callable[[], str | None]
    seconds: float
    lines: dict[str, set[int]]

    def reaches(self, mutant: Mutant) -> bool:
        return not mutant.lines or not self.lines[mutant.path].isdisjoint(mutant.lines)


def _mutants_in(room: str) -> Iterator[Mutant]:
    for path in sorted(ROOT.glob(f"rsu/{room}/*.py")):
        if path.stem not in ("__init__", "road"):
            yield from mutants_of(path.relative_to(ROOT).as_posix())


def _mutants() -> Iterator[Mutant]:
    yield from mutants_of("rsu/scheduling/table.py")
    yield from mutants_of("rsu/scheduling/rounds.py", "fault_in")
    yield from mutants_of_transitions()
    yield from _mutants_in("unit")
    yield from _mutants_in("safety")


def _tests() -> list[Callable[[], None]]:
    """Those that need no fixture, as plain calls."""
    calls = []

    class Collector:
        def pytest_collection_finish(self, session: pytest.Session) -> None:
            for item in session.items:
                given = item.callspec.params if hasattr(item, "callspec") else {}
                if inspect.signature(item.obj).parameters.keys() == given.keys():
                    calls.append(partial(item.obj, **given))

    flags = ["--collect-only", "-p", "no:terminal", "-o", "addopts=--import-mode=importlib"]
    flags += ["-k", f"not ({SLOW})"]
    if pytest.main([*flags, *(str(ROOT / path) for path in TESTS)], [Collector()]):
        sys.exit("The tests could not be collected.")
    return calls


def _measured(call: Callable, paths: set[str]) -> Run:
    lines: dict[str, set[int]] = defaultdict(set)

    def tracer(add: Callable[[int], None]) -> Callable:
        def trace(frame, _event, _argument):
            add(frame.f_lineno)
            return trace

        return trace

    tracers = {str(ROOT / path): tracer(lines[path].add) for path in paths}
    began_s = time.process_time()
    sys.settrace(lambda frame, *_: tracers.get(frame.f_code.co_filename))
    call()
    sys.settrace(None)
    return Run(call, time.process_time() - began_s, lines)


def _fate(mutant: Mutant, tests: list[Run], cases: list[Run]) -> str:
    untried = iter(tests)

    def is_killed(seconds: float) -> bool:
        until_s = time.process_time() + seconds
        for test in untried:
            # A mutant that loops is killed by the signal.
            signal.setitimer(signal.ITIMER_PROF, 0.2 + 3 * test.seconds)
            try:
                test.call()
            except (Exception, pytest.fail.Exception):
                return True
            if time.process_time() > until_s:
                break
        return False

    mutant.install()
    if is_killed(TESTS_S):
        return "killed"
    fate = "same" if cases else "unreached"
    signal.signal(signal.SIGPROF, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_PROF, 1)
    began_s = time.process_time()
    for case in cases:
        try:
            fate = case.call() or fate
        except (Exception, KeyboardInterrupt):
            fate = "raises"
        if fate in ("safety", "raises") or time.process_time() > began_s + TRAFFIC_S:
            break
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    return "killed" if fate in ("safety", "raises") and is_killed(MORE_S) else fate


def _fates(mutants: list[Mutant]) -> Iterator[tuple[Mutant, str]]:
    paths, fates = {mutant.path for mutant in mutants}, ["killed", *KINDS]
    tests = sorted((_measured(call, paths) for call in _tests()), key=lambda run: run.seconds)
    of_unit, of_checker = [], []
    for case in map(Case, SEEDS):
        of_unit.append(_measured(case.of_unit, paths))
        of_checker.append(_measured(case.of_checker, paths))
    gc.disable()
    running: dict[int, Mutant] = {}

    def finished() -> tuple[Mutant, str]:
        child, status = os.wait()
        if (code := os.waitstatus_to_exitcode(status)) >= len(fates):
            sys.exit(f"This mutant could not be run: {running[child]}")
        return running.pop(child), fates[max(code, 0)]

    for mutant in mutants:
        if len(running) >= (os.cpu_count() or 1):
            yield finished()
        if not (child := os.fork()):
            code = len(fates)
            try:
                resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
                cases = of_checker if mutant.path.startswith("rsu/safety") else of_unit
                reaching = ([run for run in runs if run.reaches(mutant)] for runs in (tests, cases))
                code = fates.index(_fate(mutant, *reaching))
            finally:
                os._exit(code)
        running[child] = mutant
    while running:
        yield finished()


def _key(line: str) -> str:
    """Without a survivor's kind, and the line number, which edits move."""
    return re.sub(r"^(?:\w+ )?(\S+):\d+", r"\1", line)


def main() -> None:
    with Figures(__doc__) as figures:
        mutants = list(_mutants())[:: 50 if figures.quick else 1]
        if chosen := os.environ.get("RSU_MUTANTS"):
            keys = set(map(_key, Path(chosen).read_text().splitlines()))
            mutants = [mutant for mutant in mutants if _key(str(mutant)) in keys]
        path, counts = Path(tempfile.mkdtemp(prefix="rsu-mutants-")) / "survivors.txt", Counter()
        figures.show(f"{len(mutants):,} mutants; survivors are listed in", str(path))
        with path.open("w", buffering=1) as survivors:
            for mutant, fate in _fates(mutants):
                counts[fate] += 1
                if fate != "killed":
                    print(fate, mutant, file=survivors)
                if not counts.total() % 100:
                    print(f"{counts.total():,} done", file=sys.stderr, flush=True)
        figures.show("killed", f"{counts['killed']:,}")
        for kind, label in KINDS.items():
            if kind in ("safety", "raises"):
                figures.expect_none(label, counts[kind])
            else:
                figures.show(label, f"{counts[kind]:,}")


if __name__ == "__main__":
    main()

"""A seeded fuzzer. Each target runs in a process of its own, under caps on time and memory."""

import faulthandler
import importlib
import math
import multiprocessing
import random
import resource
import signal
import tempfile
import traceback
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from rsu.errors import InputError

CPU_CAP_S = 2.0
MEMORY_CAP_BYTES = 512 << 20
# A refusal is for a person to read, so it must not repeat a long input.
MAX_REFUSAL_CHARACTERS = 2000

_SHRINK_TRIES = 400
_PARENTS = 200


@dataclass(frozen=True)
class Target:
    """`run` is given a file. It returns whether the input was taken, or raises InputError."""

    seeds: list[bytes]
    mutate: Callable[[random.Random, bytes], bytes]
    run: Callable[[Path], bool]


@dataclass
class Findings:
    """`faults` has the smallest input found for each way of failing."""

    taken: int = 0
    refused: int = 0
    faults: dict[str, bytes] = field(default_factory=dict)


class _TooSlow(BaseException):
    """Not an Exception, so that the code under test cannot catch it."""


def fuzz(reference, *, cases, seed=0, cpu_cap_s=CPU_CAP_S):
    """`reference` is `module:function`, and that function makes the Target, given a folder."""
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, spawn) as pool:
        try:
            return pool.submit(_fuzz, reference, Path(folder), cases, seed, cpu_cap_s).result()
        except BrokenProcessPool:
            return Findings(faults={"the process died": (Path(folder) / "input").read_bytes()})


def _fuzz(reference, folder, cases, seed, cpu_cap_s):
    module, name = reference.split(":")
    target = getattr(importlib.import_module(module), name)(folder)
    path = folder / "input"
    for data in target.seeds:  # This also does the imports, before the caps are set.
        path.write_bytes(data)
        assert target.run(path), f"a seed was not taken: {data[:200]!r}"
    _lower(resource.RLIMIT_AS, psutil.Process().memory_info().vms + MEMORY_CAP_BYTES)
    _lower(resource.RLIMIT_CORE, 0)
    signal.signal(signal.SIGPROF, _interrupt)
    faulthandler.enable()
    faulthandler.register(signal.SIGXCPU, chain=True)

    def attempt(data):
        path.write_bytes(data)
        return _attempt(target, path, cpu_cap_s)

    rng, findings, parents = random.Random(seed), Findings(), []
    for _ in range(cases):
        data = rng.choice(parents if parents and rng.random() < 0.5 else target.seeds)
        for _ in range(rng.choice((1, 1, 1, 2, 4))):
            data = target.mutate(rng, data)
        result = attempt(data)
        if result is True:
            findings.taken += 1
            # Inputs that were taken are changed again, so that odd values come to meet.
            parents = [*parents[-_PARENTS:], data] if len(data) < 20_000 else parents
        elif result is False:
            findings.refused += 1
        elif result not in findings.faults:
            findings.faults[result] = _shrunk(data, result, attempt)
    return findings


def _lower(limit, value):
    hard = resource.getrlimit(limit)[1]
    resource.setrlimit(limit, (value if hard == resource.RLIM_INFINITY else min(value, hard), hard))


def _interrupt(*_):
    raise _TooSlow


def _attempt(target, path, cpu_cap_s):
    """Whether the input was taken, or else a line that tells this fault from others."""
    # Native code takes no signal, so a little later the kernel ends the process.
    used_s = sum(resource.getrusage(resource.RUSAGE_SELF)[:2])
    _lower(resource.RLIMIT_CPU, math.ceil(used_s + 5 * cpu_cap_s) + 1)
    try:
        signal.setitimer(signal.ITIMER_PROF, cpu_cap_s)
        try:
            return bool(target.run(path))
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    except InputError as error:
        return len(str(error)) > MAX_REFUSAL_CHARACTERS and f"a long refusal {_place(error)}"
    except _TooSlow:
        return "over the cap on time"
    except MemoryError:
        return "over the cap on memory"
    except Exception as error:
        return f"{type(error).__name__} {_place(error)}"


def _place(error):
    root = Path(__file__).parents[2]
    frames = traceback.extract_tb(error.__traceback__)
    ours = [f for f in frames if f.filename.startswith(str(root)) and "-packages" not in f.filename]
    return f"at {Path(ours[-1].filename).relative_to(root)}:{ours[-1].lineno}"


def _shrunk(data, fault, attempt):
    """Drop lines, and then bytes, for as long as the fault stays the same."""
    tries = 12 if fault.startswith("over the cap") else _SHRINK_TRIES
    for split in (lambda d: d.splitlines(keepends=True), lambda d: [bytes([b]) for b in d]):
        parts = split(data)
        size = len(parts)
        while tries and (size := size // 2):
            start = 0
            while tries and start < len(parts):
                tries -= 1
                fewer = parts[:start] + parts[start + size :]
                if attempt(b"".join(fewer)) == fault:
                    parts = fewer
                else:
                    start += size
        data = b"".join(parts)
    return data

"""Targets that are meant to fail, to show that the fuzzer notices."""

import itertools
import os

from rsu.errors import InputError
from tests.fuzz import mutations
from tests.fuzz.engine import MEMORY_CAP_BYTES, Target


def _failing(fail):
    """Fails for any input with an exclamation mark."""

    def run(path):
        return b"!" not in path.read_bytes() or fail()

    return Target([b"one\ntwo\n"], lambda rng, data: mutations.text(rng, data)[:50] + b"!", run)


def _refuse_at_length():
    raise InputError("x" * 10_000)


def crashes(folder):
    return _failing(lambda: 1 / 0)


def hangs(folder):
    return _failing(lambda: any(False for _ in itertools.count()))


def hangs_in_native_code(folder):
    return _failing(lambda: sum(itertools.repeat(0)))


def hogs(folder):
    return _failing(lambda: bytes(2 * MEMORY_CAP_BYTES))


def dies(folder):
    return _failing(lambda: os._exit(1))


def rambles(folder):
    return _failing(_refuse_at_length)

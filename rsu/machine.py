"""This machine's clocks."""

import contextlib
import socket
import sys
import time
from collections.abc import Callable
from pathlib import Path


class Machine:
    """Where time comes from."""

    def system_ms(self) -> float:
        return time.time() * 1000

    def steady_ms(self) -> float:
        """Time since the machine started, sleep included. Nobody can set it."""
        if sys.platform == "linux":
            return time.clock_gettime(time.CLOCK_BOOTTIME) * 1000
        if sys.platform == "darwin":
            return time.clock_gettime(time.CLOCK_MONOTONIC) * 1000
        return time.monotonic() * 1000

    def boot(self) -> str:
        """A name for the origin of `steady_ms`, or nothing where the system has none."""
        name = ""
        for path in ("/proc/sys/kernel/random/boot_id", "/proc/self/timens_offsets"):
            with contextlib.suppress(OSError):
                name += "".join(Path(path).read_text().split())
        return name

    def host(self) -> str:
        return socket.gethostname()


def steady_clock() -> Callable[[], int]:
    """Milliseconds on the system clock as it reads now, moved on by elapsed time alone."""
    machine = Machine()
    offset_ms = machine.system_ms() - machine.steady_ms()
    return lambda: int(machine.steady_ms() + offset_ms)


def system_now_ms() -> int:
    return time.time_ns() // 1_000_000

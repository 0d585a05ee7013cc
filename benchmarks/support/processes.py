"""Units and echoes as child processes."""

import contextlib
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path

import psutil

from rsu.brokers.local import Broker, local_broker

_START_S = 60


class Child:
    """A process that prints `ready_text` once it serves."""

    def __init__(self, arguments: Iterable[object], ready_text: str) -> None:
        command = [sys.executable, "-m", *map(str, arguments)]
        self._process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        self.usage = psutil.Process(self._process.pid)
        self._lines: list[str] = []
        self._news = threading.Event()
        self._ready = False
        self._reader = threading.Thread(target=self._follow, args=(ready_text,), daemon=True)
        self._reader.start()

    def wait_ready(self) -> None:
        if not (self._news.wait(_START_S) and self._ready):
            raise RuntimeError(f"the process did not start:\n{''.join(self._lines)}")

    def kill(self) -> None:
        """SIGKILL. Raises if the process had ended by itself."""
        ended = self._process.poll() is not None
        self._process.kill()
        self._process.wait()
        self._reader.join()
        if ended:
            raise RuntimeError(f"the process ended by itself:\n{''.join(self._lines)}")

    def cpu_s(self) -> float:
        return float(sum(self.usage.cpu_times()[:2]))

    def _follow(self, ready_text: str) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as lines:
            for line in lines:
                self._lines.append(line)
                if ready_text in line:
                    self._ready = True
                    self._news.set()
        self._news.set()


def start_unit(url: str, state: Path, intersections: Iterable[str], *flags: object) -> Child:
    named = [flag for name in intersections for flag in ("--intersection", name)]
    return Child(["rsu", "serve", "--broker", url, "--state", state, *named, *flags], " serving: ")


def start_echo(kind: str, port: int) -> Child:
    return Child(["benchmarks.support.echoes", kind, port], "ready")


@contextlib.contextmanager
def running(child: Child) -> Iterator[Child]:
    try:
        child.wait_ready()
        yield child
    finally:
        child.kill()


@contextlib.contextmanager
def broker_and_folder() -> Iterator[tuple[Broker, Path]]:
    """A Mosquitto, and a folder for state: in /var/tmp if there is one, as /tmp may be memory."""
    on_disk = "/var/tmp" if Path("/var/tmp").is_dir() else None
    with (
        local_broker(kind="mosquitto") as broker,
        tempfile.TemporaryDirectory(prefix="rsu-benchmark-", dir=on_disk) as folder,
    ):
        yield broker, Path(folder)

"""Where a sweep's cells run: here, on this machine's cores, or on a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any

from rsu.errors import InputError, RunError
from rsu.studies.sweep.runs import Cell, Run, run_cell

OnRun = Callable[[str, Run], None]
"""Told of each cell's key and result, in the order in which they finish."""

_CONNECT_S = 10


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_here(cells: Mapping[str, Cell], jobs: int, on_run: OnRun) -> None:
    if min(jobs, len(cells)) <= 1:
        for key, cell in cells.items():
            on_run(key, run_cell(cell))
        return
    others = set(multiprocessing.active_children())
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(jobs, len(cells)), spawn, _follow_parent) as pool:
        try:
            with _deaf_children():
                keys = {pool.submit(run_cell, cell): key for key, cell in cells.items()}
            for future in as_completed(keys):
                on_run(keys[future], future.result())
        except BaseException as error:
            # Leaving the pool would otherwise wait for every cell.
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            if isinstance(error, BrokenExecutor):
                raise RunError(
                    "a worker process died; the same command goes on from here"
                ) from None
            raise


def check_dask() -> None:
    if find_spec("distributed") is None:
        raise InputError("--dask needs the `cluster` extra: pip install 'rsu[cluster]'")


def run_on_dask(cells: Mapping[str, Cell], address: str, jobs: int, on_run: OnRun) -> None:
    """`address` is a scheduler's, or "local" for a cluster of `jobs` workers on loopback."""
    import distributed

    with ExitStack() as stack:
        if address == "local":
            with _deaf_children():
                address = stack.enter_context(local_cluster(jobs)).scheduler_address
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_CONNECT_S))
        except ValueError as error:
            raise InputError(f"{address!r} is not a Dask scheduler's address: {error}") from None
        except (OSError, RuntimeError) as error:
            raise RunError(f"cannot reach the Dask scheduler at {address}: {error}") from None
        keys = {client.submit(run_cell, cell, pure=False): key for key, cell in cells.items()}
        for future in distributed.as_completed(keys):
            try:
                run = future.result()
            except (InputError, RunError):
                raise
            except Exception as error:
                raise RunError(f"a run failed on Dask: {type(error).__name__}: {error}") from None
            on_run(keys[future], run)


def local_cluster(workers: int) -> Any:
    import distributed

    # With no dashboard the scheduler still serves a few HTTP routes, so those get an address too.
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
    )


@contextmanager
def _deaf_children() -> Iterator[None]:
    """Processes started here ignore Ctrl-C, which a terminal sends to all. The parent ends them."""
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _follow_parent() -> None:
    """In a worker: do not outlive the parent, even if that is killed."""
    parent = multiprocessing.parent_process()
    assert parent is not None

    def wait() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()

"""The life of a served unit: open the state, connect, claim, serve, reconnect, stop."""

import asyncio
import contextlib
import hashlib
import logging
import math
import secrets
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from rsu.errors import InputError, RunError
from rsu.logs.recorder import Recorder
from rsu.machine import Machine
from rsu.mqtt.endpoint import Endpoint
from rsu.mqtt.transport import NoConnection, Transport
from rsu.protocol import Message, Status, check_name, encode, report_topic, status_topic
from rsu.protocol.messages import VERSION
from rsu.scheduling import Policy
from rsu.service.clock import STEP_MS, Clock
from rsu.service.events import log
from rsu.service.inbox import MAX_RATE
from rsu.service.lease import Taken, claim_topic
from rsu.service.station import Station
from rsu.service.store import Store
from rsu.settings import Settings

__all__ = ["serve"]

MAX_INTERSECTIONS = 5000

# A unit that was serving comes back faster than one that is starting, so that it keeps its place.
_RETRY_S = 0.2
_STARTER_RETRY_S = 1.0
_MAX_TIMES_THROWN_OFF = 5
# Statuses go out a share at a time, so that many intersections make no burst.
_BEATS_A_SECOND = 20
_MAX_STATUSES_BEHIND = 30_000
_WARN_EVERY_S = 10
_PARTING_S = 1.0


async def serve(
    settings: Settings,
    intersections: Iterable[str],
    endpoint: Endpoint,
    *,
    policy: Policy | None = None,
    state: Path | None = None,
    record: Path | None = None,
    stop: asyncio.Event,
    ready: asyncio.Event | None = None,
    overwrite: bool = False,
    on_recorder: Callable[[Recorder], None] | None = None,
    max_rate: int = MAX_RATE,
    metrics: tuple[str, int] | None = None,
    connect_timeout_s: float | None = None,
    machine: Machine | None = None,
) -> None:
    """Run a unit until `stop` is set. `ready` is set once the broker has its online status.

    With no `state`, nothing is kept on disk. `record` is a log to write, and `overwrite` lets it
    replace one; `on_recorder` is given its recorder. `metrics` is a host and port for Prometheus.
    A broker that is away at the start is waited for, at most `connect_timeout_s`. `machine` gives
    the time. Raises InputError or RunError with the cause.
    """
    names = list(dict.fromkeys(intersections))
    if not 1 <= len(names) <= MAX_INTERSECTIONS:
        raise InputError(f"a unit serves 1 to {MAX_INTERSECTIONS} intersections, not {len(names)}")
    for name in names:
        check_name(name, "intersection")
    if record is not None:
        Recorder.check_free(record, overwrite=overwrite)
    with contextlib.ExitStack() as stack:
        store = None if state is None else Store(state)
        if store is not None:
            stack.callback(store.close)
        clock = Clock(machine or Machine(), None if store is None else store.reading)
        identity = _identity(store, clock)
        station = Station(settings, names, policy, store, identity, clock, max_rate)
        stack.callback(station.close)

        def open_recorder() -> Recorder | None:
            if record is None:
                return None
            recorder = stack.enter_context(Recorder(record, station.unit, overwrite=overwrite))
            if on_recorder is not None:
                on_recorder(recorder)
            return recorder

        server = _Server(station, endpoint, f"rsu{identity}", open_recorder)
        if metrics is not None:
            from rsu.service.metrics import exporting

            stack.enter_context(exporting(station, *metrics))
        _log_start(station, endpoint, store)
        work = asyncio.create_task(server.run(store, ready or asyncio.Event(), connect_timeout_s))
        stopped = asyncio.create_task(stop.wait())
        try:
            ends: list[asyncio.Future[Any]] = [work, stopped, station.failure]
            await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in (work, stopped):
                task.cancel()
            outcome, _ = await asyncio.gather(work, stopped, return_exceptions=True)
            if isinstance(outcome, Exception):
                station.fail(outcome)
            await server.leave()
    station.check()
    log(logging.INFO, "stopped", "stopped", **station.counts)


class _Server:
    def __init__(
        self,
        station: Station,
        endpoint: Endpoint,
        client_id: str,
        open_recorder: Callable[[], Recorder | None],
    ) -> None:
        self._station, self._endpoint, self._client_id = station, endpoint, client_id
        self._open_recorder = open_recorder
        self._names = station.unit.intersections
        self._recorder: Recorder | None = None
        self._online = False
        self._warned: dict[str, float] = {}
        self._dropped = 0

    async def run(
        self, store: Store | None, ready: asyncio.Event, connect_timeout_s: float | None
    ) -> None:
        station, loop = self._station, asyncio.get_running_loop()
        if store is not None:
            await self._take_over(store)
        began_s, last_cause, thrown_off = loop.time(), "", 0
        while True:
            connected = False
            try:
                left_s = None
                if connect_timeout_s is not None and not station.connections:
                    left_s = began_s + connect_timeout_s - loop.time()
                transport = await self._connect(left_s, last_cause)
                connected = True
                await self._claim(wary=bool(last_cause))
                await transport.until(lambda: not station.unacknowledged)
                log(logging.INFO, "serving", "serving", broker=str(self._endpoint))
                ready.set()
                last_cause = ""
                await self._beat(transport)
            except NoConnection as error:
                station.pause()
                self._online = False
                if station.transport is not None:
                    await station.transport.close()
                starting = not station.connections
                if starting and error.refused:
                    raise
                if starting and (thrown_off := thrown_off + connected) >= _MAX_TIMES_THROWN_OFF:
                    raise RunError(
                        f"{self._endpoint} keeps closing the connection; does another unit use "
                        "the same account? Each needs its own"
                    ) from None
                if str(error) != last_cause:
                    last_cause = str(error)
                    log(logging.WARNING, "no_broker", f"{error}; trying again")
                await asyncio.sleep(_STARTER_RETRY_S if starting and connected else _RETRY_S)

    async def leave(self) -> None:
        """Send what is owed, say that the unit is gone, and hang up."""
        station, transport = self._station, self._station.transport
        lease = station.lease
        station.pause()
        try:
            if station.connections:
                await station.outbox.settle()
        except RunError as error:
            station.fail(error)
        if transport is None:
            return
        if station.failure.done() and isinstance(station.failure.result(), Taken):
            lease.concede()
        elif self._online:
            with contextlib.suppress(TimeoutError, NoConnection):
                async with asyncio.timeout(_PARTING_S):
                    await transport.until(lambda: lease.confirmed >= lease.covering)
                station.release()
            lease.restate(station.clear_times_ms(), "stopped")
            station.announce(online=False)
        await transport.close()

    async def _take_over(self, store: Store) -> None:
        station, clock, last = self._station, self._station.clock, store.reading
        records, store.records = store.records, []
        if last is None or clock.resumed:
            station.restore(records)
            return
        # Nothing says how long the machine was down, so the stored times cannot be placed.
        clear_ms = max((record.clear_ms for record in records), default=0)
        wait_ms = math.ceil(clear_ms - last.unit_ms - clock.least_elapsed_ms(last))
        if wait_ms > 0:
            sentence = "the machine has restarted; waiting until the stored grants have passed"
            log(logging.WARNING, "waiting_for_grants", sentence, wait_ms=wait_ms)
        until_ms = clock.steady_ms() + wait_ms
        while clock.steady_ms() < until_ms:
            await asyncio.sleep(1 / _BEATS_A_SECOND)
        clock.set_from_system()
        station.outbox.wipe()
        station.settle_on_resume = True

    async def _connect(self, patience_s: float | None, last_cause: str) -> Transport:
        first = self._names[0]
        will = encode(Status(online=False, v=VERSION, intersection=first), "json")
        transport = self._station.transport = Transport(
            self._endpoint,
            self._client_id,
            Message(status_topic(first), will, retain=True),
            self._station.hear,
        )
        self._station.lease.begin(transport)
        topics = [claim_topic(name) for name in self._names]
        topics += [status_topic(name) for name in self._names]
        topics += [report_topic(name, "+") for name in self._names]
        try:
            async with asyncio.timeout(patience_s):
                await transport.open(topics)
        except TimeoutError:
            silent = f"cannot connect to {self._endpoint}: it did not answer in time"
            raise RunError(last_cause or silent) from None
        return transport

    async def _claim(self, *, wary: bool) -> None:
        station = self._station
        await station.lease.listen(wary=wary)
        # Once our claim has replaced another unit's, only the store tells of that unit's grants.
        await station.outbox.settle()
        station.check()
        await station.lease.bid()
        station.check()
        station.start()
        if not station.connections:
            station.follow_system_clock(may_go_back=True)
            self._recorder = self._open_recorder()
        self._online = True
        station.resume()

    async def _beat(self, transport: Transport) -> None:
        station, loop = self._station, asyncio.get_running_loop()
        began_s, beats = loop.time(), 0
        while not transport.lost.is_set():
            await asyncio.sleep(began_s + (beats + 1) / _BEATS_A_SECOND - loop.time())
            # A busy loop comes late, and then makes up the beats of the last second.
            due = max(beats + 1, int((loop.time() - began_s) * _BEATS_A_SECOND))
            shares = [
                beat % _BEATS_A_SECOND for beat in range(beats + 1, due + 1)[-_BEATS_A_SECOND:]
            ]
            beats = due
            names = [name for share in shares for name in self._names[share::_BEATS_A_SECOND]]
            if names and station.unacknowledged < _MAX_STATUSES_BEHIND:
                station.announce(names)
            if 0 in shares:
                self._each_second()
            station.tidy()
        raise NoConnection(f"lost the connection to {self._endpoint}")

    def _each_second(self) -> None:
        station = self._station
        if self._recorder is not None:
            self._recorder.flush()
        station.lease.remind()
        if topics := station.inbox.new_second():
            self._warn("flood", "a vehicle sends faster than the limit", topics=topics[:5])
        if (dropped := station.inbox.dropped.total()) > self._dropped:
            self._dropped = dropped
            self._warn("dropping", "reports were dropped unanswered", **station.inbox.dropped)
        if faults := station.unit.take_faults():
            self._warn("policy_fault", f"{faults[-1]}; `serial` stood in")
        # A recording has one time axis, which cannot run backwards.
        station.follow_system_clock(may_go_back=self._recorder is None)
        if abs(step_ms := station.clock.behind_system_ms()) >= STEP_MS:
            sentence = "the system clock has stepped; the unit keeps its own time for now"
            self._warn("clock_stepped", sentence, step_ms=step_ms)

    def _warn(self, event: str, sentence: str, /, **fields: object) -> None:
        now_s = asyncio.get_running_loop().time()
        if now_s >= self._warned.get(event, -math.inf) + _WARN_EVERY_S:
            self._warned[event] = now_s
            log(logging.WARNING, event, sentence, **fields)


def _identity(store: Store | None, clock: Clock) -> str:
    """Two processes share it only if they need the same lock, and so cannot both be alive.

    The boot counts, since a cloned disk has the same files and the same host name.
    """
    if store is None:
        return secrets.token_hex(8)
    here = clock.read()
    text = ascii((store.identity, here.boot or here.host))
    return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()


def _log_start(station: Station, endpoint: Endpoint, store: Store | None) -> None:
    settings, names = station.unit.settings, station.unit.intersections
    log(
        logging.INFO,
        "starting",
        "nothing is kept on disk" if store is None else f"the state is in {store.folder}",
        broker=str(endpoint),
        intersections=names if len(names) <= 8 else [*names[:8], f"{len(names) - 8} more"],
        policy=settings.policy,
        layout=settings.layout.name,
        seed=settings.seed,
        state=None if store is None else str(store.folder),
        stored_records=0 if store is None else len(store.records),
    )

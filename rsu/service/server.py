"""The life of a served unit: open the state, connect, claim, serve, reconnect, stop."""

import asyncio
import contextlib
import hashlib
import logging
import secrets
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from rsu.errors import InputError, RunError
from rsu.logs.recorder import Recorder
from rsu.machine import Machine
from rsu.mqtt.endpoint import Endpoint
from rsu.mqtt.failures import NoConnection, cannot_connect
from rsu.mqtt.transport import Transport
from rsu.protocol import (
    Message,
    Status,
    check_name,
    command_topic,
    encode,
    report_topic,
    status_topic,
)
from rsu.protocol.messages import VERSION
from rsu.protocol.topics import heads_topic, hold_topic
from rsu.scheduling import Policy
from rsu.service.biller import Biller
from rsu.service.clock import Clock
from rsu.service.events import log
from rsu.service.inbox import MAX_RATE
from rsu.service.lease import claim_topic
from rsu.service.station import Station
from rsu.service.store import Store
from rsu.settings import Settings

__all__ = ["serve"]

MAX_INTERSECTIONS = 5000

# A unit that was serving comes back faster than one that is starting, so that it keeps its place.
_RETRY_S = 0.2
_STARTER_RETRY_S = 1.0
_MAX_TIMES_THROWN_OFF = 5
# Some brokers refuse a subscription by hanging up. Once may be chance.
_MAX_HANG_UPS = 2
# Statuses go out a share at a time, so that many intersections make no burst.
_BEATS_A_SECOND = 20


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
    settle: bool = False,
) -> None:
    """Run a unit until `stop` is set. `ready` is set once the broker has its online status.

    With no `state`, nothing is kept on disk. `record` is a log to write, and `overwrite` lets it
    replace one; `on_recorder` is given its recorder. `metrics` is a host and port for Prometheus.
    A broker that is away at the start is waited for, at most `connect_timeout_s`. `machine` gives
    the time. With `settle`, bills are published. Raises InputError or RunError with the cause.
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
        if settle:
            station.biller = Biller(station.unit.policy, store, station.outbox, station.is_busy)
            stack.callback(station.biller.close)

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
        self._transport: Transport | None = None
        self._billing: asyncio.Task[None] | None = None
        self._hang_ups = 0

    async def run(
        self, store: Store | None, ready: asyncio.Event, connect_timeout_s: float | None
    ) -> None:
        station, loop = self._station, asyncio.get_running_loop()
        if store is not None:
            await station.take_over(store)
        deadline_s = None if connect_timeout_s is None else loop.time() + connect_timeout_s
        last_cause, thrown_off = "", 0
        while True:
            connected = False
            try:
                async with asyncio.timeout_at(None if station.connections else deadline_s):
                    transport = await self._connect()
                connected = True
                await station.claim(wary=bool(last_cause))
                if not station.connections:
                    self._recorder = self._open_recorder()
                station.resume()
                if station.biller is not None and self._billing is None:
                    self._billing = asyncio.create_task(self._bill(station.biller))
                await transport.until_delivered()
                log(logging.INFO, "serving", "serving", broker=str(self._endpoint))
                ready.set()
                last_cause = ""
                await self._beat(transport)
            except TimeoutError as error:
                raise RunError(last_cause or str(cannot_connect(self._endpoint, error))) from None
            except NoConnection as error:
                station.pause()
                if self._transport is not None:
                    await self._transport.close()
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

    async def _bill(self, biller: Biller) -> None:
        station = self._station
        try:
            await biller.run(
                station.clock.now_ms, lambda: self._transport if station.serving else None
            )
        except Exception as error:
            station.fail(error)

    async def leave(self) -> None:
        station, serving = self._station, self._station.serving
        if self._billing is not None:
            self._billing.cancel()
            await asyncio.gather(self._billing, return_exceptions=True)
            if serving and station.biller is not None and self._transport is not None:
                station.serving = False
                await station.biller.leave(self._transport)
        if self._transport is not None:
            await self._station.leave(self._transport)
            await self._transport.close()

    async def _connect(self) -> Transport:
        first = self._names[0]
        if " " in first and not self._station.connections:
            # NATS hangs up on such a will without a word, but it does refuse the subscription.
            self._transport = Transport(self._endpoint, self._client_id, None, lambda _: None)
            await self._transport.open([status_topic(first)])
            await self._transport.close()
        offline = encode(Status(online=False, v=VERSION, intersection=first), "json")
        will = Message(status_topic(first), offline, retain=True)
        self._transport = Transport(self._endpoint, self._client_id, will, self._station.hear)
        self._station.attach(self._transport)
        topics = [claim_topic(name) for name in self._names]
        topics += [status_topic(name) for name in self._names]
        await self._transport.open(topics + [report_topic(name, "+") for name in self._names])
        if cause := await self._listen_to_operators(self._transport):
            sentence = f"{self._endpoint} {cause}; serving without operators' commands or lights"
            log(logging.WARNING, "no_commands", sentence)
        return self._transport

    async def _listen_to_operators(self, transport: Transport) -> str | None:
        """Why that cannot be done. The broker's ACL may be from before there were commands."""
        topics = [command_topic(name, "+") for name in self._names]
        if self._station.unit.settings.layout.head_of_lanes():
            # The lamps are heard for the log's sake, so that it can be judged and drawn.
            topics += [topic(name) for name in self._names for topic in (hold_topic, heads_topic)]
        if self._hang_ups >= _MAX_HANG_UPS:
            self._hang_ups = 0
            return f"hangs up at the subscription to {topics[0]}"
        self._hang_ups += 1
        refused = await transport.subscribe(topics)
        self._hang_ups = 0
        return refused and f"refused the subscription to {refused}"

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
            if 0 in shares:
                if self._recorder is not None:
                    self._recorder.flush()
                # A recording has one time axis, which cannot run backwards.
                station.each_second(clock_may_go_back=self._recorder is None)
            station.beat([name for share in shares for name in self._names[share::_BEATS_A_SECOND]])
        raise NoConnection(f"lost the connection to {self._endpoint}")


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

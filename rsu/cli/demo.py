"""`rsu demo`"""

import asyncio
import contextlib
import secrets
import threading
import webbrowser
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

import click
from msgspec.structs import asdict, replace

from rsu.brokers.local import local_broker
from rsu.cli.outcomes import print_results, print_scores
from rsu.cli.output import json_option, note, print_json, say
from rsu.cli.signals import stop_on_signal
from rsu.cli.unit_options import UnitFlags, unit_options
from rsu.errors import InputError
from rsu.layout import FOUR_WAY
from rsu.logs.recorder import Recorder
from rsu.mqtt.endpoint import Endpoint
from rsu.results import Results
from rsu.scheduling import POLICIES, Policy
from rsu.service.server import serve
from rsu.settings import Settings
from rsu.trips import Outcome, Trip
from rsu.unit import Unit
from vehicle_agents.live import run_fleet
from vehicle_agents.session import open_channel_topics, open_session
from vehicle_agents.simulation import simulate
from vehicle_agents.traffic import AHEAD_MS, Poisson

_INTERSECTION = "demo"
_VEHICLES = 12
_SPAN_MS = 12_000
_EVERY_NTH_LIES = 3
# With --watch the traffic never ends, so it must stay below what the junction can carry.
_WATCH_LOAD = 0.6
_MAX_COMPARED = 200


@click.command("demo")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="Leave a log and its HTML report in this folder.",
)
@click.option("--watch", is_flag=True, help="Open the live page, and go on until Ctrl-C.")
@unit_options
@json_option
def command(*, out: Path | None, watch: bool, unit_flags: UnitFlags, as_json: bool) -> None:
    """Run a broker, the unit and a mixed fleet over real MQTT, and compare the policies.

    Here the layout defaults to four-way.
    """
    settings, policy = unit_flags.resolve(Settings(layout=FOUR_WAY, seed=secrets.randbits(52)))
    if settings.horizon_ms < AHEAD_MS + settings.tick_ms:
        raise InputError(f"the demo's vehicles report {AHEAD_MS} ms ahead: raise --horizon-ms")
    log, report = (None, None) if out is None else _unused_names(out)
    run = _Run(settings, policy, log, note if as_json else say)
    with local_broker() as broker:
        run.tell(f"{broker.name} is listening on {broker.url}.")
        live = asyncio.run(run.live(Endpoint.parse(broker.url), watch=watch))
    compared = _compare(settings, policy, run.trips)
    if log is not None and report is not None:
        from rsu.views.report import write_report

        write_report(log, report)
    if as_json:
        files = {"log": log and str(log), "report": report and str(report)}
        head = {"broker": broker.kind, "policy": settings.policy, "seed": settings.seed}
        print_json(head | asdict(live) | {"policies": compared} | files)
    else:
        say()
        print_results(live)
        say()
        say(f"The same {len(run.trips)} vehicles under each policy, in virtual time:")
        print_scores("policy", compared)
        say("So few vehicles prove little. `rsu sweep` compares the policies on thousands.")
        if out is not None:
            say(f"The log is {log}, and the report {report}.")
    if live.violations or any(results.violations for results in compared.values()):
        raise SystemExit(1)


@dataclass
class _Run:
    settings: Settings
    policy: Policy
    log: Path | None
    tell: Callable[[str], None]
    trips: deque[Trip] = field(default_factory=lambda: deque(maxlen=_MAX_COMPARED))
    _recorders: list[Recorder] = field(default_factory=list)
    _began_ms: int = 0

    async def live(self, endpoint: Endpoint, *, watch: bool) -> Results:
        settings, stop = self.settings, stop_on_signal()
        topics = open_channel_topics(_INTERSECTION)
        async with contextlib.AsyncExitStack() as stack:
            unit = await stack.enter_async_context(self._serving(endpoint))
            unit.add_done_callback(lambda _: stop.set())
            self.tell(
                f"The unit serves {_INTERSECTION!r}: policy {settings.policy}, "
                f"layout {settings.layout.name}, seed {settings.seed}."
            )
            if watch:
                from rsu.views.watch import watching

                url = await stack.enter_async_context(watching(endpoint))
                self.tell(f"The live page is at {url}. Ctrl-C ends the demo.")
                threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
            session = await stack.enter_async_context(
                open_session(endpoint, _INTERSECTION, topics, policy=self.policy)
            )
            self.tell(
                f"Vehicles report {AHEAD_MS / 1000:g} s ahead and wait up to "
                f"{settings.window_ms / 1000:g} s for rivals. Every third lies if that pays."
            )
            self.tell("")
            self._began_ms = session.now_ms() // 1000 * 1000
            trips = _traffic(settings, endless=watch)
            return await run_fleet(
                session, trips, seed=settings.seed, on_outcome=self._show, stop=stop
            )

    @contextlib.asynccontextmanager
    async def _serving(self, endpoint: Endpoint) -> AsyncIterator[asyncio.Task[None]]:
        stop, ready = asyncio.Event(), asyncio.Event()
        unit = asyncio.create_task(
            serve(
                self.settings,
                [_INTERSECTION],
                endpoint,
                policy=self.policy,
                record=self.log,
                stop=stop,
                ready=ready,
                on_recorder=self._recorders.append,
            )
        )
        unit.add_done_callback(lambda _: ready.set())
        try:
            await ready.wait()
            if unit.done():
                unit.result()
            yield unit
        finally:
            stop.set()
            await unit

    def _show(self, now_ms: int, outcome: Outcome) -> None:
        trip = outcome.trip
        self.trips.append(trip)
        for recorder in self._recorders:
            recorder.note_outcome(now_ms, outcome)
        if outcome.start_ms is None:
            result = f"no slot: {outcome.reason}"
        else:
            result = (
                f"granted {(outcome.start_ms - self._began_ms) / 1000:5.1f} s "
                f"({(outcome.start_ms - trip.desired_ms) / 1000:+.1f})"
            )
        reported = (outcome.reported_earliest_ms, outcome.reported_desired_ms)
        lied = reported != (trip.earliest_ms, trip.desired_ms)
        self.tell(
            f"{trip.vehicle:>5}  {trip.movement or '':<15} "
            f"desired {(trip.desired_ms - self._began_ms) / 1000:5.1f} s  {result}  "
            f"{outcome.strategy}{', lied' * lied}"
        )


def _traffic(settings: Settings, *, endless: bool) -> Iterable[Trip]:
    trips: Iterable[Trip]
    if endless:
        at_once = 2 if len(settings.layout.movements) > 1 else 1
        trips = Poisson(settings, _WATCH_LOAD * at_once * 3_600_000 / settings.crossing_ms)
    else:
        # Fitted to a fixed span, so that the demo ends on time whatever the seed.
        drawn = list(Poisson(settings, count=_VEHICLES))
        first_ms, tick_ms = drawn[0].desired_ms, settings.tick_ms
        scale = _SPAN_MS / max(drawn[-1].desired_ms - first_ms, 1)
        times_ms = [round((t.desired_ms - first_ms) * scale / tick_ms) * tick_ms for t in drawn]
        trips = [
            trip._replace(earliest_ms=ms - trip.desired_ms + trip.earliest_ms, desired_ms=ms)
            for trip, ms in zip(drawn, times_ms, strict=True)
        ]
    return (
        trip._replace(strategy="honest" if number % _EVERY_NTH_LIES else "best-responder")
        for number, trip in enumerate(trips, 1)
    )


def _compare(settings: Settings, own: Policy, trips: Iterable[Trip]) -> dict[str, Results]:
    in_order = sorted(trips, key=lambda trip: trip.desired_ms)
    return {
        name: simulate(
            Unit(replace(settings, policy=name), [_INTERSECTION], policy=policy), in_order
        )
        for name, policy in (POLICIES | {own.name: own}).items()
    }


def _unused_names(folder: Path) -> tuple[Path, Path]:
    """A log and a report, numbered if an earlier demo left its own here."""
    folder.mkdir(parents=True, exist_ok=True)
    number = 1
    while True:
        suffix = "" if number == 1 else f"-{number}"
        log, report = folder / f"demo{suffix}.jsonl", folder / f"report{suffix}.html"
        if not (log.exists() or report.exists()):
            return log, report
        number += 1

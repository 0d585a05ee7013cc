"""`rsu demo`"""

import asyncio
import contextlib
import secrets
import threading
import webbrowser
from pathlib import Path

import click
from msgspec.structs import asdict

from rsu.brokers.local import local_broker
from rsu.cli.fleet_options import MixedFlags, mixed_options
from rsu.cli.options import FOLDER
from rsu.cli.outcomes import print_results, print_scores, settle_option
from rsu.cli.output import json_option, note, print_json, print_table, say
from rsu.cli.stopping import stop_on_signal
from rsu.cli.unit_options import LAYOUTS, UnitFlags, unit_options_with
from rsu.errors import InputError
from rsu.files import load_layout
from rsu.files.drafts import unused
from rsu.layout import FOUR_WAY
from rsu.mqtt.endpoint import Endpoint
from rsu.results import Results
from rsu.settings import Settings
from rsu.studies.demo import INTERSECTION, Demo
from rsu.studies.lesson import Lesson
from rsu.trips import Outcome, claims_falsely, kind_of
from vehicle_agents.mix import Mix
from vehicle_agents.traffic import AHEAD_MS, Poisson

_WITH_CROSSINGS = "four-arm:crossings"


@click.command("demo")
@click.option("--out", type=FOLDER, help="Leave a log and its HTML report in this folder.")
@click.option("--watch", is_flag=True, help="Open the live page, and go on until Ctrl-C.")
@mixed_options
@unit_options_with(f"{LAYOUTS}  [default: four-way, or {_WITH_CROSSINGS} with --pedestrians]")
@settle_option
@json_option
def command(
    *,
    out: Path | None,
    watch: bool,
    mixed_flags: MixedFlags,
    unit_flags: UnitFlags,
    settle: bool,
    as_json: bool,
) -> None:
    """Run a broker, the unit and a mixed fleet over real MQTT, and compare the policies.

    It ends with a lie that pays under mechanism, and does not under rolling with bills. With
    --connected or --pedestrians it runs the lights too.
    """
    connected, people = mixed_flags.connected, mixed_flags.pedestrians
    layout = load_layout(_WITH_CROSSINGS) if people else FOUR_WAY
    settings, policy = unit_flags.resolve(Settings(layout=layout, seed=secrets.randbits(52)))
    # Bad input is refused before a broker is started.
    Mix(connected=connected).check(settings.layout)
    Poisson(settings, pedestrians_per_hour=people)
    if settings.horizon_ms < AHEAD_MS + settings.tick_ms:
        raise InputError(f"the demo's vehicles report {AHEAD_MS} ms ahead: raise --horizon-ms")
    log = report = None
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
        log, report = unused(out / "demo.jsonl", out / "report.html")
    tell = note if as_json else say

    async def run(demo: Demo, endpoint: Endpoint) -> Results:
        stop = stop_on_signal()
        async with demo.serving(log, stop.set), contextlib.AsyncExitStack() as stack:
            tell(
                f"The unit serves {INTERSECTION!r}: policy {settings.policy}, "
                f"layout {settings.layout.name}, seed {settings.seed}."
            )
            if watch:
                from rsu.views.watch import watching

                url = await stack.enter_async_context(watching(endpoint, truths=demo.truths))
                tell(f"The live page is at {url}. Ctrl-C ends the demo.")
                threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
            tell(
                f"Vehicles report {AHEAD_MS / 1000:g} s ahead and wait up to "
                f"{settings.window_ms / 1000:g} s for rivals. Every third lies if that pays."
            )
            if demo.lit:
                tell("Those who cannot report go by the lights, as does anybody who has no slot.")
            tell("")
            return await demo.drive(lambda *seen: tell(_line(*seen)), stop, endless=watch)

    with local_broker() as broker:
        tell(f"{broker.name} is listening on {broker.url}.")
        endpoint = Endpoint.parse(broker.url)
        demo = Demo(
            settings,
            policy,
            endpoint,
            settle=settle,
            connected=connected,
            pedestrians_per_hour=people,
        )
        live = asyncio.run(run(demo, endpoint))
    compared, lesson = demo.compare(), demo.lesson()
    if log is not None and report is not None:
        from rsu.views.report import write_report

        write_report(log, report)
    if as_json:
        files = {"log": log and str(log), "report": report and str(report)}
        head = {"broker": broker.kind, "policy": settings.policy, "seed": settings.seed}
        print_json(head | asdict(live) | {"policies": compared, "lesson": lesson} | files)
    else:
        say()
        print_results(live)
        say()
        paying = ", with bills for payments" * settle
        who = "road users" if people else "vehicles"
        say(f"The same {len(demo.trips)} {who} under each policy, in virtual time{paying}:")
        print_scores("policy", compared)
        say(f"Verdicts: {'; '.join(f'{name} {it.verdict}' for name, it in compared.items())}")
        say("So few vehicles prove little. `rsu sweep` compares the policies on thousands.")
        if out is not None:
            say(f"The log is {log}, and the report {report}.")
        say()
        if demo.lit:
            say("What follows is with all vehicles connected, and no lights.")
        _print_lesson(lesson)
    if any(results.verdict == "unsafe" for results in (live, *compared.values())):
        raise SystemExit(1)


def _print_lesson(lesson: Lesson) -> None:
    say(
        f"Each of {lesson.vehicles} vehicles then lied in turn, among honest others. "
        f"Under mechanism that pays for {lesson.pays}."
    )
    if lesson.pays:
        say(f"Under rolling with bills, the same lie still pays for {lesson.still_pays} of those.")
    if (example := lesson.example) is None:
        say("So this traffic has no lie to show that only the first rewards.")
        return
    say(f"For example, {example.vehicle} {example.lie}:")
    rows: list[list[object]] = []
    for name, trial in (("mechanism", example.mechanism), ("rolling with bills", example.rolling)):
        for conduct, end in (("honest", trial.honest), ("lying", trial.lying)):
            bill, total = end.bill if trial is example.rolling else None, end.cost_s2 + end.bill
            rows.append([f"{name}, {conduct}", f"{end.deviation_s:+g}", end.cost_s2, bill, total])
    print_table([example.vehicle, "slot, s", "cost, s²", "bill", "together"], rows)
    loss = -example.rolling.gain_s2
    say(
        f"The lie gains {example.mechanism.gain_s2:.2f} s² under mechanism, and "
        f"{f'loses {loss:.2f} s²' if loss >= 0.005 else 'nothing'} under rolling with bills."
    )


def _line(outcome: Outcome, began_ms: int) -> str:
    trip = outcome.trip
    # One that was held up asks again for later, and that is no lie.
    lied = outcome.strategy != "honest" and claims_falsely(outcome) and not outcome.reason
    if outcome.start_ms is None:
        result = f"no slot: {outcome.reason}"
    else:
        how = {"slot": "granted", "pedestrian": "walked"}.get(kind_of(outcome), "by lamp")
        result = (
            f"{how:<7} {(outcome.start_ms - began_ms) / 1000:5.1f} s "
            f"({(outcome.start_ms - trip.desired_ms) / 1000:+.1f})"
        )
    return (
        f"{trip.vehicle:>5}  {trip.movement or '':<15} "
        f"desired {(trip.desired_ms - began_ms) / 1000:5.1f} s  {result}  "
        f"{outcome.strategy}{', lied' * lied}"
    )

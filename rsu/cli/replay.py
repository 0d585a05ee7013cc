"""`rsu replay`: repeat, check, vary, export or republish a log."""

import asyncio
import sys
from pathlib import Path
from typing import Any

import click

from rsu.cli.broker_options import broker_options
from rsu.cli.options import FILE, intersections_option, strict_option
from rsu.cli.outcomes import slots_file, slots_option
from rsu.cli.output import json_option, note, print_json, progress, say
from rsu.cli.replay_results import as_object, print_replay
from rsu.cli.unit_options import UnitFlags, unit_options
from rsu.errors import InputError, RunError
from rsu.logs.announced import UNKNOWN_LAYOUT
from rsu.logs.export import describe, export
from rsu.logs.log import Log, open_log, refuse_a_log
from rsu.logs.replay import Replay
from rsu.logs.selection import Selection, moment, select
from rsu.logs.units import WhatIf
from rsu.logs.what_ifs import needs_own_policy, what_ifs_for
from rsu.mqtt.endpoint import Endpoint
from rsu.results import Tally
from rsu.scheduling import Policy


@click.command()
@click.argument("path", metavar="LOG", type=click.Path(path_type=Path))
@click.option("--compare", is_flag=True, help="Run a what-if under each built-in policy.")
@slots_option
@strict_option
@json_option
@intersections_option("Show only these.")
@click.option("--vehicle", "vehicles", metavar="NAME", multiple=True, help="Show only these.")
@click.option("--from", "since", metavar="TIME", help="Seconds into the run, or a timestamp.")
@click.option("--to", "until", metavar="TIME", help="Likewise.")
@click.option("--messages", "listing", is_flag=True, help="Only list the messages, decoded.")
@click.option(
    "--export",
    "target",
    metavar="FILE",
    type=FILE,
    help="Only write the messages to FILE.mcap or FILE.jsonl.",
)
@click.option("--overwrite", is_flag=True, help="Let --export replace a file.")
@unit_options
@broker_options(required=False)
@click.option("--speed", type=float, help="With --broker: how many times faster.  [default: 1]")
def command(
    path: Path,
    compare: bool,
    slots: Path | None,
    strict: bool,
    as_json: bool,
    intersections: tuple[str, ...],
    vehicles: tuple[str, ...],
    since: str | None,
    until: str | None,
    listing: bool,
    target: Path | None,
    overwrite: bool,
    unit_flags: UnitFlags,
    endpoint: Endpoint | None,
    speed: float | None,
) -> None:
    """Repeat LOG with no broker, and judge its grants by the safety rules.

    LOG is one of our own, or a capture by mosquitto_sub or mqtt-recorder, gzipped or not. The exit
    status is 1 if the replay differs from the log, or a rule was broken.

    --policy and the other settings give a what-if beside the recorded run; what they leave out is
    as recorded. They also stand in for the settings of a capture that holds no status.

    With --broker, the reports are published again, with their times moved to now. Operators'
    commands are not.
    """
    jobs = {"--broker": endpoint, "--export": target, "--messages": listing}
    extras = {f"--{name.replace('_', '-')}": True for name in unit_flags.given}
    extras |= {"--compare": compare, "--slots": bool(slots), "--json": as_json and listing}
    extras["--strict"] = strict
    used = [flag for flag, given in (jobs | extras).items() if given]
    if len(used) > 1 and used[0] in jobs:
        raise InputError(f"{used[0]} cannot be combined with {used[1]}")
    if speed is not None and endpoint is None:
        raise InputError("--speed needs --broker: with none, a replay runs at full speed")
    if speed is not None and not speed >= 0.001:
        raise InputError(f"--speed must be 0.001 or more, not {speed}")
    if overwrite and target is None:
        raise InputError("--overwrite needs --export")
    if compare and slots and "policy" not in unit_flags.given:
        raise InputError("--slots holds one run: with --compare, choose it with --policy")

    changes, policy = unit_flags.loaded()
    log = open_log(path, fallback=changes)
    selection = select(log, intersections, vehicles, since, until)
    if endpoint is not None:
        _publish(log, selection, endpoint, speed or 1, as_json)
    elif target is not None:
        with progress("Bytes read", log.size_bytes) as update:
            count = export(log, selection.of(log, update), target, overwrite=overwrite)
        _conclude(log, {"file": str(target), "messages": count}, as_json)
    elif listing:
        for time_ms, message in selection.of(log):
            say(f"{moment(time_ms)}  {describe(message)}")
        _conclude(log, {}, as_json)
    else:
        what_ifs = what_ifs_for(log, changes, policy, compare)
        replay = _replay(log, selection, what_ifs, policy, slots, as_json)
        if strict and "incomplete" in replay.verdicts:
            sys.exit(1)


def _replay(
    log: Log,
    selection: Selection,
    what_ifs: dict[str, WhatIf],
    policy: Policy | None,
    slots: Path | None,
    as_json: bool,
) -> Replay:
    if slots is not None:
        refuse_a_log(slots)
    replay = Replay(log, list(what_ifs.values()), policy=policy, selection=selection)
    # With no `flows`, which would make memory grow with the log. `rsu report` has those.
    tallies = {label: Tally() for label in ("recorded", *what_ifs)}
    asked = any(what_if.changes for what_if in what_ifs.values())
    column = 1 if what_ifs and (asked or not log.has_answers) else 0
    with slots_file(slots) as write, progress("Bytes read", log.size_bytes) as update:
        for outcomes in replay.outcomes(update):
            write(outcomes[column])
            for tally, outcome in zip(tallies.values(), outcomes, strict=True):
                tally.add(outcome)
    columns = dict(zip(tallies, replay.results(list(tallies.values())), strict=True))
    if as_json:
        print_json(as_object(replay, columns))
    else:
        print_replay(replay, columns)
    if slots is not None:
        note(f"Wrote the slots of the run {list(columns)[column]!r} to {slots}")
    if replay.difference is not None or any(replay.violations):
        sys.exit(1)
    if log.exact and not replay.repeated and not what_ifs:
        raise InputError(needs_own_policy(log))
    for name in replay.intersections if replay.checker.unjudged else ():
        wanted = not selection.intersections or name in selection.intersections
        if wanted and replay.settings_at(name).layout == UNKNOWN_LAYOUT:
            raise InputError(
                f"the grants at {name!r} cannot be judged without its layout: give it with --layout"
            )
    return replay


def _publish(
    log: Log, selection: Selection, endpoint: Endpoint, speed: float, as_json: bool
) -> None:
    from rsu.logs.republish import republish

    # A first pass finds any damage before a report goes out.
    with progress("Bytes read", log.size_bytes) as update:
        total = sum(
            message.topic.split("/")[2] == "report" and not message.retain
            for _, message in selection.of(log, update)
        )
    with progress("Reports published", total) as update:
        result = asyncio.run(
            republish(log, endpoint, speed=speed, selection=selection, on_progress=update)
        )
    counts = {"published": result.published, "dropped": result.dropped, "late_ms": result.late_ms}
    _conclude(log, counts, as_json)
    if result.dropped:
        raise RunError(f"{result.dropped:,} reports could not be published to {endpoint}")


def _conclude(log: Log, facts: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(facts | {"notes": log.notes})
        return
    for line in log.notes:
        note(line)
    if "file" in facts:
        say(f"Messages written to {facts['file']}: {facts['messages']:,}")
    elif facts:
        say(f"Reports published: {facts['published']:,}, at most {facts['late_ms']:,} ms late")

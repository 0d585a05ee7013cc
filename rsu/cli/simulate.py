"""`rsu simulate`"""

import contextlib
from pathlib import Path

import click

from rsu.cli.fleet_options import (
    FleetFlags,
    MixedFlags,
    StrategyFlags,
    fleet_options,
    impairment_options,
    mixed_options,
    strategy_options,
    trouble_options,
)
from rsu.cli.options import FILE
from rsu.cli.outcomes import finish_with, fleet_output, settle_option, slots_option
from rsu.cli.output import json_option, note
from rsu.cli.unit_options import UnitFlags, unit_options
from rsu.errors import InputError
from rsu.files.drafts import refuse_same_file
from rsu.logs.recorder import Recorder
from rsu.trips import Outcome
from rsu.unit import Unit
from vehicle_agents.network import Impairment
from vehicle_agents.simulation import simulate
from vehicle_agents.trouble import Trouble


@click.command("simulate")
@unit_options
@fleet_options
@mixed_options
@strategy_options
@impairment_options
@trouble_options
@click.option(
    "--intersection",
    default="sim",
    metavar="ID",
    help="Its name in logs and files.",
)
@settle_option
@slots_option
@click.option("--record", type=FILE, help="Write a log. Not with restarts.")
@click.option("--overwrite", is_flag=True, help="Replace the log if it exists.")
@json_option
def command(
    *,
    unit_flags: UnitFlags,
    fleet_flags: FleetFlags,
    mixed_flags: MixedFlags,
    strategy_flags: StrategyFlags,
    impairment: Impairment,
    trouble: Trouble | None,
    intersection: str,
    settle: bool,
    slots: Path | None,
    record: Path | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Run the unit and a fleet in virtual time. With no traffic flags: 1,000 made-up vehicles."""
    if overwrite and record is None:
        raise InputError("--overwrite needs --record")
    if record is not None and trouble is not None and trouble.restart_every_s:
        raise InputError("a log holds one life of a unit, so --record does not go with restarts")
    refuse_same_file(demand=fleet_flags.demand, slots=slots, record=record)
    settings, policy = unit_flags.resolve()
    traffic = fleet_flags.traffic(settings, strategy_flags, mixed_flags, count=1000)
    unit = Unit(settings, [intersection], policy=policy)
    with contextlib.ExitStack() as stack:
        show = stack.enter_context(fleet_output(slots, traffic.count))
        recorder = record and stack.enter_context(Recorder(record, unit, overwrite=overwrite))

        def on_outcome(now_ms: int, outcome: Outcome) -> None:
            if not settle:
                show(now_ms, outcome)
            if recorder:
                recorder.note_outcome(now_ms, outcome)

        results = simulate(
            unit,
            traffic.trips,
            mix=traffic.mix,
            impairment=impairment,
            ahead_ms=fleet_flags.ahead_ms,
            on_outcome=on_outcome,
            trouble=trouble,
            settle=settle,
            on_billed=(lambda outcome, _: show(0, outcome)) if settle else None,
        )
    if faults := unit.take_faults():
        note(f"In {unit.counts['policy_faults']:,} rounds `serial` stood in. Last, {faults[-1]}.")
    finish_with(results, settings, as_json=as_json, failed=bool(faults))

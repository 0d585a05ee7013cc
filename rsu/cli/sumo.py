"""`rsu sumo`"""

from pathlib import Path
from typing import Any

import click

from rsu.cli.broker_options import broker_options
from rsu.cli.fleet_options import impairment_options, strategy_options
from rsu.cli.options import EXISTING_FILE, FILE, FOLDER, given_flags, group
from rsu.cli.outcomes import slots_option
from rsu.cli.output import json_option
from rsu.cli.sumo_junction import junction_options
from rsu.cli.unit_options import SPECS, unit_options_with
from rsu.sumo.scenario import (
    DEFAULT_DURATION_S,
    DEFAULT_JOIN_M,
    DEFAULT_MARGIN_MS,
)
from rsu.sumo.tools import need_sumo
from vehicle_agents.sumo.senses import Senses

# With --save-layout and none but these, there is nothing to run.
_LAYOUT_FLAGS = {
    "sumocfg",
    "junctions",
    "intersection",
    "margin_ms",
    "connected",
    "layout",
    "lanes",
    "demand",
    "date_order",
    "join_m",
    "no_turn_limit",
    "as_json",
}

_senses_options = group(
    "senses",
    Senses,
    position_error_m={
        "default": 0.0,
        "help": "Slot vehicles mistake their place by up to this much; 5 at most.  [default: 0]",
    },
    speed_error={
        "default": 0.0,
        "metavar": "SHARE",
        "help": "And their speed by up to this share; 0.1 at most.  [default: 0]",
    },
    sight_only={
        "is_flag": True,
        "help": "They see where others are, but not their plans.",
    },
)


@click.command("sumo")
@click.argument("sumocfg", required=False, type=EXISTING_FILE)
@click.option(
    "--junction",
    "junctions",
    multiple=True,
    metavar="ID",
    help="Control this junction or signal; repeat it for more.  [default: all signalised]",
)
@click.option(
    "--duration",
    type=float,
    metavar="SECONDS",
    help="Only the vehicles that depart within this long of the beginning.  "
    f"[default: all; {DEFAULT_DURATION_S:g} for made-up traffic]",
)
@junction_options
@click.option(
    "--margin-ms",
    type=click.IntRange(300, 10_000),
    default=DEFAULT_MARGIN_MS,
    help=f"The time between two vehicles on the same ground.  [default: {DEFAULT_MARGIN_MS}]",
)
@click.option(
    "--join-m",
    type=click.FloatRange(0, 50),
    default=DEFAULT_JOIN_M,
    help=f"Run signals nearer to each other than this as one.  [default: {DEFAULT_JOIN_M}]",
)
@click.option(
    "--no-turn-limit",
    is_flag=True,
    help="Leave a network that has no turning speeds without them.",
)
@click.option(
    "--stalls",
    type=float,
    metavar="SHARE",
    help="The share of vehicles that stall in a junction, and say `blocked`.  [default: 0]",
)
@click.option("--stall-ms", type=int, help="For up to this long.  [default: 60000]")
@click.option(
    "--connected",
    type=click.FloatRange(0, 1),
    default=1.0,
    metavar="SHARE",
    help="The share of vehicles that can report. SUMO drives the others, by our lights.  "
    "[default: 1]",
)
@click.option(
    "--shares",
    metavar="LIST",
    help="With --compare, run these connected shares too, as 0.5,0.9, and plot delay against them.",
)
@_senses_options
@click.option("--compare", is_flag=True, help="Run signals and other rivals on the same demand.")
@click.option(
    "--seeds",
    type=click.IntRange(1, 1000),
    default=1,
    metavar="N",
    help="How many seeds, counting up from --seed.  [default: 1]",
)
@click.option(
    "--via-gateway", is_flag=True, help="Vehicles speak only ETSI's UPER, through the gateway."
)
@click.option("--no-slots", is_flag=True, help="Let all drive on unasked, to test the judges.")
@click.option(
    "--out",
    type=FOLDER,
    help="Keep SUMO's outputs, the layout, the log, the report and the plot in this folder.",
)
@click.option("--overwrite", is_flag=True, help="Replace an earlier run's files in --out.")
@click.option(
    "--plot",
    type=FILE,
    help="Where --compare draws.  [default: compare.png in --out, or else a new file here]",
)
@click.option(
    "--save-layout",
    type=click.Path(path_type=Path),
    help="Write the layout for rsu serve: a file, or a folder for several junctions. "
    "With no flag that asks for a run, stop there.",
)
@click.option("--intersection", metavar="ID", help="The junction's name in topics and logs.")
@click.option("--gui", is_flag=True, help="Show the run in sumo-gui.")
@unit_options_with(
    f"With no SUMOCFG: {SPECS}, or a layout file made from one.  [default: four-arm]"
)
@strategy_options
@impairment_options
@broker_options(required=False)
@slots_option
@json_option
def command(**flags: Any) -> None:
    """Drive a SUMO scenario by slots, until every vehicle has arrived.

    With no SUMOCFG: a four-arm junction. With --broker: in real time, against a separate
    `rsu serve`. Exit status 1 means a collision, a teleport, or an entry without a grant or
    against a green or walk.
    """
    need_sumo()
    from rsu.cli.sumo_job import Job

    given = set(given_flags())
    Job(**flags).do(layout_only=given - _LAYOUT_FLAGS == {"save_layout"})

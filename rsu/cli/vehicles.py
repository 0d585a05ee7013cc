"""`rsu vehicles`"""

import asyncio
import secrets
from pathlib import Path

import click
from msgspec.structs import replace

from rsu.cli.broker_options import broker_options
from rsu.cli.fleet_options import (
    FleetFlags,
    MixedFlags,
    StrategyFlags,
    fleet_options,
    mixed_options,
    strategy_options,
)
from rsu.cli.outcomes import finish_with, fleet_output, slots_option
from rsu.cli.output import json_option
from rsu.cli.stopping import stop_on_signal
from rsu.errors import InputError
from rsu.files import load_layout
from rsu.files.drafts import refuse_same_file
from rsu.mqtt.endpoint import Endpoint
from rsu.plugins import load_policy
from rsu.protocol import check_name
from rsu.results import Results
from rsu.settings import Settings
from vehicle_agents.live import run_fleet
from vehicle_agents.session import lights_topics, open_channel_topics, open_session


@click.command("vehicles")
@broker_options()
@click.option("--intersection", required=True, metavar="ID", help="Where the vehicles cross.")
@fleet_options
@mixed_options
@strategy_options
@click.option(
    "--prefix",
    metavar="TEXT",
    help="Put before each vehicle's name.  [default: random for made-up vehicles, else none]",
)
@click.option(
    "--emergency",
    metavar="GLOB",
    multiple=True,
    help="Names that say `emergency`, --prefix included. The unit must allow them too. Repeatable.",
)
@click.option(
    "--seed",
    type=int,
    help="For made-up traffic, and who is connected or strategic.  [default: random]",
)
@click.option("--layout", metavar="FILE", help="The unit's layout, if it does not publish it.")
@click.option("--policy", metavar="FILE.py:NAME", help="The unit's policy, if it is not built in.")
@slots_option
@json_option
def command(
    *,
    endpoint: Endpoint,
    intersection: str,
    fleet_flags: FleetFlags,
    mixed_flags: MixedFlags,
    strategy_flags: StrategyFlags,
    prefix: str | None,
    emergency: tuple[str, ...],
    seed: int | None,
    layout: str | None,
    policy: str | None,
    slots: Path | None,
    as_json: bool,
) -> None:
    """Run a fleet against any unit, in real time. With no traffic flags: 10 made-up vehicles.

    The first vehicle reports at once. The unit's status gives the policy, layout and clock.
    The run ends once all have a slot, or under --done-within-ms or lights once all have crossed.
    Ctrl-C ends it early, with the results so far.

    With unconnected cars or pedestrians the fleet plays the detectors and the lamps too, and needs
    `rsu signals` running at the intersection.
    """
    refuse_same_file(demand=fleet_flags.demand, slots=slots)
    check_name(intersection, "intersection")
    if prefix is None:
        # So that two fleets, or two runs, do not revise each other's reports.
        prefix = "" if fleet_flags.demand else f"{secrets.token_hex(2)}-"
    own_layout = None if layout is None else load_layout(layout)
    own_policy = None if policy is None else load_policy(policy)
    seed = Settings(seed=secrets.randbits(52) if seed is None else seed).seed
    # Bad input is refused before the broker is tried.
    fleet_flags.traffic(
        Settings(horizon_ms=86_400_000), strategy_flags, mixed_flags, count=1, layout_known=False
    )

    async def run() -> tuple[Results, Settings]:
        topics = [*open_channel_topics(intersection), *lights_topics(intersection)]
        async with open_session(
            endpoint, intersection, topics, policy=own_policy, layout=own_layout
        ) as session:
            settings = replace(session.channel.settings, seed=seed)
            if own_policy is not None and own_policy.name != settings.policy:
                raise InputError(
                    f"--policy is {own_policy.name!r}; the unit's is {settings.policy!r}"
                )
            if own_layout and session.status.layout_digest not in (None, own_layout.digest()):
                raise InputError(f"--layout {layout} is not the layout that the unit announces")
            if not session.layout_known:
                raise InputError("the unit does not publish its layout: give the file as --layout")
            traffic = fleet_flags.traffic(settings, strategy_flags, mixed_flags, count=10)
            lit = traffic.mix.needs_lights(traffic.trips, settings.layout)
            trips = (trip._replace(vehicle=prefix + trip.vehicle) for trip in traffic.trips)
            with fleet_output(slots, traffic.count) as on_outcome:
                return await run_fleet(
                    session,
                    trips,
                    mix=traffic.mix,
                    seed=seed,
                    ahead_ms=fleet_flags.ahead_ms,
                    on_outcome=on_outcome,
                    stop=stop_on_signal(),
                    emergency=emergency,
                    detector=f"{prefix}sim" if lit else None,
                ), settings

    results, settings = asyncio.run(run())
    finish_with(results, settings, as_json=as_json, failed="unanswered" in results.rejections)

"""`rsu gateway`: translate between real vehicle stacks and the unit."""

import asyncio
import logging
import math
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click
from msgspec.structs import asdict, replace

from rsu.cli.broker_options import broker_options
from rsu.cli.options import EXISTING_FILE, FOLDER, SHOW_DEFAULTS, given_flags
from rsu.cli.output import json_option, note, print_json, print_table, say
from rsu.cli.stopping import stop_on_signal
from rsu.errors import InputError
from rsu.files import save_layout
from rsu.files.drafts import check_output
from rsu.gateway.lanes import LaneMap, load_lanes, save_lanes
from rsu.gateway.options import Options
from rsu.gateway.tally import Counts
from rsu.mqtt.endpoint import Endpoint

_JUNCTION_ID = click.IntRange(0, 65_535)
_LABELS = {
    "cams": "CAMs",
    "processing": "  first answered processing",
    "granted": "  first answered granted",
    "rejected": "  first answered rejected",
    "cancelled": "  cancellations",
    "ignored": "  ignored",
    "slots": "slots from the unit",
    "unit_rejections": "rejections from the unit",
}


@click.group(
    "gateway",
    invoke_without_command=True,
    subcommand_metavar="[import-map ...]",
    context_settings=SHOW_DEFAULTS,
)
@broker_options(required=False)
@click.option("--intersection", metavar="ID", multiple=True, help="The unit's name for it.")
@click.option("--lanes", type=EXISTING_FILE, help="A lane file. The layout `single` needs none.")
@click.option(
    "--junction-id",
    type=_JUNCTION_ID,
    help="Serve only requests for this id.  [default: the lane file's, else any]",
)
@click.option(
    "--arrival",
    type=click.Choice(["absolute", "relative-ms", "relative-s"]),
    default=Options.arrival,
    help="A request's time is of the year, or from now with `second` in this unit.",
)
@click.option(
    "--tolerance-ms",
    type=click.IntRange(0, 60_000),
    default=Options.tolerance_ms,
    help="How far a request's time may move before it is booked again.",
)
@click.option(
    "--station-id",
    type=click.IntRange(0, 2**32 - 1),
    default=Options.station_id,
    help="The sender in the header of a UPER SSEM.",
)
@click.option("--uper-in", metavar="TOPIC", default=Options.uper_in, help="Requests and CAMs.")
@click.option("--uper-out", metavar="TOPIC", default=Options.uper_out, help="Answers.")
@click.option(
    "--vanetza", metavar="PREFIX", default=Options.vanetza, help="What its topics start with."
)
@json_option
def command(
    *,
    endpoint: Endpoint | None,
    intersection: tuple[str, ...],
    lanes: Path | None,
    junction_id: int | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Translate ETSI SREM/SSEM and SAE J2735 SRM/SSM, as UPER or as Vanetza-NAP's JSON.

    Runs beside `rsu serve` until interrupted, and then prints what became of every message.
    """
    context = click.get_current_context()
    if context.invoked_subcommand is not None:
        if given_flags():
            flag = next(p.opts[0] for p in context.command.params if p.name in given_flags())
            raise InputError(f"{flag} does not go before import-map")
        return
    _need_extra()
    if endpoint is None or not intersection:
        raise click.UsageError("Give --broker and --intersection.")
    if len(intersection) > 1:
        raise InputError("a gateway serves one --intersection; run one for each")
    lane_map = LaneMap() if lanes is None else load_lanes(lanes)
    if junction_id is not None:
        lane_map = replace(lane_map, junction_id=junction_id)
    options = Options(intersection[0], lane_map, **settings)
    logging.basicConfig(format="%(message)s")
    (print_json if as_json else _print_counts)(asyncio.run(_run(options, endpoint)))


@command.command("import-map")
@click.argument("file", type=EXISTING_FILE)
@click.option("--out", type=FOLDER, required=True, help="Where lanes.toml and layout.toml go.")
@click.option("--junction-id", type=_JUNCTION_ID, help="Which one, if the map has several.")
@click.option(
    "--speed-mps",
    type=click.FloatRange(1, 50),
    default=6.0,
    help="The speed that every vehicle gathers, at least, as it crosses.",
)
@click.option(
    "--length-m",
    type=click.FloatRange(1, 100),
    default=12.0,
    help="The length of a vehicle that gives none.",
)
@click.option("--overwrite", is_flag=True, help="Replace those files if they exist.")
@json_option
def _import_map(
    *,
    file: Path,
    out: Path,
    junction_id: int | None,
    speed_mps: float,
    length_m: float,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Make a lane file and a layout from a J2735 MAP or ETSI MAPEM: UPER, as bytes or in hex."""
    _need_extra()
    from rsu.gateway.maps import import_map, read_map

    if math.isnan(speed_mps + length_m):
        raise InputError("--speed-mps and --length-m must be numbers")
    lanes_path, layout_path = out / "lanes.toml", out / "layout.toml"
    for path in (lanes_path, layout_path):
        if out.exists():
            check_output(path, overwrite=overwrite)
    payload = read_map(file)
    try:
        made = import_map(payload, junction_id=junction_id, speed_mps=speed_mps, length_m=length_m)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    out.mkdir(parents=True, exist_ok=True)
    save_lanes(made.lanes, lanes_path)
    save_layout(made.layout, layout_path)
    result = {
        "junction_id": made.lanes.junction_id,
        "lanes": len(made.lanes.lanes),
        "exits": len(made.lanes.exits),
        "movements": len(made.layout.movements),
        "zones": len(made.layout.zones),
        "left_out": made.left_out,
        "lanes_file": str(lanes_path),
        "layout_file": str(layout_path),
    }
    if as_json:
        print_json(result)
        return
    for sentence in made.left_out:
        note(f"left out: {sentence}")
    say(
        "Junction {junction_id}: {lanes} lanes in, {exits} out, {movements} movements, "
        "{zones} zones.".format(**result)
    )
    say(f"For rsu serve:    --layout {layout_path}")
    say(f"For rsu gateway:  --lanes {lanes_path}")


def _need_extra() -> None:
    if find_spec("pycrate_asn1dir") is None:
        raise InputError(
            "the gateway needs the extra `v2x`: run pip install '.[v2x]' in rsu's source folder"
        )


async def _run(options: Options, endpoint: Endpoint) -> Counts:
    from rsu.gateway.driver import run_gateway

    return await run_gateway(options, endpoint, stop=stop_on_signal(), on_note=note)


def _print_counts(counts: Counts) -> None:
    rows: list[tuple[str, int]] = []
    for name, value in asdict(counts).items():
        label = _LABELS.get(name, name.replace("_", " "))
        if isinstance(value, int):
            rows.append((label, value))
        else:
            rows += [(f"{label}: {reason}", number) for reason, number in value.most_common()]
    print_table(("", "count"), rows)

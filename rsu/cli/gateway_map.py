"""`rsu gateway import-map`"""

import math
from pathlib import Path

import click

from rsu.cli.gateway_options import JUNCTION_ID, need_extra
from rsu.cli.options import EXISTING_FILE, FOLDER
from rsu.cli.output import json_option, note, print_json, say
from rsu.errors import InputError
from rsu.files import save_layout
from rsu.files.drafts import check_output
from rsu.gateway.lanes import save_lanes


@click.command("import-map")
@click.argument("file", type=EXISTING_FILE)
@click.option("--out", type=FOLDER, required=True, help="Where lanes.toml and layout.toml go.")
@click.option("--junction-id", type=JUNCTION_ID, help="Which one, if the map has several.")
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
def import_command(
    *,
    file: Path,
    out: Path,
    junction_id: int | None,
    speed_mps: float,
    length_m: float,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Make a lane file and a layout from a J2735 MAP or ETSI MAPEM.

    FILE is UPER, as bytes or in hex; XML; or Vanetza-NAP's JSON.
    """
    need_extra()
    from rsu.gateway.mapfiles import read_map
    from rsu.gateway.maps import import_map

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
        "crosswalks": sum(way.crossing for way in made.layout.movements.values()),
        "signal_groups": len(made.lanes.groups),
        "zones": len(made.layout.zones),
        "left_out": made.left_out,
        "assumed": made.assumed,
        "lanes_file": str(lanes_path),
        "layout_file": str(layout_path),
    }
    if as_json:
        print_json(result)
        return
    for sentence in made.left_out:
        note(f"left out: {sentence}")
    for sentence in made.assumed:
        note(f"assumed: {sentence}")
    say(
        "Junction {junction_id}: {lanes} lanes in, {exits} out, {movements} movements, "
        "{zones} zones, {crosswalks} crosswalks, {signal_groups} signal groups.".format(**result)
    )
    say(f"For rsu serve:    --layout {layout_path}")
    say(f"For rsu gateway:  --lanes {lanes_path}")

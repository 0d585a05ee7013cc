"""`rsu gateway replay`"""

import contextlib
import shlex
from pathlib import Path
from typing import Any

import click
from msgspec.structs import asdict

from rsu.cli.gateway_options import gateway_options, need_extra, options_of, print_counts
from rsu.cli.options import EXISTING_FILE, FILE
from rsu.cli.output import json_option, note, print_json, progress, say
from rsu.cli.unit_options import UnitFlags, unit_options
from rsu.errors import InputError
from rsu.files.drafts import check_output, refuse_same_file, replacing
from rsu.protocol import Message
from rsu.settings import Settings


@click.command("replay")
@click.argument("file", type=EXISTING_FILE)
@click.option("--record", type=FILE, help="Write the unit's log, for rsu report.")
@click.option("--sent", type=FILE, help="Write what the radio would send: time, topic and hex.")
@click.option("--overwrite", is_flag=True, help="Replace those files if they exist.")
@click.option("--lights", is_flag=True, help="Run the lights too, as rsu signals does.")
@click.option("--intersection", metavar="ID", default="main", help="Its name in the log.")
@gateway_options
@unit_options
@json_option
def replay_command(
    *,
    file: Path,
    record: Path | None,
    sent: Path | None,
    overwrite: bool,
    lights: bool,
    intersection: str,
    flags: dict[str, Any],
    unit_flags: UnitFlags,
    as_json: bool,
) -> None:
    """Put recorded radio traffic through a gateway and a unit, in virtual time.

    FILE has a message a line, in hex. The pace is that of the messages' own stamps, or of a Unix
    time at the start of each line.
    """
    need_extra()
    from rsu.gateway.recordings import read_recording
    from rsu.gateway.replay import replay
    from rsu.logs.recorder import Recorder
    from rsu.unit import Unit

    if overwrite and not (record or sent):
        raise InputError("--overwrite needs --record or --sent")
    if file.resolve() in (path.resolve() for path in (record, sent) if path):
        raise InputError(f"{file} is the recording: write to another file")
    refuse_same_file(record=record, sent=sent, lanes=flags["lanes"])
    for path in filter(None, (record, sent)):
        check_output(path, overwrite=overwrite)
    options = options_of(intersection, **flags)
    settings, policy = unit_flags.resolve(Settings())
    named = {way for lane in options.lanes.lanes.values() for way in lane.to.values()}
    if missing := sorted(named - settings.layout.movements.keys()):
        raise InputError(
            f"the layout {settings.layout.name!r} has no movement {missing[0]!r}: give the "
            "--layout that goes with these --lanes"
        )
    recording, unit = read_recording(file), Unit(settings, [intersection], policy=policy)
    with contextlib.ExitStack() as stack:
        log = record and stack.enter_context(Recorder(record, unit, overwrite=overwrite))
        lines = sent and stack.enter_context(stack.enter_context(replacing(sent)).open("w"))

        def write(now_ms: int, message: Message) -> None:
            if lines:
                lines.write(f"{now_ms / 1000:.3f} {message.topic} {message.payload.hex()}\n")

        show = stack.enter_context(progress("messages", len(recording)))
        counts = replay(
            recording,
            options,
            unit,
            lights=lights,
            on_sent=write,
            on_outcome=log.note_outcome if log else lambda *_: None,
            on_note=note,
            on_progress=show,
        )
    span_s = (recording[-1].time_ms - recording[0].time_ms) / 1000
    if as_json:
        print_json(asdict(counts) | {"span_s": span_s})
        return
    print_counts(counts)
    say(f"The recording spans {span_s:,.1f} s.")
    if counts.matched and not (counts.requests or lights):
        say("These vehicles ask for no slot. Add --lights to give them greens.")
    if record is not None:
        say(f"To draw it: rsu report {shlex.quote(str(record))} --out report.html")

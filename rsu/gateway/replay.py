"""Recorded radio traffic, through a gateway and a unit in virtual time."""

from collections.abc import Callable, Sequence

from rsu.gateway.options import Options
from rsu.gateway.passers import Passers
from rsu.gateway.recordings import Recorded
from rsu.gateway.roadside import Roadside
from rsu.gateway.tally import Counts
from rsu.gateway.tracks import Track
from rsu.progress import OnProgress, unwatched
from rsu.protocol import Message
from rsu.signals import Controller
from rsu.trips import Outcome
from rsu.unit import Unit

# After the last message, time runs on for this long, so that rounds close and slots end.
RUN_ON_MS = 30_000


def replay(
    recording: Sequence[Recorded],
    options: Options,
    unit: Unit,
    *,
    lights: bool = False,
    on_sent: Callable[[int, Message], None] = lambda now_ms, message: None,
    on_outcome: Callable[[int, Outcome], None] = lambda now_ms, outcome: None,
    on_note: Callable[[str], None] = lambda line: None,
    on_progress: OnProgress = unwatched,
) -> Counts:
    """With `lights`, their controller runs too. `on_sent` gets what the radio would send,
    and `on_outcome` each crossing of a vehicle that asked for no slot.

    A line on one of the gateway's own outgoing topics is passed over.
    """
    controller = Controller(unit.settings.layout, options.intersection) if lights else None
    roadside = Roadside(options, unit, recording[0].time_ms, controller)
    outgoing = (options.uper_out, options.to_vanetza(""))
    passers = Passers(options.intersection, options.lanes)

    def see(track: Track) -> None:
        if (outcome := passers.see(track)) is not None:
            on_outcome(roadside.now_ms, outcome)

    def tell(sent: list[tuple[int, Message]]) -> None:
        for now_ms, message in sent:
            on_sent(now_ms, message)
        for line in roadside.gateway.notes.take() + (controller.take_notes() if controller else []):
            on_note(line)

    roadside.gateway.on_track = see
    for index, (time_ms, topic, payload) in enumerate(recording):
        if topic is None or not topic.startswith((*outgoing, "v2i/")):
            heard_on = topic if topic is not None and topic in options.radio_topics else None
            tell(roadside.hear(Message(heard_on or options.uper_in, payload), time_ms))
        on_progress(index + 1)
    tell(roadside.advance(roadside.now_ms + RUN_ON_MS))
    return roadside.gateway.counts

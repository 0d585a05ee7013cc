"""The lights' controller on a broker, with this machine's clock."""

import asyncio
import contextlib
import secrets
from collections.abc import Callable

from rsu.layout import Layout
from rsu.logs.announced import UNKNOWN_LAYOUT, Announced
from rsu.machine import steady_clock
from rsu.mqtt.endpoint import Endpoint
from rsu.mqtt.link import Link
from rsu.protocol import Encoding, check_name, layout_topic, status_topic
from rsu.protocol.clock import PROBE_TAGS
from rsu.protocol.lights import Colour
from rsu.protocol.topics import detection_topic, heads_topic, held_topic
from rsu.signals import Controller, Lamps, Timing

_TICK_S = 0.05
# Long enough for a minimum green and a walk to end, and for their users to get out.
_PARTING_MS = 40_000


async def run_signals(
    endpoint: Endpoint,
    intersection: str,
    layout: Layout | None,
    timing: Timing,
    *,
    encoding: Encoding,
    stop: asyncio.Event,
    on_note: Callable[[str], None],
    on_colour: Callable[[int, str, Colour], None] | None = None,
    takes_over: bool = True,
) -> None:
    """Run until `stop` is set, then end the greens and give their ground back.

    With no `layout` it is the unit's. `on_colour` is told the time, a head and its new colour.
    `takes_over` is as in `Controller`.
    """

    def controller_for(layout: Layout) -> Controller:
        tag = secrets.randbelow(PROBE_TAGS)
        return Controller(layout, name, timing, takes_over=takes_over, tag=tag, encoding=encoding)

    name, now_ms = check_name(intersection, "intersection"), steady_clock()
    controller = None if layout is None else controller_for(layout)
    announced, lamps, colours = Announced(), Lamps(), dict[str, Colour]()
    topics = [status_topic(name), layout_topic(name), held_topic(name), detection_topic(name, "+")]
    leave_ms = None
    async with Link(endpoint, topics) as link:
        on_note(f"running the lights of {name} on {endpoint}")
        if controller is None:
            on_note("waiting for the unit to name its layout")
        while leave_ms is None or (controller and controller.is_busy and now_ms() < leave_ms):
            message = None
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TICK_S):
                    message = await link.receive()
            if layout is None and leave_ms is None and message and announced.hear(message):
                new, old = announced.settings(name).layout, controller and controller.heads.layout
                if new not in (old, UNKNOWN_LAYOUT) and not announced.is_assumed(name):
                    controller = controller_for(new)
            if stop.is_set() and leave_ms is None:
                leave_ms = now_ms() + _PARTING_MS
                if controller is not None:
                    controller.stop()
                    on_note("stopping, once the greens have ended and the junction is clear")
            if controller is None:
                continue
            answers = [] if message is None else controller.receive(message, now_ms())
            for answer in answers + controller.advance(now_ms()):
                link.send(answer)
                if on_colour is not None and answer.topic == heads_topic(name):
                    lamps.receive(answer, now_ms())
            for line in controller.take_notes():
                on_note(line)
            for head in controller.heads.names if on_colour else ():
                if on_colour and (colour := lamps.colour(head, now_ms())) != colours.get(head):
                    colours[head] = colour
                    on_colour(now_ms(), head, colour)
            # `receive` does not wait while there is a backlog, and the socket needs its turn.
            await asyncio.sleep(0)
    if controller is not None and controller.occupied:
        on_note(
            f"left as occupied: {', '.join(controller.occupied)}. "
            "Once they are clear, run `rsu operate open HEAD` for each"
        )

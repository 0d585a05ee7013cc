"""The translator on a broker, with this machine's clocks."""

import asyncio
import contextlib
from collections.abc import Callable

from rsu.gateway.options import Options
from rsu.gateway.tally import Counts
from rsu.gateway.translator import ADVANCE_EVERY_MS, Translator
from rsu.machine import Machine
from rsu.mqtt.endpoint import Endpoint
from rsu.mqtt.link import Link
from rsu.protocol.clock import OwnClock


async def run_gateway(
    options: Options, endpoint: Endpoint, *, stop: asyncio.Event, on_note: Callable[[str], None]
) -> Counts:
    """Translate until `stop` is set. Slots that are held then stay held, as they may be in use."""
    machine = Machine()
    now_ms = OwnClock(machine.system_ms, machine.steady_ms).now_ms
    system = OwnClock(machine.system_ms, now_ms)
    translator = Translator(options, now_ms())
    clock = asyncio.get_running_loop().time
    async with Link(endpoint, translator.subscriptions) as link:
        on_note(
            f"translating for {options.intersection} on {endpoint}: requests on {options.uper_in} "
            f"and {options.radio_topics[1]}"
        )
        advance_at = clock()
        while not stop.is_set():
            message = None
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(advance_at):
                    message = await link.receive()
            system.follow()
            messages = translator.follow(system.lead_ms, now_ms())
            if message is not None:
                messages += translator.receive(message, now_ms())
            if clock() >= advance_at:
                messages += translator.advance(now_ms())
                advance_at = clock() + ADVANCE_EVERY_MS / 1000
            for outgoing in messages:
                link.send(outgoing)
            for line in translator.notes.take():
                on_note(line)
            # `receive` does not wait while there is a backlog, and the socket needs its turn.
            await asyncio.sleep(0)
        if link.dropped:
            on_note(f"{link.dropped:,} messages were dropped: no connection, or a full queue")
    return translator.counts

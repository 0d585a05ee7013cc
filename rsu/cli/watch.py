"""`rsu watch`"""

import asyncio
import contextlib
import signal
import threading
import webbrowser
from contextlib import AbstractAsyncContextManager
from pathlib import Path

import click

from rsu.cli.broker_options import broker_options
from rsu.cli.options import EXISTING_FILE
from rsu.cli.output import note, progress, say
from rsu.cli.stopping import stop_on_signal
from rsu.errors import InputError
from rsu.files import load_layout
from rsu.mqtt.endpoint import Endpoint
from rsu.views.watch import playing, watching


@click.command("watch")
@click.argument("log", required=False, type=EXISTING_FILE)
@broker_options(required=False)
@click.option("--layout", metavar="NAME", help="The layout of a unit that does not announce it.")
@click.option(
    "--host",
    default="127.0.0.1",
    show_default=True,
    help="The address to listen on. The page has no login.",
)
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="[default: any free one]")
@click.option("--settle", is_flag=True, help="Work out the bills of a unit's LOG, and show them.")
@click.option("--open", "opens", is_flag=True, help="Open the page in a browser.")
def command(
    *,
    log: Path | None,
    endpoint: Endpoint | None,
    layout: str | None,
    host: str,
    port: int,
    settle: bool,
    opens: bool,
) -> None:
    """Serve a live page of a broker, or of a LOG with play, pause and seek, until interrupted.

    It prints the page's address. It only listens, and publishes nothing.
    """
    given = None if layout is None else load_layout(layout)
    with contextlib.ExitStack() as loading:
        if log is not None and endpoint is None:
            show = loading.enter_context(progress("bytes", log.stat().st_size))
            page = playing(log, host=host, port=port, layout=given, on_progress=show, settle=settle)
        elif log is None and endpoint is not None:
            if settle:
                raise InputError(
                    "--settle is for a LOG. On a broker, the unit's own bills are shown"
                )
            page = watching(endpoint, host=host, port=port, layout=given)
        else:
            raise InputError("give either a LOG or --broker URL")
        asyncio.run(_serve(page, loading, opens=opens))


async def _serve(
    page: AbstractAsyncContextManager[str], loading: contextlib.ExitStack, *, opens: bool
) -> None:
    # asyncio's own handler would hold Ctrl-C back until a long log has been read.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    async with page as url:
        loading.close()
        stop = stop_on_signal()
        say(url)
        note("Open this address in a browser. Ctrl-C stops the page.")
        if opens:
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
        await stop.wait()

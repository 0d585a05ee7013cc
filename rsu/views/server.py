"""Serves the live page and its frames. It only ever reads."""

import asyncio
import contextlib
import ipaddress
import socket
from collections.abc import AsyncIterator, Callable, Iterator
from urllib.parse import urlsplit

import msgspec
import uvicorn
from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from rsu.errors import InputError, RunError
from rsu.views.frames import Frame, Query
from rsu.views.page import Page

_HEADERS = {
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


@contextlib.contextmanager
def listening(host: str, port: int) -> Iterator[socket.socket]:
    """Taken before any slow work, so that a port in use is refused at once."""
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
    except (OSError, UnicodeError) as error:
        raise InputError(f"{host!r} is no address to listen on: {error}") from None
    try:
        listener = socket.create_server(address[:2], family=family)
    except OSError as error:
        raise RunError(f"cannot listen on {host}, port {port}: {error.strerror}") from None
    with listener:
        # Without it, each small answer waits 40 ms for an acknowledgement.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        yield listener


@contextlib.asynccontextmanager
async def serving(
    listener: socket.socket, host: str, page: Page, frame_for: Callable[[Query], Frame]
) -> AsyncIterator[str]:
    """Yields the page's URL."""
    address, port = listener.getsockname()[:2]
    bound = ipaddress.ip_address(address)
    site = _site(page, frame_for, host, loopback=bound.is_loopback)
    server = _WebServer(
        uvicorn.Config(
            site,
            interface="asgi3",
            lifespan="off",
            ws="none",
            log_config=None,
            log_level="error",
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=1,
        )
    )
    running = asyncio.create_task(server.serve([listener]))
    if bound.is_unspecified:
        address = "::1" if bound.version == 6 else "127.0.0.1"
    try:
        yield f"http://[{address}]:{port}/" if bound.version == 6 else f"http://{address}:{port}/"
    finally:
        server.should_exit = True
        await running


class _WebServer(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals are left to the program that this server is a part of."""
        yield


def _site(page: Page, frame_for: Callable[[Query], Frame], host: str, *, loopback: bool) -> ASGIApp:
    def is_ours(header: str) -> bool:
        """Another site can point a name of its own at this machine, and so read the page."""
        try:
            name = urlsplit(f"//{header}").hostname or ""
            return name in names or ipaddress.ip_address(name).is_loopback >= loopback
        except ValueError:
            return False

    async def index(request: Request) -> Response:
        policy = {"Content-Security-Policy": f"{page.policy}; frame-ancestors 'none'"}
        return HTMLResponse(page.html, headers=_HEADERS | policy)

    async def frame(request: Request) -> Response:
        try:
            query = msgspec.convert(dict(request.query_params), Query, strict=False)
        except msgspec.ValidationError as error:
            return PlainTextResponse(f"{error}\n", 400, _HEADERS)
        body = msgspec.json.encode(frame_for(query))
        return Response(body, headers=_HEADERS, media_type="application/json")

    async def site(scope: Scope, receive: Receive, send: Send) -> None:
        ours = is_ours(Headers(scope=scope).get("host", ""))
        await (routes if ours else PlainTextResponse(refusal, 403, _HEADERS))(scope, receive, send)

    names = {"localhost", host.lower()}
    routes = Starlette(routes=[Route("/", index), Route("/frame", frame)])
    refusal = "This page answers only to the address that rsu watch printed.\n"
    return site

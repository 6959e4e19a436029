"""uvicorn's HTTP protocol under an accept loop of our own.

uvicorn's server takes over signals, wakes ten times a second, and holds any number of silent
connections for ever. Here each connection has a deadline that only a finished answer renews,
and at the limit the one that has gone longest without an answer makes way.
"""

import asyncio
import contextlib
import logging
import socket
import ssl
from collections.abc import AsyncIterator, Callable

import anyio
from anyio.abc import TaskGroup
from starlette.types import ASGIApp
from uvicorn.config import Config
from uvicorn.protocols.http.h11_impl import H11Protocol
from uvicorn.server import ServerState

from .._log import log
from ..actors.tasks import background
from ..transports.channel import cause
from ..transports.sockets import prepare
from . import limits


class _Connection(H11Protocol):
    def __init__(self, config: Config, state: ServerState, answered: Callable[[], None]) -> None:
        super().__init__(config, state, {})
        # Set here and not in the config, which would change the loggers of a host application's own uvicorn.
        self.logger, self.access_log = logging.getLogger("tallywire.http"), False
        self.lost = asyncio.Event()
        self._answered = answered

    def on_response_complete(self) -> None:
        self._answered()
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self.lost.set()
        super().connection_lost(exc)


class _Server:
    def __init__(self, app: ASGIApp, context: ssl.SSLContext | None) -> None:
        self.state = ServerState()
        self._config = Config(app, http=H11Protocol, ws="none", lifespan="off", log_config=None, proxy_headers=False)
        self._config.load()
        self._context = context
        self._scopes: dict[anyio.CancelScope, None] = {}  # in order of arrival, which settles ties on a coarse clock

    async def accept(self, listener: socket.socket, group: TaskGroup) -> None:
        while True:
            await anyio.wait_readable(listener)
            try:
                sock = listener.accept()[0]
            except (BlockingIOError, ConnectionAbortedError):
                continue
            except OSError as error:
                log.debug("cannot accept an HTTP connection", cause=cause(error))
                await anyio.sleep(limits.ACCEPT_PAUSE_SECONDS)
                continue
            if len(self._scopes) >= limits.CONNECTIONS:
                oldest = min(self._scopes, key=lambda scope: scope.deadline)
                del self._scopes[oldest]
                oldest.cancel()
            scope = anyio.move_on_after(limits.REQUEST_SECONDS)
            self._scopes[scope] = None
            group.start_soon(self._serve, sock, scope)

    async def _serve(self, sock: socket.socket, scope: anyio.CancelScope) -> None:
        def renew() -> None:
            scope.deadline = asyncio.get_running_loop().time() + limits.REQUEST_SECONDS

        connection, transport = _Connection(self._config, self.state, renew), None
        try:
            with scope, contextlib.suppress(OSError):  # a failed handshake loses only its own connection
                loop = asyncio.get_running_loop()
                transport, _ = await loop.connect_accepted_socket(lambda: connection, prepare(sock), ssl=self._context)
                await connection.lost.wait()
        finally:
            self._scopes.pop(scope, None)
            if transport is not None and not connection.lost.is_set():
                transport.abort()  # close() would wait for a peer that does not read


@contextlib.asynccontextmanager
async def serving(app: ASGIApp, listener: socket.socket, context: ssl.SSLContext | None) -> AsyncIterator[None]:
    """Answer on a listening socket, which is closed at the end."""
    with listener:
        server = _Server(app, context)
        try:
            async with background() as group:
                group.start_soon(server.accept, listener, group)
                yield
        finally:
            anyio.notify_closing(listener)
            with anyio.move_on_after(limits.CLOSE_SECONDS, shield=True):
                await anyio.sleep(0)  # aborted transports close their sockets in the loop's next turn
                if server.state.tasks:
                    await asyncio.wait(server.state.tasks)

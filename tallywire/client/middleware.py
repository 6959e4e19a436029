"""One line that gives a web application its latency by route and status, its top paths and its clients."""

from collections.abc import Awaitable, Callable, Iterable, Iterator, MutableMapping
from datetime import timedelta
from time import perf_counter
from typing import Any

from ..actors.site.connect import Site
from ..metrics import Distinct, Frequency, Rank
from . import limits
from .client import Client
from .routes import UNMATCHED, ASGIRoutes, wsgi_route, wsgi_text

Scope = MutableMapping[str, Any]  # or a WSGI environ
Message = MutableMapping[str, Any]
Send = Callable[[Message], Awaitable[None]]
Receive = Callable[[], Awaitable[Message]]

_FAILED = 500  # what servers answer when the application raises before it has started a response
_ABANDONED = 499  # nginx's status for a request that was given up before any response


class _Middleware:
    """What both kinds record."""

    def __init__(
        self,
        app: Callable[..., Any],
        client: Client | Site | None = None,
        *,
        over: float | str | timedelta = "5m",
        route: Callable[[Scope], str | None] | None = None,
    ) -> None:
        latency = Rank(
            "latency",
            over=over,
            by=("route", "status"),
            max_labels=limits.ROUTE_LABELS,
            unit="s",
            description="The time from a request to the end of its response",
        )
        self.app = app
        self.client = Client(wait=False) if client is None else client
        self._route = route
        self._latency = self.client.track(latency)
        self._paths = self.client.track(Frequency("paths", over=over, description="Requests by path"))
        self._clients = self.client.track(Frequency("clients", over=over, description="Requests by client address"))
        self._unique = self.client.track(
            Distinct("unique_clients", over=over, description="Different client addresses")
        )

    def __getattr__(self, name: str) -> Any:
        """So `app = ASGIMiddleware(app)` leaves `app.get(...)` and the like working."""
        if name == "app":
            raise AttributeError(name)
        return getattr(self.app, name)

    def _route_of(self, request: Scope, built_in: Callable[[Scope], str]) -> str:
        try:
            return (self._route and self._route(request)) or built_in(request)
        except Exception:  # measuring a request must never fail it
            return UNMATCHED

    def _record(self, start: float, route: str, status: int | str, path: str, address: str | None) -> None:
        self._latency.observe(perf_counter() - start, label=(route, status))
        self._paths.observe(path[: limits.PATH_CHARS])
        if address:
            self._clients.observe(address)
            self._unique.observe(address)


class ASGIMiddleware(_Middleware):
    """`app = ASGIMiddleware(app)` tracks `latency`, `paths`, `clients` and `unique_clients` for HTTP requests.

    client: by default it makes its own, `self.client`, which finds the coordinator by TALLYWIRE_URL.
    over: the sliding window.
    route: names a request's route from its scope. Where it gives None, that is Starlette's, FastAPI's or Django's.
    """

    _routes: ASGIRoutes | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        start = perf_counter()
        path = scope.get("path", "")  # old routers cut it
        status = None
        recorded = False

        def finish(otherwise: int) -> None:
            nonlocal recorded
            if not recorded:
                recorded = True
                routes = self._routes = self._routes or ASGIRoutes()
                address, *_ = scope.get("client") or (None,)
                self._record(start, self._route_of(scope, routes), status or otherwise, path, address)

        async def watch(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
            await send(message)
            if message["type"] == "http.response.body" and not message.get("more_body"):
                finish(_FAILED)  # background tasks that follow are no part of the response

        try:
            await self.app(scope, receive, watch)
        except Exception:
            finish(_FAILED)
            raise
        finally:
            finish(_ABANDONED)


class WSGIMiddleware(_Middleware):
    """The same as `ASGIMiddleware` for WSGI. `route` is given the environ, and Flask and Django need none."""

    def __call__(self, environ: Scope, start_response: Callable[..., Any]) -> Iterable[bytes]:
        start = perf_counter()
        path = wsgi_text(environ.get("SCRIPT_NAME", "") + environ.get("PATH_INFO", ""))
        status: int | str = _FAILED
        route = None

        def watch(line: str, *rest: Any, **named: Any) -> Any:
            nonlocal status, route
            status = line[:3]
            route = self._route_of(environ, wsgi_route)
            return start_response(line, *rest, **named)

        def finish() -> None:
            self._record(start, route or self._route_of(environ, wsgi_route), status, path, environ.get("REMOTE_ADDR"))

        try:
            body: Iterable[bytes] = self.app(environ, watch)
        except BaseException:
            status = _FAILED
            finish()
            raise
        if isinstance(body, list | tuple) or _is_file(body, environ):
            finish()  # a server must see these as they are, to count their length or to send the file
            return body
        return _Body(body, finish)


def _is_file(body: object, environ: Scope) -> bool:
    wrapper = environ.get("wsgi.file_wrapper")
    # uWSGI's wrapper is a function that returns the file itself.
    return isinstance(body, wrapper) if isinstance(wrapper, type) else hasattr(body, "fileno")


class _Body:
    """A response that is made while it is sent. It ends with its last part, or when the server closes it."""

    def __init__(self, body: Iterable[bytes], finish: Callable[[], None]) -> None:
        self._body = body
        self._finish: Callable[[], None] | None = finish

    def __iter__(self) -> Iterator[bytes]:
        for part in self._body:  # noqa: UP028 (`yield from` would close the body a second time)
            yield part
        self._end()

    def close(self) -> None:
        self._end()
        if hasattr(self._body, "close"):
            self._body.close()

    def _end(self) -> None:
        finish, self._finish = self._finish, None
        if finish is not None:
            finish()

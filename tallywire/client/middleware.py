"""One line that gives a web application its latency, its requests in flight, its top paths and its clients.

A route is the template that the framework chose for a request, since raw paths would be a label for each user and page.
No framework is imported here: one that the application has not imported did not serve the request.
"""

import re
import sys
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, MutableMapping
from dataclasses import dataclass
from datetime import timedelta
from operator import itemgetter
from time import perf_counter
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from .. import limits
from ..actors.connect import Site
from ..core.metrics import Distinct, Frequency, Gauge, Rank
from ..core.metrics.kinds import IN_FLIGHT, LATENCY
from ..errors import ConfigError
from .client import Client, MiddlewareClient

UNMATCHED = "(unmatched)"


def wsgi_route(environ: Mapping[str, Any]) -> str:
    """Ask it when the response starts, since Flask forgets the request right after."""
    request = environ.get("werkzeug.request")
    if hasattr(request, "url_rule"):
        return getattr(getattr(request, "url_rule", None), "rule", UNMATCHED)
    return _django_route(wsgi_text(environ.get("PATH_INFO") or "/"))


def wsgi_text(text: str) -> str:
    """WSGI gives the bytes of a path as Latin-1."""
    return text if text.isascii() else text.encode("latin-1", "replace").decode(errors="replace")


class _Template(NamedTuple):
    """A route with the prefixes of the mounts and routers above it."""

    endpoint: object  # kept, so that its id is not given to another
    text: str
    pattern: re.Pattern[str]


class ASGIRoutes:
    """A function from an ASGI scope to its route.

    Starlette and FastAPI write the endpoint that they chose into the scope, but not its whole template.
    """

    def __init__(self) -> None:
        self._templates: dict[int, list[_Template]] = {}  # by the id of the endpoint

    def __call__(self, scope: Mapping[str, Any]) -> str:
        path = scope["path"].removeprefix(scope.get("app_root_path", scope.get("root_path", ""))) or "/"
        if "router" not in scope:
            return _django_route(path)
        if "endpoint" not in scope:
            return UNMATCHED
        templates = self._of(scope["endpoint"], scope["router"])
        if not templates:  # it is inside a mounted application that hides its routes
            return getattr(scope.get("route"), "path_format", UNMATCHED)
        return next((template for template in templates if template.pattern.match(path)), templates[0]).text

    def _of(self, endpoint: object, router: Any) -> list[_Template]:
        if id(endpoint) not in self._templates and len(self._templates) < limits.ENDPOINTS:
            found: dict[int, list[_Template]] = {id(endpoint): []}  # routes may be added at any time
            for template in _walk(router.routes, ""):
                found.setdefault(id(template.endpoint), []).append(template)
            self._templates |= found
        return self._templates.get(id(endpoint), [])


def _walk(routes: Iterable[Any], prefix: str) -> Iterator[_Template]:
    with_prefixes = getattr(sys.modules.get("fastapi.routing"), "iter_route_contexts", iter)  # newer FastAPI nests
    for route in with_prefixes(routes):
        path = prefix + (getattr(route, "path", None) or "")
        if (endpoint := getattr(route, "endpoint", None)) is not None:
            yield _template(endpoint, path)
        elif hasattr(route, "app"):  # a mount, which is itself the endpoint of what none of its routes takes
            yield from _walk(getattr(route, "routes", ()), path)
            yield _template(route.app, path + "/{path:path}")


def _template(endpoint: object, path: str) -> _Template:
    try:
        pattern, text, _ = sys.modules["starlette.routing"].compile_path(path)
    except ValueError:  # a mount and its route give two parameters one name
        return _Template(endpoint, path, re.compile(""))
    return _Template(endpoint, text, pattern)


def _django_route(path: str) -> str:
    urls = sys.modules.get("django.urls")
    if urls is None:
        return UNMATCHED
    try:
        return "/" + str(urls.resolve(path).route).removeprefix("^").removesuffix("$")
    except Exception:  # no route, no settings, or a converter of the application's own
        return UNMATCHED


Scope = MutableMapping[str, Any]  # or a WSGI environ
Message = MutableMapping[str, Any]
Send = Callable[[Message], Awaitable[None]]
Receive = Callable[[], Awaitable[Message]]

_FAILED = 500  # what servers answer when the application raises before it has started a response
_ABANDONED = 499  # nginx's status for a request that was given up before any response

_LABELS = ("method", "route", "status")
_METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "CONNECT", "TRACE", "QUERY"})
_OTHER_METHOD = "(other)"  # since a client may send any word, and each would take the place of a label


@dataclass(slots=True, eq=False)
class _Request:
    """A request that has begun."""

    method: str
    path: str
    start: float


#: The requests in flight, by the id of their gauge's recorder, which middlewares share if they share a client.
_RUNNING: MutableMapping[int, set[_Request]] = WeakValueDictionary()


class _Middleware:
    """The base of both middlewares: their metrics, and how a request is recorded."""

    def __init__(
        self,
        app: Callable[..., Any],
        client: Client | Site | None = None,
        *,
        over: float | str | timedelta = "5m",
        route: Callable[[Scope], str | None] | None = None,
        service: str | None = None,
        by: str | Iterable[str] = ("route", "status"),
        exclude: str | re.Pattern[str] | Iterable[str | re.Pattern[str]] = (),
    ) -> None:
        tags = {} if service is None else {"service": service}
        if client is not None and tags and client.tags.get("service") != service:
            raise ConfigError(f"service= is a tag of the site, so give the client tags={tags!r:.200} instead")
        names = _label_names(by)
        self._label_of = itemgetter(*map(_LABELS.index, names)) if names else lambda _: None
        self._excluded, self._excluded_patterns = _exclusions(exclude)
        latency = Rank(
            LATENCY,
            over=over,
            by=names,
            max_labels=limits.ROUTE_LABELS,
            unit="s",
            description="The time from a request to the end of its response",
        )
        self.app = app
        self.client = MiddlewareClient(wait=False, tags=tags) if client is None else client
        self._route = route
        self._latency = self.client.track(latency)
        self._paths = self.client.track(Frequency("paths", over=over, description="Requests by path"))
        self._clients = self.client.track(Frequency("clients", over=over, description="Requests by client address"))
        self._unique = self.client.track(
            Distinct("unique_clients", over=over, description="Different client addresses")
        )
        in_flight = Gauge(IN_FLIGHT, method="exact", description="Requests that have begun and not yet ended")
        self._in_flight = self.client.track(in_flight)
        self._running = _RUNNING.setdefault(id(self._in_flight), set())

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

    def _is_excluded(self, path: str) -> bool:
        patterns = self._excluded_patterns
        return path in self._excluded or bool(patterns and any(pattern.fullmatch(path) for pattern in patterns))

    def _begin(self, method: Any, path: str) -> _Request:
        request = _Request(method if method in _METHODS else _OTHER_METHOD, path, perf_counter())
        self._running.add(request)
        self._tell_running()
        return request

    def _end(self, request: _Request, route: str, status: int | str, address: str | None) -> None:
        seconds = perf_counter() - request.start
        self._running.discard(request)
        self._tell_running()
        if route in self._excluded:
            return
        self._latency.observe(seconds, label=self._label_of((request.method, route, status)))
        self._paths.observe(request.path[: limits.PATH_CHARS])
        if address:
            self._clients.observe(address)
            self._unique.observe(address)

    def _tell_running(self) -> None:
        """Setting the gauge mends any call that was lost, as adding would not. Another thread may come in between."""
        told = None
        while told != (told := len(self._running)):
            self._in_flight.observe(float(told))


def _label_names(by: Any) -> tuple[str, ...]:
    names = tuple(by) if isinstance(by, Iterable) and not isinstance(by, str) else () if by is None else (by,)
    for name in names:
        if name not in _LABELS:
            raise ConfigError(f"the middleware's by= takes any of {', '.join(_LABELS)}, not {name!r:.60}")
    return names


def _exclusions(exclude: Any) -> tuple[set[str], list[re.Pattern[str]]]:
    given = list(exclude) if isinstance(exclude, Iterable) and not isinstance(exclude, str) else [exclude]
    for one in given:
        if not isinstance(getattr(one, "pattern", one), str):
            raise ConfigError(
                f"exclude= takes paths, routes and compiled patterns, as in ['/healthz'], not {one!r:.60}"
            )
    return {one for one in given if isinstance(one, str)}, [one for one in given if not isinstance(one, str)]


class ASGIMiddleware(_Middleware):
    """ASGI middleware that tracks `latency`, `requests_in_flight`, `paths`, `clients` and `unique_clients` for HTTP.

    client: by default it makes its own, `self.client`, which finds the coordinator by TALLYWIRE_URL.
    over: the sliding window.
    route: names a request's route from its scope. Where it gives None, that is Starlette's, FastAPI's or Django's.
    service: the value of its own client's tag `service`.
    by: the labels of `latency`: any of `method`, `route` and `status`.
    exclude: what is not measured: whole paths, routes, and compiled patterns that match a whole path.
    """

    _routes: ASGIRoutes | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope.get("path", "")  # old routers cut it
        if scope["type"] != "http" or self._is_excluded(path):
            await self.app(scope, receive, send)
            return
        status = None
        recorded = False

        def finish(otherwise: int) -> None:
            nonlocal recorded
            if not recorded:
                recorded = True
                routes = self._routes = self._routes or ASGIRoutes()
                address, *_ = scope.get("client") or (None,)
                self._end(request, self._route_of(scope, routes), status or otherwise, address)

        async def watch(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
            await send(message)
            if message["type"] == "http.response.body" and not message.get("more_body"):
                finish(_FAILED)  # background tasks that follow are no part of the response

        request = self._begin(scope.get("method"), path)
        try:
            await self.app(scope, receive, watch)
        except Exception:
            finish(_FAILED)
            raise
        finally:
            finish(_ABANDONED)


class WSGIMiddleware(_Middleware):
    """The WSGI twin of `ASGIMiddleware`. `route` is given the environ, and Flask and Django need none."""

    def __call__(self, environ: Scope, start_response: Callable[..., Any]) -> Iterable[bytes]:
        path = wsgi_text(environ.get("SCRIPT_NAME", "") + environ.get("PATH_INFO", ""))
        if self._is_excluded(path):
            return self.app(environ, start_response)  # type: ignore[no-any-return]
        status: int | str = _FAILED
        route = None

        def watch(line: str, *rest: Any, **named: Any) -> Any:
            nonlocal status, route
            status = line[:3]
            route = self._route_of(environ, wsgi_route)
            return start_response(line, *rest, **named)

        def finish() -> None:
            self._end(request, route or self._route_of(environ, wsgi_route), status, environ.get("REMOTE_ADDR"))

        request = self._begin(environ.get("REQUEST_METHOD"), path)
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

    def __del__(self) -> None:
        """A wrapper that never closes the body must not leave its request in flight for ever."""
        self._end()

    def _end(self) -> None:
        finish, self._finish = self._finish, None
        if finish is not None:
            finish()

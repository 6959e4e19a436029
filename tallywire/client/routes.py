"""The template of the route that a framework chose for a request. Raw paths would be a label for each user and page.

No framework is imported here: one that the application has not imported did not serve the request.
"""

import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from . import limits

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
    """Starlette and FastAPI write the endpoint that they chose into the scope, but not its whole template."""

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

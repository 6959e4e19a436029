"""The routes. All are read-only, and all are coroutines, so that they run in the coordinator's own loop."""

import json
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp

from ..actors.coordinator.serve import Coordinator, internals
from ..errors import InvalidValue, UnknownMetric
from . import prometheus, queries
from .guard import HEALTH_PATHS, Guard
from .page import page_data
from .parameters import Parameters

_MEDIA_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


def application(coordinator: Coordinator, *, loopback_name: str | None) -> ASGIApp:
    assets = {
        file.name: (file.read_bytes(), media_type)
        for file in (files(__package__) / "static").iterdir()
        if (media_type := _MEDIA_TYPES.get(file.name.rpartition(".")[2]))
    }

    async def health(_: Request) -> Response:
        return _json({"status": "ok"})

    async def metrics(request: Request) -> Response:
        return Response(prometheus.exposition(coordinator, *_selection(request)), media_type=prometheus.CONTENT_TYPE)

    async def report(request: Request) -> Response:
        return _json(await queries.report(coordinator, request.query_params))

    async def query(request: Request) -> Response:
        operation = request.path_params["operation"]
        if operation not in queries.OPERATIONS:
            known = ", ".join(("report", *queries.OPERATIONS))
            raise HTTPException(404, f"there is no query {operation!r:.40}; there are {known}")
        return _json(await queries.answer(coordinator, operation, request.query_params))

    async def data(request: Request) -> Response:
        given = Parameters(request.query_params, "show")
        return _json(page_data(coordinator, given.json("show") if "show" in given else []))

    async def asset(request: Request) -> Response:
        name = request.path_params.get("name", "index.html")
        if name not in assets:
            raise HTTPException(404)
        return Response(assets[name][0], media_type=assets[name][1])

    app = Starlette(
        routes=[
            *(Route(path, health) for path in HEALTH_PATHS),
            Route("/metrics", metrics),
            Route("/api/report", report),
            Route("/api/{operation}", query),
            Route("/", asset),
            Route("/page/data", data),
            Route("/page/{name}", asset),
        ],
        middleware=[Middleware(GZipMiddleware, compresslevel=1)],
        exception_handlers=dict.fromkeys((HTTPException, InvalidValue, UnknownMetric), _error),
    )
    app.router.redirect_slashes = False
    return Guard(app, internals(coordinator).access, loopback_name)


def _selection(request: Request) -> tuple[int, Sequence[float], int | None]:
    given = Parameters(request.query_params, "top", "quantiles", "last")
    return given.top(), given.quantiles(), given.last()


def _json(document: Any, status: int = 200) -> Response:
    """In ASCII, so that no escape code or bidi override reaches the terminal of someone who uses curl."""
    return Response(json.dumps(document, allow_nan=False, separators=(",", ":")), status, media_type="application/json")


async def _error(_: Request, error: Exception) -> Response:
    if not isinstance(error, HTTPException):
        return _json({"error": str(error)}, 404 if isinstance(error, UnknownMetric) else 400)
    response = _json({"error": error.detail}, error.status_code)
    response.headers.update(error.headers or {})
    return response

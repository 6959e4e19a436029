"""The routes. All are read-only, and all are coroutines, so that they run in the coordinator's own loop."""

import json
from importlib.resources import files

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp

from ..actors.serve import CoordinatorServer
from ..core.answers.pacing import cooperatively
from ..core.answers.report import plain_request
from ..errors import InvalidValue, UnknownMetric
from . import exposition, prometheus, queries
from .counters import Counters
from .guard import HEALTH_PATHS, Guard
from .page import Page
from .page_choices import Choices
from .parameters import Parameters
from .responses import json_response, text_response

_MEDIA_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


def application(coordinator: CoordinatorServer, page: Page, *, loopback_name: str | None) -> ASGIApp:
    counters = Counters(coordinator.core.reader)
    assets = {
        file.name: (file.read_bytes(), media_type)
        for file in (files(__package__) / "static").iterdir()
        if (media_type := _MEDIA_TYPES.get(file.name.rpartition(".")[2]))
    }

    async def health(_: Request) -> Response:
        return Response('{"status":"ok"}', media_type="application/json")

    async def metrics(request: Request) -> Response:
        given = Parameters(request.query_params, "top", "quantiles", "last", "metric", repeatable=("metric",))
        asked = plain_request(given.top(), given.quantiles(), given.last(), {"metrics": given.texts("metric")})
        series = await cooperatively(prometheus.scrape(coordinator, counters, asked))
        return await text_response(request, series.pieces(), exposition.CONTENT_TYPE)

    async def report(request: Request) -> Response:
        return await json_response(request, await queries.report(coordinator, request.query_params))

    async def query(request: Request) -> Response:
        operation = request.path_params["operation"]
        if operation not in queries.OPERATIONS:
            known = ", ".join(("report", *queries.OPERATIONS))
            raise HTTPException(404, f"there is no query {operation!r:.40}; there are {known}")
        return await json_response(request, await queries.answer(coordinator, operation, request.query_params))

    async def data(request: Request) -> Response:
        return await json_response(request, await page.data(Choices(request.query_params)))

    async def asset(request: Request) -> Response:
        name = request.path_params.get("name", "index.html")
        if name not in assets:
            raise HTTPException(404)
        content, media_type = assets[name]
        return Response(content, media_type=media_type)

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
        exception_handlers=dict.fromkeys((HTTPException, InvalidValue, UnknownMetric), _error),
    )
    app.router.redirect_slashes = False
    return Guard(app, coordinator.access, loopback_name)


async def _error(_: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return Response(json.dumps({"error": error.detail}), error.status_code, error.headers, "application/json")
    status = 404 if isinstance(error, UnknownMetric) else 400
    return Response(json.dumps({"error": str(error)}), status, media_type="application/json")

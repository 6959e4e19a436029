"""One line of middleware, under each framework."""

import asyncio
import io
import os
import re
import socket
import time

import anyio
import fastapi
import flask
import httpx
import pytest
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Mount, Route

import tallywire as tw
from tests.support import PATIENCE, eventually, run_script, serving, wait_for

PAUSE = 0.05


@pytest.fixture
def client():
    with tw.Client("memory://nobody", wait=False, strict=True) as client, client.capture() as client.recorded:
        yield client


def labels(client):
    return [observation.label for observation in client.recorded["latency"]]


async def get(app, *paths, **options):
    transport = httpx.ASGITransport(app, raise_app_exceptions=False, client=("203.0.113.9", 1), **options)
    async with httpx.AsyncClient(transport=transport, base_url="http://test") as web:
        return [(await web.get(path)).status_code for path in paths]


@pytest.mark.parametrize("wrapped", [True, False])
async def test_fastapi(client, wrapped):
    app, router, inner = fastapi.FastAPI(), fastapi.APIRouter(prefix="/users"), fastapi.FastAPI()

    @router.get("/{user}")
    @inner.get("/people/{user}")
    async def user(user: int):
        return 1 / user

    app.include_router(router, prefix="/v1")
    app.include_router(router, prefix="/teams/{team}")
    app.mount("/inner", inner)
    if wrapped:
        app = tw.ASGIMiddleware(app, client)
    else:
        app.add_middleware(tw.ASGIMiddleware, client=client)
    app.get("/later")(lambda: 1)
    paths = "/v1/users/7", "/teams/x/users/0", "/v1/users/x", "/inner/people/3", "/inner/no", "/no", "/later"
    assert await get(app, *paths) == [200, 500, 422, 200, 404, 404, 200]
    assert labels(client) == [
        ("/v1/users/{user}", "200"),
        ("/teams/{team}/users/{user}", "500"),
        ("/v1/users/{user}", "422"),
        ("/inner/people/{user}", "200"),
        ("/inner/{path}", "404"),
        ("(unmatched)", "404"),
        ("/later", "200"),
    ]
    assert tuple(observation.value for observation in client.recorded["paths"]) == paths
    assert client.recorded["clients"] == client.recorded["unique_clients"] == [tw.Observation("203.0.113.9")] * 7


async def test_starlette_under_a_root_path(client):
    page = PlainTextResponse("")
    routes = [Route("/a/{x:int}", page), Mount("/shops/{shop}", routes=[Route("/{item}", page)])]
    app = tw.ASGIMiddleware(Starlette(routes=routes), client)
    assert await get(app, "/root/a/1", "/root/shops/s/i", root_path="/root") == [200, 200]
    assert labels(client) == [("/a/{x}", "200"), ("/shops/{shop}/{item}", "200")]


async def test_latency_ends_with_the_response_and_other_scopes_pass(client):
    async def app(scope, receive, send):
        if scope["path"] == "/never":
            await anyio.sleep_forever()
        if scope["type"] == "http":
            await send({"type": "http.response.start", "status": 201})
            await send({"type": "http.response.body", "more_body": True})
            await anyio.sleep(PAUSE)
            await send({"type": "http.response.body"})
            assert len(labels(client)) == 1

    async def send(message):
        pass

    middleware = tw.ASGIMiddleware(app, client, route=lambda scope: {"/a": "mine"}[scope["path"]])
    await middleware({"type": "websocket", "path": "/a"}, None, send)
    await middleware({"type": "http", "path": "/a"}, None, send)
    with anyio.move_on_after(0.01):
        await middleware({"type": "http", "path": "/never"}, None, send)
    assert labels(client) == [("mine", "201"), ("(unmatched)", "499")]
    assert client.recorded["latency"][0].value > 0.9 * PAUSE and not client.recorded["clients"]


def test_flask(client):
    app, pages = flask.Flask("app"), flask.Blueprint("pages", "pages", url_prefix="/pages")

    @pages.get("/<int:number>")
    def page(number):
        return str(1 / number)

    @app.get("/slow")
    def slow():
        return (time.sleep(PAUSE) or "part" for _ in range(2))

    app.register_blueprint(pages)
    app.wsgi_app = tw.WSGIMiddleware(app.wsgi_app, client)
    web = app.test_client()
    paths = "/pages/1", "/pages/0", "/zürich/" + "x" * 17_000, "/slow"
    assert [web.get(path, buffered=True).status_code for path in paths] == [200, 500, 404, 200]
    assert labels(client) == [
        ("/pages/<int:number>", "200"),
        ("/pages/<int:number>", "500"),
        ("(unmatched)", "404"),
        ("/slow", "200"),
    ]
    assert client.recorded["latency"][3].value >= 2 * PAUSE
    assert client.recorded["paths"][2].value == paths[2][:500]


def test_a_wsgi_response_keeps_its_form(client):
    class FileWrapper:
        pass

    def serve(body):
        environ = {"PATH_INFO": "/", "wsgi.file_wrapper": FileWrapper}
        return tw.WSGIMiddleware(lambda _, start: start("200 OK", []) or body(), client)(environ, lambda *_: None)

    for body in ([b"sized"], FileWrapper()):
        assert serve(lambda body=body: body) is body
    stream = io.BytesIO(b"one\ntwo\n")
    response = serve(lambda: stream)
    assert next(iter(response)) == b"one\n"
    response.close()
    assert stream.closed
    with pytest.raises(ZeroDivisionError):
        serve(lambda: 1 / 0)
    assert [status for _, status in labels(client)] == ["200", "200", "200", "500"]


DJANGO = """
import asyncio, httpx, tallywire as tw
from django.conf import settings
from django.core.asgi import get_asgi_application
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse
from django.urls import include, path

settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["*"], SECRET_KEY="test")
urlpatterns = [path("shop/", include([path("<int:item>/", lambda request, item: HttpResponse(1 / item))]))]
PATHS = "/shop/1/", "/shop/2/", "/shop/0/", "/nowhere"

wsgi, asgi = tw.WSGIMiddleware(get_wsgi_application()), tw.ASGIMiddleware(get_asgi_application())
with httpx.Client(transport=httpx.WSGITransport(wsgi), base_url="http://test") as web:
    for each in PATHS:
        web.get(each)

async def main():
    async with httpx.AsyncClient(transport=httpx.ASGITransport(asgi), base_url="http://test") as web:
        for each in PATHS:
            await web.get(each)

asyncio.run(main())
assert wsgi.client.close({patience}) and asgi.client.close({patience})
"""


def test_django_both_ways_with_the_middlewares_own_clients(tmp_path):
    with serving() as coordinator:
        done = run_script(tmp_path, DJANGO.format(patience=PATIENCE), coordinator.url)
    assert done.returncode == 0, done.stderr
    latency = coordinator["latency"]
    assert {label: latency.label(label).count().value for label in latency.labels()} == {
        ("/shop/<int:item>/", "200"): 4,
        ("/shop/<int:item>/", "500"): 2,
        ("(unmatched)", "404"): 2,
    }
    assert latency.metric.unit == "s" and latency.metric.over == 300


def test_a_wrong_token_does_not_keep_the_application_from_starting(monkeypatch):
    with serving(token="right") as coordinator:
        monkeypatch.setenv("TALLYWIRE_URL", coordinator.url)
        with tw.WSGIMiddleware(None).client as client:
            wait_for(lambda: isinstance(client.error, tw.Refused))


@pytest.mark.parametrize("client_first", [True, False])
def test_one_name_finds_the_middlewares_site_and_the_applications_own(monkeypatch, client_first):
    def application(environ, start_response):
        start_response("200 OK", [])
        return []

    with serving() as coordinator:
        monkeypatch.setenv("TALLYWIRE_URL", coordinator.url)
        client = tw.Client() if client_first else None
        middleware = tw.WSGIMiddleware(application)
        with client or tw.Client() as client, middleware.client:
            middleware({"PATH_INFO": "/"}, lambda *_: None)
            client.track(tw.Count("own", over="5m")).observe()
    worker = f"{socket.gethostname()}/{os.getpid()}"
    assert sorted(coordinator.sites) == [worker, f"{worker}/{'http' if client_first else 'app'}"]
    assert [coordinator[name].site(worker).count().value for name in ("latency", "own")] == [1, 1]


def call(app, method, path):
    return app({"REQUEST_METHOD": method, "PATH_INFO": path}, lambda *_: None)


def plain_app(environ, start_response):
    start_response("200 OK", [])
    return iter([b""]) if environ["PATH_INFO"] == "/stream" else [b""]


@pytest.mark.parametrize(
    ("by", "expected"),
    [
        (("status", "method"), [("200", "POST"), ("200", "(other)")]),
        ("method", ["POST", "(other)"]),
        (iter(["route"]), ["(unmatched)"] * 2),
        ((), [None] * 2),
    ],
)
def test_the_labels_can_be_chosen(client, by, expected):
    app = tw.WSGIMiddleware(plain_app, client, by=by)
    for method in ("POST", "SCANNER"):
        call(app, method, "/")
    assert labels(client) == expected


@pytest.mark.parametrize("options", [{"by": "path"}, {"by": ["route"] * 2}, {"by": 3}, {"exclude": [b"/a"]}])
def test_a_wrong_option_is_refused_at_once(client, options):
    with pytest.raises(tw.ConfigError, match=next(iter(options))):
        tw.ASGIMiddleware(plain_app, client, **options)


async def test_paths_routes_and_patterns_can_be_excluded(client):
    routes = [Route(path, PlainTextResponse("")) for path in ("/healthz", "/healthz2", "/users/{user}", "/static/{x}")]
    app = tw.ASGIMiddleware(Starlette(routes=routes), client, exclude=["/users/{user}", re.compile("/static/.*")])
    assert await get(app, "/users/1", "/static/a") == [200] * 2
    assert await get(tw.ASGIMiddleware(app.app, client, exclude="/healthz"), "/healthz", "/healthz2") == [200] * 2
    assert call(tw.WSGIMiddleware(plain_app, client, exclude=["/healthz"]), "GET", "/healthz") == [b""]
    assert (labels(client), len(client.recorded["paths"])) == ([("/healthz2", "200")], 1)


async def test_hung_requests_are_in_flight_until_they_end_in_whatever_way():
    async def hang(scope, receive, send):
        await release.wait()
        raise RuntimeError

    release = anyio.Event()
    async with tw.serve(url="tcp://127.0.0.1:0") as coordinator, tw.connect(coordinator.url) as site:
        app, other = tw.ASGIMiddleware(hang, site), tw.WSGIMiddleware(plain_app, site)
        requests = [asyncio.create_task(get(app, "/")) for _ in range(30)]
        abandoned = call(other, "GET", "/stream")

        async def in_flight(number):
            await eventually(
                lambda: "latency" in coordinator and coordinator["requests_in_flight"].sum() == (number,) * 3
            )

        await in_flight(31)
        requests[0].cancel()
        del abandoned
        await in_flight(29)
        release.set()
        await in_flight(0)
        await asyncio.wait(requests)

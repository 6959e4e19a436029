"""A coordinator, and the workers of two small web services under light load, all on loopback: `make live`.

Open the address that it prints. Now and then a new version fails, requests hang, or one host turns slow.
"""

import argparse
import asyncio
import contextlib
import functools
import multiprocessing
import random
import re
import signal
import socketserver
import threading
import time
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer, make_server

import tallywire as tw
from tallywire.web import serve_http

#: Each worker's name, which begins with its host, and its service and version.
WORKERS = {
    "web-1/1": ("shop", "1.4"),
    "web-1/2": ("shop", "1.4"),
    "web-2/1": ("shop", "1.4"),
    "web-3/1": ("shop", "1.5"),
    "pay-1/1": ("payments", "2.0"),
    "pay-2/1": ("payments", "2.0"),
}
#: They take turns, and each strikes one worker.
INCIDENTS = {"errors": "web-3/1", "hung": "pay-2/1", "slow": "web-2/1"}
INCIDENT_EVERY, INCIDENT_LASTS = 200, 60  # seconds

THINGS = ["products", "search", "cart", "orders", "reviews", "users", "wishlists", "coupons", "invoices", "returns"]
PAGES = {"": 0.012, "/{id}": 0.006, "/{id}/related": 0.025, "/{id}/history": 0.04, "/{id}/export": 0.11}
#: For each service, the usual seconds of each method and route, the most visited first.
ROUTES = {
    "shop": {"GET /products": 0.012, "POST /orders": 0.04}
    | {f"GET /{thing}{page}": seconds for page, seconds in PAGES.items() for thing in THINGS},
    "payments": {"POST /charges": 0.18, "GET /charges/{id}": 0.03, "POST /refunds": 0.25},
}


def route_of(environ):
    return re.sub(r"\d+", "{id}", environ["PATH_INFO"])


def incident(options, opened):
    """The name of the incident that is under way and the seconds that are left of it, or None and 0."""
    turn, into = divmod(time.time() - opened - options.after, INCIDENT_EVERY)
    if turn < 0 or into > INCIDENT_LASTS:
        return None, 0
    return options.incidents[int(turn) % len(options.incidents)], INCIDENT_LASTS - into


def application(name, current_incident):
    """A WSGI application that only takes its time."""
    routes = ROUTES[WORKERS[name][0]]

    def app(environ, start_response):
        trouble, left = current_incident()
        trouble = trouble if INCIDENTS.get(trouble) == name else None
        usual = routes.get(f"{environ['REQUEST_METHOD']} {route_of(environ)}")
        if trouble == "hung" and random.random() < 0.1:
            time.sleep(left)
        time.sleep((usual or 0.001) * random.lognormvariate(0, 0.4) * (12 if trouble == "slow" else 1))
        failed = random.random() < (0.8 if trouble == "errors" and environ["REQUEST_METHOD"] == "POST" else 0.0005)
        start_response("404 Not Found" if usual is None else "500 Oops" if failed else "200 OK", [])
        return [b"thank you\n"]

    return app


class Server(socketserver.ThreadingMixIn, WSGIServer):
    daemon_threads = True
    request_queue_size = 128


class Handler(WSGIRequestHandler):
    """As behind a proxy: the visitor's address comes in a header."""

    def get_environ(self):
        return super().get_environ() | {"REMOTE_ADDR": self.headers.get("X-Forwarded-For", "")}

    def log_message(self, *_):
        pass


def work(name, url, current_incident, parent):
    """Serve until the parent closes its end of the pipe, as it also does by dying."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    service, version = WORKERS[name]
    with tw.Client(url, name=name, tags={"service": service, "version": version}) as client:
        app = application(name, current_incident)
        app = tw.WSGIMiddleware(app, client, route=route_of, by=("method", "route", "status"))  # all that it needs
        with make_server("127.0.0.1", 0, app, Server, Handler) as server:
            threading.Thread(target=server.serve_forever, daemon=True).start()
            with contextlib.suppress(EOFError, OSError):
                parent.send(server.server_port)
                parent.recv()
            server.shutdown()


@contextlib.asynccontextmanager
async def worker(name, url, current_incident):
    """Yield its port."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=work, args=(name, url, current_incident, theirs))
    process.start()
    theirs.close()
    try:
        yield await asyncio.to_thread(ours.recv)
    finally:
        ours.close()
        await asyncio.to_thread(process.join)


def popular(count):
    """A number below `count`. The small ones come far more often."""
    return int(count ** random.random()) - 1


async def visit(service, port):
    target = list(ROUTES[service])[popular(len(ROUTES[service]) + 1)].replace("{id}", str(1 + popular(500)))
    visitor = popular(60_000)
    request = f"{target} HTTP/1.0\r\nX-Forwarded-For: 10.0.{visitor // 250}.{visitor % 250 + 1}\r\n\r\n"
    with contextlib.suppress(OSError):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        with contextlib.closing(writer):
            writer.write(request.encode())
            await reader.read()


async def main(options):
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with contextlib.AsyncExitStack() as stack:
        coordinator = await stack.enter_async_context(tw.serve(url="tcp://127.0.0.1:0"))
        page = await stack.enter_async_context(serve_http(coordinator, f"127.0.0.1:{options.port}"))
        current_incident = functools.partial(incident, options, time.time())
        servers = [
            (service, await stack.enter_async_context(worker(name, coordinator.url, current_incident)))
            for name, (service, _) in WORKERS.items()
        ]
        print(f"The page:       {page}")
        print(f"In a terminal:  tallywire watch --connect {coordinator.url}")
        print(f"Incidents:      {', '.join(options.incidents)}; the first after {options.after:g} s")
        print("Ctrl-C stops everything.", flush=True)
        visits = set()  # those that hang are not waited for
        due = time.monotonic()
        while not stop.is_set():
            visits.add(task := asyncio.create_task(visit(*random.choice(servers))))
            task.add_done_callback(visits.discard)
            due = max(due + random.expovariate(options.rate), time.monotonic() - 1)
            await asyncio.sleep(due - time.monotonic())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=0, help="of the page; by default any free one")
    parser.add_argument("--rate", type=float, default=90, help="requests a second, in all")
    parser.add_argument("--incidents", nargs="+", choices=INCIDENTS, default=list(INCIDENTS), help="which take turns")
    parser.add_argument("--after", type=float, default=30, help="the seconds until the first incident")
    asyncio.run(main(parser.parse_args()))

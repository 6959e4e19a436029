"""A coordinator, and four workers of a small web shop under light load, all on loopback: `make live`.

Open the address that it prints. Every few minutes one worker's database turns slow for a while.
"""

import argparse
import asyncio
import contextlib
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

WORKERS = ["web-1", "web-2", "web-3", "web-4"]
UNLUCKY_WORKER = "web-3"
INCIDENT_EVERY, INCIDENT_FROM, INCIDENT_UNTIL = 420, 45, 105  # seconds

THINGS = ["products", "search", "cart", "orders", "reviews", "users", "wishlists", "coupons", "invoices", "returns"]
PAGES = {"": 0.012, "/{id}": 0.006, "/{id}/related": 0.025, "/{id}/history": 0.04, "/{id}/export": 0.11}
#: Each route's usual seconds, the most visited first.
ROUTES = {f"/{thing}{page}": seconds for page, seconds in PAGES.items() for thing in THINGS}


def route_of(environ):
    return re.sub(r"\d+", "{id}", environ["PATH_INFO"])


def shop(name):
    """A WSGI application that only takes its time."""
    opened = time.monotonic()

    def app(environ, start_response):
        in_trouble = (
            name == UNLUCKY_WORKER and INCIDENT_FROM < (time.monotonic() - opened) % INCIDENT_EVERY < INCIDENT_UNTIL
        )
        usual = ROUTES.get(route_of(environ))
        time.sleep((usual or 0.001) * random.lognormvariate(0, 0.4) * (12 if in_trouble else 1))
        failed = random.random() < (0.03 if in_trouble else 0.0005)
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


def work(name, url, parent):
    """Serve until the parent closes its end of the pipe, as it also does by dying."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with tw.Client(url, name=name) as client:
        app = tw.WSGIMiddleware(shop(name), client, route=route_of)  # the one line that an application needs
        with make_server("127.0.0.1", 0, app, Server, Handler) as server:
            threading.Thread(target=server.serve_forever, daemon=True).start()
            with contextlib.suppress(EOFError, OSError):
                parent.send(server.server_port)
                parent.recv()
            server.shutdown()


@contextlib.asynccontextmanager
async def worker(name, url):
    """Yield its port."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=work, args=(name, url, theirs))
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


async def visit(port):
    path = list(ROUTES)[popular(len(ROUTES) + 1)].replace("{id}", str(1 + popular(500)))
    visitor = popular(60_000)
    request = f"GET {path} HTTP/1.0\r\nX-Forwarded-For: 10.0.{visitor // 250}.{visitor % 250 + 1}\r\n\r\n"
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
        ports = [await stack.enter_async_context(worker(name, coordinator.url)) for name in WORKERS]
        print(f"The page:       {page}")
        print(f"In a terminal:  tallywire watch --connect {coordinator.url}")
        print(f"{UNLUCKY_WORKER} turns slow in {INCIDENT_FROM} seconds. Ctrl-C stops everything.", flush=True)
        async with asyncio.TaskGroup() as visits:
            due = time.monotonic()
            while not stop.is_set():
                visits.create_task(visit(random.choice(ports)))
                due = max(due + random.expovariate(options.rate), time.monotonic() - 1)
                await asyncio.sleep(due - time.monotonic())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=0, help="of the page; by default any free one")
    parser.add_argument("--rate", type=float, default=80, help="requests a second, in all")
    asyncio.run(main(parser.parse_args()))

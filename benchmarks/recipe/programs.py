"""`python programs.py CLOCK PROGRAM ARGUMENT...`: programs that work with this tree and with the last release.

CLOCK is a file with the seconds that are added to this process's clocks. Several processes can share it, and so skip
the five minutes that a window takes to fill.
"""

import asyncio
import mmap
import pickle
import runpy
import sys
import time
from contextlib import AsyncExitStack
from pathlib import Path
from types import SimpleNamespace

with open(sys.argv[1], "r+b") as file:
    AHEAD = memoryview(mmap.mmap(file.fileno(), 8)).cast("d")

_wall, _steady = time.time, time.clock_gettime
time.time = lambda: _wall() + AHEAD[0]
time.clock_gettime = lambda clock: _steady(clock) + AHEAD[0]

import tallywire as tw  # noqa: E402 - it must find the shifted clocks
from tallywire.transports import register_transport  # noqa: E402
from tallywire.transports.memory import MemoryTransport  # noqa: E402

EPOCH = 1_800_000_000  # where a recording's time begins; a multiple of the pane
TICK = 0.25  # the default linger
NAMES = ("latency", "paths", "clients", "unique_clients")


def set_clock(seconds):
    AHEAD[0] = EPOCH + seconds - _wall()


def recipe(site):
    """A function that records one request as the middleware does."""
    tw.WSGIMiddleware(None, site)
    latency, paths, clients, unique = (site[name] for name in NAMES)

    def record(seconds, label, path, address):
        latency.observe(seconds, label=label)
        paths.observe(path)
        clients.observe(address)
        unique.observe(address)

    return record


def scraped_recipe():
    """The same for prometheus-client, which has only the histogram."""
    from prometheus_client import Histogram

    latency = Histogram("latency_seconds", "The time of a request", ["route", "status"])
    return lambda seconds, label, path, address: latency.labels(*label).observe(seconds)


class Tap(MemoryTransport):
    """The memory transport, with a list of what the site has written on its latest connection, and when."""

    writes: list

    async def connect(self, url, tls):
        stream = await super().connect(url, tls)
        self.writes = []

        async def send(data):
            self.writes.append((time.time() - EPOCH, bytes(data)))
            await stream.send(data)

        return SimpleNamespace(send=send, receive=stream.receive, aclose=stream.aclose)


async def record(tap, requests, warm):
    """A worker's writes from the moment when, with a full window, it meets a new coordinator."""
    set_clock(0)
    async with AsyncExitStack() as first, AsyncExitStack() as rest:
        server = await first.enter_async_context(asyncio.TaskGroup())
        stop = asyncio.Event()

        async def serve():
            async with tw.serve([], "tap://tap"):
                await stop.wait()

        serving = server.create_task(serve())
        await asyncio.sleep(0.01)
        site = await rest.enter_async_context(tw.connect("tap://tap", linger=0))
        observe, end = recipe(site), 0.0
        for when, *request in requests:
            if when >= end:
                for _ in range(12):
                    await asyncio.sleep(0)
                if when >= warm and not stop.is_set():
                    stop.set()
                    await serving
                    stop = asyncio.Event()
                    warm = float("inf")
                    serving = server.create_task(serve())
                    await asyncio.sleep(0.01)
                    await site.flush()
                end = when + TICK
                set_clock(end)
            observe(*request)
        writes = list(tap.writes)
        await rest.aclose()
        stop.set()
    return writes


def record_all(source, target, warm):
    register_transport("tap", tap := Tap())
    workers = pickle.loads(Path(source).read_bytes())
    Path(target).write_bytes(pickle.dumps([asyncio.run(record(tap, requests, float(warm))) for requests in workers]))


def work(source, warm, how, url=""):
    """Serve requests at their own pace once the window is full, and print the CPU seconds of all threads for each."""
    (requests,) = pickle.loads(Path(source).read_bytes())
    early = [request for request in requests if request[0] < float(warm)]
    client = tw.Client(url) if how == "tallywire" else SimpleNamespace(flush=lambda: None)
    observe = recipe(client) if how == "tallywire" else scraped_recipe() if how == "prometheus" else lambda *_: None
    second = 0
    for when, *request in early:
        if when >= second + 1:
            client.flush()
            AHEAD[0] += int(when) - second
            second = int(when)
        observe(*request)
    client.flush()
    print("ready", flush=True)
    input()
    began, cpu = time.monotonic() - float(warm), time.process_time()
    for when, *request in requests[len(early) :]:
        time.sleep(max(began + when - time.monotonic(), 0))
        observe(*request)
    print((time.process_time() - cpu) / (len(requests) - len(early)), flush=True)


def command(*arguments):
    sys.argv = ["tallywire", *arguments]
    runpy.run_module("tallywire", run_name="__main__")


if __name__ == "__main__":
    {"record": record_all, "work": work, "tallywire": command}[sys.argv[2]](*sys.argv[3:])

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
    """A function that records one request as the middleware does. That of the last release has no gauge."""
    tw.WSGIMiddleware(None, site)
    latency, paths, clients, unique = (site[name] for name in NAMES)
    in_flight = site["requests_in_flight"] if hasattr(tw, "Gauge") else None

    def record(seconds, label, path, address, others):
        if in_flight is not None:
            in_flight.observe(others + 1)
            in_flight.observe(others)
        latency.observe(seconds, label=label)
        paths.observe(path)
        clients.observe(address)
        unique.observe(address)

    return record


def scraped_recipe():
    """The same for prometheus-client, which has only the histogram."""
    from prometheus_client import Histogram

    latency = Histogram("latency_seconds", "The time of a request", ["route", "status"])
    return lambda seconds, label, *_: latency.labels(*label).observe(seconds)


class Tap(MemoryTransport):
    """The memory transport, with a list of what the site has written on its latest connection, and when."""

    held = None  # writes that are kept from the coordinator for now, so that its work is not taken for the site's

    async def connect(self, url, tls):
        self._stream = await super().connect(url, tls)
        self.writes = []
        return SimpleNamespace(send=self._send, receive=self._stream.receive, aclose=self._stream.aclose)

    async def release(self):
        held, self.held = self.held, None
        await self._stream.send(b"".join(held))

    async def _send(self, data):
        self.writes.append((time.time() - EPOCH, bytes(data)))
        if self.held is None:
            await self._stream.send(data)
        else:
            self.held.append(bytes(data))


async def record(tap, requests, warm):
    """A worker's writes from the moment when, with a full window, it meets a new coordinator.

    Also the CPU seconds that the worker takes for each request afterwards, when it never sleeps.
    """

    async def serve(stop):
        async with tw.serve([], "tap://tap"):
            await stop.wait()

    async def play(some):
        end = 0.0
        for when, *request in some:
            if when >= end:
                for _ in range(12):  # in which the last tick's frame is written
                    await asyncio.sleep(0)
                end = when + TICK
                set_clock(end)
            observe(*request)

    set_clock(0)
    serving = asyncio.create_task(serve(stop := asyncio.Event()))
    async with tw.connect("tap://tap", linger=0) as site:
        observe = recipe(site)
        await play([request for request in requests if request[0] < warm])
        stop.set()
        await serving
        serving = asyncio.create_task(serve(stop := asyncio.Event()))
        await site.flush()
        later = [request for request in requests if request[0] >= warm]
        tap.held, began = [], time.process_time()
        await play(later)
        seconds = (time.process_time() - began) / len(later)
        writes = list(tap.writes)
        await tap.release()
    stop.set()
    await serving
    return writes, seconds


def record_all(source, target, warm):
    register_transport("tap", tap := Tap())
    workers = pickle.loads(Path(source).read_bytes())
    Path(target).write_bytes(pickle.dumps([asyncio.run(record(tap, requests, float(warm))) for requests in workers]))


def work(source, warm, how, url=""):
    """Fill the window, serve the other requests at their own pace, and print the CPU seconds for each of those.

    That is the time inside the recording calls, and all the time of other threads.
    """
    (requests,) = pickle.loads(Path(source).read_bytes())
    early = [request for request in requests if request[0] < float(warm)]
    client = tw.Client(url) if how == "tallywire" else SimpleNamespace(flush=lambda: None)
    observe = recipe(client) if how == "tallywire" else scraped_recipe()
    second = 0
    for when, *request in early:
        if when >= second + 1:
            client.flush()
            second = int(when)
            set_clock(second)
        observe(*request)
    client.flush()
    print("ready", flush=True)
    input()
    set_clock(max(float(warm), time.time() - EPOCH))
    began, others, calls = time.monotonic() - float(warm), time.process_time() - time.thread_time(), 0.0
    for when, *request in requests[len(early) :]:
        time.sleep(max(began + when - time.monotonic(), 0))
        before = time.thread_time()
        observe(*request)
        calls += time.thread_time() - before
    others = time.process_time() - time.thread_time() - others
    print(*(seconds / (len(requests) - len(early)) for seconds in (calls, others)), flush=True)


def command(*arguments):
    sys.argv = ["tallywire", *arguments]
    runpy.run_module("tallywire", run_name="__main__")


if __name__ == "__main__":
    {"record": record_all, "work": work, "tallywire": command}[sys.argv[2]](*sys.argv[3:])

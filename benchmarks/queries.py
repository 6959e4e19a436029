"""How long health checks and acknowledgements wait while a coordinator answers its largest requests.

The coordinator has a process of its own, with three metrics of 2,000 labels each. The waits are in
wall time, so the machine must be idle. The first row, with no request under way, is the baseline.
"""

import asyncio
import multiprocessing
import time
from collections.abc import Awaitable, Callable
from typing import Any

import anyio
import httpx
import numpy as np
import uvloop

import tallywire as tw
from tallywire.web import serve_http

from .harness import finish, table, verdict

LABELS, PANES, ELEMENTS = 2000, 5, 100  # the last is for each label and pane
LONGEST_WAIT = 0.1

WINDOWS: dict[str, dict[str, Any]] = {"`window=`": {"window": "1h", "time": "at"}, "`over=`": {"over": "5h"}}
REQUESTS = ("/api/report", "/api/report?top=100&quantiles=0.5", "/api/top?metric=paths&top=1000", "/metrics")


def serve(window: dict[str, Any], urls: "multiprocessing.Queue[tuple[str, str]]") -> None:
    kinds = {"hits": tw.Count, "paths": tw.Frequency, "latency": tw.Rank}
    metrics = [kind(name, by="route", max_labels=LABELS, **window) for name, kind in kinds.items()]

    async def main() -> None:
        async with (
            tw.serve([*metrics, tw.Count("probe", method="exact")], "tcp://127.0.0.1:0", 2) as coordinator,
            serve_http(coordinator, "127.0.0.1:0") as http,
        ):
            urls.put((coordinator.url, http))
            await anyio.sleep_forever()

    uvloop.run(main())


async def fill(site: tw.Site, *, by_event_time: bool) -> None:
    rng = np.random.default_rng(1)
    for at in range(0, PANES * 3600, 3600) if by_event_time else [None]:
        size = ELEMENTS if by_event_time else ELEMENTS * PANES
        for label in range(LABELS):
            site["hits"].observe(weight=size, label=label, at=at)
            site["paths"].observe_many(rng.zipf(1.2, size), label=label, at=at)
            site["latency"].observe_many(rng.lognormal(size=size), label=label, at=at)
            if label % 100 == 99:
                await site.flush()


async def longest_wait(probe: Callable[[], Awaitable[object]], request: "asyncio.Future[Any]") -> float:
    longest = 0.0
    while not request.done():
        start = time.perf_counter()
        await probe()
        longest = max(longest, time.perf_counter() - start)
        await asyncio.sleep(0.005)
    return longest


def fetch(url: str) -> float:
    """The seconds that it takes. The body is not parsed, so that this process stays free to probe."""
    with httpx.Client(timeout=300, trust_env=False, verify=False) as client:
        start = time.perf_counter()
        with client.stream("GET", url) as response:
            assert response.status_code == 200, response.read()
            for _ in response.iter_raw():
                pass
        return time.perf_counter() - start


async def measure(name: str, url: str, http: str, row: Callable[..., None]) -> None:
    async with tw.connect(url) as site, httpx.AsyncClient(base_url=http, trust_env=False) as client:
        await fill(site, by_event_time="time" in WINDOWS[name])

        async def acknowledged() -> None:
            site["probe"].observe()
            await site.flush()

        await client.get("/healthz")
        for path in (None, *REQUESTS):
            at = 0 if "time" in WINDOWS[name] else None
            site["paths"].observe(1, weight=1000, label=0, at=at)  # so that nothing is answered from a cache
            site["latency"].observe(1.0, weight=1000, label=0, at=at)
            await site.flush()
            request = asyncio.ensure_future(asyncio.to_thread(fetch, http + path) if path else asyncio.sleep(1, 0))
            waits = await asyncio.gather(
                longest_wait(lambda: client.get("/healthz"), request), longest_wait(acknowledged, request)
            )
            verdict(f"{name} {path}", max(waits) <= LONGEST_WAIT)
            times = (f"{seconds * 1000:,.0f} ms" for seconds in (request.result(), *waits))
            row(name, f"`{path}`" if path else "none", *times)


def main() -> None:
    row = table("Metrics", "Request", "It takes", "Longest health check", "Longest acknowledgement")
    context = multiprocessing.get_context("spawn")
    for name, window in WINDOWS.items():
        urls = context.Queue()
        process = context.Process(target=serve, args=(window, urls))
        process.start()
        try:
            uvloop.run(measure(name, *urls.get(timeout=60), row))
        finally:
            process.kill()
            process.join()


if __name__ == "__main__":
    main()
    finish()

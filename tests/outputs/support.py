import contextlib
import io

import numpy as np
from rich.console import Console

import tallywire as tw
from tallywire.outputs.tables import render

#: Each hostile text, and how a person should see it.
HOSTILE = {
    'say "hi"': 'say "hi"',
    "back\\slash\\n": "back\\slash\\n",
    "two\nlines\r": "two\\nlines\\r",
    "<script>alert(1)</script>": "<script>alert(1)</script>",
    "<img src=x onerror=alert(1)>": "<img src=x onerror=alert(1)>",
    "[bold]x[/oops] :smile:": "[bold]x[/oops] :smile:",
    "\x1b[2Jwiped\x9b": "\\x1b[2Jwiped\\x9b",
    "=1+1": "=1+1",
    "\u202egnp.exe": "\\u202egnp.exe",
    '"} 1 # {a="b",': '"} 1 # {a="b",',
}


def drawn(report, width=80, terminal=False):
    console = Console(file=io.StringIO(), width=width, force_terminal=terminal)
    console.print(render(report))
    return console.file.getvalue()


def rows(report):
    return [" ".join(line.split()) for line in drawn(report).splitlines()]


def prose(report):
    return " ".join(drawn(report).split())


def simulated(metric, values, **options):
    simulation = tw.Simulation([metric], sites=4, seed=1)
    for index, site in enumerate(simulation.sites):
        site[metric.name].observe_many(values[index::4], **options)
    return simulation


#: What the middleware tracks, beside a count that nobody uses. A day's window cannot empty during a test.
SERVICE = [
    tw.Count("events"),
    tw.Frequency("paths", over="1d"),
    tw.Rank("latency", over="1d", by=("route", "status"), unit="s"),
    tw.Distinct("users", over="1d"),
]
ROUTES = [f"/api/v2/things/{number}/{{id}}" for number in range(50)]


def serve_requests(site, *, slowness=1):
    """The first route is the busiest, and the last the slowest."""
    rng = np.random.default_rng(1)
    for place, route in enumerate(ROUTES):
        seconds = rng.lognormal(np.log(0.01 * slowness * 1.08**place), 0.1, 110 - 2 * place)
        site["latency"].observe_many(seconds, label=(route, 500 if place == 3 else 200))
        site["paths"].observe(route, weight=len(seconds))
    site["users"].observe_many(range(20))


async def worker(stack, url, name, service, version="1", *, seconds=0.02, failing=0, running=0):
    """A site with the middleware's metrics, which has served 200 requests for each of two routes."""
    site = await stack.enter_async_context(tw.connect(url, name, tags={"service": service, "version": version}))
    tw.ASGIMiddleware(None, site, over="1d", by=("method", "route", "status"))
    site["latency"].observe_many([seconds / 1000] * 200, label=("GET", "/health", 200))
    site["latency"].observe_many([seconds] * (200 - failing), label=("POST", f"/{service}", 200))
    site["latency"].observe_many([seconds] * failing, label=("POST", f"/{service}", 503))
    site["requests_in_flight"].set(running)
    await site.flush()
    return site


@contextlib.asynccontextmanager
async def two_services(url):
    """Payments are ten times slower than the shop, as usual, but one host is stuck. A new version of the shop fails."""
    async with contextlib.AsyncExitStack() as stack:
        await worker(stack, url, "pay-1/1", "payments", seconds=2e-5)
        await worker(stack, url, "pay-2/1", "payments", seconds=2e-5, running=30)
        await worker(stack, url, "web-1/1", "shop", seconds=2e-6)
        await worker(stack, url, "web-1/2", "shop", seconds=2e-6)
        await worker(stack, url, "web-2/1", "shop", "2", seconds=2e-6, failing=120)
        yield stack


#: The requests of `two_services` are brief, so that none would be in flight even at the rate at which a test records.
REMARKS = [
    "Requests are stuck on pay-2: 30 requests in flight, where 1 would be usual.",
    "10% of requests fail, mostly POST /shop; worst in version 2 on web-2.",
]


def letters():
    return simulated(tw.Frequency("letters", method="exact"), ["a"] * 3000 + ["b"] * 20).report()

"""A coordinator, and three processes that report to it over TCP.

Each process stands for a server that has `tw.Client` in its request handler.
"""

import asyncio
import random
import sys

import tallywire as tw


def web_server(url: str, name: str) -> None:
    with tw.Client(url, name=name) as client:
        latency = client.track(tw.Rank("latency", over="5m", by="route", unit="ms"))
        for _ in range(100_000):
            route = random.choice(["/", "/search"])
            latency.observe(random.expovariate(1 / 80 if route == "/search" else 1 / 10), label=route)


async def main() -> None:
    async with tw.serve([], "tcp://127.0.0.1:0") as coordinator:  # the servers declare their metric
        command = sys.executable, __file__, coordinator.url
        for server in [await asyncio.create_subprocess_exec(*command, f"web-{number}") for number in range(3)]:
            await server.wait()
        latency = coordinator["latency"]
        for route in latency.labels():
            print(route, "median:", latency.label(route).quantile(0.5))
        print(coordinator.sites, coordinator.traffic)


if __name__ == "__main__":
    if sys.argv[1:]:
        web_server(*sys.argv[1:])
    else:
        asyncio.run(main())

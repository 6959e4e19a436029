"""Many sites, many elements, and what one coordinator spends on them."""

import asyncio
import contextlib
import gc
import resource
import subprocess
import sys
import tempfile
import time

import psutil
import uvloop

import tallywire as tw

from .harness import coordinator_process, finish, latencies, paths, table, verdict

METRICS = tw.Count("requests"), tw.Frequency("path"), tw.Rank("latency")


def record(site: tw.Site, number: int) -> None:
    site["requests"].observe()
    site["path"].observe(f"/page/{number % 50}")
    site["latency"].observe(float(number))


async def swarm(sites: int) -> tuple[float, float]:
    """Seconds to start, record once at each and settle, and then bytes a site, both ends included."""
    before, start = psutil.Process().memory_info().rss, time.perf_counter()
    async with tw.Swarm(METRICS, sites) as running:
        for number, site in enumerate(running.sites):
            record(site, number)
        await running.settle()
        seconds = time.perf_counter() - start
        gc.collect()
        assert running["latency"].count().low <= sites <= running["latency"].count().high
        return seconds, (psutil.Process().memory_info().rss - before) / sites


async def tcp_sites(count: int, state: str | None) -> tuple[float, float, float]:
    """The coordinator's bytes for each site, its CPU seconds for each report, and the reports it took a second."""
    metrics = [*METRICS, tw.Count("beats", method="exact")]
    with coordinator_process(metrics, count, state) as (url, process):
        async with contextlib.AsyncExitStack() as stack:
            before = process.memory_info().rss
            sites = [await stack.enter_async_context(tw.connect(url, f"site-{number}")) for number in range(count)]
            for number, site in enumerate(sites):
                record(site, number)
            await asyncio.gather(*(site.flush() for site in sites))
            size, cpu, start = process.memory_info().rss - before, sum(process.cpu_times()[:2]), time.perf_counter()
            for _ in range(10):
                for site in sites:
                    site["beats"].observe()
                await asyncio.gather(*(site.flush() for site in sites))
            cpu, seconds = sum(process.cpu_times()[:2]) - cpu, time.perf_counter() - start
            async with tw.AsyncRemote(url) as remote:
                assert (await remote["beats"].count()).value == 10 * count == 10 * len(await remote.sites())
    return size / count, cpu / (10 * count), 10 * count / seconds


def query_seconds(n: int) -> tuple[float, float]:
    """A quantile and a top ten, right after a report has outdated the cache."""
    simulation, items, values = tw.Simulation(METRICS, 16, seed=1), paths(10**5), latencies(10**5)
    batch = min(n // 1000, 10**5)
    times: list[tuple[float, float]] = []
    for turn in range(n // batch):
        at = turn * batch % 10**5
        simulation.sites[turn % 16]["path"].observe_many(items[at : at + batch])
        simulation.sites[turn % 16]["latency"].observe_many(values[at : at + batch] * (1 + turn * 1e-6))
        if turn >= n // batch - 50:
            for track in simulation._network.ledger.tracks.values():
                track.version += 1
            start = time.perf_counter()
            simulation["latency"].quantile(0.99)
            middle = time.perf_counter()
            simulation["path"].top(10)
            times.append((middle - start, time.perf_counter() - middle))
    quantile, top = (sorted(column)[len(column) // 2] for column in zip(*times, strict=True))
    return quantile, top


async def ingestion_seconds(queries_a_second: float) -> float:
    values = latencies(10**7)

    async def ask(remote: tw.AsyncRemote) -> None:
        while queries_a_second:
            await remote["latency"].quantile(0.99)
            await asyncio.sleep(1 / queries_a_second)

    with coordinator_process(METRICS, 16) as (url, _):
        async with tw.connect(url) as site, tw.AsyncRemote(url) as remote:
            asking, start = asyncio.create_task(ask(remote)), time.perf_counter()
            for _ in range(10):
                for at in range(0, len(values), 100_000):
                    site["latency"].observe_many(values[at : at + 100_000])
                    await site.drain()
            await site.flush()
            asking.cancel()
            return time.perf_counter() - start


def main() -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    row = table("What", "Measured", "Target")
    (small, _), (seconds, size) = (_in_a_new_process(sites) for sites in (1000, 10_000))
    row("10,000 idle sites in memory", f"{size / 1000:.0f} KB each", f"50 KB: {verdict('idle sites', size <= 50_000)}")
    row("Starting 1,000 and 10,000 of them", f"{small:.1f} s and {seconds:.1f} s", "report")
    with tempfile.TemporaryDirectory() as directory:
        for name, state in (("2,000 TCP sites", None), ("2,000 TCP sites, with `--state`", directory)):
            size, cpu, rate = uvloop.run(tcp_sites(2000, state))
            row(name, f"{size / 1000:.0f} KB each, {cpu * 1e6:.0f} µs a report, {rate:,.0f} reports/s", "report")
    start = time.perf_counter()
    job = (
        "simulate",
        "--problem",
        "count",
        "--method",
        "dithered",
        "--sites",
        "1024",
        "-n",
        "1000000000",
        "--trials",
        "1",
    )
    subprocess.run([sys.executable, "-m", "tallywire", *job], check=True, capture_output=True)
    seconds = time.perf_counter() - start
    row("`simulate`, 10⁹ elements at 1,024 sites", f"{seconds:.1f} s", f"10 s: {verdict('simulate', seconds <= 10)}")
    for n in (10**6, 10**7, 10**8):
        quantile, top = query_seconds(n)
        row(f"Uncached queries at n = {n:,}", f"quantile {quantile * 1e3:.2f} ms, top {top * 1e3:.2f} ms", "report")
    alone, asked = (min(uvloop.run(ingestion_seconds(rate)) for _ in range(3)) for rate in (0, 200))
    met = verdict("ingestion while querying", asked <= 1.25 * alone)
    row(
        "Taking in 10⁸ values, alone and under 200 queries a second",
        f"{alone:.2f} s and {asked:.2f} s",
        f"1.25×: {met}",
    )


def _in_a_new_process(sites: int) -> tuple[float, float]:
    output = subprocess.check_output([sys.executable, "-m", "benchmarks.scale", str(sites)])
    seconds, size = map(float, output.split())
    return seconds, size


if __name__ == "__main__":
    if sys.argv[1:]:
        print(*uvloop.run(swarm(int(sys.argv[1]))))
    else:
        main()
        finish()

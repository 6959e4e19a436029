"""`mirror` with real clients over TCP, in real time: the delay of a report, the bytes, and a site's memory."""

import asyncio
import math
import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from urllib.parse import urlsplit

import numpy as np
import psutil

import tallywire as tw

from .harness import coordinator_process, finish, table, verdict
from .ways.tracked import batches, metrics_for, tracked
from .workloads import PANES, SLOW_SECONDS, incident

SITES = 16
STEP = 0.01  # seconds between two rounds of recording
TRIALS = 20
SLOW_SHARE = 0.013
LABELS = 1000


def seconds_to_show(clients: list[tw.Client], remote: tw.Remote, name: str, rng: np.random.Generator) -> float:
    """The window holds 5 minutes at 1,000 requests a second. One call then adds enough slow ones to make 1.3% of it.

    So the true p99 jumps, and this is the delay of the link alone. `slowdown` measures how long the true p99 takes.
    """
    requests = 300_000

    def usual_round() -> None:
        for client in rng.choice(clients, round(1000 * STEP)):
            client[name].observe(rng.lognormal(-4, 0.7))

    for client in clients:
        client[name].observe_many(rng.lognormal(-4, 0.7, requests // SITES))
        client.flush()
    for _ in range(rng.integers(25, 50)):  # so that the slow requests meet every phase of the linger
        usual_round()
        time.sleep(STEP)
    assert remote[name].quantile(0.99).high < SLOW_SECONDS / 2
    start = time.perf_counter()
    rng.choice(clients)[name].observe_many(np.full(round(requests * SLOW_SHARE / (1 - SLOW_SHARE)), SLOW_SECONDS))
    while remote[name].quantile(0.99).low < SLOW_SECONDS / 2:
        if time.perf_counter() > start + 10:
            return math.inf
        usual_round()
        time.sleep(STEP)
    return time.perf_counter() - start


def report_delay() -> None:
    metrics = [tw.Rank(f"trial {number}", over="5m") for number in range(TRIALS)]
    with coordinator_process(metrics, SITES) as (url, _), tw.Remote(url) as remote, ExitStack() as stack:
        clients = [stack.enter_context(tw.Client(url, f"web-{number}")) for number in range(SITES)]
        rng = np.random.default_rng(1)
        delays = [seconds_to_show(clients, remote, metric.name, rng) for metric in metrics]
    print(
        f"\nOnce the true p99 has jumped, its lower bound follows after {statistics.median(delays):.2f} s,"
        f" and at worst {max(delays):.2f} s. Within a second: {verdict('report delay', max(delays) <= 1)}."
    )


class Relay:
    """Counts the bytes that pass between sites and a coordinator."""

    def __init__(self, url: str) -> None:
        self.bytes = 0
        self._target = urlsplit(url)

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        replies, onward = await asyncio.open_connection(self._target.hostname, self._target.port)
        await asyncio.gather(self._copy(reader, onward), self._copy(replies, writer))

    async def _copy(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while data := await reader.read(2**16):
            self.bytes += len(data)
            writer.write(data)
        writer.close()


async def relayed_bytes() -> None:
    """The tables of `windows` come from a simulated clock. Here the same events go through sockets as well."""
    workload = incident(1000, 4, window=20, windows=3)
    with coordinator_process(metrics_for(workload), workload.sites) as (url, _):
        relay = Relay(url)
        async with await asyncio.start_server(relay.serve, "127.0.0.1", 0) as server:
            address = f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
            clients = [await asyncio.to_thread(tw.Client, address, f"web-{n}") for n in range(workload.sites)]
            pane = workload.window / PANES
            start = (time.time() // pane + 1) * pane
            for now in np.arange(0, workload.seconds, STEP):
                await asyncio.sleep(start + now + STEP - time.time())
                if now < workload.window:
                    relay.bytes = 0
                for client, events in zip(clients, workload.played, strict=True):
                    for name, elements, _ in batches(workload, events.between(now, now + STEP)):
                        client[name].observe_many(elements)
            real = relay.bytes
            for client in clients:
                await asyncio.to_thread(client.close)
    simulated = tracked(workload).cost.bytes * (workload.seconds - workload.window) / 300
    met = verdict("relayed bytes", abs(real / simulated - 1) <= 0.1)
    print(f"\nThrough a TCP relay: {real:,} bytes. On the simulated clock: {simulated:,.0f}. Within 10%: {met}.")


def memory_of_a_site(url: str, metric: tw.Metric, batch: int) -> int:
    """How far a fresh process grows while every label gets batches for two windows."""
    rng = np.random.default_rng(1)
    names = np.array([f"/pages/{number}" for number in range(10**5)], object)
    draw = {
        "rank": lambda: rng.lognormal(-4, 1, batch),
        "frequency": lambda: names[rng.zipf(1.2, batch) % len(names)].tolist(),
    }[metric.kind]
    process = psutil.Process()
    with tw.Client(url) as client:
        before = peak = process.memory_info().rss
        end = time.monotonic() + 2 * metric.over
        while time.monotonic() < end:
            for label in range(LABELS):
                client[metric.name].observe_many(draw(), label=f"/route/{label}")
            client.flush(60)
            peak = max(peak, process.memory_info().rss)
        assert client.dropped == 0
    return peak - before


def memory() -> None:
    batch_sizes = (200, 2000)
    row = table(f"A site with {LABELS:,} busy labels", *(f"Batches of {batch:,}" for batch in batch_sizes), "100 MB")
    for kind in (tw.Rank, tw.Frequency):
        metric = kind("busy", over=20, by="route", max_labels=LABELS)
        sizes = []
        for batch in batch_sizes:
            fresh = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
            with coordinator_process([metric], 1) as (url, _), fresh:
                sizes.append(fresh.submit(memory_of_a_site, url, metric, batch).result() / 1e6)
        row(kind.__name__, *(f"{size:.0f} MB" for size in sizes), verdict(f"{kind.kind} memory", max(sizes) <= 100))


if __name__ == "__main__":
    report_delay()
    asyncio.run(relayed_bytes())
    memory()
    finish()

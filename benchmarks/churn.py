"""What short-lived sites cost at eps = 0.01 with 8 planned: the coordinator's state and query time, and traffic.

`python -m benchmarks.churn 100000` follows the state through that many departures.
"""

import asyncio
import sys

import numpy as np

import tallywire as tw
from tallywire.protocols import Setting

from .halves import Stream
from .harness import cpu_seconds, finish, table, verdict

PLANNED = 8
LEVEL = 1.2  # the most that the state may grow from a third of the departures to all of them


def elements(kind: str, count: int, rng: np.random.Generator) -> np.ndarray:
    """Zipf(1.2) items, or log-normal values."""
    return rng.zipf(1.2, count) % 10**6 if kind == "frequency" else rng.lognormal(size=count)


def query_seconds(stream: Stream) -> float:
    ask = {"frequency": lambda: stream.answers().largest(10), "rank": lambda: stream.answers().quantile(0.99)}
    return min(cpu_seconds(ask[stream.kind]) for _ in range(20))


def state(departures: int) -> None:
    """Each worker records 200 elements. Half of them hand over, and half are killed."""
    marks = departures // 3, departures
    row = table("Method", "Kind", *(f"{mark:,} departures" for mark in marks), "Radius", "Query")
    for method in ("dithered", "randomized", "deterministic", "sampling"):
        for kind in ("frequency", "rank"):
            stream = Stream(method, kind, Setting(0.01, 0.01, PLANNED))
            rng = np.random.default_rng(2)
            sizes = []
            seconds = []
            for worker in range(1, departures + 1):
                stream.work(worker, elements(kind, 200, rng))
                stream.leave(worker, cleanly=worker % 2 == 0)
                if worker in marks:
                    sizes.append(stream.stored_bytes())
                    seconds.append(query_seconds(stream))
            _, low, high = stream.answers().frequency(1) if kind == "frequency" else stream.answers().rank(1)
            row(
                f"`{method}`",
                kind,
                *(f"{size / 1000:.0f} kB" for size in sizes),
                f"{(high - low) / 2 / (0.01 * 200 * departures):.2f} εn",
                " → ".join(f"{second * 1e3:.2f} ms" for second in seconds),
            )
            verdict(f"state of {method} {kind}", sizes[1] <= LEVEL * sizes[0])


async def traffic(workers: int, events: int) -> int:
    """The bytes of a count, a frequency and a rank, when each worker connects, records and leaves in its turn."""
    metrics = tw.Count("count"), tw.Frequency("frequency"), tw.Rank("rank")
    rng = np.random.default_rng(2)
    async with tw.serve(metrics, "memory://churn", PLANNED, seed=1) as coordinator:
        for worker in range(workers):
            async with tw.connect(coordinator.url, f"worker-{worker}", seed=worker) as site:
                for metric in metrics:
                    site[metric.name].observe_many(elements(metric.kind, events, rng))
        _, low, high = coordinator["rank"].count()
        assert low <= workers * events <= high
        return coordinator.traffic.bytes


def main() -> None:
    state(int(sys.argv[1]) if sys.argv[1:] else 6000)
    row = table("Workers", "Events each", "Traffic")
    for workers, events in ((PLANNED, 625_000), (5000, 1000)):
        row(f"{workers:,}", f"{events:,}", f"{asyncio.run(traffic(workers, events)) / 1e6:.2f} MB")


if __name__ == "__main__":
    main()
    finish()

"""The cost of an event to a process that records at a steady pace, as a web worker does.

A tight loop hides what a wake-up costs, and keeps every cache warm. Here the worker sleeps between
events, and the figure is the CPU time of all its threads, with the sleep's own. The coordinator and
the StatsD server are in other processes, or only a socket. Contenders take turns of two seconds.
"""

import socket
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from statistics import median

import numpy as np
import prometheus_client as prometheus
import statsd

import tallywire as tw

from .harness import coordinator_process, finish, table, verdict

#: Events a second, and the most that ours may cost as a multiple of the StatsD client's cost.
RATES = {100: 2, 1000: 1, 10_000: 1}
ROUTES = [f"/route/{number}" for number in range(20)]
TURN_SECONDS = 2.0
TICK_SECONDS = 0.001  # no sleep is shorter, so at 10,000 a second ten events come together
TURNS = 7

Record = Callable[[float, str], None]


def events(count: int, seed: int) -> list[tuple[float, str]]:
    rng = np.random.default_rng(seed)
    return list(zip(rng.lognormal(-3, 1, count).tolist(), rng.choice(ROUTES, count).tolist(), strict=True))


def play(record: Record, rate: int, seconds: float, seed: int) -> float:
    """Return the CPU seconds of the process for each event."""
    together = max(1, round(rate * TICK_SECONDS))
    coming = events(round(rate * seconds), seed)
    ticks = [coming[start : start + together] for start in range(0, len(coming), together)]
    began = time.perf_counter()
    start = time.process_time()
    for number, tick in enumerate(ticks, 1):
        for value, route in tick:
            record(value, route)
        time.sleep(max(0.0, began + number * together / rate - time.perf_counter()))
    time.sleep(0.3)  # the last events linger, and their report belongs to this turn
    return (time.process_time() - start) / len(coming)


@contextmanager
def ours(url: str, name: str, earlier: int) -> Iterator[Record]:
    """Its window already holds this many earlier events."""
    with tw.Client(url) as client:
        recorder = client.track(tw.Rank(name, over="5m", by="route"))
        rng = np.random.default_rng(0)
        for route in ROUTES:
            recorder.observe_many(rng.lognormal(-3, 1, earlier // len(ROUTES)), label=route)
        assert client.flush()
        yield lambda value, route: recorder.observe(value, label=route)
        assert client.flush() and not client.dropped


@contextmanager
def statsd_client() -> Iterator[Record]:
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        client = statsd.StatsClient(*server.getsockname())
        yield lambda value, route: client.timing(route, value)
        client.close()


def prometheus_histogram() -> Record:
    labels = prometheus.Histogram("latency", "", ["route"], registry=None).labels
    return lambda value, route: labels(route).observe(value)


def costs(url: str, rate: int, turns: int) -> list[float]:
    """The median of the turns, for each column of the table."""
    measured = []
    with ours(url, f"full-{rate}", 240 * rate) as full, statsd_client() as peer:
        for turn in range(turns):
            with ours(url, f"empty-{rate}-{turn}", 0) as empty:
                contenders = full, empty, peer, prometheus_histogram(), lambda value, route: None
                measured.append([play(record, rate, TURN_SECONDS, turn) for record in contenders])
    return [median(column) for column in zip(*measured, strict=True)]


def main(turns: int = TURNS) -> None:
    ours_heads = "`over=` rank, full window", "Its first two seconds"
    row = table("Events a second", *ours_heads, "StatsD client", "prometheus-client", "The loop alone", "Target")
    with coordinator_process([tw.Count("events")], 1) as (url, _):
        for rate, most in RATES.items():
            full, empty, peer, *others = costs(url, rate, turns)
            met = verdict(f"paced at {rate:,}", max(full, empty) <= most * peer)
            cells = [f"{cost * 1e6:,.1f} µs" for cost in (full, empty, peer, *others)]
            row(f"{rate:,}", *cells, f"{most}× StatsD's: {met}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
    finish()

"""The cost of recording. Ours includes the client's thread, its closing, and the coordinator, all in this process."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import datasketches
import prometheus_client as prometheus
from anyio.from_thread import start_blocking_portal

import tallywire as tw

from .harness import best, cpu_seconds, finish, latencies, paths, ratio, table

SINGLY, IN_BULK = 2_000_000, 10_000_000
BATCH = 100_000


def ours(metric: tw.Metric, work: Callable[[Any], None], count: int) -> Callable[[], float]:
    def measure() -> float:
        serving = tw.serve([metric], "tcp://127.0.0.1:0", 16)
        with start_blocking_portal() as portal, portal.wrap_async_context_manager(serving) as coordinator:
            start = time.process_time()
            with tw.Client(coordinator.url) as client:
                work(client[metric.name])
            seconds = time.process_time() - start
            assert abs(coordinator[metric.name].count().value - count) <= 0.01 * count and not client.dropped
        return seconds

    return measure


def each(function: Callable[[Any], object], elements: Sequence[Any]) -> None:
    for element in elements:
        function(element)


def repeat(function: Callable[[], object]) -> None:
    for _ in range(SINGLY):
        function()


def contest(
    row: Callable[..., None],
    name: str,
    size: int,
    own: Callable[[], float],
    *peers: tuple[str, Callable[[], None], float | None],
) -> None:
    mine, *theirs = best(own, *(partial(cpu_seconds, work) for _, work, _ in peers), rounds=9)
    for (peer, _, target), seconds in zip(peers, theirs, strict=True):
        times = [f"{spent / size * 1e9:,.0f} ns" for spent in (mine, seconds)]
        row(name, times[0], peer, times[1], *ratio(name, seconds / mine, target))


def batches(elements: Any) -> list[Any]:
    return [elements[start : start + BATCH] for start in range(0, len(elements), BATCH)]


def frequencies(row: Callable[..., None], distinct: int) -> None:
    many = paths(IN_BULK, distinct)
    some, parts, metric = many[:SINGLY], batches(many), tw.Frequency("x")

    def labelled() -> None:
        labels = prometheus.Counter("c", "", ["path"], registry=None).labels
        for item in some:
            labels(item).inc()

    def frequent(items: Sequence[str], target: float | None) -> tuple[str, Callable[[], None], float | None]:
        return (
            "DataSketches frequent strings",
            lambda: each(datasketches.frequent_strings_sketch(9).update, items),
            target,
        )

    own = ours(metric, lambda recorder: each(recorder.observe, some), SINGLY)
    name = f"Frequency `observe(str)`, {distinct:,} paths"
    contest(row, name, SINGLY, own, ("`labels(x).inc`", labelled, 4), frequent(some, None))
    own = ours(metric, lambda recorder: each(recorder.observe_many, parts), IN_BULK)
    contest(row, f"Frequency `observe_many(list)`, {distinct:,} paths", IN_BULK, own, frequent(many, 1))


def ranks(row: Callable[..., None]) -> None:
    array = latencies(IN_BULK)
    values, parts, metric = array[:SINGLY].tolist(), batches(array), tw.Rank("x")

    def kll(elements: Sequence[Any], target: float | None) -> tuple[str, Callable[[], None], float | None]:
        return "DataSketches KLL", lambda: each(datasketches.kll_doubles_sketch(200).update, elements), target

    histogram = "`Histogram.observe`", lambda: each(prometheus.Histogram("h", "", registry=None).observe, values), 4
    own = ours(metric, lambda recorder: each(recorder.observe, values), SINGLY)
    contest(row, "Rank `observe(float)`", SINGLY, own, histogram, kll(values, None))
    routes = [f"/route/{number % 20}" for number in range(SINGLY)]

    def ours_by_route(recorder: Any) -> None:
        for value, route in zip(values, routes, strict=True):
            recorder.observe(value, label=route)

    def theirs_by_route() -> None:
        labels = prometheus.Histogram("h", "", ["route"], registry=None).labels
        for value, route in zip(values, routes, strict=True):
            labels(route).observe(value)

    own = ours(tw.Rank("x", by="route", window="1m"), ours_by_route, SINGLY)
    contest(row, "The same, with a window and 20 labels", SINGLY, own, ("`labels(x).observe`", theirs_by_route, None))
    own = ours(metric, lambda recorder: each(recorder.observe_many, parts), IN_BULK)
    contest(row, "Rank `observe_many(ndarray)`", IN_BULK, own, kll(parts, 2))


def handles(row: Callable[..., None]) -> None:
    values = latencies(SINGLY).tolist()
    metric = tw.Rank("x", over="5m", by=("route", "status"))

    def theirs() -> None:
        histogram = prometheus.Histogram("h", "", ["route", "status"], registry=None)
        each(histogram.labels("/search", 200).observe, values)

    own = ours(metric, lambda recorder: each(recorder.labels("/search", 200).observe, values), SINGLY)
    contest(row, "A `labels(...)` handle of an `over=` rank", SINGLY, own, ("A bound `Histogram`", theirs, 3))


def main() -> None:
    row = table("Work", "tallywire", "Peer", "Its time", "Faster by", "Target")
    counter = "prometheus-client `Counter.inc`", lambda: repeat(prometheus.Counter("c", "", registry=None).inc), 2
    contest(row, "Count `observe()`", SINGLY, ours(tw.Count("x"), lambda it: repeat(it.observe), SINGLY), counter)
    for distinct in (1000, 10**6):
        frequencies(row, distinct)
    ranks(row)
    handles(row)


if __name__ == "__main__":
    main()
    finish()

"""What one web worker sends for the middleware's metrics, beside a remembering 10 s timer that does the same job.

The second table has the same requests with only two metrics and no labels: the top paths, and percentiles of all.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np

import tallywire as tw

from .harness import finish, table, verdict
from .ways import timers
from .ways.outcome import Cost
from .ways.tables import size
from .ways.tracked import Network, play, ticks
from .workloads import PANES, REQUEST_LABELS, Workload, in_flight, web_requests

PERIOD = 10

#: By requests a second, the most that we may send as a multiple of the timer's bytes: with labels, and without.
MOST_MULTIPLES = {5: (2.4, 1.2), 30: (2.3, 0.75), 200: (2.5, 0.35), 1000: (2.0, 0.25)}


def middleware_metrics() -> list[tw.Metric]:
    """Taken from the middleware itself, so that they are always what it declares."""
    metrics: list[tw.Metric] = []
    tw.ASGIMiddleware(None, SimpleNamespace(track=metrics.append))
    return metrics


def recorded(paths: Workload, clients: Workload, running: list[np.ndarray], site: int, which: slice) -> Iterator:
    """What the middleware records for these requests, as (metric, elements, label)."""
    events = paths.played[site].select(which)
    for part in timers.by_label(events):
        yield "latency", part.values, REQUEST_LABELS[part.labels[0]]
    yield "paths", list(map(paths.spell, events.items.tolist())), None
    addresses = list(map(clients.spell, clients.played[site].items[which].tolist()))
    yield "clients", addresses, None
    yield "unique_clients", addresses, None
    yield "requests_in_flight", running[site][which], None


def tracked(paths: Workload, clients: Workload) -> Cost:
    network = Network(middleware_metrics(), len(paths.played), len(paths.played))
    for _ in ticks(network, paths, partial(recorded, paths, clients, list(map(in_flight, paths.played)))):
        pass
    return network.cost.for_all(paths)


def timed(paths: Workload, clients: Workload) -> Cost:
    """One frame has the labelled histograms, both top lists, the registers that have risen and a byte for the gauge.

    Labels have no names.
    """
    cost = Cost()
    pane_seconds = paths.window / PANES
    for site in range(len(paths.played)):
        top_paths, top_clients = timers.Connection(paths), timers.Connection(clients)
        panes: dict[float, timers.Registers] = {}
        both = zip(timers.flushes(paths, site, PERIOD), timers.flushes(clients, site, PERIOD), strict=True)
        for (time, events), (_, visits) in both:
            sent = timers.FRAME_BYTES + 1 + timers.histograms_bytes(paths, events)
            sent += top_paths.top_bytes(events.items) + top_clients.top_bytes(visits.items)
            sent += panes.setdefault(visits.times[0] // pane_seconds, timers.Registers()).risen_bytes(visits.items)
            if time >= paths.window:
                cost.write(sent)
    return cost.for_all(paths)


def without_labels(paths: Workload) -> Workload:
    played = [events._replace(labels=np.zeros_like(events.labels)) for events in paths.played]
    return replace(paths, played=played, labels=0)


def costs(rate: int, *, labelled: bool) -> tuple[Cost, Cost]:
    """Ours and the timer's, for one worker in five minutes."""
    paths, clients = web_requests(rate)
    if labelled:
        return tracked(paths, clients), timed(paths, clients)
    plain = without_labels(paths)
    ours = play(replace(plain, sites=len(plain.played)), "mirror").times(1 / len(plain.played))
    return ours, timers.remembering_timer(plain, PERIOD).cost


def main() -> None:
    for column, title in enumerate(("The middleware's metrics", "Top paths and percentiles, without labels")):
        print(f"\n{title}")
        row = table(
            "Requests a second", "kB", "Timer", "Frames", "Timer", "kB with headers", "Timer", "Bytes, ours to its"
        )
        for rate, most in MOST_MULTIPLES.items():
            ours, timer = both = costs(rate, labelled=column == 0)
            multiple = ours.bytes / timer.bytes
            met = verdict(f"{title}, at {rate:,} a second", multiple <= most[column])
            row(
                f"{rate:,}",
                *(size(cost.bytes) for cost in both),
                *(f"{cost.frames:,.0f}" for cost in both),
                *(size(cost.with_headers) for cost in both),
                f"{multiple:.2f}×, at most {most[column]}: {met}",
            )


if __name__ == "__main__":
    main()
    finish()

"""Top items and percentiles of a long stream without a window, at 16 sites, beside timers and forwarding."""

from dataclasses import replace
from functools import partial

import uvloop

import tallywire as tw

from .harness import finish, table, verdict
from .ways import libraries, timers
from .ways.tables import compare, size
from .ways.tracked import batches, metrics_for, play, tracked
from .workloads import Workload, long_stream

CLIENT_LINGER = 0.02  # seconds in which a `Client` gathers the elements of a `dithered` metric
WAYS = {
    "`dithered`": partial(tracked, method="dithered", linger=CLIENT_LINGER),
    "`mirror`": tracked,
    "Remembering timer, 10 s": partial(timers.remembering_timer, period=10),
    "Remembering timer, 100 s": partial(timers.remembering_timer, period=100),
    "DataSketches, 10 s": libraries.apache_datasketches,
    "Forwarding, 1 s": timers.forwarding,
    "Forwarding, 1 s, values in 32 bits": partial(timers.forwarding, exact=True),
}
BY_RATE = ("`dithered`", "`mirror`", "Remembering timer, 10 s", "Forwarding, 1 s")
TOP_RATE = 10_000

_BATCH_SECONDS = 16  # about 10,000 events at each site


async def at_full_speed(workload: Workload) -> tuple[int, int]:
    """A producer that outruns the round trips must not go on sending at its first, small step."""
    metrics = metrics_for(workload, "dithered")
    simulation = tw.Simulation(metrics, workload.sites, seed=1)
    async with tw.Swarm(metrics, workload.sites, "tcp", seed=1) as swarm:
        for start in range(0, int(workload.seconds), _BATCH_SECONDS):
            for site, events in enumerate(workload.played):
                for name, elements, _ in batches(workload, events.between(start, start + _BATCH_SECONDS)):
                    swarm.sites[site][name].observe_many(elements)
                    simulation.sites[site][name].observe_many(elements)
        await swarm.settle()
        return swarm.traffic.bytes, simulation.traffic.bytes


def many_sites() -> None:
    """Only `dithered` lets a site's cost depend on the others. For the rest, eight sites stand for all."""
    workload = long_stream(TOP_RATE, 256)
    few = replace(workload, played=workload.played[:8])
    row = table("256 sites", "kB", "Frames")
    for name in BY_RATE:
        cost = play(workload, "dithered") if name == "`dithered`" else WAYS[name](few).cost
        row(name, size(cost.bytes), f"{cost.frames:,.0f}")


def main() -> None:
    workload = long_stream(TOP_RATE)
    costs = compare(f"{TOP_RATE:,} events a second for {workload.seconds:,} s", workload, WAYS)
    tcp, instant = uvloop.run(at_full_speed(workload))
    met = verdict("bytes at full speed", tcp <= 3 * instant)
    print(f"\n`dithered` at full speed over TCP: {size(tcp)} kB, {tcp / instant:.2f}× a `Simulation`: {met}.")
    row = table("Events a second", *(f"{name}, kB" for name in BY_RATE))
    for rate in (1, 10, 100, 1000):
        row(f"{rate:,}", *(size(WAYS[name](long_stream(rate)).cost.bytes) for name in BY_RATE))
    row(f"{TOP_RATE:,}", *(size(costs[name].bytes) for name in BY_RATE))
    many_sites()


if __name__ == "__main__":
    main()
    finish()

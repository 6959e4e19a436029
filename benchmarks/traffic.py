"""Bytes sent for items and values at 16 sites, beside forwarding, StatsD, and sketches shipped on a 10 s timer."""

from dataclasses import dataclass, field

import datasketches
import msgpack
import numpy as np
import uvloop

import tallywire as tw

from .harness import Floats, finish, latencies, paths, table, verdict

SITES, FLUSHES, SECONDS, EVENTS = 16, 100, 1000, 10**7
CLIENT_SECONDS = 0.02
METRICS = tw.Frequency("path"), tw.Rank("latency")
TOP = "/page/1"
SHARES = 0.1, 0.5, 0.9, 0.99
KLL_K, FREQUENT_LOG = 269, 9  # the smallest whose stated errors are within 0.01


@dataclass
class Outcome:
    size: int = 0
    errors: list[float] = field(default_factory=list)  # as a share of n, just before each flush


class Stream:
    def __init__(self, items: list[str], values: Floats) -> None:
        self.items, self.values = items, values
        self.probes = np.quantile(values, SHARES).tolist()
        self.edges = np.linspace(0, len(items), FLUSHES + 1).astype(int).tolist()
        hits = [np.array(items, object) == TOP, *(values < probe for probe in self.probes)]
        self.truths = np.array([hit.cumsum()[np.array(self.edges[1:]) - 1] for hit in hits]).T

    def error(self, flush: int, estimates: list[float]) -> float:
        return float(np.abs(self.truths[flush] - estimates).max() / self.edges[flush + 1])


def tracked(stream: Stream) -> Outcome:
    """A site's batch is what a `Client` gathers at this rate, so nearly every report pays for a frame of its own."""
    batch = max(1, int(len(stream.items) / SECONDS / SITES * CLIENT_SECONDS))
    simulation, outcome, done, turn = tw.Simulation(METRICS, SITES, seed=1), Outcome(), 0, 0
    for flush, end in enumerate(stream.edges[1:]):
        while done < end:
            stop, site = min(end, done + batch), simulation.sites[turn % SITES]
            site["path"].observe_many(stream.items[done:stop])
            site["latency"].observe_many(stream.values[done:stop])
            done, turn = stop, turn + 1
        estimates = [simulation["path"].frequency(TOP), *map(simulation["latency"].rank, stream.probes)]
        outcome.errors.append(stream.error(flush, [estimate.value for estimate in estimates]))
    outcome.size = simulation.traffic.bytes
    return outcome


def timer(stream: Stream, every: int = 1) -> Outcome:
    """Each flush ships only what is new, which is the smaller choice, and single-precision values."""
    outcome, items, values = (
        Outcome(),
        datasketches.frequent_strings_sketch(FREQUENT_LOG),
        datasketches.kll_floats_sketch(KLL_K),
    )
    for flush in range(every - 1, FLUSHES, every):
        start, end = stream.edges[flush + 1 - every], stream.edges[flush + 1]
        ranks = [values.get_rank(probe) * values.n if values.n else 0 for probe in stream.probes]
        outcome.errors.append(stream.error(flush, [items.get_estimate(TOP), *ranks]))
        for first in range(start, min(end, start + SITES)):
            own_items, own_values = (
                datasketches.frequent_strings_sketch(FREQUENT_LOG),
                datasketches.kll_floats_sketch(KLL_K),
            )
            for item in stream.items[first:end:SITES]:
                own_items.update(item)
            own_values.update(stream.values[first:end:SITES].astype(np.float32))
            outcome.size += len(own_items.serialize()) + len(own_values.serialize())
            items.merge(own_items)
            values.merge(own_values)
    return outcome


def forwarding(stream: Stream) -> int:
    batches = (
        (stream.items[at : at + 1000], stream.values[at : at + 1000].tolist())
        for at in range(0, len(stream.items), 1000)
    )
    return sum(len(msgpack.packb(batch)) for batch in batches)


def statsd(stream: Stream) -> int:
    return sum(
        len(f"{item}:1|c\nlatency:{value * 1000:.3f}|ms\n")
        for item, value in zip(stream.items, stream.values.tolist(), strict=True)
    )


async def at_full_speed(stream: Stream) -> tuple[int, int]:
    simulation = tw.Simulation(METRICS, SITES, seed=1)
    async with tw.Swarm(METRICS, SITES, "tcp", seed=1) as swarm:
        for turn, at in enumerate(range(0, EVENTS, 10_000)):
            for system in (swarm, simulation):
                system.sites[turn % SITES]["path"].observe_many(stream.items[at : at + 10_000])
                system.sites[turn % SITES]["latency"].observe_many(stream.values[at : at + 10_000])
        await swarm.settle()
        return swarm.traffic.bytes, simulation.traffic.bytes


def main() -> None:
    items = paths(EVENTS)
    stream = Stream(items, latencies(EVENTS))
    ours, sketches, forwarded = tracked(stream), timer(stream), forwarding(stream)
    row = table("Way", "Bytes", "Times ours", "Worst error", "In the second half")
    ways = {"tallywire": ours, "DataSketches every 10 s": sketches}
    ways |= {
        "Forwarding in msgpack batches": Outcome(forwarded, [0] * FLUSHES),
        "StatsD lines": Outcome(statsd(stream), [0] * FLUSHES),
    }
    for name, way in ways.items():
        errors = (f"{max(part):.2%}" for part in (way.errors, way.errors[FLUSHES // 2 :]))
        row(name, f"{way.size:,}", f"{way.size / ours.size:.1f}×", *errors)
    least = min(way.size for way in list(ways.values())[1:])
    print(f"\nTarget, 10× fewer than the best: {verdict('bytes', least >= 10 * ours.size)}.")
    tcp, instant = uvloop.run(at_full_speed(stream))
    met = verdict("bytes at full speed", tcp <= 3 * instant and forwarded >= 50 * tcp)
    print(
        f"At full speed over TCP: {tcp:,} bytes, {tcp / instant:.2f}× `Simulation`,"
        f" {forwarded / tcp:.0f}× fewer than forwarding: {met}."
    )
    row = table("Events a second", "tallywire", "Sketches every 10 s", "Every 100 s", "Once", "Forwarding")
    for rate in (1, 10, 100, 1000, 10_000):
        part = stream if rate * SECONDS == EVENTS else Stream(items[: rate * SECONDS], latencies(rate * SECONDS))
        sizes = [ours, sketches] if part is stream else [tracked(part), timer(part)]
        sizes += timer(part, every=10), timer(part, every=FLUSHES)
        row(f"{rate:,}", *(f"{way.size:,}" for way in sizes), f"{forwarding(part):,}")


if __name__ == "__main__":
    main()
    finish()

"""A month of a busy service in compressed time, through the production code: `make soak`.

    python -m tests.faults.soak [--days 30] [--sites 100000]

Short-lived workers come and go, and a tenth of them are killed. A few sites run throughout.
Routes change every hour, a metric's name changes every day, and each day the coordinator is away
for an hour and then recovers from its stored state. It fails if memory, stored state or query
time on the last day is over 1.2 times that on the day a third of the way through.
"""

import argparse
import gc
import logging
import sys
import time
from statistics import mean
from types import FunctionType, MethodType, ModuleType
from typing import NamedTuple

import numpy as np

import tallywire as tw
from tests.support import holds
from tests.world import START, Disk, World

DAY, HOUR = 86_400, 3600
GROWTH = 1.2
BATCH = 200

SLIDING = [
    tw.Rank("latency", over="5m", by=("route", "status")),
    tw.Frequency("paths", over="5m"),
    tw.Distinct("users", over="5m"),
]
OTHERS = [
    tw.Count("count"),
    tw.Frequency("frequency", 0.05),
    tw.Rank("rank", 0.05),
    tw.Rank("hourly", 0.05, window="1h", by="route", max_labels=5),
    tw.Rank("mirrored", method="mirror", by="route", max_labels=5),
    tw.Frequency("deterministic", 0.05, method="deterministic"),
    tw.Rank("randomized", 0.1, 0.1, "randomized"),
    tw.Rank("sampled", 0.1, method="sampling"),
]


class Probe(NamedTuple):
    """One moment of the month."""

    memory: int  # bytes that the coordinator holds
    site_memory: int  # and the long-lived sites
    snapshot: bytes


class Figures(NamedTuple):
    """The means of one day's probes."""

    memory: float
    site_memory: float
    state: float  # bytes
    query: float  # CPU seconds of a report, with nothing cached


class Month(World):
    def __init__(self, sites_a_day):
        self.sites_a_day = sites_a_day
        self.data = np.random.default_rng(1)
        self.recorded = {metric.name: 0 for metric in OTHERS}
        self.workers = 0
        super().__init__(OTHERS, 8, disk=Disk())
        self.lasting = [self.site(f"lasting-{number}", *SLIDING) for number in range(2)]

    def feed(self, node, metrics):
        route = f"/hour/{int(self.time - START) // HOUR}/{self.data.integers(3)}"
        for metric in metrics:
            items = self.data.zipf(1.3, BATCH)
            values = self.data.lognormal(-4, 1, BATCH) if metric.kind == "rank" else items
            node.offer(metric.name, values, route=route, status="200")
            if metric.name in self.recorded:
                self.recorded[metric.name] += BATCH
        node.work()

    def worker(self, day):
        """It records one sliding metric and one other, which keeps the month to minutes."""
        self.workers += 1
        own = [*SLIDING, tw.Count(f"deploy-{day}", over="5m")][self.workers % 4]
        node = self.site(f"worker-{self.workers}", own)
        self.feed(node, [own, OTHERS[self.data.integers(len(OTHERS))]])
        if self.data.random() < 0.1:
            self.settle(node, confirm=True)
            self.kill(node)
        else:
            self.leave(node)

    def outage(self):
        for node in self.lasting:
            self.cut(node)
        for _ in range(60):
            self.time += HOUR / 60
            for node in self.lasting:
                self.feed(node, [*SLIDING, OTHERS[3]])
                node.link.hello("")
        self.boot()
        self.settle()

    def day(self, number, *, measured):
        probes = []
        self.outage()
        for worker in range(1, self.sites_a_day + 1):
            self.time += (DAY - HOUR) / self.sites_a_day
            self.worker(number)
            if worker % 10 == 0:
                self.feed(self.lasting[worker // 10 % 2], SLIDING)
                self.settle(*self.lasting)
            if measured and worker * 8 // self.sites_a_day > len(probes):
                probes.append(self.measure())
        for node in self.lasting:
            node.sent.clear()
        for metric in OTHERS:
            assert metric.window or holds(self[metric.name].count(), self.recorded[metric.name]), metric.name
        return probes

    def measure(self):
        self.core.journal.changed_otherwise()
        self.core.commit()
        memory = _deep_size([self.core.metrics, self.core.sites, self.core.peers])
        return Probe(memory, _deep_size([node.link for node in self.lasting]), self.disk.snapshot)


def _report_seconds(probe):
    disk = Disk()
    disk.snapshot = probe.snapshot
    world = World(OTHERS, 8, disk=disk)
    gc.collect()
    start = time.process_time()
    world.report()
    return time.process_time() - start


def _deep_size(root):
    seen, waiting, size = set(), [root], 0
    while waiting:
        found = waiting.pop()
        if id(found) not in seen and not isinstance(found, type | ModuleType | FunctionType | MethodType | Disk):
            seen.add(id(found))
            size += sys.getsizeof(found)
            waiting += gc.get_referents(found)
    return size


def soak(days, sites):
    """The figures of the days a third, two thirds and all of the way through."""
    month, probes = Month(-(-sites // days)), {}
    for day in range(1, days + 1):
        if found := month.day(day, measured=day in (days // 3, 2 * days // 3, days)):
            probes[day] = found
        print(f"day {day}: {month.workers:,} workers", file=sys.stderr)
    # A machine's speed changes over the minutes of a run, so the days' stored states are timed in turns at its end.
    seconds = {day: [] for day in probes}
    for moment in zip(*probes.values(), strict=True):
        turns = [[_report_seconds(probe) for probe in moment] for _ in range(3)]
        for day, own in zip(probes, zip(*turns, strict=True), strict=True):
            seconds[day].append(min(own))
    return {
        day: Figures(
            mean(probe.memory for probe in own),
            mean(probe.site_memory for probe in own),
            mean(len(probe.snapshot) for probe in own),
            mean(seconds[day]),
        )
        for day, own in probes.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--sites", type=int, default=100_000)
    arguments = parser.parse_args()
    logging.getLogger("tallywire").setLevel(logging.CRITICAL)
    figures = soak(arguments.days, arguments.sites)
    for day, found in figures.items():
        print(
            f"day {day}: coordinator {found.memory / 1e6:.2f} MB, two sites {found.site_memory / 1e3:.0f} kB,"
            f" state {found.state / 1e6:.2f} MB, report {found.query * 1e3:.1f} ms"
        )
    early, *_, late = figures.values()
    ratios = {name: after / before for name, before, after in zip(Figures._fields, early, late, strict=True)}
    print("growth:", ", ".join(f"{name.replace('_', ' ')} {ratio:.2f}×" for name, ratio in ratios.items()))
    sys.exit(max(ratios.values()) > GROWTH)


if __name__ == "__main__":
    main()

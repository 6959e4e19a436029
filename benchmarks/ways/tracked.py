"""Our own way: the production `SiteLink` and `CoordinatorCore`, on a simulated clock and a link without delay."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

import tallywire as tw
from tallywire.core.answers.engine import Engine
from tallywire.core.answers.view import Answers
from tallywire.core.clock import Clocks
from tallywire.core.coordinator.core import CoordinatorCore
from tallywire.core.metrics import kind_of
from tallywire.core.problems import Problems
from tallywire.core.site.link import SiteLink
from tallywire.core.wire import parse_hello
from tallywire.transports.codec import FrameSplitter

from ..workloads import PANES, Events, Workload
from .outcome import SHARES, TICK, Cost, Outcome, probes
from .timers import by_label

_EPOCH = 1_800_000_000  # a multiple of every pane's length
_MOMENT = 0.001  # a batch is sent this long before its tick ends, so that it stays in its own pane


def metrics_for(workload: Workload, method: str = "mirror") -> list[tw.Metric]:
    """Top items and percentiles with the default errors. `mirror` has `over=`, and other methods `window=`."""
    options = {"method": method, "by": "route" if workload.labels else None}
    if workload.window:
        options |= {"over": workload.window} if method == "mirror" else {"window": workload.window / PANES}
    return [tw.Frequency("path", **options), tw.Rank("latency", **options)]


def batches(workload: Workload, events: Events) -> Iterator[tuple[str, Sequence, str | None]]:
    """What to record, as (metric, elements, label)."""
    for part in by_label(events) if workload.labels else [events]:
        label = f"/route/{part.labels[0]}" if workload.labels else None
        yield "path", list(map(workload.spell, part.items.tolist())), label
        yield "latency", part.values, label


def _payloads(data: bytes) -> list[bytes]:
    splitter = FrameSplitter(len(data))
    splitter.feed(data)
    return list(iter(splitter.next, None))


class Network(Answers):
    """A coordinator and its sites. `cost` counts every byte that they would write to their sockets."""

    def __init__(self, metrics: Sequence[tw.Metric], sites: int, played: int) -> None:
        self.now = 0.0
        self.cost = Cost()
        clocks = Clocks(wall=lambda: _EPOCH + self.now, steady=lambda: self.now)
        self._core = CoordinatorCore(metrics, sites, np.random.default_rng(0), clocks=clocks)
        self._engine = Engine(self._core.reader)
        self._links = [
            SiteLink(f"web-{n}", np.random.default_rng(n + 1), Problems(), clocks=clocks) for n in range(played)
        ]
        self._peers = {}
        self._link_of = {}
        for link in self._links:
            hello = link.hello("")
            self.cost.write(len(hello))
            self._peers[link] = self._core.greet(parse_hello(*_payloads(hello)))
            self._link_of[self._peers[link]] = link
            self._settle(link)

    @property
    def traffic(self) -> tw.Traffic:
        return self._core.meter.traffic

    def record(self, site: int, recorded: Iterator[tuple[str, Sequence, str | None]]) -> None:
        link = self._links[site]
        for name, elements, label in recorded:
            site_metric = link.site_metric(name)
            link.offer(
                site_metric,
                kind_of(site_metric.metric).batch(site_metric.metric, elements, None),
                label,
                None,
                self.now,
            )
        self._settle(link)

    def _settle(self, first: SiteLink) -> None:
        awake = [first]
        while awake:
            link = awake.pop()
            link.pump()
            while data := link.take():
                for payload in self._written(data, down=False):
                    self._core.receive(self._peers[link], payload)
            for peer in self._core.release():
                if data := peer.take():
                    for payload in self._written(data, down=True):
                        self._link_of[peer].receive(payload)
                    awake.append(self._link_of[peer])

    def _written(self, data: bytes, *, down: bool) -> list[bytes]:
        payloads = _payloads(data)
        self.cost.write(len(data), len(payloads), down=down)
        return payloads


def ticks(
    network: Network, workload: Workload, recorded: Callable[[int, slice], Iterator], linger: float = TICK
) -> Iterator[int]:
    """Run the clock, and yield the number of each tick at its end. The cost starts afresh after the first window.

    Each site sends what it has gathered once in each `linger`. `recorded` is given a site and a slice of its events.
    """
    ends = np.arange(round(workload.seconds / linger) + 1) * linger
    edges = [events.times.searchsorted(ends).tolist() for events in workload.played]
    for tick in range(1, len(ends)):
        network.now = float(ends[tick]) - _MOMENT
        for site, own in enumerate(edges):
            if own[tick - 1] < own[tick]:
                network.record(site, recorded(site, slice(own[tick - 1], own[tick])))
        network.now = float(ends[tick])
        if tick == round(workload.window / linger):
            network.cost = Cost()
        yield tick


def play(workload: Workload, method: str, look: Callable[[Network], None] | None = None, linger: float = TICK) -> Cost:
    """Track top items and percentiles. `look` is called at every probe."""
    network = Network(metrics_for(workload, method), workload.sites, len(workload.played))
    probed = set(np.rint(probes(workload) / linger).astype(int).tolist())

    def recorded(site: int, which: slice) -> Iterator:
        return batches(workload, workload.played[site].select(which))

    for tick in ticks(network, workload, recorded, linger):
        if look and tick in probed:
            look(network)
    return network.cost.for_all(workload)


def tracked(workload: Workload, method: str = "mirror", linger: float = TICK) -> Outcome:
    if not workload.complete:
        return Outcome(play(workload, method, linger=linger))
    quantiles = []

    def look(network: Network) -> None:
        quantiles.append([network["latency"].quantile(share).value for share in SHARES])

    return Outcome(play(workload, method, look, linger), np.array(quantiles))

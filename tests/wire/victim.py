"""A hub in mid-run, and the property that property tests and the fuzzer both check."""

import functools

import numpy as np

import tallywire as tw
from tallywire.answers.engine import Engine, Query
from tallywire.coordinator.hub import Hub
from tallywire.errors import PeerError
from tallywire.metrics.elements import make_batch
from tallywire.site.link import SiteLink
from tallywire.storage.packing import pack
from tallywire.transports.codec import FrameSplitter
from tallywire.wire import frames
from tests.faults.simulator import Disk
from tests.support import METHODS

NOW = 1000.0
KINDS = tw.Count, tw.Frequency, tw.Rank
METRICS = [kind(f"{method} {kind.kind}", 0.3, 0.4, method) for method in METHODS for kind in KINDS]
METRICS += [tw.Rank("median", 0.5, 0.4, "randomized", horizon=20), tw.Rank("panes", window=10, by="x", max_labels=1)]


class _Steady:
    random = staticmethod(lambda: 1)


@functools.cache
def warmed():
    """The stored state, the site's hello, and the reports that would rightly come next."""
    disk, rng = Disk(_Steady), np.random.default_rng(1)
    hub, link = Hub(METRICS, 2, rng, disk), SiteLink("a", rng)
    peer = hub.greet(hello_of(link), NOW)
    for turn in range(4):
        hub.commit(compact=True)
        hub.release()
        for payload in payloads(peer.take()):
            link.receive(payload, NOW)
        for index, metric in enumerate(METRICS):
            link.offer(index, make_batch(metric.kind, rng.integers(9, size=77), None), metric.by and "x", None, NOW)
        link.pump(paced=False)
        reports = payloads(link.take())
        for payload in reports if turn < 3 else ():
            hub.receive(peer, payload, NOW)
    return disk.snapshot, hello_of(link), reports


def payloads(data):
    splitter = FrameSplitter(2**24)
    splitter.feed(data)
    return list(iter(splitter.next, None))


def hello_of(link):
    return frames.parse_hello(*payloads(link.hello("")))


def fresh():
    snapshot, hello, _ = warmed()
    disk = Disk(_Steady)
    disk.snapshot = snapshot
    hub = Hub(METRICS, 2, np.random.default_rng(), disk)
    return hub, hub.greet(hello, NOW)


def survives(*sent):
    """Each payload is refused with nothing changed, or applied so that all still works. Count the applied."""
    hub, peer = fresh()
    applied = 0
    for payload in sent:
        before = pack(hub.ledger.snapshot())
        try:
            hub.receive(peer, payload, NOW)
            applied += 1
        except PeerError:
            assert pack(hub.ledger.snapshot()) == before
    if applied:
        engine = Engine(hub.ledger, lambda: NOW, tuple)
        for metric in METRICS:
            asked = {"count": ("count", None), "frequency": ("top", 3), "rank": ("quantile", 0.5)}[metric.kind]
            for query in (("count", None), asked):
                found = engine.answer(Query(metric.name, None, None, *query)).value
                rows = [row[1:] for row in found] if isinstance(found, list) else [found] if found else []
                assert all(np.isfinite(np.array(row, float)).all() for row in rows), (metric.name, found)
        hub.drop(peer)
        hub.ledger.forget(peer.member.number)
        hub.commit(compact=True)
        hub.release()
        peer.take()
    return applied

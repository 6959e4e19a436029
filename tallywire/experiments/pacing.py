"""Feed a simulation at the cost of single arrivals, without paying for a call per element.

A batch is one atomic arrival: a site merges the reports that fall inside it, and reports late. Both save words that
the paper's model has to pay. So each site gets pieces that are a small fraction of its own recent gap between reports.
The gap is measured from the traffic, so no protocol's internals are known here, and a user's own is paced alike.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.metrics import Metric
from ..core.site.recorder import Recorder
from ..protocols.batch import Ints
from ..simulation import Simulation

# Pieces in a gap. With m of them, independent reports merge, or a report that sets the next one is late, by 1/(2m).
_PIECES = 24
_FEWER_PIECES = {  # where merging and lateness touch few of the words, or none
    ("dithered", "count"): 4,
    ("dithered", "frequency"): 6,
    ("dithered", "rank"): 6,
    ("randomized", "frequency"): 6,
    ("randomized", "rank"): 6,
    ("deterministic", "frequency"): 12,
    ("deterministic", "rank"): 6,
    ("sampling", "frequency"): 6,
    ("sampling", "rank"): 6,
    ("mirror", "count"): 6,
    ("mirror", "frequency"): 6,
    ("mirror", "rank"): 6,
}
_SMALLEST_BATCH = 3  # below this, single calls are faster
_FIRST_LOOK = 16  # arrivals before a site's gap is first measured; it is measured again with each quarter more


class _Gap:
    """A site's recent arrivals and reports. Both fade as its total grows."""

    __slots__ = ("arrivals", "reports", "total")

    def __init__(self) -> None:
        self.total = 0
        self.arrivals = 0.0
        self.reports = 0.0

    def add(self, arrivals: int, reports: int) -> None:
        fade = (self.total / (self.total + arrivals)) ** 2
        self.total += arrivals
        self.arrivals = self.arrivals * fade + arrivals
        self.reports = self.reports * fade + reports


class Pacer:
    """Gives the sites of a simulation their elements."""

    def __init__(self, simulation: Simulation, metric: Metric) -> None:
        self._simulation = simulation
        self._recorders = [site[metric.name] for site in simulation.sites]
        method = metric.method if isinstance(metric.method, str) else ""
        self._pieces = _FEWER_PIECES.get((method, metric.kind), _PIECES)
        self._gaps = [_Gap() for _ in self._recorders]

    def singly(self, sites: Ints, elements: Sequence[Any]) -> None:
        """The paper's model to the letter."""
        recorders = self._recorders
        for site, element in zip(sites.tolist(), elements, strict=True):
            recorders[site].observe(element)

    def paced(self, shares: Ints, elements: Any = None) -> None:
        """Give each site its share. `elements` are grouped by site, and None for a count."""
        simulation = self._simulation
        busy = np.flatnonzero(shares)
        start = 0
        before = simulation.traffic.messages
        for site, stop in zip(busy.tolist(), shares[busy].cumsum().tolist(), strict=True):
            gap = self._gaps[site]
            recorder = self._recorders[site]
            while start < stop:
                size = min(stop - start, _FIRST_LOOK + gap.total // 4)
                piece = int(gap.arrivals / (gap.reports + 1) / self._pieces) or 1
                if elements is None:
                    _count(recorder, size, piece)
                else:
                    _record(recorder, elements[start : start + size], piece)
                after = simulation.traffic.messages
                # A piece counts once at most, or the site that sets off a broadcast would crawl.
                gap.add(size, min(after - before, len(range(0, size, piece))))
                start += size
                before = after


def _count(recorder: Recorder, size: int, piece: int) -> None:
    observe = recorder.observe
    for _ in range(size // piece):
        observe(None, piece)
    if size % piece:
        observe(None, size % piece)


def _record(recorder: Recorder, elements: Any, piece: int) -> None:
    if piece < _SMALLEST_BATCH:
        for element in elements if isinstance(elements, list) else elements.tolist():
            recorder.observe(element)
    else:
        for start in range(0, len(elements), piece):
            recorder.observe_many(elements[start : start + piece])

"""One trial's stream, made span by span from an arrival pattern and a generator or a file."""

from typing import Any

import numpy as np

from .._seeds import generator
from ..protocols.batch import Ints
from .arrivals import ARRIVALS
from .elements import ITEMS, VALUES, Elements
from .model import Case
from .recording import Playback


class Workload:
    """The stream depends on the seed and not on the method, so methods are compared on the same input."""

    def __init__(self, case: Case, seed: int) -> None:
        self._case = case
        self._rng = generator(seed, 2, 0)  # a Simulation has the paths 0 and 1
        self._playback = case.recording and Playback(case.recording, case.problem)
        self._arrivals = None
        if not (case.recording and case.recording.site_column):
            self._arrivals = ARRIVALS[case.arrivals](case.sites, case.eps, generator(seed, 2, 1))
        self._spelling: list[str] = []

    def shares(self, start: int, stop: int) -> Ints:
        """The number of arrivals at each site."""
        if self._arrivals:
            return self._arrivals.shares(start, stop)
        return np.bincount(self.take(start, stop)[0], minlength=self._case.sites)

    def take(self, start: int, stop: int) -> tuple[Ints, Elements]:
        """The site and the element of each arrival. Items come as numbers."""
        case = self._case
        if self._playback:
            sites, elements = self._playback.take(stop - start)
            return self._arrivals.sites(start, stop) if self._arrivals else sites % case.sites, elements
        assert self._arrivals
        elements = np.arange(start, stop)
        if case.problem != "count":
            elements = (ITEMS | VALUES)[case.elements](elements, case.n, self._rng)
        return self._arrivals.sites(start, stop), elements

    def spell(self, elements: Elements) -> list[Any]:
        """The elements as a site is given them."""
        if self._case.problem == "count":
            return [None] * len(elements)
        if not self._playback or self._case.problem == "rank":
            return list(elements.tolist())
        if len(self._spelling) < len(self._playback.items):
            self._spelling = list(self._playback.items)
        return [self._spelling[number] for number in elements.tolist()]

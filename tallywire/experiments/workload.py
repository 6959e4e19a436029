"""One trial's stream, made span by span from an arrival pattern and a generator or a file."""

from typing import Any

import numpy as np

from ..core.seeds import generator
from ..protocols.batch import Ints
from .arrivals import ARRIVALS
from .elements import Elements
from .model import Case
from .playback import Playback
from .problems import PROBLEMS

_SEED_PATH = 2  # a Simulation has the paths 0 and 1


class Workload:
    """The stream depends on the seed and not on the method, so methods are compared on the same input."""

    def __init__(self, case: Case, seed: int) -> None:
        self._case = case
        self._problem = PROBLEMS[case.problem]
        self._rng = generator(seed, _SEED_PATH, 0)
        self._playback = Playback(case.file, self._problem) if case.file else None
        self._arrivals = None
        if not (case.file and case.file.site_column):
            self._arrivals = ARRIVALS[case.arrivals](case.sites, case.eps, generator(seed, _SEED_PATH, 1))
        self._spelling: list[str] = []

    def shares(self, start: int, stop: int) -> Ints:
        """The number of arrivals at each site."""
        if self._arrivals:
            return self._arrivals.shares(start, stop)
        sites, _ = self.take(start, stop)
        return np.bincount(sites, minlength=self._case.sites)

    def take(self, start: int, stop: int) -> tuple[Ints, Elements]:
        """The site and the element of each arrival. Items come as numbers."""
        case = self._case
        if self._playback:
            sites, elements = self._playback.take(stop - start)
            return self._arrivals.sites(start, stop) if self._arrivals else sites % case.sites, elements
        assert self._arrivals
        elements = np.arange(start, stop)
        if self._problem.generators:
            elements = self._problem.generators[case.elements](elements, case.n, self._rng)
        return self._arrivals.sites(start, stop), elements

    def spell(self, elements: Elements) -> list[Any]:
        """The elements as `observe` takes them."""
        if self._problem.column is None:
            return [None] * len(elements)
        if not (self._playback and self._playback.items):
            return list(elements.tolist())
        if len(self._spelling) < len(self._playback.items):
            self._spelling = list(self._playback.items)
        return [self._spelling[number] for number in elements.tolist()]

    def batch(self, elements: Elements) -> Elements | list[Any]:
        """The elements as `observe_many` takes them fastest."""
        return elements if self._problem.column == "number" else self.spell(elements)

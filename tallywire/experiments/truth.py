"""Exact answers, computed from the workload alone, and the queries that are checked against them.

Which queries are asked depends on the input and never on an estimate, as the guarantee assumes. The first of each
list is the one that a trace follows: the count, the most frequent item, or the rank of the median.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ..answers.estimate import Estimate
from ..answers.view import View
from ..protocols.batch import Floats, Ints
from .elements import Elements

_FREQUENT, _OTHERS = 5, 4  # items asked about: the most frequent, and some spread over the rest
_SHARES = (0.5, 0.01, 0.1, 0.25, 0.4, 0.6, 0.75, 0.9, 0.99)
_LANDMARKS = 2000  # values that stand in for the stream when its quantiles are picked as queries


class Truth(ABC):
    @abstractmethod
    def add(self, elements: Elements) -> None:
        """Take the next elements."""

    @abstractmethod
    def compare(self, view: View, n: int) -> list[tuple[int, Estimate]]:
        """The exact and the tracked answer to each query, after n elements."""


class CountTruth(Truth):
    def add(self, elements: Elements) -> None:
        pass

    def compare(self, view: View, n: int) -> list[tuple[int, Estimate]]:
        return [(n, view.count())]


class FrequencyTruth(Truth):
    """`spell` turns the numbers of items into the items."""

    def __init__(self, spell: Callable[[Ints], list[Any]]) -> None:
        self._spell = spell
        self._counts = np.zeros(0, np.int64)

    def add(self, elements: Elements) -> None:
        needed = int(elements.max()) + 1
        if needed > len(self._counts):
            self._counts = np.pad(self._counts, (0, needed + needed // 4 - len(self._counts)))
        np.add.at(self._counts, elements, 1)

    def compare(self, view: View, n: int) -> list[tuple[int, Estimate]]:
        seen = np.flatnonzero(self._counts)
        ranked = seen[np.argsort(-self._counts[seen], kind="stable")]
        rest = ranked[_FREQUENT:]
        others = rest[np.unique(np.geomspace(1, len(rest), _OTHERS).astype(int)) - 1] if len(rest) else rest
        asked = np.concatenate([ranked[:_FREQUENT], others])
        return list(zip(self._counts[asked].tolist(), map(view.frequency, self._spell(asked)), strict=True))


class RankTruth(Truth):
    def __init__(self) -> None:
        self._runs: list[Floats] = []

    def add(self, elements: Elements) -> None:
        self._runs.append(np.sort(elements))

    def compare(self, view: View, n: int) -> list[tuple[int, Estimate]]:
        stride, offset, landmarks = 1 + n // _LANDMARKS, 0, []
        for run in self._runs:
            landmarks.append(run[offset::stride])
            offset = (offset - len(run)) % stride
        asked = np.quantile(np.concatenate(landmarks), _SHARES, method="lower")
        ranks = np.sum([run.searchsorted(asked) for run in self._runs], axis=0)
        return list(zip(ranks.tolist(), map(view.rank, asked.tolist()), strict=True))

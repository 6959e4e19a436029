"""The problems that an experiment can pose: count, frequency and rank, each with its exact answers.

`PROBLEMS` is the one table of them, and nothing else in this package switches on a problem's name.

Which queries are asked depends on the input and never on an estimate, as the guarantee assumes. The first of each
list is the one that a trace follows: the count, the most frequent item, or the rank of the median.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..core.answers.queries import Estimate
from ..core.answers.view import View
from ..core.metrics import Count, Frequency, Metric, Rank
from ..protocols.batch import Floats, Ints
from .workload import ITEMS, VALUES, Elements, MakeElements, ReadAs

#: Turns the numbers of items into the items.
Decode = Callable[[Ints], list[Any]]

_FREQUENT_ITEMS = 5  # asked about in each check
_RARER_ITEMS = 4  # and these too, spread over the rest
_SHARES = (0.5, 0.01, 0.1, 0.25, 0.4, 0.6, 0.75, 0.9, 0.99)
_LANDMARKS = 2000  # values that stand in for the stream when its quantiles are picked as queries


class AnswerPair(NamedTuple):
    """An answer pair is the tracked and the exact answer to one query.

    A method that rounds values promises only to be near some answer from `least` to `most`.
    """

    estimate: Estimate
    exact: int
    least: int
    most: int

    @classmethod
    def of(cls, estimate: Estimate, exact: int) -> "AnswerPair":
        return cls(estimate, exact, exact, exact)


class Truth(ABC):
    """A truth is the exact state of a stream, or of its window, computed from the workload alone."""

    def __init__(self, decode: Decode) -> None:
        self._decode = decode

    @abstractmethod
    def add(self, elements: Elements) -> None:
        """Take the next elements."""

    @abstractmethod
    def expire(self, elements: Elements) -> None:
        """Undo the oldest `add`, which had these elements."""

    @abstractmethod
    def compare(self, view: View, n: int) -> list[AnswerPair]:
        """The tracked and the exact answer to each query, when there are n elements."""


class CountTruth(Truth):
    """The truth of a count. It needs no state, since it is n."""

    def add(self, elements: Elements) -> None:
        pass

    def expire(self, elements: Elements) -> None:
        pass

    def compare(self, view: View, n: int) -> list[AnswerPair]:
        return [AnswerPair.of(view.count(), n)]


class FrequencyTruth(Truth):
    """The truth of frequencies: a counter for each item's number."""

    def __init__(self, decode: Decode) -> None:
        super().__init__(decode)
        self._counts = np.zeros(0, np.int64)

    def add(self, elements: Elements) -> None:
        needed = int(elements.max()) + 1
        if needed > len(self._counts):
            self._counts = np.pad(self._counts, (0, needed + needed // 4 - len(self._counts)))
        np.add.at(self._counts, elements, 1)

    def expire(self, elements: Elements) -> None:
        np.subtract.at(self._counts, elements, 1)

    def compare(self, view: View, n: int) -> list[AnswerPair]:
        seen = np.flatnonzero(self._counts)
        ranked = seen[np.argsort(-self._counts[seen], kind="stable")]
        rarer = ranked[_FREQUENT_ITEMS:]
        if len(rarer):
            rarer = rarer[np.unique(np.geomspace(1, len(rarer), _RARER_ITEMS).astype(int)) - 1]
        asked = np.concatenate([ranked[:_FREQUENT_ITEMS], rarer])
        counts = self._counts[asked].tolist()
        return list(map(AnswerPair.of, map(view.frequency, self._decode(asked)), counts))


class RankTruth(Truth):
    """The truth of ranks: all values, in one sorted run for each `add`."""

    def __init__(self, decode: Decode) -> None:
        super().__init__(decode)
        self._runs: deque[Floats] = deque()

    def add(self, elements: Elements) -> None:
        self._runs.append(np.sort(elements))

    def expire(self, elements: Elements) -> None:
        self._runs.popleft()

    def compare(self, view: View, n: int) -> list[AnswerPair]:
        asked = np.quantile(self._landmarks(n), _SHARES, method="lower")
        precision = view.metric.precision if view.metric.method == "mirror" else 0
        # Rounding may carry a value past the one asked about from as far as one bucket away.
        reach = np.abs(asked) * 2 * precision / (1 - precision)
        ranks = zip(self._ranks(asked), self._ranks(asked - reach), self._ranks(asked + reach), strict=True)
        return [AnswerPair(view.rank(value), *exact) for value, exact in zip(asked.tolist(), ranks, strict=True)]

    def _landmarks(self, n: int) -> Floats:
        stride = 1 + n // _LANDMARKS
        offset = 0
        landmarks = []
        for run in self._runs:
            landmarks.append(run[offset::stride])
            offset = (offset - len(run)) % stride
        return np.concatenate(landmarks)

    def _ranks(self, values: Floats) -> list[int]:
        return list(np.sum([run.searchsorted(values) for run in self._runs], axis=0).tolist())


class TrackingProblem(NamedTuple):
    """A tracking problem is one row of `PROBLEMS`: all that tells it from the others.

    setting: the setting of a sweep that chooses among `generators`. The first of those is the default.
    column: how a file's value column is read. None for a problem whose elements have no content.
    traced: what the first query of each check asks for.
    """

    metric: type[Metric]
    truth: Callable[[Decode], Truth]
    setting: str | None
    generators: Mapping[str, MakeElements]
    column: ReadAs
    traced: str


PROBLEMS = {
    "count": TrackingProblem(Count, CountTruth, None, {}, None, "count"),
    "frequency": TrackingProblem(Frequency, FrequencyTruth, "items", ITEMS, "text", "frequency of the top item"),
    "rank": TrackingProblem(Rank, RankTruth, "values", VALUES, "number", "rank of the median"),
}

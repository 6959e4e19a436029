"""Elements that arrive together. An entry of weight w stands for w arrivals in a row."""

from collections.abc import Iterator
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..limits import TOTAL

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


class Batch:
    """A run of elements that arrive together, with their weights.

    `values` is an array of floats for a rank, a list of distinct items for a frequency, and `[None]` for a count.

    `weights` is an array of positive integers, or None if all are 1. `total` is their sum.
    Iterating gives `(element, weight)` pairs.
    """

    __slots__ = ("_ends", "size", "total", "values", "weights")

    def __init__(self, values: Any, weights: Ints | None = None) -> None:
        self.values = values
        self.weights = weights
        self.size = 0  # its bytes in memory, if its maker happens to know
        self._ends: Ints | None = None
        if weights is None:
            self.total = len(values)
        else:  # an overflowing sum must stay too large rather than wrap
            self.total = int(weights.sum()) if weights.sum(dtype=float) < TOTAL else TOTAL + 1

    @classmethod
    def of(cls, element: Any, weight: int) -> "Batch":
        """A batch of one entry."""
        values = np.array([element]) if type(element) is float else [element]
        batch = cls(values)
        if weight != 1:
            batch.weights = np.array([min(weight, TOTAL + 1)])
            batch.total = weight
        return batch

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[tuple[Any, int]]:
        return zip(self.elements(), repeat(1) if self.weights is None else self.weights.tolist(), strict=False)

    def elements(self) -> list[Any]:
        """The values as plain Python objects."""
        return self.values if type(self.values) is list else self.values.tolist()

    def arrivals(self) -> list[float]:
        """A rank's values, each as often as its weight says."""
        values: list[float] = (self.values if self.weights is None else self.values.repeat(self.weights)).tolist()
        return values

    def has_whole_values(self) -> bool:
        """Whether it is a rank's, and its values are all whole numbers."""
        return type(self.values) is not list and not np.count_nonzero(self.values % 1)

    def entry(self, positions: Any) -> Any:
        """The index of the entry that holds the arrival at each position."""
        return positions if self.weights is None else self._cumulative().searchsorted(positions, "right")

    def at(self, positions: Ints) -> Floats:
        """The values that arrive at these positions."""
        return self.values[self.entry(positions)]  # type: ignore[no-any-return]

    def part(self, start: int, stop: int) -> "Batch":
        """The arrivals from position `start` up to `stop`."""
        if start == 0 and stop >= self.total:
            return self
        if self.weights is None:
            return Batch(self.values[start:stop])
        first = int(self.entry(start))
        last = int(self.entry(stop - 1)) + 1
        ends = np.minimum(self._cumulative()[first:last], stop)
        return Batch(self.values[first:last], np.diff(ends, prepend=start))

    def entries(self, start: int, stop: int) -> "Batch":
        """The entries from index `start` up to `stop`."""
        return Batch(self.values[start:stop], None if self.weights is None else self.weights[start:stop])

    def _cumulative(self) -> Ints:
        if self._ends is None:
            assert self.weights is not None
            self._ends = self.weights.cumsum()
        return self._ends

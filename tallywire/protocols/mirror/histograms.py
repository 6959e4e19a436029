"""The truth about a rank at a site: a histogram and a sum for each pane."""

import math
from itertools import accumulate

import numpy as np

from ... import limits
from ..base import Stateful
from ..batch import Batch, Floats, Ints
from .buckets import buckets_of
from .runs import Runs

_FEW = 64  # up to this many values are handled faster without numpy
_MANY = 512  # from this many on, it is faster to count equal keys first than to look up each
_SPARSE = 64  # unless their range is this many times their number


class Histograms(Stateful):
    """Its lists have an entry for each row, newest first."""

    stored = ("runs", "lowest", "sums", "sizes", "expired_sum")
    lowest: list[int | float]
    sums: list[float]
    sizes: list[float]

    def __init__(self, precision: float) -> None:
        self.runs = Runs(0)
        self.lowest = [math.inf]  # the smallest key
        self.sums = [0.0]
        self.sizes = [0.0]  # the sum of the values without their signs
        self.expired_sum = 0.0
        self._buckets = buckets_of(precision)

    def add(self, batch: Batch) -> list[int] | None:
        """Add values to the open pane. If they are few, return the key of each."""
        if batch.total > _FEW:
            self._add_many(batch.values, batch.weights)
            return None
        values = (batch.values if batch.weights is None else batch.values.repeat(batch.weights)).tolist()
        keys = self._buckets.keys_of_few(values)
        if keys:
            lowest = min(keys)
            total = sum(values)
            self._note(lowest, total, total if lowest >= 0 else sum(map(abs, values)))
            self.runs.add_few(keys)
        return keys

    def roll(self, rows: int) -> None:
        """Open a pane, and keep this many rows."""
        kept = rows - 1
        self.runs.roll(rows)
        self.expired_sum += sum(self.sums[kept:])
        self.lowest = [math.inf, *self.lowest[:kept]]
        self.sums = [0.0, *self.sums[:kept]]
        self.sizes = [0.0, *self.sizes[:kept]]

    def floors(self, row: int) -> list[int]:
        """The smallest key of each run from this one on. A run without elements borrows that of a longer one."""
        lowest = list(accumulate(self.lowest, min))[row:]
        spare = next((key for key in lowest if key != math.inf), 0)
        return [int(spare if key == math.inf else key) for key in lowest]

    def _add_many(self, values: Floats, weights: Ints | None) -> None:
        smallest = np.minimum.reduce(values)
        with np.errstate(all="ignore"):  # a sum that overflows becomes unknown
            keys = self._buckets.keys_of_positive(values) if smallest > 0 else self._buckets.keys_of(values)
            terms = values if weights is None else values * weights
            total = float(np.add.reduce(terms))
            size = total if smallest >= 0 else float(np.abs(terms).sum())
        lowest = int(np.minimum.reduce(keys))
        self._note(lowest, total, size)
        if len(keys) < _MANY or np.maximum.reduce(keys) - lowest > _SPARSE * len(keys):
            self.runs.add(keys, weights)
            return
        keys -= lowest
        counts = np.bincount(keys, weights)
        (occupied,) = (counts > 0).nonzero()
        self.runs.add(occupied + lowest, counts.take(occupied))

    def _note(self, lowest: int, total: float, size: float) -> None:
        if lowest < self.lowest[0]:
            self.lowest[0] = lowest
        self.sizes[0] += size
        if self.sizes[0] <= limits.MIRROR_SUM:
            self.sums[0] += total

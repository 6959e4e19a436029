"""A deterministic rank summary in the manner of Greenwald and Khanna, merged and pruned in bulk."""

from typing import NamedTuple

import numpy as np

from .batch import Floats, Ints


class Summary(NamedTuple):
    """Sorted values. Surely `upto[i]` elements are at or before value i, and at most `before[i]` are before it.

    The gap between neighbours, `before[i + 1] − upto[i]`, is the uncertainty of any rank that falls there.
    The smallest and the largest element are always kept.
    """

    values: Floats
    upto: Ints
    before: Ints

    @classmethod
    def exact(cls, values: Floats, weights: Ints) -> "Summary":
        order = values.argsort()
        weights = weights[order]
        upto = weights.cumsum()
        return cls(values[order], upto, upto - weights)

    @property
    def total(self) -> int:
        return int(self.upto[-1])

    def merge(self, later: "Summary") -> "Summary":
        """The gaps add up. Of equal values, ours come first."""
        ours, theirs = later.values.searchsorted(self.values, "left"), self.values.searchsorted(later.values, "right")
        values = np.concatenate([self.values, later.values])
        upto = np.concatenate([self.upto + later._upto(ours), later.upto + self._upto(theirs)])
        before = np.concatenate([self.before + later._before(ours), later.before + self._before(theirs)])
        order = values.argsort(kind="stable")
        return Summary(values[order], upto[order], before[order])

    def prune(self, gap: int) -> "Summary":
        """The fewest entries that leave no gap above `gap`, which must be at least the present one."""
        reach = (self.before.searchsorted(self.upto + gap, "right") - 1).tolist()
        kept, index, last = [0], 0, len(reach) - 1
        while index < last:
            index = max(reach[index], index + 1)
            kept.append(index)
        return Summary(self.values[kept], self.upto[kept], self.before[kept])

    def select(self, stride: int) -> Floats:
        """The middle of each run of `stride` elements in sorted order, to within half the gap."""
        cuts = (self.upto[:-1] + self.before[1:]) / 2
        return self.values[cuts.searchsorted(np.arange(stride / 2, self.total, stride))]

    def _upto(self, places: Ints) -> Ints:
        return np.concatenate([[0], self.upto])[places]

    def _before(self, places: Ints) -> Ints:
        return np.concatenate([self.before, [self.total]])[places]

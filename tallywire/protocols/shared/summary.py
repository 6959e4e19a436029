"""A deterministic rank summary in the manner of Greenwald and Khanna, merged and pruned in bulk."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..batch import Floats, Ints


class Summary(NamedTuple):
    """Sorted values. Surely `upto[i]` elements are at or before value i, and at most `before[i]` are before it.

    The gap between neighbours, `before[i + 1] − upto[i]`, is the uncertainty of any rank that falls there.
    The smallest and the largest element are always kept. A coordinator counts in floats, which cannot overflow.
    """

    values: Floats
    upto: Ints | Floats
    before: Ints | Floats

    @classmethod
    def exact(cls, values: Floats, weights: Ints | Floats) -> "Summary":
        """A summary without gaps."""
        order = values.argsort()
        weights = weights[order]
        upto = weights.cumsum()
        return cls(values[order], upto, upto - weights)

    @property
    def total(self) -> Any:
        """The number of elements."""
        return self.upto.item(-1)

    @property
    def gaps(self) -> NDArray[Any]:
        """The gap after each value but the last."""
        return self.before[1:] - self.upto[:-1]

    def merge(self, later: "Summary") -> "Summary":
        """The gaps add up, so merging an exact summary costs nothing. Of equal values, ours come first."""
        ours = later.values.searchsorted(self.values, "left")
        theirs = self.values.searchsorted(later.values, "right")
        values = np.concatenate([self.values, later.values])
        upto = np.concatenate([self.upto + later._upto(ours), later.upto + self._upto(theirs)])
        before = np.concatenate([self.before + later._before(ours), later.before + self._before(theirs)])
        order = values.argsort(kind="stable")
        return Summary(values[order], upto[order], before[order])

    def prune(self, gap: float) -> "Summary":
        """The fewest entries that leave no gap above `gap`, which must be at least the present one."""
        furthest = (self.before.searchsorted(self.upto + gap, "right") - 1).tolist()
        last = len(furthest) - 1
        kept = [0]
        index = 0
        while index < last:
            index = max(furthest[index], index + 1)
            kept.append(index)
        return Summary(self.values[kept], self.upto[kept], self.before[kept])

    def select(self, stride: int) -> Floats:
        """The middle of each run of `stride` elements in sorted order, to within half the gap."""
        cuts = (self.upto[:-1] + self.before[1:]) / 2
        return self.values[cuts.searchsorted(np.arange(stride / 2, self.total, stride))]

    def weights(self) -> NDArray[Any]:
        """Whole weights for the values that put each rank in the middle of its gap, rounded down."""
        return np.diff(np.concatenate([[0], self.upto[:-1] + self.gaps // 2, [self.total]]))

    def _upto(self, places: Ints) -> NDArray[Any]:
        return np.concatenate([[0], self.upto])[places]

    def _before(self, places: Ints) -> NDArray[Any]:
        return np.concatenate([self.before, [self.total]])[places]

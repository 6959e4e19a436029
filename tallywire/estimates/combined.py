"""The arithmetic of every query, over the readings of one or more streams. docs/guarantees.md derives it."""

import heapq
import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..protocols.batch import Floats
from ..protocols.reading import Reading, total_error
from .cached import cached_property

Bounds = tuple[float, float, float]  # value, low, high

ROUNDING = 1 - 1e-14  # a share times a count may come out a little high, as 0.07 · 100 does

_CELL_RATIO = 1.25  # of the frequencies that share one bound under selection
_WIDE = 1.1  # times eps; the allowance is for n being known only roughly, and for the summary of departed sites
_FOR_COUNT = 1 / 4  # of delta: the chance that a count is off by twice its radius, by Chebyshev's inequality


class _Cells(NamedTuple):
    """Ranges of an item's true frequency f, and the radius in each when the item is given the chance delta · f/n."""

    starts: Floats
    ends: Floats
    radii: Floats


class Combined:
    """The sum of some readings. Up to `missing` more elements may belong to them, of which nothing is known."""

    def __init__(self, readings: Sequence[Reading], missing: float, eps: float) -> None:
        self.missing = missing
        self._eps = eps
        self._readings = readings
        self._count = sum([reading.count for reading in readings])
        self._count_error = total_error([reading.count_error for reading in readings])
        self._count_radius = self._count_error.radius
        self._unseen = sum([reading.unseen for reading in readings])
        self._error = total_error([reading.error for reading in readings])
        self._radius = self._error.radius

    def wide(self, *, counting: bool) -> bool:
        """Whether the bounds of the count, or else those of an item or a rank, are wider than eps asks."""
        radius = self._count_radius if counting else self._radius + self._unseen / 2
        most = min(self._count + self._count_radius, self._count / (1 - self._eps))
        return radius + self.missing / 2 > _WIDE * self._eps * most

    def count(self) -> Bounds:
        """The number of elements."""
        low = max(self._count - self._count_radius, 0)
        high = max(self._count + self._count_radius, 0) + self.missing
        return max(self._count, 0), low, high

    def frequency(self, item: Any) -> Bounds:
        """How often one item occurred, if it was chosen without a look at the estimates."""
        return self._around(sum(reading.items.get(item, 0) for reading in self._readings))

    def rank(self, value: float) -> Bounds:
        """The number of elements that are smaller than `value`."""
        values, upto = self._distribution
        below = bisect_left(values, value)
        return self._around(upto[below - 1] if below else 0)

    def quantile(self, share: float) -> Bounds | None:
        """The smallest value with at least this share of the elements at or below it.

        A bound is infinite if the answer may be one of the missing elements. None means that no value is
        known; the selection is then empty only if `missing` is 0.
        """
        found = self._known_quantile(share)
        if found is None or not self.missing:
            return found
        value, low, high = found
        known = max(self._count - self._doubtful_count, 0) * ROUNDING
        if (1 - share) * self.missing >= share * known:
            low = -math.inf
        if share * self.missing >= (1 - share) * known:
            high = math.inf
        return value, low, high

    def sum(self) -> Bounds | None:
        """The sum of the values, or None if some reading cannot give it. Missing elements leave it unbounded."""
        sums = [reading.sum for reading in self._readings if reading.sum is not None]
        if len(sums) < len(self._readings):
            return None
        value, low, high = map(sum, zip((0.0, 0.0, 0.0), *sums, strict=True))
        if self.missing or not math.isfinite(value):
            return (0.0 if math.isnan(value) else value), -math.inf, math.inf
        return value, low, high

    def mean(self) -> Bounds | None:
        """The mean of the values, or None if `sum` is None or no element is known."""
        total = self.sum()
        count, fewest, most = self.count()
        if total is None or not count:
            return None
        value, low, high = total
        fewest = min(max(fewest, 1), count)  # there is a mean only if there is an element
        return value / count, min(low / fewest, low / most), max(high / fewest, high / most)

    @cached_property
    def items(self) -> Mapping[Any, float]:
        """The estimate of each item that has one."""
        if len(self._readings) == 1:
            return self._readings[0].items
        merged: dict[Any, float] = {}
        for reading in self._readings:
            for item, estimate in reading.items.items():
                merged[item] = merged.get(item, 0) + estimate
        return merged

    def largest(self, count: int) -> list[Any]:
        """The items with the largest estimates."""
        items = self.items
        return [item for item in heapq.nlargest(count, items, key=items.__getitem__) if items[item] > 0]

    def threshold(self, share: float) -> float:
        """A frequency that every item of this share reaches."""
        sure = math.isfinite(self._count_error.sure)
        radius = self._count_radius if sure else self._doubtful_count
        return share * max(self._count - radius, 0) * ROUNDING

    def reaching(self, threshold: float) -> list[Any]:
        """All known items whose upper bound under selection may reach the threshold, and perhaps a few more."""
        widest = self._radius if self._cells is None else max(self._cells.radii.max(), self._radius)
        least = threshold - widest - self._unseen - self.missing
        return [item for item, estimate in self.items.items() if estimate >= least]

    def may_hide(self, threshold: float) -> bool:
        """Whether an item that has no estimate, and so is in no list, could reach the threshold."""
        _, _, high = self._selected(0)
        return high >= max(threshold, 1)

    def selected(self, item: Any) -> Bounds:
        """Bounds that hold for all items at once, so also for those picked by their estimates."""
        return self._selected(self.items.get(item, 0))

    def _selected(self, estimate: float) -> Bounds:
        value, low, high = self._around(estimate)
        if self._cells is None:
            return value, low, high
        starts, ends, radii = self._cells
        lows = np.maximum(starts, estimate - radii)
        highs = np.minimum(ends, estimate + self._unseen + radii)
        possible = lows <= highs
        if possible.any():
            low = 0 if possible[0] else min(low, float(lows[possible].min()))
            high = max(high, float(highs[possible].max()) + self.missing)
        return value, low, high

    def _around(self, estimate: float) -> Bounds:
        value = estimate + self._unseen / 2 if self._unseen else estimate
        low = max(estimate - self._radius, 0)
        high = max(estimate + self._radius + self._unseen, 0) + self.missing
        return max(value, 0), low, high

    def _known_quantile(self, share: float) -> Bounds | None:
        """The quantile, if the missing elements lay within the range of the others."""
        values, upto = self._distribution
        edges = self._edges
        if not values:
            return (sum(edges) / len(edges), min(edges), max(edges)) if edges else None
        total = upto[-1]

        def first_reaching(weight: float) -> float:
            if weight < 0:
                return min([values[0], *edges])
            if weight > total:
                return max([values[-1], *edges])
            return values[bisect_left(upto, weight * ROUNDING)]

        target = share * total + (share - 0.5) * self._unseen
        radius = self._radius + self._unseen / 2
        # Past either end, a value that occurred is a better answer than a padded edge, if it is surely close enough.
        close = self._radius + self._unseen <= (self._eps + min(share, 1 - share)) * total
        value = first_reaching(min(max(target, 0), total) if close else target)
        low = first_reaching(target - radius - (1 - share) * self.missing)
        high = first_reaching(target + radius + share * self.missing)
        return value, low, high

    @property
    def _doubtful_count(self) -> float:
        """A radius for n that costs no chance at all, or else only `_FOR_COUNT` of delta."""
        sure = self._count_error.sure
        return sure if math.isfinite(sure) else 2 * self._count_radius

    @cached_property
    def _cells(self) -> _Cells | None:
        if self._error.sure <= self._radius:
            return None
        most = max(self._count + max(2 * self._count_radius, self._doubtful_count), 2)
        for_items = 1 if math.isfinite(self._count_error.sure) else 1 - _FOR_COUNT
        edges = np.geomspace(1, most, math.ceil(math.log(most, _CELL_RATIO)) + 1)
        starts, ends = edges[:-1], edges[1:]
        radii = self._error.under_selection(for_items * starts / most, ends)
        return _Cells(starts, ends, np.minimum(radii, self._error.sure))

    @cached_property
    def _edges(self) -> list[float]:
        return [float(edge) for reading in self._readings for edge in reading.extent]

    @cached_property
    def _distribution(self) -> tuple[Sequence[float], Sequence[float]]:
        """Sorted values, and the weight at or below each. A single search is faster in a view than through numpy."""
        values = np.concatenate([[], *(reading.values for reading in self._readings)])
        weights = [np.ones(len(part.values)) if part.weights is None else part.weights for part in self._readings]
        order = values.argsort(kind="stable")
        return values[order].data, np.concatenate([[], *weights])[order].cumsum().data

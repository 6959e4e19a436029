"""The arithmetic of every query, over the readings of one or more streams. docs/guarantees.md derives it."""

import heapq
import math
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..protocols.batch import Floats
from ..protocols.reading import Error, Reading

Bounds = tuple[float, float, float]  # value, low, high

_CELL_RATIO = 1.25  # of the frequencies that share one bound under selection


def _radius(errors: Sequence[Error]) -> float:
    return min(sum(error.likely for error in errors), sum(error.sure for error in errors))


class Combined:
    """The sum of some readings. Up to `missing` more elements may belong to them, of which nothing is known."""

    def __init__(self, readings: Sequence[Reading], missing: float, eps: float) -> None:
        self._eps = eps
        self._readings = readings
        self._missing = missing
        self._count = sum(reading.count for reading in readings)
        self._count_radius = _radius([reading.count_error for reading in readings])
        self._unseen = sum(reading.unseen for reading in readings)
        self._radius = _radius([reading.error for reading in readings])

    def wide(self, *, counting: bool) -> bool:
        """The allowance of a tenth is for n itself being known only roughly."""
        eps = self._eps
        radius = self._count_radius if counting else self._radius + self._unseen / 2
        return radius + self._missing / 2 > 1.1 * eps * min(self._count + self._count_radius, self._count / (1 - eps))

    def count(self) -> Bounds:
        count, radius = self._count, self._count_radius
        return max(count, 0), max(count - radius, 0), max(count + radius, 0) + self._missing

    def frequency(self, item: Any) -> Bounds:
        return self._around(sum(reading.items.get(item, 0) for reading in self._readings))

    def rank(self, value: float) -> Bounds:
        values, upto = self._distribution
        below = bisect_left(values, value)
        return self._around(upto[below - 1] if below else 0)

    def quantile(self, share: float) -> Bounds | None:
        """The smallest value with at least this share of the elements at or below it."""
        (values, upto), edges = self._distribution, self._edges
        if not values:
            return (sum(edges) / len(edges), min(edges), max(edges)) if edges else None
        total = upto[-1]

        def first_reaching(weight: float) -> float:
            if not 0 <= weight <= total:
                return min([values[0], *edges]) if weight < 0 else max([values[-1], *edges])
            return values[bisect_left(upto, weight * (1 - 1e-14))]  # 0.07 · 100 is a little above 7

        target = share * total + (share - 0.5) * self._unseen
        radius = self._radius + self._unseen / 2 + self._missing
        # Past either end, a value that occurred is a better answer than a padded edge, if it is surely close enough.
        close = self._radius + self._unseen <= (self._eps + min(share, 1 - share)) * total
        value = first_reaching(min(max(target, 0), total) if close else target)
        return value, first_reaching(target - radius), first_reaching(target + radius)

    @cached_property
    def items(self) -> Mapping[Any, float]:
        if len(self._readings) == 1:
            return self._readings[0].items
        merged: dict[Any, float] = {}
        for reading in self._readings:
            for item, estimate in reading.items.items():
                merged[item] = merged.get(item, 0) + estimate
        return merged

    def largest(self, count: int) -> list[Any]:
        items = self.items
        return [item for item in heapq.nlargest(count, items, key=items.__getitem__) if items[item] > 0]

    def reaching(self, threshold: float) -> list[Any]:
        """All items whose upper bound under selection may reach the threshold, and perhaps a few more."""
        widest = self._cells[2].max() if self._cells else self._radius
        least = threshold - widest - self._unseen - self._missing
        return [item for item, estimate in self.items.items() if estimate >= least]

    def selected(self, item: Any) -> Bounds:
        """Bounds that hold for all items at once, so also for those picked by their estimates."""
        estimate = self.items.get(item, 0)
        value, low, high = self._around(estimate)
        if self._cells is None:
            return value, low, high
        starts, ends, radii = self._cells
        lows, highs = np.maximum(starts, estimate - radii), np.minimum(ends, estimate + radii)
        possible = lows <= highs
        if possible.any():
            low = min(low, float(lows[possible].min()) if starts[possible][0] > 1 else 0)
            high = max(high, float(highs[possible].max()) + self._unseen + self._missing)
        return value, low, high

    def _around(self, estimate: float) -> Bounds:
        radius, unseen = self._radius, self._unseen
        value = estimate + unseen / 2 if unseen else estimate
        return max(value, 0), max(estimate - radius, 0), max(estimate + radius + unseen, 0) + self._missing

    @cached_property
    def _cells(self) -> tuple[Floats, Floats, Floats] | None:
        """Ranges of the true frequency f, and the radius for each when an item is given delta · f/n."""
        errors = [reading.error for reading in self._readings]
        sure = sum(error.sure for error in errors)
        if sure <= self._radius:
            return None
        most = max(self._count + 2 * self._count_radius, 2)
        edges = np.geomspace(1, most, math.ceil(math.log(most, _CELL_RATIO)) + 1)
        starts, ends = edges[:-1], edges[1:]
        radii = sum(_selection(error)(starts / most, ends) for error in errors)
        return starts, ends, np.minimum(radii, sure)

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


def _selection(error: Error) -> Callable[[Floats, Floats], Floats]:
    return error.selected or (lambda share, _: np.minimum(error.likely / np.sqrt(share), error.sure))

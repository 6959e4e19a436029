"""`exact`: every element is forwarded, so no answer has an error.

This is what the paper's protocols save on: n elements cost about n words, whatever eps and k are. Only equal
elements of one batch share their words. A batch of 1,000 events of a count is one word, and 1,000 different items are
1,000. The coordinator keeps every distinct item or value.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..limits import WEIGHT
from .base import CoordinatorProtocol, Effects, Message, Protocol, Setting, SiteProtocol
from .batch import Batch, Floats
from .reading import Reading
from .shapes import MessageShape, positives
from .summaries import ITEM_SHAPES, ONCE, TIMES, VALUE_SHAPES, Points, add_items, forward, mass

ADD = 0  # (ADD, how many)


class CountSite(SiteProtocol):
    """The site of an exact count. It reports each weight as it comes."""

    stored = ()

    def on_element(self, element: None, weight: int) -> Sequence[Message]:
        return ((ADD, weight),)


class CountCoordinator(CoordinatorProtocol):
    """The coordinator of an exact count. It adds up the reports."""

    shapes = {ADD: MessageShape((positives,))}
    stored = ("count",)
    count: int

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.count = 0

    def on_message(self, site: int, message: Message) -> Effects:
        self.count += message[1]
        return ()

    def reading(self) -> Reading:
        return Reading(self.count)


class ForwardingSite(SiteProtocol):
    """The site of an exact frequency or rank. It sends each item or value as it comes."""

    stored = ()

    def on_element(self, element: Any, weight: int) -> Sequence[Message]:
        return ((ONCE, element) if weight == 1 else (TIMES, element, weight),)

    def on_batch(self, batch: Batch) -> Sequence[Message]:
        return forward(batch)


class FrequencyCoordinator(CoordinatorProtocol):
    """The coordinator of an exact frequency. It counts every distinct item."""

    shapes = ITEM_SHAPES
    stored = ("count", "items")
    count: int
    items: dict[Any, float]

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.count = 0
        self.items = {}

    def on_message(self, site: int, message: Message) -> Effects:
        self.count += mass(message)
        add_items(self.items, message, 1)
        return ()

    def reading(self) -> Reading:
        return Reading(self.count, items=self.items)


_ROUNDING = 1e-13  # of the sum of the magnitudes: ten times what numpy's pairwise summation can lose


class RankCoordinator(CoordinatorProtocol):
    """The coordinator of an exact rank. It keeps every distinct value."""

    shapes = VALUE_SHAPES
    stored = ("points",)

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.points = Points()

    def on_message(self, site: int, message: Message) -> Effects:
        self.points.take(message)
        return ()

    def reading(self) -> Reading:
        values, weights = self.points.joined()
        return Reading(self.points.total, values=values, weights=weights, sum=_sum(values, weights))


def _sum(values: Floats, weights: Floats) -> tuple[float, float, float]:
    """The sum, with bounds that allow for rounding. Whole numbers of ordinary size have none."""
    with np.errstate(over="ignore", invalid="ignore"):
        terms = values * weights
        total = float(terms.sum())
        magnitude = float(np.abs(terms).sum())
    whole = magnitude < WEIGHT and (values == np.rint(values)).all()
    radius = 0 if whole else _ROUNDING * magnitude
    return total, total - radius, total + radius


PROTOCOLS = {
    "count": Protocol("exact", CountSite, CountCoordinator),
    "frequency": Protocol("exact", ForwardingSite, FrequencyCoordinator),
    "rank": Protocol("exact", ForwardingSite, RankCoordinator),
}

"""The weighted values from which a coordinator answers ranks."""

from collections.abc import Iterable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from ..base import Message, Stateful
from ..batch import Floats
from .extent import EDGE, stretched
from .forwarding import ONCE

_FRESH = 4096  # values that may wait unsorted, at least
_FRESH_READ = 256  # the same at a reading, which would otherwise convert them again each time


class Group(NamedTuple):
    """Values that each stand for `weight` elements."""

    values: Sequence[float]
    weight: int

    @property
    def total(self) -> int:
        """How many elements they stand for."""
        return len(self.values) * self.weight


class Points(Stateful):
    """Weighted values that are never taken back. Equal values share one entry."""

    stored: ClassVar[tuple[str, ...]] = ("values", "weights", "fresh_values", "fresh_weights", "total", "extent")
    values: Floats  # sorted and distinct
    weights: Floats
    fresh_values: list[float]  # not yet merged into those
    fresh_weights: list[int]
    total: int  # of all weights
    extent: list[float]  # the lowest and the highest edge that sites have promised, if any

    def __init__(self) -> None:
        self.values = np.empty(0)
        self.weights = np.empty(0)
        self.fresh_values = []
        self.fresh_weights = []
        self.total = 0
        self.extent = []

    def add(self, values: Sequence[float], weight: int) -> None:
        """Add values that have one weight."""
        self._extend(values, [weight] * len(values), weight * len(values))

    def take(self, message: Message) -> None:
        """Apply an edge, forwarded values, or any other message of values and weights in turn."""
        if message[0] == EDGE:
            self.extent = stretched(self.extent, message[1])
        elif message[0] == ONCE:
            self.add(message[1:], 1)
        else:
            self._extend(message[1::2], message[2::2], sum(message[2::2]))

    def joined(self, groups: Iterable[Group] = ()) -> tuple[Floats, Floats]:
        """All values and their weights, together with some that may yet be taken back."""
        if len(self.fresh_values) > _FRESH_READ:
            self._merge()
        values = self.fresh_values[:]
        weights = self.fresh_weights[:]
        for group in groups:
            values += group.values
            weights += [group.weight] * len(group.values)
        if not len(self.values):  # as in most streams of a metric with many labels
            return np.array(values, float), np.array(weights, float)
        return np.concatenate([self.values, values]), np.concatenate([self.weights, np.array(weights, float)])

    def _extend(self, values: Sequence[float], weights: Sequence[int], total: int) -> None:
        self.fresh_values += values
        self.fresh_weights += weights
        self.total += total
        if len(self.fresh_values) > max(_FRESH, len(self.values) // 4):
            self._merge()

    def _merge(self) -> None:
        if not self.fresh_values:
            return
        values = np.concatenate([self.values, self.fresh_values])
        weights = np.concatenate([self.weights, np.array(self.fresh_weights, float)])
        order = values.argsort(kind="stable")
        values = values[order]
        starts = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))
        self.values = values[starts]
        self.weights = np.add.reduceat(weights[order], starts)
        self.fresh_values = []
        self.fresh_weights = []

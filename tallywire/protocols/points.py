"""What all rank methods share: the coordinator's weighted values, and the range of the values."""

import math
import sys
from collections.abc import Iterable, Sequence

import numpy as np

from .base import Message, Part
from .batch import Batch, Floats
from .forwarding import ONCE, VALUE_SHAPES
from .shapes import Shape, reals

EDGE = 15  # (EDGE, value): the site's values may reach this far
RANK_SHAPES = {**VALUE_SHAPES, EDGE: Shape((reals,))}

_FRESH = 4096  # values that may wait unsorted, at least


class Extent(Part):
    """A site's promise that its values lie in a range. It keeps the bounds of an extreme quantile finite.

    A broken promise is renewed with half the span to spare, so it costs a logarithmic number of words.
    """

    def __init__(self) -> None:
        self.low = math.inf
        self.high = -math.inf

    def note(self, value: float) -> None:
        """Take in a value that the coordinator is sent anyway."""
        if value < self.low:
            self.low = value
        if value > self.high:
            self.high = value

    def cover(self, batch: Batch, *, forwarded: bool = False) -> list[Message]:
        values = batch.values
        if len(values) == 1:
            low = high = float(values[0])
        else:
            low, high = float(values.min()), float(values.max())
        if forwarded:
            self.note(low)
            self.note(high)
        out: list[Message] = []
        spare = max(high, self.high) / 2 - min(low, self.low) / 2
        if low < self.low:
            self.low = max(low - spare, 0.0 if low >= 0 else -sys.float_info.max)
            out.append((EDGE, self.low))
        if high > self.high:
            self.high = min(high + spare, sys.float_info.max)
            out.append((EDGE, self.high))
        return out


class Points(Part):
    """Weighted values that are never taken back. Equal values share one entry."""

    def __init__(self) -> None:
        self.values: Floats = np.empty(0)
        self.weights: Floats = np.empty(0)
        self.fresh_values: list[float] = []
        self.fresh_weights: list[int] = []
        self.total = 0
        self.extent: list[float] = []

    def add(self, values: Sequence[float], weight: int) -> None:
        self._extend(values, [weight] * len(values), weight * len(values))

    def take(self, message: Message) -> None:
        """Apply one of the messages in `RANK_SHAPES`."""
        if message[0] == EDGE:
            edges = [*self.extent, message[1]]
            self.extent = [min(edges), max(edges)]
        elif message[0] == ONCE:
            self.add(message[1:], 1)
        else:
            self._extend(message[1::2], message[2::2], sum(message[2::2]))

    def joined(self, groups: Iterable[tuple[Sequence[float], int]] = ()) -> tuple[Floats, Floats]:
        """All values and their weights, together with groups of values that have one weight each."""
        if len(self.fresh_values) > _FRESH // 16:
            self._merge()
        values, weights = self.fresh_values[:], self.fresh_weights[:]
        for group, weight in groups:
            values += group
            weights += [weight] * len(group)
        return np.concatenate([self.values, values]), np.concatenate([self.weights, np.array(weights, float)])

    def _extend(self, values: Sequence[float], weights: Sequence[int], total: int) -> None:
        self.fresh_values += values
        self.fresh_weights += weights
        self.total += total
        if len(self.fresh_values) > max(_FRESH, len(self.values) // 4):
            self._merge()

    def _merge(self) -> None:
        values = np.concatenate([self.values, self.fresh_values])
        weights = np.concatenate([self.weights, np.array(self.fresh_weights, float)])
        order = values.argsort(kind="stable")
        values = values[order]
        starts = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))
        self.values, self.weights = values[starts], np.add.reduceat(weights[order], starts)
        self.fresh_values, self.fresh_weights = [], []

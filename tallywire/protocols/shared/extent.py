"""The range of a site's values, which keeps the bounds of an extreme quantile finite."""

import math
import sys

from ..base import Message, Stateful
from ..batch import Batch
from ..shapes import Shape, reals
from .forwarding import VALUE_SHAPES

EDGE = 15  # (EDGE, value): the site's values may reach this far
RANK_SHAPES = {**VALUE_SHAPES, EDGE: Shape((reals,))}


class Extent(Stateful):
    """A site's promise that its values lie in a range.

    A broken promise is renewed with half the span to spare, so it costs a logarithmic number of words.
    """

    stored = ("low", "high")
    low: float
    high: float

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
        """Widen the range to hold a batch, and say so unless its values are `forwarded` anyway."""
        values = batch.values
        if len(values) == 1:
            low = high = float(values[0])
        else:
            low = float(values.min())
            high = float(values.max())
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


def stretched(edges: list[float], *values: float) -> list[float]:
    """The coordinator's lowest and highest edge, with these values between them."""
    return [min([*edges, *values]), max([*edges, *values])]

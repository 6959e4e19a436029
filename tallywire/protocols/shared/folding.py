"""Bounded summaries for a coordinator whose sites come and go. docs/guarantees.md, "Departed sites", has the proofs.

Each departed site leaves reports behind, so without these the coordinator would grow for ever. They toss
no coins, and their error is a fixed share of eps·n however often they are folded.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ...limits import EXACT_VALUES, FOLDED_GAP, SPARE_ITEMS, WAITING_VALUES
from ..base import Stateful
from ..batch import Floats
from .points import Group, Points
from .summary import Summary


class FoldedPoints(Points):
    """Points that can be folded into a Greenwald–Khanna summary."""

    stored = (*Points.stored, "summary", "waiting")
    summary: Summary | None
    waiting: int  # values added since the last fold

    def __init__(self, eps: float) -> None:
        super().__init__()
        self._eps = eps
        self.summary = None
        self.waiting = 0

    @property
    def error(self) -> float:
        """How far folding may have moved any rank."""
        return 0 if self.summary is None else math.ceil(self.summary.gaps.max(initial=0) / 2)

    def fold(self) -> None:
        """Move the values into the summary, if enough have gathered to pay for that."""
        if self.waiting < WAITING_VALUES / self._eps:
            return
        self.waiting = 0
        self._merge()
        if self.summary is None and len(self.values) <= EXACT_VALUES / self._eps:
            return
        summary = Summary.exact(self.values, self.weights)
        if self.summary is not None:
            summary = self.summary.merge(summary)
        self.summary = summary.prune(FOLDED_GAP * self._eps * summary.total)
        self.values = np.empty(0)
        self.weights = np.empty(0)

    def joined(self, groups: Iterable[Group] = ()) -> tuple[Floats, Floats]:
        values, weights = super().joined(groups)
        if self.summary is None:
            return values, weights
        return np.concatenate([self.summary.values, values]), np.concatenate([self.summary.weights(), weights])

    def _extend(self, values: Sequence[float], weights: Sequence[int], total: int) -> None:
        self.waiting += len(values)
        super()._extend(values, weights, total)


class FoldedItems(Stateful):
    """An estimate for each item, in a table that can be cut down by the rule of Misra and Gries."""

    stored = ("estimates", "error")
    estimates: dict[Any, float]
    error: float  # how far folding may have moved any estimate, always toward 0

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self.estimates = {}
        self.error = 0

    def fold(self) -> None:
        """Shrink every estimate by the largest that has to go, which `capacity` + 1 of them pay in full."""
        if len(self.estimates) <= self._capacity * (1 + SPARE_ITEMS):
            return
        ranked = sorted(self.estimates.items(), key=lambda pair: -abs(pair[1]))
        cut = abs(ranked[self._capacity][1])
        kept = ranked[: self._capacity]
        self.estimates = {item: estimate - (cut if estimate > 0 else -cut) for item, estimate in kept}
        self.error += cut

"""Fractional weights. The methods count whole elements, so 19.99 is tracked as 1,999 and the report is divided by 100.

Every bound is a share of the total weight, so it holds at any scale.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import limits
from ..errors import InputError
from ..inputs.model import Floats

# Enough for any currency, and it leaves room for weights that add up to 4·10¹².
MOST_DECIMALS = 6

# What a float's arithmetic may add to a decimal, as a share of it: 0.1 + 0.2 still has one decimal.
_FLOAT_NOISE = 1e-15

# Rounding to MOST_DECIMALS may move at most this share of the weight, far less than any eps in common use.
_MOST_ROUNDING = 1e-4

# The answers that are sums of weights, and the numbers in each.
_WEIGHTED_ANSWERS = ("count", "sum", "rate")
_BOUNDS = ("value", "low", "high", "exact")


def decimals_needed(amounts: Floats) -> int:
    """The fewest decimals that spell all of these, up to MOST_DECIMALS."""
    for decimals in range(MOST_DECIMALS):
        scaled = amounts * 10**decimals
        amounts = amounts[np.abs(scaled - np.rint(scaled)) > _FLOAT_NOISE * scaled]
        if not len(amounts):
            return decimals
    return MOST_DECIMALS


@dataclass
class WeightScale:
    """Makes one column's weights whole. `total` and `rounded_off` are in the scaled units."""

    column: str
    decimals: int
    total: float = 0
    rounded_off: float = 0

    def make_whole(self, amounts: Floats) -> Floats:
        if not self.decimals:
            return np.rint(amounts)
        scaled = amounts * 10**self.decimals
        weights: Floats = np.rint(scaled)
        self.total += float(np.nansum(weights))
        self.rounded_off += float(np.nansum(np.abs(scaled - weights)))
        if (weights > limits.WEIGHT).any() or self.total > limits.TOTAL / 2:
            raise InputError(f"the --weight {self.column!r} is too large for its {self.decimals} decimals; round it")
        return weights

    def absorb(self, other: "WeightScale") -> None:
        self.total += other.total
        self.rounded_off += other.rounded_off

    def notes(self) -> list[str]:
        """Raises if the weights are too small to be rounded."""
        if self.rounded_off > _MOST_ROUNDING * self.total:
            raise InputError(f"the --weight {self.column!r} needs over {MOST_DECIMALS} decimals; use a smaller unit")
        if self.rounded_off <= _FLOAT_NOISE * self.total:
            return []
        return [f"column {self.column!r}: its weights were rounded to {self.decimals} decimals"]

    def undo(self, metric: dict[str, Any]) -> None:
        """Bring one metric's report back to the column's own unit."""
        if not self.decimals:
            return
        metric["weight_decimals"] = self.decimals
        places = [*_weighted_numbers(metric), (metric, "dropped"), (metric.get("window") or {}, "late")]
        for numbers, key in places:
            if numbers.get(key):
                numbers[key] /= 10**self.decimals


def _weighted_numbers(section: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    """Where a section of a report, and those within it, may have a sum of weights: a mapping and a key."""
    yield section, "missing"
    for bounds in (*filter(None, map(section.get, _WEIGHTED_ANSWERS)), *section.get("top", ())):
        yield from ((bounds, key) for key in _BOUNDS)
    for inner in filter(None, [*section.get("labels", {}).values(), section.get("overflow")]):
        yield from _weighted_numbers(inner)

"""What a coordinator half knows, in the one form from which all queries are answered.

Readings of disjoint streams (panes, labels) combine by adding every field. That keeps
the same delta, because each `likely` comes from a variance or a moment-generating
function, and both kinds of bound are subadditive (docs/guarantees.md).
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .batch import Floats


@dataclass(frozen=True)
class Error:
    """How far an estimate may be from the truth: `likely` with probability 1 − delta, `sure` always.

    `selected(share, mass)` is `likely` for the smaller chance `share` · delta and an item that
    occurs at most `mass` times; both are arrays. Without it, Chebyshev's scaling is used.
    """

    likely: float = math.inf
    sure: float = math.inf
    selected: Callable[[Floats, Floats], Floats] | None = None

    @classmethod
    def certain(cls, radius: float) -> "Error":
        return cls(radius, radius)


EXACT = Error.certain(0)


@dataclass(frozen=True)
class Reading:
    """`count` estimates n, within `count_error`.

    A frequency adds `items`, the estimate for each item that has one. A rank adds `values`,
    in any order, and their `weights`. `error` bounds the estimate for one item or one rank.
    Up to `unseen` further elements may be missing from it. All values lie within `extent`
    or between the smallest and largest of `values`. A rank that knows the `sum` of its values
    gives it as `(value, low, high)`.
    """

    count: float
    count_error: Error = EXACT
    items: Mapping[Any, float] = field(default_factory=dict)
    values: Sequence[float] | Floats = ()
    weights: Sequence[float] | Floats | None = None
    error: Error = EXACT
    unseen: float = 0
    extent: Sequence[float] = ()
    sum: tuple[float, float, float] | None = None


def ville(variance: float, eps: float, log: float, least: float, most: float) -> float:
    """A radius for a sub-Gaussian martingale whose `variance` is itself random, when least ≤ n ≤ most.

    It is Ville's inequality at the fixed λ = 2L/(eps·n), and equals eps·n at the planned variance.
    """
    return log * variance / (eps * max(least, 1)) + eps * most / 2

"""Two laws of error, and how independent streams pool them. docs/guarantees.md, "Panes and labels"."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

from ..base import Setting
from ..reading import EXACT, Error


def ville(variance: float, setting: Setting, least: float, most: float) -> float:
    """A radius for a sub-Gaussian martingale whose `variance` is itself random, when least ≤ n ≤ most.

    It is Ville's inequality at the fixed λ = 2L/(eps·n), and equals eps·n at the planned variance.
    """
    return setting.log * variance / (setting.eps * max(least, 1)) + setting.eps * most / 2


class Martingale(NamedTuple):
    """An error that is bounded by `ville`. Such radii add as the sides of a right triangle do."""

    setting: Setting
    radius: float  # from sure bounds on the stream's n
    alone: float  # from a bound on n that follows from the radius itself, which serves only for a plain sum

    @classmethod
    def pooled(cls, noises: Sequence[Self]) -> Error:
        return Error(min(math.hypot(*(noise.radius for noise in noises)), sum(noise.alone for noise in noises)))


def martingale(variance: float, setting: Setting, least: float, most: float, sure: float = math.inf) -> Error:
    """The error of a martingale, when surely least ≤ n ≤ most."""
    radius = ville(variance, setting, least, most)
    return Error(radius, sure, noise=Martingale(setting, radius, radius))


class Variance(NamedTuple):
    """An error of which only the variance is known."""

    setting: Setting
    variance: float

    @classmethod
    def pooled(cls, noises: Sequence[Self]) -> Error:
        return chebyshev(sum(noise.variance for noise in noises), noises[0].setting)


def chebyshev(variance: float, setting: Setting) -> Error:
    """The error of an unbiased estimate, by Chebyshev's inequality."""
    if not variance:
        return EXACT
    return Error(math.sqrt(variance / setting.delta), noise=Variance(setting, variance))

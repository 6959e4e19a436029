"""`exact` rank: every value is forwarded, by the same site as for items."""

import numpy as np

from ...limits import WEIGHT
from ..base import CoordinatorProtocol, Effects, Message, Setting
from ..batch import Floats
from ..reading import Reading
from ..shared.forwarding import VALUE_SHAPES
from ..shared.points import Points

_ROUNDING = 1e-13  # of the sum of the magnitudes: ten times what numpy's pairwise summation can lose


class RankCoordinator(CoordinatorProtocol):
    """Keeps every distinct value."""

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

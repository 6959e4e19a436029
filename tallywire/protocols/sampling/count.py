"""`sampling` count: the sample's size over its probability. The proof is in docs/guarantees.md."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from ..base import Message, Setting
from ..reading import Error, Reading
from ..shapes import Shape, positives
from .levels import LEVEL_SHAPES, MAIN, Levels, SamplingCoordinator, SamplingSite, rare_exponent

SAMPLED = 0  # (SAMPLED, how many)


@lru_cache
def levels(setting: Setting) -> Levels:
    """The size comes from Bernstein's maximal inequality."""
    log = math.log(2 / (MAIN * setting.delta))
    return Levels.keeping(2 * log * (1 + setting.eps / 3) / setting.eps**2, setting)


class CountSite(SamplingSite):
    """Says how many of its arrivals were sampled."""

    shapes = LEVEL_SHAPES

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng, levels(setting))

    def on_element(self, element: None, weight: int) -> Sequence[Message]:
        out = self._advance(weight)
        sampled = len(self.coin.heads(weight)) if self.level else weight
        return [*out, (SAMPLED, sampled)] if sampled else out


class ThinnedCount(NamedTuple):
    """The error of one stream's count."""

    setting: Setting
    estimate: float
    chance: float  # of its level

    @classmethod
    def pooled(cls, noises: Sequence[Self]) -> Error:
        """Any of the streams may have an unlucky size, so each is given a smaller chance of that."""
        setting = noises[0].setting
        _, expected, capacity = levels(setting)
        rare = rare_exponent(setting, len(noises))
        if capacity <= rare:
            return Error()
        # But for bad luck, a level fills if it leaves `most` elements on average, and not if it leaves `fewest`.
        fewest = (math.sqrt(capacity - rare / 2) - math.sqrt(rare / 2)) ** 2
        most = capacity + math.sqrt(2 * capacity * rare) + 2 * rare
        eps = setting.eps * max(1, expected / fewest)
        radius = eps * math.hypot(*(most / noise.chance for noise in noises))
        if eps < 1:
            radius = min(radius, sum(noise.estimate for noise in noises) * eps / (1 - eps))
        return Error(radius)


class CountCoordinator(SamplingCoordinator):
    """Keeps only the size of the sample."""

    shapes = {**LEVEL_SHAPES, SAMPLED: Shape((positives,))}

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng, levels(setting))

    def reading(self) -> Reading:
        if not self.level:
            return Reading(self.size)
        eps = self.setting.eps
        chance = self._levels.chance(self.level)
        estimate = self.size / chance
        return Reading(estimate, Error(estimate * eps / (1 - eps), noise=ThinnedCount(self.setting, estimate, chance)))

    def _sampled(self, message: Message) -> list[tuple[Any, int]]:
        return [(None, message[1])]

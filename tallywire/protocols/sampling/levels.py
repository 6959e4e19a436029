"""A uniform sample kept by levels, which the paper compares with in section 1.2.

At level j a site sends each element with probability 2^(−j/r). When the sample fills, the
coordinator thins it and broadcasts j + 1. The original has r = 1; finer levels keep the sample
nearer to the size that is needed. A report from an older level is thinned on arrival.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...limits import TOTAL
from ..base import Broadcast, CoordinatorProtocol, Effects, Message, Setting, SiteProtocol
from ..shapes import Shape, check_rising, positives
from ..shared.coins import Coin
from ..shared.ladder import Ladder, cheapest_rungs

LEVEL = 4  # (LEVEL, j), in both directions
LEVEL_SHAPES = {LEVEL: Shape((positives,))}

MAIN = 0.9  # of delta, for the estimate; the rest covers an unlucky sample size and the upper bound on n
_RARE = 1 / 40  # of delta, for each way in which the sample size can be unlucky


def rare_exponent(setting: Setting, streams: int = 1) -> float:
    """The exponent at which the sample size of one of so many streams counts as unlucky."""
    return math.log(streams / (_RARE * setting.delta))


class Levels(NamedTuple):
    """The levels that keep a sample above a given size."""

    ladder: Ladder  # once n reaches rung j, level j leaves enough elements
    expected: float  # the largest size that such a level leaves on average
    capacity: int  # the size at which the sample is thinned, which that level is unlikely to reach

    @classmethod
    def keeping(cls, size: float, setting: Setting) -> "Levels":
        """The cheapest levels that keep this many elements."""
        rare = rare_exponent(setting)
        rungs = cheapest_rungs(size, 2 * setting.sites)
        expected = size * 2 ** (1 / rungs) + 1
        return cls(Ladder(size, rungs), expected, math.ceil(expected + math.sqrt(2 * expected * rare) + rare))

    def chance(self, level: int) -> float:
        """The probability that an element is in the sample of this level."""
        return float(2 ** (-level / self.ladder.rungs))


class SamplingSite(SiteProtocol):
    """Keeps the coin of the highest level that it has heard of, or that its own count calls for."""

    stored: ClassVar[tuple[str, ...]] = ("count", "heard", "level", "due", "coin")
    count: int
    heard: int  # the coordinator's level
    level: int
    due: int  # the count that calls for the next level

    def __init__(self, setting: Setting, rng: np.random.Generator, levels: Levels) -> None:
        super().__init__(setting, rng)
        self._levels = levels
        self.count = 0
        self.heard = 0
        self.level = 0
        self.due = levels.ladder.at(1)
        self.coin = Coin(rng)

    def on_message(self, message: Message) -> Sequence[Message]:
        self.heard = max(self.heard, message[1])
        return ()

    def _advance(self, weight: int) -> list[Message]:
        """Count arrivals, and say so if they are sampled at a new level."""
        self.count += weight
        if self.heard <= self.level and self.count < self.due:
            return []
        self.level = max(self.heard, self._levels.ladder.rung(self.count))
        self.due = self._levels.ladder.at(self.level + 1)
        self.coin.reset(self._levels.chance(self.level))
        return [(LEVEL, self.level)]


class SamplingCoordinator(CoordinatorProtocol):
    """Keeps the sample, and thins it whenever it is full."""

    stored: ClassVar[tuple[str, ...]] = ("level", "levels", "sample", "size")
    level: int
    levels: dict[int, int]  # of the sites above level 0
    sample: dict[Any, int]  # how often each element is in it
    size: int

    def __init__(self, setting: Setting, rng: np.random.Generator, levels: Levels) -> None:
        super().__init__(setting, rng)
        self._levels = levels
        self.level = 0
        self.levels = {}
        self.sample = {}
        self.size = 0

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        level = check_rising(messages, (LEVEL,), self.levels.get(site, 0), "a level")
        if level > max(self.level, self._levels.ladder.rung(TOTAL)):
            raise ValueError(f"impossible round: level {level}")

    def on_message(self, site: int, message: Message) -> Effects:
        before = self.level
        if message[0] == LEVEL:
            self.levels[site] = message[1]
            self._rise(message[1])
        else:
            self._keep(self._sampled(message), self.levels.get(site, 0))
        while self.size >= self._levels.capacity:
            self._rise(self.level + 1)
        return (Broadcast((LEVEL, self.level)),) if self.level > before else ()

    def on_forget(self, site: int) -> None:
        self.levels.pop(site, None)

    @abstractmethod
    def _sampled(self, message: Message) -> list[tuple[Any, int]]:
        """The `(element, how often)` pairs of a message."""

    def _rise(self, level: int) -> None:
        if level <= self.level:
            return
        pairs = list(self.sample.items())
        before = self.level
        self.sample = {}
        self.size = 0
        self.level = level
        self._keep(pairs, before)

    def _keep(self, pairs: list[tuple[Any, int]], level: int) -> None:
        """Add elements that were sampled at this level, thinned to the present one."""
        counts = [min(times, TOTAL) for _, times in pairs]
        if level < self.level and pairs:
            counts = self.rng.binomial(counts, self._levels.chance(self.level - level)).tolist()
        for (element, _), times in zip(pairs, counts, strict=True):
            if times:
                self.sample[element] = self.sample.get(element, 0) + times
                self.size += times

"""`sampling` frequency: an item's share of the sample, times n. The proof is in docs/guarantees.md.

n comes from a dithered count, which makes the sample a quarter of what it would otherwise have to be.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..base import Effects, Message, Setting
from ..batch import Batch
from ..dithered.count import BOUND_SHAPES, COUNT_SHAPES, NEWER_KINDS, CountCoordinator, CountSite
from ..reading import Error, Noise, Reading
from ..shared.forwarding import FORWARDED, ITEM_SHAPES, forward, forwarded, mass
from ..shared.noise import ville
from .levels import LEVEL, LEVEL_SHAPES, MAIN, Levels, SamplingCoordinator, SamplingSite, rare_exponent


class Plan(NamedTuple):
    """How the variance is split between the sample and the count."""

    levels: Levels
    counter: Setting


@lru_cache
def plan(setting: Setting) -> Plan:
    """The split that sends the least."""
    eps = setting.eps
    log = math.log(2 / (MAIN * setting.delta))

    def size(for_count: float) -> float:
        return log / (2 * eps**2 * (1 - for_count))

    def words(for_count: float) -> float:
        return size(for_count) + 1.44 * math.sqrt(setting.sites * log / (6 * for_count)) / eps

    for_count = min((step / 20 for step in range(1, 20)), key=words)
    rare = rare_exponent(setting)
    expected = size(for_count) + (math.sqrt(2 * size(for_count) * rare) + 2 * rare)  # the real size may fall short
    counter = Setting(eps * math.sqrt(for_count), MAIN * setting.delta, setting.sites)
    return Plan(Levels.keeping(expected, setting), counter)


class FrequencySite(SamplingSite):
    """Sends the elements that its coin picks, and counts all of them."""

    shapes = {**LEVEL_SHAPES, **BOUND_SHAPES}
    stored: ClassVar[tuple[str, ...]] = (*SamplingSite.stored, "counter")

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng, plan(setting).levels)
        self.counter = CountSite(plan(setting).counter, rng)

    def on_element(self, element: Any, weight: int) -> Sequence[Message]:
        return self.on_batch(Batch.of(element, weight))

    def on_batch(self, batch: Batch) -> Sequence[Message]:
        out = self._advance(batch.total)
        if not self.level:
            self.counter.forwarded(batch.total)
            return forward(batch)
        out += self.counter.on_element(None, batch.total)
        if heads := self.coin.heads(batch.total):
            picked = [batch.values[index] for index in batch.entry(heads)]
            out += forward(Counter(picked if type(batch.values) is list else map(float, picked)).items())
        return out

    def on_message(self, message: Message) -> Sequence[Message]:
        return super().on_message(message) if message[0] == LEVEL else self.counter.on_message(message)

    def hand_over(self) -> Sequence[Message]:
        return self.counter.hand_over()


class ScaledShare(NamedTuple):
    """The error of a share of one stream's sample, times its count."""

    setting: Setting  # with the part of delta that is for the estimate
    size: int
    total: Reading
    variance: float  # of that count
    least: int  # a sure lower bound on n

    @classmethod
    def pooled(cls, noises: Sequence[Self]) -> Error:
        return _error(math.hypot(*(noise.radius(len(noises)) for noise in noises)), noises[0].setting)

    def radius(self, streams: int) -> float:
        """The radius, when so many streams share the chance that n is above its bound."""
        log = self.setting.log
        count_error = self.total.count_error
        # Twice the count's radius fails with a small part of delta, and each further radius with a part of that.
        most = self.total.count + min((2 + math.log(streams) / log) * count_error.likely, count_error.sure)
        for_share = log * most / (4 * max(self.size, 1) * self.setting.eps)
        return ville(self.variance, self.setting, self.least, most) + for_share


def _error(radius: float, setting: Setting, noise: Noise | None = None) -> Error:
    return Error(radius, selected=lambda share, _: radius * np.sqrt(1 - np.log(share) / setting.log), noise=noise)


class FrequencyCoordinator(SamplingCoordinator):
    """Scales the sample up to the count."""

    shapes = {**LEVEL_SHAPES, **ITEM_SHAPES, **COUNT_SHAPES}
    newer_kinds = NEWER_KINDS
    stored: ClassVar[tuple[str, ...]] = (*SamplingCoordinator.stored, "counter")

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng, plan(setting).levels)
        self.counter = CountCoordinator(plan(setting).counter, rng)

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        self.counter.check_order(site, messages)

    def on_message(self, site: int, message: Message) -> Effects:
        if message[0] in COUNT_SHAPES:
            return self.counter.on_message(site, message)
        if self._is_forwarded(site, message):
            return [*self.counter.add(site, mass(message)), *super().on_message(site, message)]
        return super().on_message(site, message)

    def on_presence(self, site: int, present: bool) -> None:
        self.counter.on_presence(site, present)

    def on_forget(self, site: int) -> None:
        super().on_forget(site)
        self.counter.on_forget(site)

    def reading(self) -> Reading:
        if not self.level:
            return Reading(self.size, items=self.sample)
        total = self.counter.reading()
        setting = Setting(self.setting.eps, MAIN * self.setting.delta, self.setting.sites)
        noise = ScaledShare(setting, self.size, total, self.counter.variance(), self.counter.total)
        scale = total.count / max(self.size, 1)
        items = {element: times * scale for element, times in self.sample.items()}
        return Reading(total.count, total.count_error, items, error=_error(noise.radius(1), setting, noise))

    def _is_forwarded(self, site: int, message: Message) -> bool:
        """Whether a message holds all of a site's arrivals, and so tells its count too."""
        return message[0] in FORWARDED and site not in self.levels

    def _sampled(self, message: Message) -> list[tuple[Any, int]]:
        return list(forwarded(message))

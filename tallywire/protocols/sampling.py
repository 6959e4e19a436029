"""`sampling`: a uniform sample kept by levels (Cormode, Muthukrishnan, Yi and Zhang, 2010).

At level j a site sends each element with probability 2^(−j/r). When the sample fills, the
coordinator thins it and broadcasts j + 1. The original has r = 1; finer levels keep the sample
nearer to the size that is needed. A report from an older level is thinned on arrival.

A count is the sample's size over the probability. Frequencies and ranks are shares of the
sample times n, and there n comes from a dithered count, which makes the sample a quarter
of what it would otherwise have to be.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..limits import TOTAL
from . import dithered_count
from .base import Broadcast, CoordinatorProtocol, Effects, Message, Setting, SiteProtocol
from .batch import Batch
from .coins import Coin
from .forwarding import ITEM_SHAPES, ONCE, TIMES, forward, forwarded, mass
from .ladder import Ladder, cheapest_rungs
from .points import EDGE, RANK_SHAPES, Extent, Points
from .reading import Error, Reading, ville
from .shapes import Shape, check_rising, positives

LEVEL = 4  # (LEVEL, j), in both directions
_LEVEL_SHAPES = {LEVEL: Shape((positives,))}
_MAIN = 0.9  # of delta; the rest covers an unlucky sample size and the upper bound on n


class Plan(NamedTuple):
    ladder: Ladder  # once n reaches rung j, level j leaves enough elements
    capacity: int
    counter: Setting

    def chance(self, level: int) -> float:
        return float(2 ** (-level / self.ladder.rungs))


@lru_cache
def plan(setting: Setting, counting: bool) -> Plan:
    eps, k, log = setting.eps, setting.sites, math.log(2 / (_MAIN * setting.delta))

    def cost(share: float) -> float:
        return log / (2 * eps**2 * (1 - share)) + 1.44 * math.sqrt(k * log / (6 * share)) / eps

    share = min((step / 20 for step in range(1, 20)), key=cost)  # of the variance, for the count
    size = 2 * log * (1 + eps / 3) / eps**2 if counting else log / (2 * eps**2 * (1 - share))
    rare = math.log(40 / setting.delta)
    if not counting:
        size += math.sqrt(2 * size * rare) + 2 * rare
    rungs = cheapest_rungs(size, 2 * k)
    most = size * 2 ** (1 / rungs) + 1
    counter = Setting(eps * math.sqrt(share), _MAIN * setting.delta, k)
    return Plan(Ladder(size, rungs), math.ceil(most + math.sqrt(2 * most * rare) + rare), counter)


class CountSite(SiteProtocol):
    shapes = {**_LEVEL_SHAPES, **dithered_count.BOUND_SHAPES}
    counting: ClassVar[bool] = True

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._plan = plan(setting, self.counting)
        self.count = 0
        self.heard = 0
        self.level = 0
        self.due = self._plan.ladder.at(1)
        self.coin = Coin(rng)

    def on_element(self, element: Any, weight: int) -> Sequence[Message]:
        out = self._advance(weight)
        sampled = len(self.coin.heads(weight)) if self.level else weight
        return [*out, (ONCE, sampled)] if sampled else out

    def on_message(self, message: Message) -> Sequence[Message]:
        if message[0] == LEVEL:
            self.heard = max(self.heard, message[1])
        return ()

    def _advance(self, weight: int) -> list[Message]:
        self.count += weight
        if self.heard <= self.level and self.count < self.due:
            return []
        self.level = max(self.heard, self._plan.ladder.rung(self.count))
        self.due = self._plan.ladder.at(self.level + 1)
        self.coin.reset(self._plan.chance(self.level))
        return [(LEVEL, self.level)]


class FrequencySite(CountSite):
    counting = False

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.counter = dithered_count.CountSite(self._plan.counter, rng)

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


class RankSite(FrequencySite):
    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.extent = Extent()

    def on_batch(self, batch: Batch) -> Sequence[Message]:
        out = super().on_batch(batch)
        return [*out, *self.extent.cover(batch, forwarded=not self.level)]


class CountCoordinator(CoordinatorProtocol):
    shapes = {**_LEVEL_SHAPES, ONCE: Shape((positives,))}
    counting: ClassVar[bool] = True

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._plan = plan(setting, self.counting)
        self.level = 0
        self.levels: dict[int, int] = {}
        self.sample: dict[Any, int] = {}
        self.size = 0

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        level = check_rising(messages, LEVEL, self.levels.get(site, 0), "a level")
        if level > max(self.level, self._plan.ladder.rung(TOTAL)):
            raise ValueError(f"impossible round: level {level}")

    def on_message(self, site: int, message: Message) -> Effects:
        before = self.level
        if message[0] == LEVEL:
            self.levels[site] = message[1]
            self._rise(message[1])
        else:
            pairs = [(None, message[1])] if self.counting else list(forwarded(message))
            self._keep(pairs, self.levels.get(site, 0))
        while self.size >= self._plan.capacity:
            self._rise(self.level + 1)
        return (Broadcast((LEVEL, self.level)),) if self.level > before else ()

    def on_forget(self, site: int) -> None:
        self.levels.pop(site, None)

    def reading(self) -> Reading:
        if not self.level:
            return Reading(self.size)
        eps, estimate = self.setting.eps, self.size / self._plan.chance(self.level)
        return Reading(estimate, Error(estimate * eps / (1 - eps)))

    def _rise(self, level: int) -> None:
        if level > self.level:
            pairs, old = list(self.sample.items()), self.level
            self.sample, self.size, self.level = {}, 0, level
            self._keep(pairs, old)

    def _keep(self, pairs: list[tuple[Any, int]], level: int) -> None:
        counts = [min(times, TOTAL) for _, times in pairs]
        if level < self.level and pairs:
            counts = self.rng.binomial(counts, self._plan.chance(self.level - level)).tolist()
        for (element, _), times in zip(pairs, counts, strict=True):
            if times:
                self.sample[element] = self.sample.get(element, 0) + times
                self.size += times


class FrequencyCoordinator(CountCoordinator):
    shapes = {**_LEVEL_SHAPES, **ITEM_SHAPES, **dithered_count.COUNT_SHAPES}
    counting = False

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.counter = dithered_count.CountCoordinator(self._plan.counter, rng)

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        self.counter.check_order(site, messages)

    def on_message(self, site: int, message: Message) -> Effects:
        if message[0] in dithered_count.COUNT_SHAPES:
            return self.counter.on_message(site, message)
        if message[0] <= TIMES and site not in self.levels:
            return [*self.counter.add(site, mass(message)), *super().on_message(site, message)]
        return super().on_message(site, message)

    def on_presence(self, site: int, present: bool) -> None:
        self.counter.on_presence(site, present)

    def on_forget(self, site: int) -> None:
        super().on_forget(site)
        self.counter.on_forget(site)

    def reading(self) -> Reading:
        count = self.counter.reading()
        if not self.level:
            return Reading(self.size, items=self.sample)
        scale = count.count / max(self.size, 1)
        eps, log, variance = self.setting.eps, self._plan.counter.log, self.counter.variance()
        # Twice the count's radius fails with a small fraction of delta.
        most = count.count + min(2 * count.count_error.likely, count.count_error.sure)
        radius = ville(variance, eps, log, self.counter.total, most) + log * most / (4 * max(self.size, 1) * eps)
        error = Error(radius, selected=lambda share, _: radius * np.sqrt(1 - np.log(share) / log))
        items = {element: times * scale for element, times in self.sample.items()}
        return Reading(count.count, count.count_error, items, error=error)


class RankCoordinator(FrequencyCoordinator):
    shapes = {**_LEVEL_SHAPES, **RANK_SHAPES, **dithered_count.COUNT_SHAPES}

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.edges = Points()

    def on_message(self, site: int, message: Message) -> Effects:
        if message[0] == EDGE:
            self.edges.take(message)
            return ()
        if message[0] <= TIMES and site not in self.levels:  # thinning may later remove the extremes
            values = [value for value, _ in forwarded(message)]
            self.edges.take((EDGE, min(values)))
            self.edges.take((EDGE, max(values)))
        return super().on_message(site, message)

    def reading(self) -> Reading:
        shares = super().reading()
        return Reading(
            shares.count,
            shares.count_error,
            values=list(shares.items),
            weights=list(shares.items.values()),
            error=shares.error,
            extent=self.edges.extent,
        )

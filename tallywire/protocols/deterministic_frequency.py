"""`deterministic` frequency, after Yi and Zhang (arXiv 0812.0209).

A site reports an item each time it has gained a step, and holds the remainders in O(1/eps)
Misra–Gries counters. The step is a share of the site's own last reported count, where Yi and
Zhang use n̄/k. That costs the same on even arrivals and less on skewed ones, and needs no
broadcast. The error has one sign, so the estimate is centred, which doubles the step.
"""

import heapq
import math
from collections.abc import Iterable, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from .base import CoordinatorProtocol, Effects, Message, Setting, SiteProtocol
from .batch import Batch
from .deterministic_count import COUNT, COUNT_SHAPES, CountCoordinator, CountSite, slack
from .forwarding import ITEM_SHAPES, add_items, forward
from .reading import Reading
from .shapes import check_rising


def capacity(eps: float) -> int:
    return math.ceil(16 / eps)


def terms(eps: float, count: int) -> tuple[int, int]:
    """The step after a report of `count`, and the most that the site can then be holding back of one item."""
    evicted = (count + slack(eps, count)) // capacity(eps)
    step = 1 + int((2 * eps - (1 + 2 * eps) / capacity(eps)) * count)
    return step, step - 1 + evicted


class FrequencySite(SiteProtocol):
    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._capacity = capacity(setting.eps)
        self.counter = CountSite(setting, rng)
        self.step = 1
        self.held: dict[Any, int] = {}

    def on_element(self, element: Any, weight: int) -> Sequence[Message]:
        return self._add([(element, weight)], weight)

    def on_batch(self, batch: Batch) -> Sequence[Message]:
        return self._add(batch, batch.total)

    def _add(self, pairs: Iterable[tuple[Any, int]], total: int) -> list[Message]:
        out = list(self.counter.on_element(None, total))
        if out:
            self.step = terms(self.setting.eps, self.counter.count)[0]
        held, step, reports = self.held, self.step, []
        for item, weight in pairs:
            weight += held.get(item, 0)
            if weight >= step:
                reports.append((item, weight // step))
                weight %= step
            held[item] = weight
        if len(held) > self._capacity * 5 // 4:
            *kept, (_, cut) = heapq.nlargest(self._capacity + 1, held.items(), key=itemgetter(1))
            self.held = {item: weight - cut for item, weight in kept}
        return out + forward(reports) if reports else out


class FrequencyCoordinator(CoordinatorProtocol):
    shapes = {**ITEM_SHAPES, **COUNT_SHAPES}

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.counter = CountCoordinator(setting, rng)
        self.items: dict[Any, float] = {}
        self.unseen = 0

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        check_rising(messages, COUNT, self.counter.counts.get(site, 0), "a count")

    def on_message(self, site: int, message: Message) -> Effects:
        step, unseen = terms(self.setting.eps, self.counter.counts.get(site, 0))
        if message[0] == COUNT:
            self.unseen += terms(self.setting.eps, message[1])[1] - unseen
            return self.counter.on_message(site, message)
        add_items(self.items, message, step)
        return ()

    def on_forget(self, site: int) -> None:
        self.counter.on_forget(site)

    def reading(self) -> Reading:
        count = self.counter.reading()
        return Reading(count.count, count.count_error, self.items, unseen=self.unseen)

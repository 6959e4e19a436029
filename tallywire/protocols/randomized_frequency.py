"""`randomized` frequency: section 3.1 of the paper.

One coin of probability p starts an item's counter c_ij and then decides when to report it.
An independent coin sends plain samples, counted in d_ij. The estimate is c̄_ij − 2 + 2/p, or
−d_ij/p for a missing counter (the paper's final estimator), and its variance is below 3.1/p².

Every round, and every n̄/k arrivals within a round, a site starts afresh as a new virtual
site. Section 2.1's protocol runs alongside, for the rounds and for `count()`.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import randomized_count
from .base import CoordinatorProtocol, Effects, Message, Setting, SiteProtocol
from .batch import Batch, Floats
from .coins import Coin
from .doubling import ROUND_SHAPES
from .forwarding import ITEM_SHAPES, TIMES, add_items, forward
from .ladder import floor2
from .reading import Error, Reading
from .shapes import Shape, check_rising, check_step, items, positives

FRESH, COUNTERS, SAMPLES = 5, 6, 7  # (FRESH, 1/p) starts a virtual site; (COUNTERS, item, c_ij, ...)

VARIANCE = 3.1  # times 1/p²: the constant in Lemma 3.1
_VIRTUAL = 7 / 3  # times k: unfinished virtual sites of all rounds weigh 4/3, and the full ones 1
_FIRST_STEP = 4  # three words are sent in 1/p arrivals, so forwarding is cheaper before this


class FrequencySite(SiteProtocol):
    shapes = ROUND_SHAPES

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._gain = setting.eps * math.sqrt(setting.delta / (VARIANCE * _VIRTUAL * setting.sites))
        self.counter = randomized_count.CountSite(setting, rng)
        self.counter_coin = Coin(rng)
        self.sample_coin = Coin(rng)
        self.counters: dict[Any, int] = {}
        self.nbar = 0
        self.room = 0  # arrivals left for this virtual site

    def on_element(self, element: Any, weight: int) -> Sequence[Message]:
        return self.on_batch(Batch.of(element, weight))

    def on_batch(self, batch: Batch) -> Sequence[Message]:
        out = list(self.counter.on_element(None, batch.total))
        if self.nbar != self.counter.rounds.nbar:
            self.nbar, self.room = self.counter.rounds.nbar, 0
        step = floor2(self._gain * self.nbar)
        if step < _FIRST_STEP:
            return out + forward(batch)
        done = 0
        while done < batch.total:
            if not self.room:
                self.counters, self.room = {}, -(-self.nbar // self.setting.sites)
                self.counter_coin.reset(1 / step)
                self.sample_coin.reset(1 / step)
                out.append((FRESH, step))
            part = batch.part(done, min(batch.total, done + self.room))
            self._count(part, out)
            done += part.total
            self.room -= part.total
        return out

    def on_message(self, message: Message) -> Sequence[Message]:
        return self.counter.on_message(message)

    def _count(self, batch: Batch, out: list[Message]) -> None:
        counters, coin = self.counters, self.counter_coin
        reports: list[Any] = []
        for item, weight in batch:
            heads = coin.span(weight)
            if heads:
                before = counters.get(item, -heads[0])  # a new counter starts at the first sampled copy
                counters[item] = before + weight
                reports += item, before + heads[1] + 1
            elif item in counters:
                counters[item] += weight
        if reports:
            out.append((COUNTERS, *reports))
        if samples := self.sample_coin.heads(batch.total):
            out.append((SAMPLES, *(batch.values[index] for index in batch.entry(samples))))


class FrequencyCoordinator(CoordinatorProtocol):
    shapes = {
        **ITEM_SHAPES,
        **randomized_count.COUNT_SHAPES,
        FRESH: Shape((positives,)),
        COUNTERS: Shape((items, positives), repeats=True),
        SAMPLES: Shape((items,), repeats=True),
    }

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.counter = randomized_count.CountCoordinator(setting, rng)
        self.items: dict[Any, float] = {}
        self.steps: dict[int, int] = {}
        self.terms: dict[int, dict[Any, int]] = {}  # f̂'_ij of each live virtual site; positive if it has a counter
        self.squares = 0
        self.largest = 0

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        most = self.counter.check_order(site, messages)
        check_step(check_rising(messages, FRESH, self.steps.get(site, 2), "a step"), most)
        first = next((message[0] for message in messages if message[0] >= FRESH), FRESH)
        if first != FRESH and site not in self.steps:
            raise ValueError("impossible round: a report before the first virtual site")

    def on_message(self, site: int, message: Message) -> Effects:
        kind = message[0]
        if kind <= TIMES:
            add_items(self.items, message, 1)
        elif kind == FRESH:
            self.steps[site], self.terms[site] = message[1], {}
            self.squares += message[1] ** 2
            self.largest = max(self.largest, message[1])
        elif kind == COUNTERS:
            for item, count in zip(message[1::2], message[2::2], strict=True):
                self._set(site, item, count - 2 + 2 * self.steps[site])
        elif kind == SAMPLES:
            for item in message[1:]:
                if (term := self.terms[site].get(item, 0)) <= 0:
                    self._set(site, item, term - self.steps[site])
        else:
            return self.counter.on_message(site, message)
        return ()

    def on_forget(self, site: int) -> None:
        self.counter.on_forget(site)
        self.steps.pop(site, None)
        self.terms.pop(site, None)

    def reading(self) -> Reading:
        count = self.counter.reading()
        squares, largest, setting = float(self.squares), self.largest, self.setting

        def selected(share: Floats, most: Floats) -> Floats:
            """Bernstein's bound: a virtual site's error is three sub-gamma terms of scale 1/p."""
            log = setting.log - np.log(share)
            return 3 * (np.sqrt(2 * squares * log) + largest * log)

        error = Error(math.sqrt(VARIANCE * squares / setting.delta), selected=selected)
        return Reading(count.count, count.count_error, self.items, error=error)

    def _set(self, site: int, item: Any, term: int) -> None:
        terms = self.terms[site]
        self.items[item] = self.items.get(item, 0) + term - terms.get(item, 0)
        terms[item] = term

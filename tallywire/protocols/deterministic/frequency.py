"""`deterministic` frequency, after Yi and Zhang (arXiv 0812.0209), the baseline of the paper's section 3.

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

from ...limits import FOLDED_ITEMS, FRAME_TARGET, ITEM_BYTES
from ..base import CoordinatorProtocol, Effects, Message, Setting, SiteProtocol
from ..batch import Batch
from ..reading import Reading
from ..shapes import Shape, items, positives
from ..shared.folding import FoldedItems
from ..shared.forwarding import ITEM_SHAPES, add_items, forward
from ..shared.turnover import Turnover
from .count import COUNT, COUNT_SHAPES, CountCoordinator, CountSite, slack

REMAINDERS = 4  # (REMAINDERS, item, how often, ...): the larger remainders of a site that is leaving

_LEFT_BEHIND = 8  # remainders up to a step divided by this are not handed over: they are many, and worth little
_REMAINDERS_AT_ONCE = FRAME_TARGET // ITEM_BYTES  # a message cannot be split, so even long items must fit in a frame


def capacity(eps: float) -> int:
    """The number of Misra–Gries counters at a site."""
    return math.ceil(16 / eps)


def step_after(eps: float, count: int) -> int:
    """The step after a report of `count`: what is left of 2·eps once eviction is paid for."""
    return 1 + int((2 * eps - (1 + 2 * eps) / capacity(eps)) * count)


def held_back(eps: float, count: int) -> int:
    """The most arrivals of one item that a site may have kept to itself, after a report of `count`."""
    evicted = (count + slack(eps, count)) // capacity(eps)
    return step_after(eps, count) - 1 + evicted


def left_behind(eps: float, reported: int, count: int) -> int:
    """The same once a site that had `reported` has handed over, with this final count."""
    return step_after(eps, reported) // _LEFT_BEHIND + count // capacity(eps)


class FrequencySite(SiteProtocol):
    """Reports an item for each whole step that it gains."""

    stored = ("counter", "step", "held")
    step: int
    held: dict[Any, int]  # each item's arrivals that are not yet reported

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._capacity = capacity(setting.eps)
        self.counter = CountSite(setting, rng)
        self.step = 1
        self.held = {}

    def on_element(self, element: Any, weight: int) -> Sequence[Message]:
        return self._add([(element, weight)], weight)

    def on_batch(self, batch: Batch) -> Sequence[Message]:
        return self._add(batch, batch.total)

    def hand_over(self) -> Sequence[Message]:
        """The count comes last, since it says that the remainders have been sent."""
        small = self.step // _LEFT_BEHIND
        words = [word for item, weight in self.held.items() if weight > small for word in (item, weight)]
        size = 2 * _REMAINDERS_AT_ONCE
        remainders = [(REMAINDERS, *words[start : start + size]) for start in range(0, len(words), size)]
        return [*remainders, *self.counter.hand_over()]

    def _add(self, pairs: Iterable[tuple[Any, int]], total: int) -> list[Message]:
        out = list(self.counter.on_element(None, total))
        if out:
            self.step = step_after(self.setting.eps, self.counter.count)
        held = self.held
        step = self.step
        reports = []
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
    """Adds each item that it is sent at its site's step, which follows from that site's count."""

    shapes = {**ITEM_SHAPES, **COUNT_SHAPES, REMAINDERS: Shape((items, positives), repeats=True)}
    stored = ("counter", "items", "unseen", "turnover")
    unseen: int  # the most arrivals of one item that all sites may have kept to themselves

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.counter = CountCoordinator(setting, rng)
        self.items = FoldedItems(math.ceil(FOLDED_ITEMS / setting.eps))
        self.unseen = 0
        self.turnover = Turnover(setting)

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        self.counter.check_order(site, messages)

    def on_message(self, site: int, message: Message) -> Effects:
        kind = message[0]
        eps = self.setting.eps
        reported = self.counter.counts.get(site, 0)
        if kind in COUNT_SHAPES:
            held = held_back(eps, message[1]) if kind == COUNT else left_behind(eps, reported, message[1])
            self.unseen += held - held_back(eps, reported)
            return self.counter.on_message(site, message)
        add_items(self.items.estimates, message, 1 if kind == REMAINDERS else step_after(eps, reported))
        self._fold()
        return ()

    def on_forget(self, site: int) -> None:
        self.counter.on_forget(site)
        self.turnover.leave(site)
        self._fold()

    def reading(self) -> Reading:
        count = self.counter.reading()
        return Reading(count.count, count.count_error, self.items.estimates, unseen=self.unseen + self.items.error)

    def _fold(self) -> None:
        if self.turnover.churning:
            self.items.fold()

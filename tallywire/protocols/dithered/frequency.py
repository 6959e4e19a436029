"""`dithered` frequency: one dial for each item, with a random phase. The proof is in docs/guarantees.md.

It takes the place of the paper's section 3.1. An arrival turns its item's dial by 1/s. Each full
turn sends the item, worth s. The dial is kept when s grows, so the errors of all rounds telescope
into one term of size s.

The steps come from a dithered count with phases of its own, which also answers `count()`.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...limits import FOLDED_ITEMS
from ..base import CoordinatorProtocol, Effects, Message, Setting, SiteProtocol
from ..batch import Batch
from ..reading import EXACT, Reading
from ..shapes import Shape, check_rising, check_step, reals
from ..shared.folding import FoldedItems
from ..shared.forwarding import FORWARDED, ITEM_SHAPES, add_items, forward, mass, total_mass
from ..shared.ladder import Ladder, cheapest_rungs
from ..shared.turnover import usable
from .count import BOUND, BOUND_SHAPES, COUNT_SHAPES, NEWER_KINDS, CountCoordinator, CountSite, count_ladder
from .dials import DialNoise, Dials

STEP = 4  # (STEP, s): what this site's items are worth from now on

_SMALL_BATCH = 24  # below this many items, a loop beats numpy's fixed cost


class Plan(NamedTuple):
    """What both halves work out from the setting."""

    gain: float  # the step, as a share of the lower bound on n
    capacity: int  # of a site's table of dials
    ladder: Ladder


@lru_cache
def plan(setting: Setting) -> Plan:
    """The largest step whose radius is eps·n, and the rounds in which it is taken up."""
    capacity = max(256, math.ceil(160 / (setting.eps * math.sqrt(setting.sites))))
    gain = 0.0
    too_large = setting.eps
    for _ in range(40):
        middle = (gain + too_large) / 2
        if DialNoise(setting, middle, setting.sites * middle**2, 1 / capacity).radius(setting.log) <= setting.eps:
            gain = middle
        else:
            too_large = middle
    # Forwarding also tells the count, so it is cheaper until both kinds of report together fall below one word.
    base = count_ladder(setting).base
    count_step = 2
    while 1 / (gain * base) + 1 / count_step >= 1:
        base *= 2
        count_step *= 2
    return Plan(gain, capacity, Ladder(base, cheapest_rungs(1 / gain, 2 * setting.sites)))


class FrequencySite(SiteProtocol):
    """Forwards its first items, and then sends an item whenever its dial comes full circle."""

    shapes = BOUND_SHAPES
    stored = ("counter", "dials", "bound", "step", "due")
    bound: int  # the coordinator's lower bound on n
    step: float  # 0 while forwarding
    due: int  # the lower bound at which the step next grows

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._plan = plan(setting)
        self.counter = CountSite(setting, rng)
        self.dials = Dials(self._plan.capacity, rng)
        self.bound = 0
        self.step = 0.0
        self.due = self._plan.ladder.at(0)

    def on_element(self, element: Any, weight: int) -> Sequence[Message]:
        out = self._count(weight)
        times = self.dials.turn(element, weight, self.step) if self.step else weight
        return out + forward([(element, times)]) if times else out

    def on_batch(self, batch: Batch) -> Sequence[Message]:
        out = self._count(batch.total)
        if not self.step:
            return forward(batch)
        if len(batch) >= _SMALL_BATCH:
            return out + forward(self.dials.turn_all(batch, self.step))
        turned = [(item, self.dials.turn(item, weight, self.step)) for item, weight in batch]
        return out + forward((item, times) for item, times in turned if times)

    def on_message(self, message: Message) -> Sequence[Message]:
        if message[0] == BOUND:
            self.bound = max(self.bound, message[1])
        return self.counter.on_message(message)

    def hand_over(self) -> Sequence[Message]:
        """Only the count: a dial's position says nothing without its phase, which is not kept."""
        return self.counter.hand_over()

    def _count(self, weight: int) -> list[Message]:
        """Count arrivals, and take up the step that they allow."""
        counter = self.counter
        known = usable(self.setting, counter.count + weight, self.bound, counter.crowded)
        if known >= self.due:
            ladder = self._plan.ladder
            rung = ladder.rung(known)
            self.step = self._plan.gain * ladder.at(rung)
            self.due = ladder.at(rung + 1)
            return [*counter.on_element(None, weight), (STEP, self.step)]
        if self.step:
            return list(counter.on_element(None, weight))
        counter.forwarded(weight)
        return []


class FrequencyCoordinator(CoordinatorProtocol):
    """Adds each item that it is sent at its site's step."""

    shapes = {**ITEM_SHAPES, **COUNT_SHAPES, STEP: Shape((reals,))}
    newer_kinds = NEWER_KINDS
    stored = ("counter", "items", "steps", "largest", "squares")
    steps: dict[int, float]  # of the sites that no longer forward
    largest: float  # of any site's step
    squares: float  # of each site's last step, departed sites included

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._plan = plan(setting)
        self.counter = CountCoordinator(setting, rng, self._plan.ladder)
        self.items = FoldedItems(math.ceil(FOLDED_ITEMS / setting.eps))
        self.steps = {}
        self.largest = 0.0
        self.squares = 0.0

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        most = self.counter.check_order(site, messages) + total_mass(messages)
        check_step(check_rising(messages, (STEP,), self.steps.get(site, 1), "a step"), most)

    def on_message(self, site: int, message: Message) -> Effects:
        if message[0] in FORWARDED:
            step = self.steps.get(site)
            add_items(self.items.estimates, message, step or 1)
            self._fold()
            return () if step else self.counter.add(site, mass(message))
        if message[0] != STEP:
            return self.counter.on_message(site, message)
        step = message[1]
        self.squares += step**2 - self.steps.get(site, 0) ** 2
        self.steps[site] = step
        self.largest = max(self.largest, step)
        return ()

    def on_presence(self, site: int, present: bool) -> None:
        self.counter.on_presence(site, present)

    def on_forget(self, site: int) -> None:
        self.counter.on_forget(site)
        self.steps.pop(site, None)
        self._fold()

    def reading(self) -> Reading:
        total = self.counter.reading()
        error = EXACT
        if self.largest:
            evicted = (total.count + total.count_error.sure) / self._plan.capacity
            error = DialNoise(self.setting, self.largest, self.squares, evicted).error()
        return Reading(total.count, total.count_error, self.items.estimates, error=error, unseen=self.items.error)

    def _fold(self) -> None:
        if self.counter.turnover.churning:
            self.items.fold()

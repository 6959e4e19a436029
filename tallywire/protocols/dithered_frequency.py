"""`dithered` frequency: one dial for each item, with a random phase. The proof is in docs/guarantees.md.

An arrival turns its item's dial by 1/s. Each full turn sends the item, worth s. The dial is
kept when s grows, so the errors of all rounds telescope into one term of size s.

The table of dials is bounded by Misra–Gries scores, which depend on the input alone.
The steps come from a dithered count with phases of its own, which also answers `count()`.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import compress, count, repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .base import CoordinatorProtocol, Effects, Message, Part, Setting, SiteProtocol
from .batch import Batch, Floats
from .dithered_count import BOUND_SHAPES, COUNT_SHAPES, CountCoordinator, CountSite, count_ladder, reach
from .forwarding import ITEM_SHAPES, TIMES, add_items, forward, mass, total_mass
from .ladder import Ladder, cheapest_rungs
from .reading import Error, Reading
from .shapes import Shape, check_rising, check_step, reals

STEP = 4  # (STEP, s): what this site's items are worth from now on

_SMALL_BATCH = 24  # below this many items, a loop beats numpy's fixed cost
_TILTS = np.geomspace(1e-3, 30, 128)  # the values of λ·s over which the Chernoff bound is minimised
_POISSON = np.expm1(_TILTS) - _TILTS


def radius(log: Any, largest: float, squares: float, evicted: float, most: Any = math.inf) -> Any:
    """The Chernoff bound, at exponent `log`, for an item that occurs at most `most` times.

    The live dials' squared steps sum to `squares`. Dials that were evicted had counted at
    most `evicted` of the item's arrivals. No step exceeds `largest`.
    """
    mixed = _TILTS**2 * (squares / largest**2 / 8) + _POISSON * (evicted / largest)
    moment = np.minimum(mixed, np.multiply.outer(most / largest, _POISSON))
    return largest * ((np.expand_dims(log, -1) + moment) / _TILTS).min(axis=-1)


class Plan(NamedTuple):
    gain: float  # the step, as a share of the lower bound on n
    capacity: int
    ladder: Ladder


@lru_cache
def plan(setting: Setting) -> Plan:
    eps, k = setting.eps, setting.sites
    capacity = max(256, math.ceil(160 / (eps * math.sqrt(k))))
    low, high = 0.0, eps
    for _ in range(40):
        gain = (low + high) / 2
        low, high = (gain, high) if radius(setting.log, gain, k * gain**2, 1 / capacity) <= eps else (low, gain)
    # Forwarding also tells the count, so it is cheaper until both kinds of report together fall below one word.
    base, count_step = count_ladder(setting).base, 2
    while 1 / (low * base) + 1 / count_step >= 1:
        base, count_step = 2 * base, 2 * count_step
    return Plan(low, capacity, Ladder(base, cheapest_rungs(1 / low, 2 * k)))


class Dials(Part):
    """Between `capacity` and a quarter more dials, once full. Eviction is paid for in bulk."""

    def __init__(self, capacity: int, rng: np.random.Generator) -> None:
        self._capacity = capacity
        self._most = capacity + capacity // 4
        self._rng = rng
        self.slots: dict[Any, int] = {}
        self.turns: Floats = np.empty(0)
        self.scores: Floats = np.empty(0)

    def turn(self, item: Any, weight: int, step: float) -> int:
        """Return the number of full turns."""
        slot = self.slots.get(item)
        if slot is None:
            slot = self.slots[item] = len(self.slots)
            self._reserve(slot + 1)
            self.turns[slot], self.scores[slot] = self._rng.random(), 0
        whole, self.turns[slot] = divmod(self.turns.item(slot) + weight / step, 1)
        self.scores[slot] += weight
        if len(self.slots) >= self._most:
            self._evict(len(self.slots))
        return int(whole)

    def turn_all(self, batch: Batch, step: float) -> list[tuple[Any, int]]:
        items, size = batch.values, len(self.slots)
        weights = np.ones(len(items)) if batch.weights is None else batch.weights
        slots = np.fromiter(map(self.slots.get, items, repeat(-1)), np.int64, len(items))
        new = np.flatnonzero(slots < 0)
        end = size + len(new)
        slots[new] = np.arange(size, end)
        self._reserve(end)
        self.turns[size:end], self.scores[size:end] = self._rng.random(len(new)), 0
        turns = self.turns[slots] + weights / step
        whole = np.floor(turns)
        self.turns[slots] = turns - whole
        self.scores[slots] += weights
        if end >= self._most:  # most newcomers go again at once, so they never enter the dict
            new = new[self._evict(end)[size:]]
        self.slots.update(zip(map(items.__getitem__, new.tolist()), count(len(self.slots)), strict=False))
        return [(items[index], int(whole[index])) for index in np.flatnonzero(whole).tolist()]

    def _reserve(self, size: int) -> None:
        if size > len(self.turns):
            room = np.zeros(max(size, min(2 * size, self._most)) - len(self.turns))
            self.turns, self.scores = np.concatenate([self.turns, room]), np.concatenate([self.scores, room])

    def _evict(self, size: int) -> NDArray[np.bool_]:
        """Lower every score by the largest that has to go, which `capacity` + 1 pay in full. Return who stays."""
        turns, scores = self.turns[:size], self.scores[:size]
        cut = np.sort(scores)[-self._capacity - 1]  # np.partition is four times slower on so many ties
        keep = scores > cut
        keep[np.flatnonzero(scores == cut)[::-1][: self._capacity - keep.sum()]] = True
        self.slots = dict(zip(compress(self.slots, keep[: len(self.slots)].tolist()), count(), strict=False))
        self.turns, self.scores = turns[keep], scores[keep] - cut
        self._reserve(self._most)
        return keep  # type: ignore[no-any-return]


class FrequencySite(SiteProtocol):
    shapes = BOUND_SHAPES

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._plan = plan(setting)
        self.counter = CountSite(setting, rng)
        self.dials = Dials(self._plan.capacity, rng)
        self.bound = 0
        self.step = 0.0  # 0 while forwarding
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
        return out + forward(pair for pair in turned if pair[1])

    def on_message(self, message: Message) -> Sequence[Message]:
        self.bound = max(self.bound, message[1])
        return self.counter.on_message(message)

    def _count(self, weight: int) -> list[Message]:
        own = self.counter.count + weight
        known = min(max(self.bound, own), reach(self.setting, own))
        if known >= self.due:
            ladder = self._plan.ladder
            rung = ladder.rung(known)
            self.step, self.due = self._plan.gain * ladder.at(rung), ladder.at(rung + 1)
            return [*self.counter.on_element(None, weight), (STEP, self.step)]
        if self.step:
            return list(self.counter.on_element(None, weight))
        self.counter.forwarded(weight)
        return []


class FrequencyCoordinator(CoordinatorProtocol):
    shapes = {**ITEM_SHAPES, **COUNT_SHAPES, STEP: Shape((reals,))}

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._plan = plan(setting)
        self.counter = CountCoordinator(setting, rng, self._plan.ladder)
        self.items: dict[Any, float] = {}
        self.steps: dict[int, float] = {}
        self.largest = 0.0
        self.squares = 0.0

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        most = self.counter.check_order(site, messages) + total_mass(messages)
        check_step(check_rising(messages, STEP, self.steps.get(site, 1), "a step"), most)

    def on_message(self, site: int, message: Message) -> Effects:
        if message[0] <= TIMES:
            step = self.steps.get(site)
            add_items(self.items, message, step or 1)
            return () if step else self.counter.add(site, mass(message))
        if message[0] != STEP:
            return self.counter.on_message(site, message)
        self.squares += message[1] ** 2 - self.steps.get(site, 0) ** 2
        self.steps[site] = message[1]
        self.largest = max(self.largest, message[1])
        return ()

    def on_presence(self, site: int, present: bool) -> None:
        self.counter.on_presence(site, present)

    def on_forget(self, site: int) -> None:
        self.counter.on_forget(site)
        self.steps.pop(site, None)

    def reading(self) -> Reading:
        total = self.counter.reading()
        if not self.largest:
            return Reading(total.count, total.count_error, self.items)
        log = self.setting.log
        terms = self.largest, self.squares, (total.count + total.count_error.sure) / self._plan.capacity
        error = Error(
            float(radius(log, *terms)), selected=lambda share, most: radius(log - np.log(share), *terms, most)
        )
        return Reading(total.count, total.count_error, self.items, error=error)

"""A site's bounded table of dials, and the error that dials leave. The proof is in docs/guarantees.md."""

import math
from collections.abc import Sequence
from itertools import compress, count, repeat
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..base import Setting, Stateful
from ..batch import Batch, Floats
from ..reading import Error

_TILTS = np.geomspace(1e-3, 30, 128)  # the values of λ·s over which the Chernoff bound is minimised
_POISSON = np.expm1(_TILTS) - _TILTS


class DialNoise(NamedTuple):
    """The error terms that all sites' dials leave for one item."""

    setting: Setting
    largest: float  # of the steps
    squares: float  # of the steps of the dials that were never evicted
    evicted: float  # the most arrivals that evicted dials can have counted

    @classmethod
    def pooled(cls, noises: Sequence[Self]) -> Error:
        largest = max(noise.largest for noise in noises)
        squares = sum(noise.squares for noise in noises)
        evicted = sum(noise.evicted for noise in noises)
        return cls(noises[0].setting, largest, squares, evicted).error()

    def error(self) -> Error:
        """The bounds for one item, and for all at once."""
        log = self.setting.log
        return Error(
            float(self.radius(log)),
            selected=lambda share, most: self.radius(log - np.log(share), most),
            noise=self,
        )

    def radius(self, log: Any, most: Any = math.inf) -> Any:
        """The Chernoff bound, at exponent `log`, for an item that occurs at most `most` times. Both may be arrays."""
        largest = self.largest
        mixed = _TILTS**2 * (self.squares / largest**2 / 8) + _POISSON * (self.evicted / largest)
        moment = np.minimum(mixed, np.multiply.outer(most / largest, _POISSON))
        return largest * ((np.asarray(log)[..., None] + moment) / _TILTS).min(axis=-1)


class Dials(Stateful):
    """Between `capacity` and a quarter more dials, once full. Eviction is paid for in bulk."""

    stored = ("slots", "turns", "scores")
    slots: dict[Any, int]  # each item's index in the arrays
    turns: Floats  # each dial's position, from 0 to 1
    scores: Floats  # Misra–Gries counters, which decide who stays and depend on the input alone

    def __init__(self, capacity: int, rng: np.random.Generator) -> None:
        self._capacity = capacity
        self._most = capacity + capacity // 4
        self._rng = rng
        self.slots = {}
        self.turns = np.empty(0)
        self.scores = np.empty(0)

    def turn(self, item: Any, weight: int, step: float) -> int:
        """Turn one item's dial, and return the number of full turns."""
        slot = self.slots.get(item)
        if slot is None:
            slot = self.slots[item] = len(self.slots)
            self._reserve(slot + 1)
            self.turns[slot] = self._rng.random()
            self.scores[slot] = 0
        whole, self.turns[slot] = divmod(self.turns.item(slot) + weight / step, 1)
        self.scores[slot] += weight
        if len(self.slots) >= self._most:
            self._evict(len(self.slots))
        return int(whole)

    def turn_all(self, batch: Batch, step: float) -> list[tuple[Any, int]]:
        """Turn the dial of each item in a batch. Return those that made full turns, and how many."""
        items = batch.values
        size = len(self.slots)
        weights = np.ones(len(items)) if batch.weights is None else batch.weights
        slots = np.fromiter(map(self.slots.get, items, repeat(-1)), np.int64, len(items))
        new = np.flatnonzero(slots < 0)
        end = size + len(new)
        slots[new] = np.arange(size, end)
        self._reserve(end)
        self.turns[size:end] = self._rng.random(len(new))
        self.scores[size:end] = 0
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
            self.turns = np.concatenate([self.turns, room])
            self.scores = np.concatenate([self.scores, room])

    def _evict(self, size: int) -> NDArray[np.bool_]:
        """Lower every score by the largest that has to go, which `capacity` + 1 pay in full. Return who stays."""
        scores = self.scores[:size]
        cut = np.sort(scores)[-self._capacity - 1]  # np.partition is four times slower on so many ties
        keep = scores > cut
        newest_ties = np.flatnonzero(scores == cut)[::-1]
        keep[newest_ties[: self._capacity - keep.sum()]] = True
        self.slots = dict(zip(compress(self.slots, keep[: len(self.slots)].tolist()), count(), strict=False))
        self.turns = self.turns[:size][keep]
        self.scores = scores[keep] - cut
        self._reserve(self._most)
        return keep  # type: ignore[no-any-return]

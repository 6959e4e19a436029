"""The site and the replica.

A pane is sparse while it and the window have few items, so small counts are exact. A dense pane
that follows busy ones has a floor, and heights up to it are held back: the window's registers are
nearly all higher anyway. The replica knows the floor, so its bounds allow for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ... import limits
from ..batch import Batch
from ..mirror.count import CountReplica, CountSite
from ..reading import Reading
from ..replicated import Replica, ReplicatedSetting, ReplicatedSite, Totals
from .estimator import register_bits
from .hashing import hashed
from .messages import Message, News, decode, encode
from .sketch import Registers, Sketch, merged

_EMPTY = Sketch()


@dataclass(frozen=True)
class DistinctReading(Reading):
    """A count of the elements, with the sketch of their items and the chance that its bounds may miss."""

    sketch: Sketch = field(default=_EMPTY, repr=False)
    delta: float = 0.5


class _Half:
    """What both ends hold: a sketch for each pane, by its number."""

    panes: dict[int, Sketch]

    def __init__(self, setting: ReplicatedSetting) -> None:
        self.setting = setting
        self.panes = {}
        self._bits = register_bits(setting.eps, setting.delta)
        self._size = 2**self._bits
        self._kept_apart = max(self._size // 8, limits.HLL_FEWEST_KEPT_APART)

    def _bounded(self, sketch: Sketch) -> Sketch:
        too_many = not sketch.dense and len(sketch.cells) > self._kept_apart
        return sketch.made_dense(self._size) if too_many else sketch

    def _since(self, first: int) -> dict[int, Sketch]:
        return {pane: sketch for pane, sketch in self.panes.items() if pane >= first}


class DistinctSite(_Half, ReplicatedSite):
    """Speaks whenever a cell above the floor has risen."""

    stored = ("panes", "counter")

    def __init__(self, setting: ReplicatedSetting) -> None:
        super().__init__(setting)
        self.counter = CountSite(setting)
        self._told: dict[int, Sketch] = {}  # each pane as it was at the last report, with the floor that it was given
        self._reviewed: int | None = None  # the pane in which the floors were last checked

    def add(self, batch: Batch, pane: int) -> None:
        self.counter.add(batch, pane)
        if pane not in self.panes:
            self.panes = self._since(pane - self.setting.panes + 1)
            busy = np.count_nonzero(self._registers(self.panes)) > self._kept_apart
            self.panes[pane] = _EMPTY.made_dense(self._size) if busy else _EMPTY
        self.panes[pane] = self._bounded(self.panes[pane].adding(hashed(batch.values)))

    def report(self, pane: int) -> bytes:
        return self._message(False, self.counter.report(pane), self._news(pane))

    def resync(self, pane: int) -> bytes:
        self._told = {}
        self._reviewed = None
        return self._message(True, self.counter.resync(pane), self._news(pane))

    def hand_over(self, pane: int) -> bytes:
        return self._message(False, self.counter.hand_over(pane), self._news(pane, leaving=True))

    def _message(self, retell: bool, count: bytes, news: list[News]) -> bytes:
        return encode(Message(retell, count, news), self._bits) if count or news else b""

    def _news(self, pane: int, *, leaving: bool = False) -> list[News]:
        window = self._since(pane - self.setting.panes + 1)
        floors = dict.fromkeys(window, 0) if leaving else self._floors(window, pane)
        found = []
        for number in sorted(window, reverse=True):
            sketch, floor, told = window[number], floors[number], self._told.get(number, _EMPTY)
            if (sketch.dense, sketch.data, floor) != told:
                cells = sketch.beyond(_as_heard(told), floor)
                if len(cells) or (sketch.dense, floor) != (told.dense, told.floor):
                    found.append(News(pane - number, sketch.dense, floor, cells))
        self._told = {number: sketch._replace(floor=floors[number]) for number, sketch in window.items()}
        return found

    def _floors(self, window: dict[int, Sketch], pane: int) -> dict[int, int]:
        """A floor never rises. The window thins only when a pane leaves, so one check in each pane is enough."""
        floors = {number: self._told.get(number, _EMPTY).floor for number in window}
        if pane == self._reviewed:
            return floors
        self._reviewed = pane
        shares = np.bincount(self._registers(window)).cumsum() / self._size
        fitting = max(int(shares.searchsorted(limits.HLL_HIDDEN_AT_FIRST, "right")) - 1, 0)
        highest = max(int(shares.searchsorted(limits.HLL_HIDDEN_AT_MOST, "right")) - 1, 0)
        for number, sketch in window.items():
            if sketch.dense and (number not in self._told or floors[number] > highest):
                floors[number] = fitting
        return floors

    def _registers(self, panes: dict[int, Sketch]) -> Registers:
        return merged(list(panes.values())).registers(self._size)


def _as_heard(told: Sketch) -> Sketch:
    """Without what its floor held back."""
    if not told.floor:
        return told
    registers = np.frombuffer(told.data, np.uint8)
    return told._replace(data=(registers * (registers > told.floor)).tobytes())


class DistinctReplica(_Half, Replica):
    """It keeps one pane beyond the window, for a site whose clock is a little ahead."""

    stored = ("panes", "counter")

    def __init__(self, setting: ReplicatedSetting) -> None:
        super().__init__(setting)
        self.counter = CountReplica(setting)

    def updated(self, message: bytes, pane: int) -> tuple[Self, Totals]:
        retell, count, news = decode(message, self._bits, self.setting.panes)
        if not count and (retell or self.counter.pane is None):
            raise ValueError("the first report of a stream must retell it")
        counter, gain = self.counter.updated(count, pane) if count else (self.counter, Totals())
        oldest = pane - self.setting.panes
        # A retell does not reach the pane beyond the window, and what is known of that stays true.
        last = oldest if retell else pane
        panes = {number: sketch for number, sketch in self._since(oldest).items() if number <= last}
        for age, dense, floor, cells in news:
            before = panes.get(pane - age, _EMPTY)
            sketch = (before.made_dense(self._size) if dense else before).adding(cells)
            panes[pane - age] = self._bounded(sketch._replace(floor=floor))
        return self._with(counter, panes), gain

    def folded(self, other: Self) -> Self:
        numbers = self.panes.keys() | other.panes.keys()
        oldest = max(numbers, default=0) - self.setting.panes
        panes = {
            number: self._bounded(merged([part.panes[number] for part in (self, other) if number in part.panes]))
            for number in numbers
            if number >= oldest
        }
        return self._with(self.counter.folded(other.counter), panes)

    @classmethod
    def reading(cls, replicas: Sequence[Self], first: int) -> DistinctReading:
        counted = CountReplica.reading([replica.counter for replica in replicas], first)
        sketch = merged([sketch for replica in replicas for sketch in replica._since(first).values()])
        return DistinctReading(counted.count, counted.count_error, sketch=sketch, delta=replicas[0].setting.delta)

    def _with(self, counter: CountReplica, panes: dict[int, Sketch]) -> Self:
        after = object.__new__(type(self))
        after.__dict__.update(self.__dict__, counter=counter, panes=panes)
        return after

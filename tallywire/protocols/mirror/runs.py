"""A histogram for each run of panes, as the number of elements at or above each bucket.

Only buckets that were needed have a column. A threshold between two columns has the counts of
the higher one, and every operation treats each column alone. So a site and its replica agree
even though the site has more columns. Counts are whole numbers held in floats, which cannot overflow.
"""

from collections.abc import Iterable
from operator import sub
from typing import ClassVar, Self

import numpy as np

from ..base import Stateful
from ..batch import Floats, Ints

_LOOSE = 128  # single elements that wait in a list, since any call of numpy costs as much as many appends


class Runs(Stateful):
    """`above[row, column]` counts the elements of a run whose key is `keys[column]` or more.

    No element is below the first key, so column 0 holds the totals. The arrays are replaced and
    never changed in place, so a copy can share them. Call `settle` before reading them.
    """

    stored: ClassVar[tuple[str, ...]] = ("keys", "above", "loose")
    loose: list[int]
    _settled: "Runs | None" = None

    def __init__(self, floor: int) -> None:
        self.keys: Ints = np.array([floor], np.int64)
        self.above: Floats = np.zeros((1, 1))
        self.loose = []  # the keys of further elements of the open pane

    def copy(self) -> Self:
        twin = object.__new__(type(self))
        twin.keys = self.keys
        twin.above = self.above
        twin.loose = self.loose.copy()
        return twin

    def add_few(self, keys: list[int]) -> None:
        self.loose += keys
        if len(self.loose) > _LOOSE:
            self.settle()

    def settle(self) -> None:
        if self.loose:
            keys = np.array(self.loose)
            self.loose = []
            self.add(keys, None)

    def settled(self) -> "Runs":
        """The same without loose keys, for runs that will change no more. It is safe in any thread."""
        if not self.loose:
            return self
        if self._settled is None:
            twin = self.copy()
            twin.settle()
            self._settled = twin
        return self._settled

    def add(self, keys: Ints, weights: Floats | Ints | None) -> None:
        """Add elements to the open pane."""
        columns = self.columns(keys)
        counts = np.bincount(columns, weights, len(self.keys))
        self.above = self.above + np.add.accumulate(counts[::-1], dtype=float)[::-1]

    def columns(self, keys: Ints) -> Ints:
        """The column of each key, made if need be."""
        columns = self.keys.searchsorted(keys)
        absent = keys[self.keys.take(columns, mode="clip") != keys]
        if not len(absent):
            return columns
        merged = np.concatenate([self.keys, np.array(list(set(absent.tolist())))])
        merged.sort(kind="stable")
        self.regrid(merged)
        return merged.searchsorted(keys)

    def regrid(self, keys: Ints) -> None:
        """Have these columns. Elements below the first must have been raised to it."""
        above = self.above.take(self.keys.searchsorted(keys), axis=1, mode="clip")
        if keys[-1] > self.keys[-1]:
            above[:, keys.searchsorted(self.keys[-1], "right") :] = 0
        self.keys = keys
        self.above = above

    def start_at(self, floor: int) -> None:
        """Make this the first key, and raise any element below it."""
        self.settle()
        if self.keys.item(0) != floor:
            totals = self.above[:, 0]
            self.regrid(np.concatenate([[floor], self.keys[self.keys > floor]]))
            self.above[:, 0] = totals

    def align(self, other: Self) -> None:
        """Give both the columns of either."""
        self.settle()
        other.settle()
        if other.keys is not self.keys:
            self.columns(other.keys)
            other.regrid(self.keys)

    def pane(self, row: int, total: int) -> Floats:
        """The tails of one pane alone. Its total is given, since beside a huge run a difference would round it."""
        tails: Floats = self.above[row] - (self.above[row - 1] if row else 0)
        tails[0] = total
        return tails

    def shift(self, row: int, total: int, keys: list[int], levels: Iterable[int]) -> None:
        """Add each level to one pane's tails, from its key down to the next. Keys fall, and stay above the first.

        Where that would leave a bucket negative, the next lower ones make up for it. The total stays.
        """
        self.settle()
        ends = (self.columns(np.array(keys)) + 1).tolist()
        edges = [len(self.keys), *ends, 1, 0]
        before = self.pane(row, total)[::-1]
        after = before + np.array([0, *levels, 0], float).repeat(list(map(sub, edges, edges[1:])))
        after = np.minimum(np.maximum.accumulate(np.maximum(after, 0)), float(total))
        above = self.above.copy()
        above[row:] += (after - before)[::-1]
        self.above = above

    def roll(self, rows: int) -> None:
        """Open a pane, keep this many rows, and drop the columns that are left empty."""
        self.settle()
        above = np.zeros((rows, len(self.keys)))
        above[1:] = self.above[: rows - 1]
        needed = np.append((above[:, :-1] != above[:, 1:]).any(axis=0), above[-1, -1] > 0)
        needed[0] = True
        self.keys = self.keys[needed]
        self.above = above.compress(needed, axis=1)

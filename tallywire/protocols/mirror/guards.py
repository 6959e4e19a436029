"""Quick proofs that a rank's belief is still within tolerance, made from the room that the last full check found.

New elements only raise the true counts and the tolerance. So the belief stays true for as long
as no threshold has had more of them above it, or below it, than it had room for.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from operator import gt, lt
from typing import NamedTuple

import numpy as np

from ..batch import Floats, Ints
from .runs import Runs

GUARDED = 192  # elements that a `KeyGuard` can vouch for; it takes time in proportion

_RANKS = np.arange(1.0, GUARDED + 1)


class Room(NamedTuple):
    """For each column: how many more elements may come at or above its key, and how many below."""

    above: Floats
    below: Floats


class KeyGuard(NamedTuple):
    """For small batches: the i-th largest new key may be up to `ceilings[i]`, and likewise for the smallest."""

    ceilings: Sequence[int]
    floors: Sequence[int]

    @classmethod
    def of(cls, keys: Ints, room: Room, elements: int) -> "KeyGuard":
        """The i-th largest element must stay under the first column that has no room for so many."""
        ranks = _RANKS[:elements]
        tightest_so_far = np.minimum.accumulate(room.above[1:])[::-1]
        tightest_from_here = np.minimum.accumulate(room.below[:0:-1])[::-1]
        ceilings = keys[::-1].take(tightest_so_far.searchsorted(ranks))
        floors = keys.take(tightest_from_here.searchsorted(ranks))
        return cls(ceilings.data, floors.data)  # views give plain numbers, in a fifth of the memory of lists

    def admits(self, keys: list[int]) -> bool:
        """The keys are sorted, and no more than the `ceilings`. Those within the narrowest limits need no look."""
        if not keys:
            return True
        high = keys[bisect_right(keys, self.ceilings[len(keys) - 1]) :]
        low = keys[: bisect_left(keys, self.floors[len(keys) - 1])]
        return not (any(map(gt, reversed(high), self.ceilings)) or any(map(lt, low, self.floors)))


class PaneGuard(NamedTuple):
    """For large batches: the most that the open pane may have at or above each key, and below it."""

    keys: Ints
    most_above: Floats
    most_below: Floats

    @classmethod
    def of(cls, truth: Runs, room: Room) -> "PaneGuard":
        above = truth.above[0]
        return cls(truth.keys, above + room.above, above[0] - above + room.below)

    def admits(self, truth: Runs) -> bool:
        if truth.loose or truth.keys is not self.keys:
            return False
        above = truth.above[0]
        return not np.count_nonzero((above > self.most_above) | (above[0] - above > self.most_below))

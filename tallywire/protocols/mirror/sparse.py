"""The keys as which the elements of a sparse stream are forwarded, for a count and for a rank.

A `mirror` spends about 100 µs at each end on a message, to save bytes. A stream of a few elements a second has few
bytes to save, so its elements go as keys instead, in one message with those of the metric's other sparse streams.
"""

import math
from collections.abc import Sequence

import numpy as np

from ... import limits
from ..batch import Batch, Floats, Ints
from ..reading import Error, Reading
from ..replicated import ReplicatedSetting, SparseKeys
from .rank import UNKNOWN_SUM, RankDigest, TailReading, tails_of
from .rank_belief import buckets_of, top_key


class CountKeys(SparseKeys):
    """The keys of a count: a batch is one key, which is its number of elements."""

    def __init__(self, setting: ReplicatedSetting) -> None:
        self.allowed = range(1, limits.COLUMN_ELEMENTS + 1)
        self.exact = 1 / setting.eps

    def of_batch(self, batch: Batch) -> list[int]:
        return [batch.total]

    def of_elements(self, elements: Sequence[None]) -> list[int]:
        return [len(elements)]

    def mirror_bytes(self, elements: Floats, variety: float) -> Floats:
        return np.minimum(3 * elements, 2.5 * self.exact)

    def amounts(self, keys: Ints) -> tuple[Ints, Floats]:
        return keys, np.zeros(len(keys))

    def reading(self, keys: Ints, counts: Ints, *, whole: bool) -> Reading:
        return Reading(int(keys @ counts), Error.certain(0))


class RankKeys(SparseKeys):
    """The keys of a rank: each value is its bucket. The buckets are fine enough for their sum to be within eps."""

    def __init__(self, setting: ReplicatedSetting) -> None:
        self._tail = setting.tail
        self._precision = min(setting.precision, setting.eps)
        self._buckets = buckets_of(self._precision)
        self.allowed = range(-top_key(self._precision), top_key(self._precision) + 1)
        self.exact = 1 / min(setting.eps, setting.tail)

    def of_batch(self, batch: Batch) -> list[int]:
        return self.of_elements(batch.arrivals())

    def of_elements(self, elements: Sequence[float]) -> list[int]:
        return self._buckets.keys_of_few(elements)

    def mirror_bytes(self, elements: Floats, variety: float) -> Floats:
        most = min(15 * self.exact, 150 * math.sqrt(self.exact), 3 * self.exact + 12 * variety)
        return np.minimum(np.minimum(6.5 * elements, 4 * self.exact + elements), most)

    def amounts(self, keys: Ints) -> tuple[Ints, Floats]:
        middles, _, _ = self._buckets.values(keys)
        return np.ones(len(keys), np.int64), middles

    def reading(self, keys: Ints, counts: Ints, *, whole: bool) -> Reading:
        elements, weights = int(counts.sum()), counts.astype(float)
        middles, lows, highs = self._buckets.values(keys)
        sides = (np.round(middles), np.ceil(lows), np.floor(highs)) if whole else (middles, lows, highs)
        with np.errstate(all="ignore"):
            value, low, high = (float(side @ weights) for side in sides)
        total = (value, low, high) if math.isfinite(high - low) else UNKNOWN_SUM
        digest = RankDigest(elements, 0, elements, 0, keys, tails_of(weights[None]).repeat(3, axis=0), total)
        return TailReading(elements, sum=total, digest=digest, tail=self._tail, precision=self._precision, whole=whole)

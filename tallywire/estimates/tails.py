"""Ranks and quantiles from readings whose error shrinks in the upper tail. docs/mirror.md derives the bounds.

Every reading becomes three histograms: what is believed, the one that puts as many elements as
low as it can, and the one that puts them as high. Histograms of any method and precision add up.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..protocols.batch import Floats
from ..protocols.mirror import limits
from ..protocols.mirror.buckets import buckets_of
from ..protocols.mirror.rank import RankDigest, TailReading, added
from ..protocols.reading import Reading, total_error
from .cached import cached_property
from .combined import Bounds, Combined

_WIDE = 1.1  # times `tail`; the same allowance as for eps
_ROUNDING = 1e-15  # a share times a count may come out this much too high, as 0.07 · 100 does


def combine(readings: Sequence[Reading], missing: float, eps: float) -> Combined:
    """The sum of some readings, in the class that can answer from all of them."""
    has_tails = any(isinstance(reading, TailReading) for reading in readings)
    return (Tails if has_tails else Combined)(readings, missing, eps)


class _Stairs(NamedTuple):
    """Sorted values. `below[i]` elements lie at the first i of them, and `above[i]` at the others."""

    values: Floats
    below: Floats
    above: Floats


class _Sides(NamedTuple):
    """The believed histogram, and the two extremes. In those, `below` and `above` are bounds that need not add up."""

    believed: _Stairs
    lowest: _Stairs
    highest: _Stairs


class Tails(Combined):
    """The sum of readings of a rank, some by `mirror`. Up to `missing` more elements may lie anywhere."""

    def __init__(self, readings: Sequence[Reading], missing: float, eps: float) -> None:
        super().__init__(readings, missing, eps)
        self._mirrored = [reading for reading in readings if isinstance(reading, TailReading)]
        self._ordinary = [reading for reading in readings if not isinstance(reading, TailReading)]
        self._anywhere = missing + sum(reading.unseen for reading in self._mirrored)
        if self._anywhere >= limits.EXACT_COUNT:
            self._anywhere *= 1 + limits.ROUNDING

    def wide(self, *, counting: bool) -> bool:
        """Whether the bounds are wider than eps asks, or for a rank, than `tail` does somewhere."""
        return super().wide(counting=counting) or (not counting and self._wide_tail)

    def count(self) -> Bounds:
        """The number of elements. Those that a site has told of are certain."""
        value, low, high = super().count()
        return value, low if self._ordinary else sum(reading.digest.fewest for reading in self._mirrored), high

    def rank(self, value: float) -> Bounds:
        """The number of elements that are smaller than `value`. Those in its own bucket may be on either side."""
        believed, high, low = (float(side.below[side.values.searchsorted(value)]) for side in self._sides)
        low = max(low, 0.0)
        high += self._anywhere
        return min(max(believed, low), high), low, high

    def quantile(self, share: float) -> Bounds | None:
        """The smallest value with at least this share of the elements at or below it, to within the precision."""
        believed, lowest, highest = self._sides
        if not len(believed.values) or not highest.above[0] > 0:
            return None
        low = _first_reaching(lowest, share, self._anywhere, 0)
        high = _first_reaching(highest, share, 0, self._anywhere)
        return min(max(_first_reaching(believed, share, 0, 0), low), high), low, high

    @cached_property
    def _digests(self) -> dict[float, RankDigest]:
        by_precision: dict[float, list[RankDigest]] = {}
        for reading in self._mirrored:
            by_precision.setdefault(reading.precision, []).append(reading.digest)
        return {precision: added(digests) for precision, digests in by_precision.items()}

    @cached_property
    def _sides(self) -> _Sides:
        parts = [_of_digest(digest, precision) for precision, digest in self._digests.items()]
        if self._ordinary:
            parts.append(_of_ordinary(self._ordinary))
        return parts[0] if len(parts) == 1 else _Sides(*map(_added, zip(*parts, strict=True)))

    @cached_property
    def _wide_tail(self) -> bool:
        """An active site errs by at most `tail` of the most that it may have above a threshold."""
        allowed = _WIDE * max(reading.tail for reading in self._mirrored)
        tails = (digest.above for digest in self._digests.values())
        return any(np.count_nonzero(most - least > 2 * allowed * most) for _, least, most in tails)


def _first_reaching(stairs: _Stairs, share: float, more_below: float, more_above: float) -> float:
    """The quantile of a histogram, with further elements below all of its values, or above them."""
    below, above = stairs.below.data, stairs.above.data  # a view gives single numbers faster than an array
    rest = 1 - share
    allowance = _ROUNDING * share if rest else 0  # none for the maximum, which is exact at any count

    def reached(place: int) -> bool:
        under = below[place] + more_below
        over = above[place] + more_above
        return bool(under > 0 and rest * under + allowance * (under + over) >= share * over)

    # Bounds need not rise steadily, but any place where `reached` turns true gives a true bound.
    place = bisect_left(range(len(below)), True, key=reached)
    if place == 0:
        return -math.inf
    if place == len(below):
        return math.inf if more_above else float(stairs.values[-1])
    return float(stairs.values[place - 1])


def _of_digest(digest: RankDigest, precision: float) -> _Sides:
    middles, lower_edges, upper_edges = buckets_of(precision).values(digest.keys)
    believed, least, most = np.concatenate([digest.above, np.zeros((3, 1))], axis=1)
    below = believed[0] - believed
    # Each count below has two bounds: its own slack, and what the count above leaves of the total.
    most_below = np.minimum(below + digest.slack, most[0] - least)
    least_below = np.maximum(below - digest.slack, least[0] - most)
    most_below[0] = 0
    return _Sides(
        _Stairs(middles, below, believed),
        _Stairs(lower_edges, most_below, least),
        _Stairs(upper_edges, least_below, most),
    )


def _of_ordinary(readings: Sequence[Reading]) -> _Sides:
    """The same bounds as `Combined` takes: one radius at every threshold, but for those beyond all values."""
    edges = [edge for reading in readings for edge in reading.extent]
    values = np.concatenate([edges, *(reading.values for reading in readings)])
    weights = [np.ones(len(part.values)) if part.weights is None else part.weights for part in readings]
    order = values.argsort(kind="stable")
    values = values[order]
    below = np.concatenate([[0], np.concatenate([np.zeros(len(edges)), *weights])[order].cumsum()])
    above = below[-1] - below
    radius = total_error([reading.error for reading in readings]).radius
    unseen = sum(reading.unseen for reading in readings)
    lowest = _Stairs(values, below + radius + unseen, above - radius)
    highest = _Stairs(values, below - radius, above + radius + unseen)
    if len(values):
        for side in (lowest, highest):
            side.below[0] = 0
            side.above[-1] = 0
    return _Sides(_Stairs(values, below, above), lowest, highest)


def _added(parts: Sequence[_Stairs]) -> _Stairs:
    values = np.unique(np.concatenate([part.values for part in parts]))
    below = np.zeros(len(values) + 1)
    above = np.zeros(len(values) + 1)
    for part in parts:
        places = np.concatenate([[0], part.values.searchsorted(values, "right")])
        below += part.below[places]
        above += part.above[places]
    return _Stairs(values, below, above)

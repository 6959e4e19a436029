"""Answers from the independent copies of a protocol, of which there is usually one (paper, section 1.2).

If most copies are right, then so is the median of their values, of their lower bounds and of their upper bounds.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from ..protocols.reading import Reading
from .combined import Bounds, Combined

Row = tuple[Any, float, float, float]  # item, value, low, high


class HeavyHitters(NamedTuple):
    """The items that may reach a share, largest first. If `incomplete`, an unlisted one may reach it too."""

    rows: list[Row]
    incomplete: bool


def by_copy(streams: Sequence[Sequence[Reading]]) -> list[Sequence[Reading]]:
    """Turn the readings of each stream into the readings of each copy. There is at least one copy.

    Definitions of a metric may differ in their number of copies. A stream without copies then joins
    each copy of the others. Surplus copies are left out, since a copy used twice would not be independent.
    """
    copies = min((len(readings) for readings in streams if len(readings) > 1), default=1)
    return [[readings[copy % len(readings)] for readings in streams] for copy in range(copies)]


def median(copies: Iterable[Bounds | None]) -> Bounds | None:
    """The median of each of value, low and high, over the copies that have an answer."""
    known = [bounds for bounds in copies if bounds is not None]
    return _median(known) if known else None


def most_elements(readings: Sequence[Reading]) -> float:
    """The upper bound on one stream's count, from the reading of each of its copies."""
    highs = sorted(max(reading.count + reading.count_error.radius, 0) for reading in readings)
    return highs[len(highs) // 2]


def top(copies: Sequence[Combined], count: int) -> list[Row]:
    """The items with the largest estimates, largest first, with bounds that hold together."""
    return _rows(copies, [item for copy in copies for item in copy.largest(count)])[:count]


def heavy_hitters(copies: Sequence[Combined], share: float) -> HeavyHitters:
    """Every known item whose upper bound reaches this share of the lower bound on n."""
    threshold = sorted(copy.threshold(share) for copy in copies)[len(copies) // 2]
    candidates = [item for copy in copies for item in copy.reaching(threshold)]
    rows = [(item, value, low, high) for item, value, low, high in _rows(copies, candidates) if high >= threshold]
    hiding = sum(copy.may_hide(threshold) for copy in copies)
    return HeavyHitters(rows, 2 * hiding >= len(copies))


def _median(copies: Sequence[Bounds]) -> Bounds:
    if len(copies) == 1:
        return copies[0]
    value, low, high = (sorted(column)[len(column) // 2] for column in zip(*copies, strict=True))
    return value, low, high


def _rows(copies: Sequence[Combined], items: Iterable[Any]) -> list[Row]:
    rows = [(item, *_median([copy.selected(item) for copy in copies])) for item in dict.fromkeys(items)]
    return sorted(rows, key=lambda row: -row[1])

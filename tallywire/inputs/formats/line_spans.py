"""Where the lines of a block are, found without a Python call for each. The fast paths share this."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

LINE_FEED = ord("\n")
RETURN = ord("\r")

Places = NDArray[np.intp]


class LineSpans(NamedTuple):
    """The lines that are not empty: the number of each, and where it starts and ends, without carriage returns."""

    numbers: Places
    starts: Places
    ends: Places
    total: int


def line_spans(codes: NDArray[np.uint8]) -> LineSpans:
    """`codes` are the bytes of whole lines."""
    ends = np.flatnonzero(codes == LINE_FEED)
    starts = np.concatenate(([0], ends[:-1] + 1))
    total = len(ends)
    # Python's csv module on Windows writes two carriage returns, unless it is told not to.
    for _ in range(2):
        returns = codes.take(ends - 1) == RETURN
        if not returns.any():
            break
        ends = ends - returns
    numbers = np.flatnonzero(ends > starts)
    if len(numbers) == total:
        return LineSpans(numbers, starts, ends, total)
    return LineSpans(numbers, starts.take(numbers), ends.take(numbers), total)


def byte_set(members: bytes) -> NDArray[np.bool_]:
    """A table that says of each byte whether it is a member."""
    table = np.zeros(256, np.bool_)
    table[list(members)] = True
    return table

"""The encoder of a rank: the fewest steps that bring a belief back into a corridor."""

from typing import NamedTuple

from ..batch import Floats, Ints


class Step(NamedTuple):
    """A correction: this many more elements at or above `key`, and so at or above every lower key."""

    key: int
    weight: int


def steps_through(keys: Ints, low: Floats, high: Floats) -> list[Step]:
    """Steps, from the top down, whose running total stays between `low` and `high` in every column but the first.

    Each level is kept for as long as any would fit, and lies in the middle of those that do.
    """
    starts = []  # the column where each level begins
    levels = []
    least = most = 0.0
    column = len(keys)
    for bottom, top in zip(low[:0:-1].tolist(), high[:0:-1].tolist(), strict=True):
        column -= 1
        if bottom <= least and top >= most:
            continue
        if bottom > most or top < least:
            levels.append(int(least + most) // 2)
            starts.append(column)
            least, most = bottom, top
        if bottom > least:
            least = bottom
        if top < most:
            most = top
    levels.append(int(least + most) // 2)
    return [
        Step(keys.item(start), level - before) for start, before, level in zip(starts, levels, levels[1:], strict=False)
    ]

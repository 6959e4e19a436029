"""The encoder of a rank: few steps that bring a belief back into a corridor."""

import math

from ..batch import Floats, Ints
from .rank_belief import Step


def steps_through(keys: Ints, low: Floats, high: Floats, aim: float) -> list[Step]:
    """Steps, from the top down, whose running total stays between `low` and `high` in every column but the first.

    A step is taken only where the corridor demands one. Its size is chosen to stay as long as
    possible within the middle share `aim` of the corridor, so that the next elements do not undo it.
    """
    lows, highs = low.data, high.data  # a view gives single numbers faster than an array
    margin = (1 - aim) / 2
    steps = []
    level = 0.0
    column = len(keys) - 1
    while column > 0:
        if lows[column] <= level <= highs[column]:
            column -= 1
            continue
        key = int(keys[column])
        least, most = -math.inf, math.inf
        while column > 0:
            bottom, top = lows[column], highs[column]
            inset = (top - bottom) * margin // 1
            bottom += inset
            top -= inset
            if bottom > most or top < least:
                break
            if bottom > least:
                least = bottom
            if top < most:
                most = top
            column -= 1
        target = (least + most) // 2
        steps.append(Step(key, int(target) - int(level)))
        level = target
    return steps

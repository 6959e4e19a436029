"""From a sketch to a number of different items, with bounds; and how many registers a setting needs.

The estimator is the "improved raw estimator" of Ertl, New cardinality estimation algorithms for
HyperLogLog sketches (2017), which has no switch between two regimes, and so no bump in its bias.
The items whose height is above a floor f are a sample at the rate 2^-f, and are counted in the same way.
"""

import math
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from ... import limits
from .sketch import Sketch

_SPREAD = 1.04  # the relative standard error, times the square root of the number of registers
_MARGIN = 1.07  # on the standard error, since the logarithm of the estimate is only nearly normal
_FLOOR_COST = 1.08  # on the standard error, from a floor that hides as many registers as it may
_PAIR_COLLIDES = 2.0**-limits.HLL_ADDRESS_BITS / 3  # two heights are equal with probability 1/3
_HALVINGS = 0.5 ** np.arange(limits.HLL_HEIGHT + 1)


def register_bits(eps: float, delta: float) -> int:
    """The binary logarithm of the fewest registers whose bounds are within eps."""
    registers = (_deviations(delta) * _SPREAD * _MARGIN * _FLOOR_COST / math.log1p(eps)) ** 2
    return max(math.ceil(math.log2(registers)), limits.HLL_FEWEST_BITS)


def fits(eps: float, delta: float, panes: int) -> bool:
    """Whether a stream with this setting is within the limits."""
    bits = register_bits(eps, delta)
    return bits <= limits.HLL_MOST_BITS and panes << bits <= limits.HLL_WINDOW_REGISTERS


def estimate(sketch: Sketch, delta: float) -> tuple[float, float, float]:
    """The value, and bounds that hold with probability 1 − delta."""
    return _of_registers(sketch, delta) if sketch.dense else _of_cells(len(sketch.cells), delta)


def _of_cells(cells: int, delta: float) -> tuple[int, int, int]:
    """Each cell is an item. The further items, which share a cell, are few and nearly Poisson."""
    expected = cells * (cells + 1) / 2 * _PAIR_COLLIDES
    if expected <= delta:
        return cells, cells, cells
    log = math.log(1 / delta)
    most = 1.1 * expected + math.sqrt(2.2 * expected * log) + log / 3  # Bernstein, with a tenth for triples
    return cells + round(expected), cells, cells + math.ceil(most)


def _of_registers(sketch: Sketch, delta: float) -> tuple[float, float, float]:
    size = len(sketch.data)
    by_height = np.bincount(sketch.registers(size), minlength=limits.HLL_HEIGHT + 1)
    occupied = size - int(by_height[0])  # each of these surely has an item of its own
    above = by_height[sketch.floor + 1 :]
    scale = 2**sketch.floor
    # Where few items count, the error is Poisson rather than normal, and its tail is longer by about this much.
    skew = math.log(2 / delta) * (scale if sketch.floor else 1 / 3)
    if not above.any():
        return occupied, occupied, occupied + (skew if sketch.floor else 0)
    hidden = 1 - int(above.sum()) / size
    load = size / (2 * math.log(2)) / (size * _sigma(hidden) + float(above @ _HALVINGS[1 : len(above) + 1]))
    value = max(load * size * scale, occupied)
    # The information is that for a Poisson number of items, whose own variance is no part of our error.
    variance = max(1 / (size * _information(load)) - 1 / value, 0.5 / size)
    factor = math.exp(min(_deviations(delta) * _MARGIN * math.sqrt(variance), 3))
    low = max(math.ceil(value / factor - skew), occupied)
    high = math.floor(value * factor + skew)
    return round(value), min(low, round(value)), max(high, round(value))


def _sigma(share: float) -> float:
    """Ertl's series, which stands in for the heights that empty registers would have if heights could be negative."""
    total = share
    weight = 1
    while (share := share * share) > 1e-18:
        total += share * weight
        weight *= 2
    return total


def _information(load: float) -> float:
    """One register's Fisher information on the logarithm of the load, which is the items for each register."""
    rates = load * _HALVINGS
    at_most = np.exp(-rates)
    chances = np.diff(at_most, prepend=0)
    slopes = np.diff(rates * at_most, prepend=0)
    return float((slopes[chances > 0] ** 2 / chances[chances > 0]).sum())


@lru_cache(maxsize=64)
def _deviations(delta: float) -> float:
    return -NormalDist().inv_cdf(delta / 2)

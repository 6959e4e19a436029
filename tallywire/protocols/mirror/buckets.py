"""Values rounded to a relative precision, and named by whole numbers in the same order.

Zero has the key 0, and a negative value has minus the key of its size. Only a site finds keys
and only the coordinator turns them back, so the two need not agree on the last bit of a logarithm.
"""

import math
import sys
from functools import cache

import numpy as np

from ..batch import Floats, Ints

_LOG_SPAN = 745  # the logarithm of every positive float is within this of 0
_LOG_ERROR = 1e-11  # far more than the logarithm of any float is off by


class Buckets:
    """The bucket around the value r reaches from r/(1 + precision) to r/(1 − precision). One is around 1."""

    def __init__(self, precision: float) -> None:
        precision *= 1 - 1e-6  # room for _LOG_ERROR
        self._below = math.log1p(precision)
        self._width = self._below - math.log1p(-precision)
        self._one = math.ceil(_LOG_SPAN / self._width) + 2
        self._scale = 1 / self._width
        self._offset = self._one + self._below / self._width
        self._shifts = np.array([[0], [-self._below - _LOG_ERROR], [self._width - self._below + _LOG_ERROR]])

    def keys_of_few(self, values: list[float]) -> list[int]:
        log, scale, offset = math.log, self._scale, self._offset
        try:
            return [int(log(value) * scale + offset) for value in values]
        except ValueError:
            return [int(math.copysign(log(abs(value)) * scale + offset, value)) if value else 0 for value in values]

    def keys_of_positive(self, values: Floats) -> Ints:
        places = np.log(values)
        places *= self._scale
        places += self._offset
        return places.astype(np.int64)

    def keys_of(self, values: Floats) -> Ints:
        sizes = np.maximum(np.abs(values), math.ulp(0))
        return self.keys_of_positive(sizes) * np.sign(values).astype(np.int64)

    def values(self, keys: Ints) -> tuple[Floats, Floats, Floats]:
        """For keys in rising order: the middle of each bucket, its lower edge and its upper edge."""
        signs = np.sign(keys)
        logs = (np.abs(keys) - self._one) * self._width + self._shifts
        with np.errstate(all="ignore"):
            middle, inner, outer = np.minimum(np.exp(logs), sys.float_info.max) * signs
        if len(keys) and keys[0] < 0:
            return middle, np.minimum(inner, outer), np.maximum(inner, outer)
        return middle, inner, outer


@cache
def buckets_of(precision: float) -> Buckets:
    return Buckets(precision)


def top_key(precision: float) -> int:
    """No key is larger. Both ends must agree on it, so it takes no logarithm: a bucket is at least 2·precision wide."""
    return int(1.01 * _LOG_SPAN / precision) + 8

"""Rounds: the geometric thresholds at which a lower bound on n buys a larger step."""

import math
from typing import NamedTuple

from ...limits import TOTAL


class Ladder(NamedTuple):
    """Rung j is at `base` · 2^(j/`rungs`)."""

    base: float
    rungs: int = 1

    def at(self, rung: int) -> int:
        """The count at which this rung is reached."""
        return math.ceil(self.base * 2 ** (rung / self.rungs))

    def rung(self, n: int) -> int:
        """The highest rung at or below n, or −1."""
        if n < self.base:
            return -1
        rung = int(math.log2(min(n, TOTAL) / self.base) * self.rungs)
        while self.at(rung) > n:
            rung -= 1
        while self.at(rung + 1) <= min(n, TOTAL):
            rung += 1
        return rung


def cheapest_rungs(rate: float, per_round: float) -> int:
    """Rungs per doubling, when a step that always fitted n would cost `rate` words as n grows by a factor e."""
    return min(range(1, 9), key=lambda rungs: rungs * (rate * (2 ** (1 / rungs) - 1) + per_round))


def floor2(x: float) -> int:
    """The largest power of two that is at most x, and at least 1."""
    return 1 << max(0, int(x).bit_length() - 1)

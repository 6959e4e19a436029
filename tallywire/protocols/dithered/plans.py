"""The plans of a `dithered` rank: how a site samples and summarises at each lower bound on n."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..base import Setting
from ..batch import Floats
from ..shared.ladder import Ladder, cheapest_rungs, floor2

WIDEST_FAN = 128

_FANS = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 56, 64, 80, 96, WIDEST_FAN])
_KEPT = 8  # a run keeps up to this many values for each unit of fan, which adds an eighth to a summary's variance


class Plan(NamedTuple):
    """How a site treats the arrivals of one node."""

    stride: int = 1  # arrivals in a run
    fan: int = 1  # runs in a node
    inner: int = 1  # the node keeps one of this many arrivals

    @property
    def size(self) -> int:
        """The arrivals in a node."""
        return self.stride * self.fan

    @property
    def closed(self) -> int:
        """The squared sizes of the error terms that a complete node leaves for good."""
        picks = self.size * self.inner if self.fan > 1 and self.inner > 1 else 0
        return self.stride**2 + picks

    @property
    def cost(self) -> float:
        """Words for each arrival: a sample of each run, and as much again if there is a summary."""
        return min(self.fan, 2) / self.stride


FORWARD = Plan()


class Budget(NamedTuple):
    """At a lower bound n̄, closed terms may add `closed`·n̄ for each element, and a site's open ones `open`·n̄²."""

    closed: float
    open: float
    ladder: Ladder


class _Split(NamedTuple):
    """One way to share the allowance, and its words as n grows by a factor e."""

    rate: float
    closed: float
    open: float


def _strides(closed: float, open_: float) -> Floats:
    """The largest stride for each fan, as a share of n̄."""
    most: Floats = np.minimum(closed * _FANS / np.where(_FANS > 1, 1 + 1 / _KEPT, 1), np.sqrt(open_ / _FANS))
    return most


def _cheapest_split(setting: Setting, ratio: float) -> _Split:
    """Split Hoeffding's allowance, Σ s² ≤ 2(eps·n)²/L, when n̄ grows by this ratio from round to round."""
    allowance = 2 * setting.eps**2 / setting.log
    past = (ratio + 1) / (4 * ratio)  # the integral of n̄ over all elements so far is at most this times n²
    splits = []
    for part in (np.arange(1, 50) / 50).tolist():
        closed = allowance * part / past
        open_ = allowance * (1 - part) / setting.sites
        rates = np.minimum(_FANS, 2) / _strides(closed, open_)
        splits.append(_Split(float(rates.min()), closed, open_))
    return min(splits)


@lru_cache
def budget(setting: Setting) -> Budget:
    """The cheapest split of the allowance, and the rounds that go with it."""
    rungs = cheapest_rungs(_cheapest_split(setting, 1).rate, 3 * setting.sites)
    split = _cheapest_split(setting, 2 ** (1 / rungs))
    sampling_stride = float(_strides(split.closed, split.open)[0])
    base = min(split.rate * 1.5, 2 / sampling_stride)  # where a plan first beats forwarding
    return Budget(split.closed, split.open, Ladder(base * 1.001, rungs))


@lru_cache(maxsize=4096)
def plan(setting: Setting, rung: int) -> Plan:
    """The cheapest plan within the budget."""
    if rung < 0:
        return FORWARD
    closed, open_, ladder = budget(setting)
    plans = [FORWARD]
    for fan, most in zip(_FANS.tolist(), (_strides(closed, open_) * ladder.at(rung)).tolist(), strict=True):
        if most >= 2:
            inner = int(most) if fan == 1 else max(1, int(most) // (_KEPT * fan))
            plans.append(Plan(int(most) // inner * inner, fan, inner))
    return min(plans, key=lambda plan: (plan.cost, plan))


def sampling_plan(setting: Setting, bound: int, earned: int) -> Plan:
    """Plain sampling, for a small site in a crowded stream.

    A closed run is paid for by its elements, whichever site has them, so it may follow the whole `bound` on n.
    Only the open run is paid for by the site, which is held to the bound that it has `earned`.
    """
    closed, open_, ladder = budget(setting)
    rung = ladder.rung(bound)
    if rung < 0:
        return FORWARD
    # A power of two changes seldom, and each change is a message.
    stride = min(max(1, int(closed * ladder.at(rung))), floor2(math.sqrt(open_) * earned))
    return Plan(stride, 1, stride)

"""A site and its replica joined by a perfect link, beside the exact elements, and checks of every answer."""

import math
from bisect import bisect_left
from collections import Counter
from fractions import Fraction
from itertools import accumulate

import numpy as np

from tallywire.core.estimates import combine
from tallywire.core.storage import pack, unpack
from tallywire.protocols import Batch
from tallywire.protocols.mirror import COUNT, FREQUENCY, RANK
from tallywire.protocols.replicated import ReplicatedSetting
from tallywire.protocols.state import restore, state_of

SETTING = ReplicatedSetting(eps=0.01, delta=0.01, panes=5, tail=0.1, precision=0.01)
PROTOCOLS = {"count": COUNT, "frequency": FREQUENCY, "rank": RANK}
SHARES = (0, 0.001, 0.07, 0.25, 0.5, 0.9, 0.99, 0.999, 1)


def batch_of(kind, values, weights=None):
    if kind == "rank":
        return Batch(np.array(values, float), None if weights is None else np.array(weights, np.int64))
    tally = Counter()
    for value, weight in zip(values, weights or [1] * len(values), strict=True):
        tally[None if kind == "count" else value] += weight
    return Batch(list(tally), np.array(list(tally.values()), np.int64))


def reloaded(part, make):
    fresh = make(part.setting)
    restore(fresh, unpack(pack(state_of(part))))
    return fresh


class Stream:
    """One label at one site. `panes` has the exact weight of each element, by pane."""

    def __init__(self, kind, setting=SETTING):
        self.kind = kind
        self.setting = setting
        self.protocol = PROTOCOLS[kind]
        self.site = self.protocol.site(setting)
        self.replica = self.protocol.replica(setting)
        self.panes = {}
        self.pane = 0
        self.told = False
        self.messages = []
        self.elements = 0
        self.sum = 0.0

    def add(self, values, weights=None, pane=None):
        self.pane = self.pane if pane is None else pane
        batch = batch_of(self.kind, values, weights)
        self.site.add(batch, self.pane)
        truth = self.panes.setdefault(self.pane, Counter())
        for element, weight in batch:
            truth[element] += weight

    def report(self):
        message = self.site.report(self.pane) if self.told else self.site.resync(self.pane)
        self.told = True
        return self.deliver(message)

    def observe(self, values, weights=None, pane=None):
        self.add(values, weights, pane)
        return self.report()

    def hand_over(self):
        self.deliver(self.site.hand_over(self.pane))
        self.told = False

    def deliver(self, message):
        if message:
            self.replica, totals = self.replica.updated(message, self.pane)
            self.messages.append(message)
            self.elements += totals.elements
            self.sum += totals.sum
        return message

    def truth(self, first):
        return truth_of([self], first)


def answers(streams, first, replicas=None):
    replicas = replicas or [stream.replica for stream in streams]
    return combine([replicas[0].reading(replicas, first)], 0, streams[0].setting.eps)


def truth_of(streams, first):
    truth = Counter()
    for stream in streams:
        for pane, elements in stream.panes.items():
            if pane >= first:
                truth.update(elements)
    return truth


class Exact:
    """Ranks and quantiles of a weighted multiset, in whole numbers and fractions."""

    def __init__(self, truth):
        self.truth = truth
        self.values = sorted(truth)
        self.upto = [0, *accumulate(truth[value] for value in self.values)]
        self.count = self.upto[-1]

    def rank(self, value):
        return self.upto[bisect_left(self.values, value)]

    def quantile(self, share):
        needed = max(math.ceil(Fraction(str(share)) * self.count), 1)
        return self.values[bisect_left(self.upto, needed) - 1]

    def sum(self):
        """In units of the smallest float, so that nothing is rounded."""
        ratios = zip(map(float.as_integer_ratio, self.truth), self.truth.values(), strict=True)
        return Fraction(sum(top * weight << 1075 - bottom.bit_length() for (top, bottom), weight in ratios), 2**1074)


def assert_within(bounds, truth):
    value, low, high = bounds
    assert low <= truth <= high, (bounds, truth)
    assert low <= value <= high, bounds


def assert_true_bounds(kind, found, truth):
    assert_within(found.count(), truth.total())
    if kind == "frequency":
        for item in [*truth, *found.items, "never seen"]:
            assert_within(found.frequency(item), truth[item])
    if kind == "rank":
        exact = Exact(truth)
        for value in [-math.inf, 0.0, math.inf, *exact.values[:: len(truth) // 12 + 1], *exact.values[-12:]]:
            for near in (value, value * 1.03):
                assert_within(found.rank(near), exact.rank(near))
        for share in SHARES if truth else ():
            assert_within(found.quantile(share), exact.quantile(share))
        assert_within(found.sum(), exact.sum())


def assert_within_tolerance(kind, found, truth, setting):
    """The promise for a whole window, while its sites are active."""
    allowed = setting.eps * truth.total()
    assert not found.wide(counting=True)
    assert not found.wide(counting=False)
    assert abs(found.count()[0] - truth.total()) <= allowed
    if kind == "frequency":
        for item in [*truth, *found.items]:
            assert abs(found.frequency(item)[0] - truth[item]) <= allowed
    if kind == "rank" and truth:
        exact = Exact(truth)
        for share in SHARES:
            value = found.quantile(share)[0]
            rounding = abs(value) * setting.precision / (1 - setting.precision) + 1e-320
            slip = min(setting.eps, (1 - share) * (setting.tail + setting.eps) / (1 - setting.tail)) + 1e-9 * (
                1 - share
            )
            assert exact.quantile(max(share - slip, 0)) <= value + rounding
            assert exact.quantile(min(share + slip, 1)) >= value - rounding


def elements(kind, rng, size):
    if kind == "frequency":
        return [f"/pages/{item}" for item in rng.zipf(1.2, size)]
    return rng.lognormal(-4, 1, size).tolist()


def busy(kind, *, panes=6, batches=60, size=20, seed=0, setting=SETTING):
    rng = np.random.default_rng(seed)
    stream = Stream(kind, setting)
    for pane in range(panes):
        for _ in range(batches):
            stream.observe(elements(kind, rng, size), pane=pane)
    return stream

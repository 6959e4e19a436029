"""Where elements arrive.

A pattern is asked for consecutive spans of the stream. It answers with the site of each arrival or, for a count,
with only each site's share of the span, in time that does not grow with the span's length.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import count

import numpy as np

from ..protocols.batch import Floats, Ints

_BURST_FLOOR = 100  # arrivals in an average burst at the start
_BURST_SHARE = 0.01  # and later its share of all so far, so that bursts matter at every scale


class Arrivals(ABC):
    """A pattern. Spans are asked for in order, each through one of the two methods."""

    @abstractmethod
    def sites(self, start: int, stop: int) -> Ints:
        """The site of each arrival."""

    @abstractmethod
    def shares(self, start: int, stop: int) -> Ints:
        """The number of arrivals at each site."""


class _Independent(Arrivals):
    """Each arrival picks its site by itself, in proportion to the weights."""

    def __init__(self, weights: Floats, rng: np.random.Generator) -> None:
        self._chances = weights / weights.sum()
        self._rng, self._order = rng.spawn(2)  # apart, so that both questions describe the same stream

    def sites(self, start: int, stop: int) -> Ints:
        return self._order.permutation(np.arange(len(self._chances)).repeat(self.shares(start, stop)))

    def shares(self, start: int, stop: int) -> Ints:
        return self._rng.multinomial(stop - start, self._chances)


class _RoundRobin(Arrivals):
    """Each site in turn."""

    def __init__(self, k: int) -> None:
        self._k = k

    def sites(self, start: int, stop: int) -> Ints:
        return np.arange(start, stop) % self._k

    def shares(self, start: int, stop: int) -> Ints:
        return self._arrived(stop) - self._arrived(start)

    def _arrived(self, total: int) -> Ints:
        rounds, rest = divmod(total, self._k)
        return rounds + (np.arange(self._k) < rest)


class _Runs(Arrivals):
    """An endless series of `(site, arrivals in a row)`."""

    def __init__(self, k: int, runs: Iterator[tuple[int, int]]) -> None:
        self._k = k
        self._runs = runs
        self._site = 0
        self._left = 0  # of the present run

    def sites(self, start: int, stop: int) -> Ints:
        sites, lengths = zip(*self._take(stop - start), strict=True)
        return np.repeat(sites, lengths)

    def shares(self, start: int, stop: int) -> Ints:
        shares = np.zeros(self._k, np.int64)
        for site, length in self._take(stop - start):
            shares[site] += length
        return shares

    def _take(self, size: int) -> Iterator[tuple[int, int]]:
        while size:
            if not self._left:
                self._site, self._left = next(self._runs)
            length = min(size, self._left)
            size -= length
            self._left -= length
            yield self._site, length


def _one_site(k: int, site: int) -> Arrivals:
    return _Runs(k, ((site, 2**power) for power in count()))


def _bursts(k: int, rng: np.random.Generator) -> Iterator[tuple[int, int]]:
    total = 0
    while True:
        length = 1 + int(rng.exponential(_BURST_FLOOR + _BURST_SHARE * total))
        total += length
        yield int(rng.integers(k)), length


def _hard_one_way(k: int, eps: float, rng: np.random.Generator) -> Arrivals:
    """The distribution μ of section 2.2.1: a fair coin picks one random site for everything, or round-robin."""
    return _one_site(k, int(rng.integers(k))) if rng.random() < 0.5 else _RoundRobin(k)


def _subrounds(k: int, eps: float, rng: np.random.Generator) -> Iterator[tuple[int, int]]:
    """Section 2.2.2: round i has 1/(2·eps·√k) subrounds, each giving 2^i elements to k/2 ± √k random sites."""
    root = math.sqrt(k)
    for power in count():
        for _ in range(max(1, round(1 / (2 * eps * root)))):
            chosen = round(k / 2 + (root if rng.random() < 0.5 else -root))
            for site in rng.permutation(k)[: max(1, chosen)].tolist():
                yield site, 2**power


ARRIVALS: dict[str, Callable[[int, float, np.random.Generator], Arrivals]] = {
    "uniform": lambda k, eps, rng: _Independent(np.ones(k), rng),
    "round-robin": lambda k, eps, rng: _RoundRobin(k),
    "one-site": lambda k, eps, rng: _one_site(k, 0),
    "skewed": lambda k, eps, rng: _Independent(1 / np.arange(1.0, k + 1), rng),
    "bursty": lambda k, eps, rng: _Runs(k, _bursts(k, rng)),
    "hard-one-way": _hard_one_way,
    "hard-two-way": lambda k, eps, rng: _Runs(k, _subrounds(k, eps, rng)),
}

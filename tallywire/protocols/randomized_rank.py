"""`randomized` rank: section 4 of the paper.

Algorithm C cuts a chunk into 2^h blocks of b elements under a binary tree. Each node, once
full, sends a summary of variance b²/h, which replaces its children's. Elements of the open
block are sampled with probability 1/b. A chunk that a new round cuts off keeps what it has.

Algorithm A is the mergeable summary of Agarwal et al.: a block is sampled down to at most
`width` values, and a parent merges its children and keeps every other value from a random
offset if they exceed that. The summary that is sent is thinned in the same way.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .base import CoordinatorProtocol, Effects, Message, Setting, SiteProtocol
from .batch import Batch, Floats, Ints
from .coins import Coin
from .doubling import DOUBLED, DOUBLED_SHAPES, ROUND_SHAPES, CoordinatorRounds, SiteRounds
from .forwarding import forward
from .points import RANK_SHAPES, Extent, Points
from .reading import Error, Reading
from .shapes import Shape, check_step, positives, reals

BLOCK, SAMPLES, NODE = 3, 4, 16  # (BLOCK, b) starts a round; a summary of level ℓ has kind NODE + ℓ

_MAX_HEIGHT = 10  # bounds a site's memory at a tiny eps, at the price of more chunks


class Tree(NamedTuple):
    height: int
    width: int
    gain: float  # b, as a share of n̄


class Level(NamedTuple):
    size: int  # values that algorithm A holds for a node
    every: int  # one of this many is sent
    weight: int  # of a value that is sent


@lru_cache
def tree(setting: Setting) -> Tree:
    """Solve (8/3)·k·b² + n·b/(h·2^h) = (eps·n)²·delta/2 for b/n.

    Those are the unfinished chunks of all rounds and the roots of the finished ones. A quantile
    tests two ranks, so each has half of delta.
    """
    k, allowed = setting.sites, setting.eps**2 * setting.delta / 2
    square = 8 / 3 * k
    height = min(max(1, int(math.log2(1 / (k * math.sqrt(allowed / square))))), _MAX_HEIGHT)
    linear = 1 / (height * 2**height)
    return Tree(height, (height + 2) * 2**height, 2 * allowed / (linear + math.sqrt(linear**2 + 4 * square * allowed)))


@lru_cache(maxsize=1024)
def levels(setting: Setting, block: int) -> tuple[Level, ...]:
    height, width, _ = tree(setting)
    size = block // -(-block // width)
    found = []
    for level in range(height + 1):
        inner = 2 * (2**level / width) ** 2 + 2**level / (2 * width)  # algorithm A's variance, over b²
        fine = (block << level) // size
        every = max(1, int(2 * block * math.sqrt(1 / height - inner) / fine))
        found.append(Level(size, every, every * fine))
        size *= 2 if 2 * size <= width else 1
    return tuple(found)


def block_size(setting: Setting, nbar: int) -> int:
    """b, a multiple of the leaf's sampling stride, or 0 while forwarding is cheaper."""
    height, width, gain = tree(setting)
    block = int(gain * nbar)
    if block <= 1 + (height + 1) * math.sqrt(height) / 2:
        return 0
    stride = -(-block // width)
    block -= block % stride
    return block if -(-block // width) == stride else (stride - 1) * width


class RankSite(SiteProtocol):
    shapes = ROUND_SHAPES

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._tree = tree(setting)
        self.rounds = SiteRounds()
        self.extent = Extent()
        self.coin = Coin(rng)
        self.nbar = 0
        self.block = 0
        self.blocks = 0  # full blocks in this chunk; bit ℓ is set if a left child of level ℓ is waiting
        self.filled = 0  # elements in the open block
        self.spots: Ints = np.empty(0, np.int64)
        self.held: Floats = np.empty((0, 0))  # the waiting child of each level, then the open block

    def on_element(self, element: float, weight: int) -> Sequence[Message]:
        return self.on_batch(Batch.of(element, weight))

    def on_batch(self, batch: Batch) -> Sequence[Message]:
        out = self.rounds.add(batch.total)
        if self.nbar != self.rounds.nbar:
            self._start_round(out)
        out += self.extent.cover(batch, forwarded=not self.block)
        if not self.block:
            return out + forward(batch)
        done = 0
        while done < batch.total:
            done += self._fill(batch, done, out)
        return out

    def on_message(self, message: Message) -> Sequence[Message]:
        self.rounds.hear(message[1])
        return ()

    def _start_round(self, out: list[Message]) -> None:
        self.nbar = self.rounds.nbar
        self.block = block_size(self.setting, self.nbar)
        if self.block:
            self.blocks = self.filled = 0
            self.held = np.zeros((self._tree.height + 1, self._tree.width))
            self.coin.reset(1 / self.block)
            out.append((BLOCK, self.block))

    def _fill(self, batch: Batch, start: int, out: list[Message]) -> int:
        plan = levels(self.setting, self.block)
        if not self.filled:
            stride = self.block // plan[0].size
            self.spots = np.arange(0, self.block, stride)
            if stride > 1:
                self.spots += self.rng.integers(stride, size=len(self.spots))
        taken = min(batch.total - start, self.block - self.filled)
        first, last = self.spots.searchsorted((self.filled, self.filled + taken)).tolist()
        self.held[-1, first:last] = batch.at(self.spots[first:last] + (start - self.filled))
        self.filled = (self.filled + taken) % self.block
        if not self.filled:  # samples would be dropped at once, when the block's summary arrives
            self._close(plan, out)
        elif heads := self.coin.heads(taken):
            out.append((SAMPLES, *batch.at(np.array(heads) + start).tolist()))
        return taken

    def _close(self, plan: Sequence[Level], out: list[Message]) -> None:
        node = np.sort(self.held[-1, : plan[0].size])
        for level, (size, every, _) in enumerate(plan):
            if level:
                node = np.sort(np.concatenate([self.held[level - 1, : len(node)], node]))
                if len(node) > size:
                    node = node[int(self.rng.random() * 2) :: 2]
            out.append((NODE + level, *node[int(self.rng.random() * every) :: every].tolist()))
            if level < self._tree.height and not self.blocks >> level & 1:
                self.held[level, :size] = node
                break
        self.blocks = (self.blocks + 1) % 2**self._tree.height


class RankCoordinator(CoordinatorProtocol):
    shapes = {
        **RANK_SHAPES,
        **DOUBLED_SHAPES,
        BLOCK: Shape((positives,)),
        SAMPLES: Shape((reals,), repeats=True),
        **{NODE + level: Shape((reals,), repeats=True, optional=True) for level in range(_MAX_HEIGHT + 1)},
    }

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._height = tree(setting).height
        self.rounds = CoordinatorRounds()
        self.points = Points()
        self.blocks: dict[int, int] = {}
        self.chunks: dict[int, list[tuple[int, tuple[float, ...], int]]] = {}  # (level, values, weight); samples at −1
        self.variance = 0.0  # of the chunks that are over

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        most, block = self.rounds.check(site, messages), self.blocks.get(site, 0)
        for message in messages:
            if message[0] == BLOCK:
                check_step(message[1], most)
                block = message[1]
            elif (message[0] == SAMPLES or message[0] >= NODE) and (not block or message[0] > NODE + self._height):
                raise ValueError("impossible round: a summary outside the tree")

    def on_message(self, site: int, message: Message) -> Effects:
        kind = message[0]
        if kind == DOUBLED:
            return self.rounds.add(site, message[1])
        if kind == BLOCK:
            self._cut_off(site)
            self.blocks[site], self.chunks[site] = message[1], []
        elif kind == SAMPLES:
            self.chunks[site].append((-1, message[1:], self.blocks[site]))
        elif kind >= NODE:
            self._add_node(site, kind - NODE, message[1:])
        else:
            self.points.take(message)
        return ()

    def on_forget(self, site: int) -> None:
        self._cut_off(site)
        self.rounds.counts.pop(site, None)

    def reading(self) -> Reading:
        groups = [(values, weight) for chunk in self.chunks.values() for _, values, weight in chunk]
        values, weights = self.points.joined(groups)
        variance = self.variance + sum(map(self._variance, self.chunks))
        error = Error(math.sqrt(2 * variance / self.setting.delta))
        count = self.points.total + sum(len(group) * weight for group, weight in groups)
        return Reading(count, error, values=values, weights=weights, error=error, extent=self.points.extent)

    def _add_node(self, site: int, level: int, values: tuple[float, ...]) -> None:
        block, chunk = self.blocks[site], self.chunks[site]
        while chunk and chunk[-1][0] < level:  # its children, or a block's samples
            chunk.pop()
        weight = levels(self.setting, block)[level].weight
        if level < self._height:
            chunk.append((level, values, weight))
        else:
            self.points.add(values, weight)
            self.variance += block**2 / self._height

    def _variance(self, site: int) -> float:
        nodes = sum(level >= 0 for level, _, _ in self.chunks[site])
        return self.blocks[site] ** 2 * (1 + nodes / self._height)

    def _cut_off(self, site: int) -> None:
        if site in self.chunks:
            self.variance += self._variance(site)
            for _, values, weight in self.chunks.pop(site):
                self.points.add(values, weight)
            del self.blocks[site]

"""`randomized` rank: section 4 of the paper.

Algorithm C cuts a chunk into 2^h blocks of b elements under a binary tree. Each node, once
full, sends a summary of variance b²/h, which replaces its children's. Elements of the open
block are sampled with probability 1/b. A chunk that a new round cuts off keeps what it has,
and so does that of a site that leaves.

Algorithm A is the mergeable summary of Agarwal et al.: a block is sampled down to at most
`width` values, and a parent merges its children and keeps every other value from a random
offset if they exceed that. The summary that is sent is thinned in the same way.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..base import CoordinatorProtocol, Effects, Message, Setting, SiteProtocol
from ..batch import Batch, Floats, Ints
from ..reading import Reading
from ..rounds import Coin, chebyshev
from ..shapes import MessageShape, check_step, positives, reals
from ..summaries import RANK_SHAPES, Extent, FoldedPoints, Group, forward
from .count import DOUBLED, DOUBLED_SHAPES, ROUND_SHAPES, CoordinatorRounds, SiteRounds

BLOCK = 3  # (BLOCK, b) starts a round
SAMPLES = 4  # (SAMPLES, value, ...) of the open block
NODE = 16  # (NODE + ℓ, value, ...): a summary of level ℓ

_MAX_HEIGHT = 10  # bounds a site's memory at a tiny eps, at the price of more chunks
_SAMPLE_LEVEL = -1  # samples lie below the blocks, whose summaries replace them


class Tree(NamedTuple):
    """The shape of every chunk."""

    height: int  # h
    width: int  # the most values that algorithm A holds for a node
    gain: float  # b, as a share of n̄


class Level(NamedTuple):
    """The sizes by which the nodes of one level are summarised."""

    size: int  # values that algorithm A holds for a node
    every: int  # one of this many is sent
    weight: int  # of a value that is sent


@lru_cache
def tree(setting: Setting) -> Tree:
    """Solve (8/3)·k·b² + n·b/(h·2^h) = (eps·n)²·delta/2 for b/n.

    Those are the unfinished chunks of all rounds and the roots of the finished ones. A quantile
    tests two ranks, so each has half of delta.
    """
    allowed = setting.eps**2 * setting.delta / 2
    square = 8 / 3 * setting.sites
    height = min(max(1, int(math.log2(1 / (setting.sites * math.sqrt(allowed / square))))), _MAX_HEIGHT)
    linear = 1 / (height * 2**height)
    return Tree(height, (height + 2) * 2**height, 2 * allowed / (linear + math.sqrt(linear**2 + 4 * square * allowed)))


@lru_cache(maxsize=1024)
def levels(setting: Setting, block: int) -> tuple[Level, ...]:
    """The coarsest summaries, from the blocks up to the root, whose variance is at most b²/h."""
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
    """The site of a `randomized` rank. It samples its open block, and sends the summary of each node that fills."""

    shapes = ROUND_SHAPES
    stored = ("rounds", "extent", "coin", "nbar", "block", "blocks", "filled", "spots", "held")
    nbar: int  # of this chunk's round
    block: int  # b, or 0 while forwarding
    blocks: int  # full blocks in this chunk; bit ℓ is set if a left child of level ℓ is waiting
    filled: int  # elements in the open block
    spots: Ints  # the positions in the block that algorithm A keeps
    held: Floats  # a row for the waiting child of each level, then one for the open block

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._tree = tree(setting)
        self.rounds = SiteRounds()
        self.extent = Extent()
        self.coin = Coin(rng)
        self.nbar = 0
        self.block = 0
        self.blocks = 0
        self.filled = 0
        self.spots = np.empty(0, np.int64)
        self.held = np.empty((0, 0))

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
            self.blocks = 0
            self.filled = 0
            self.held = np.zeros((self._tree.height + 1, self._tree.width))
            self.coin.reset(1 / self.block)
            out.append((BLOCK, self.block))

    def _fill(self, batch: Batch, start: int, out: list[Message]) -> int:
        """Take arrivals from position `start` up to the end of the block, and return how many."""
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
        """Send the summary of the full block, and of each ancestor that it completes."""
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


class Node(NamedTuple):
    """A summary, or some samples, that its parent's summary has not yet replaced."""

    level: int
    values: tuple[float, ...]
    weight: int


class RankCoordinator(CoordinatorProtocol):
    """The coordinator of a `randomized` rank.

    It keeps finished chunks as points, and the topmost full nodes of each site's open chunk.
    """

    shapes = {
        **RANK_SHAPES,
        **DOUBLED_SHAPES,
        BLOCK: MessageShape((positives,)),
        SAMPLES: MessageShape((reals,), repeats=True),
        **{NODE + level: MessageShape((reals,), repeats=True, optional=True) for level in range(_MAX_HEIGHT + 1)},
    }
    stored = ("rounds", "points", "blocks", "chunks", "variance")
    blocks: dict[int, int]  # each site's b
    chunks: dict[int, list[Node]]
    variance: float  # of the chunks that are over

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._height = tree(setting).height
        self.rounds = CoordinatorRounds(setting)
        self.points = FoldedPoints(setting.eps)
        self.blocks = {}
        self.chunks = {}
        self.variance = 0.0

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        most = self.rounds.check(site, messages)
        block = self.blocks.get(site, 0)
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
            self.blocks[site] = message[1]
            self.chunks[site] = []
        elif kind == SAMPLES:
            self.chunks[site].append(Node(_SAMPLE_LEVEL, tuple(message[1:]), self.blocks[site]))
        elif kind >= NODE:
            self._add_node(site, kind - NODE, tuple(message[1:]))
        else:
            self.points.take(message)
        self._fold()
        return ()

    def on_forget(self, site: int) -> None:
        self._cut_off(site)
        self.rounds.forget(site)
        self._fold()

    def reading(self) -> Reading:
        groups = [Group(node.values, node.weight) for chunk in self.chunks.values() for node in chunk]
        values, weights = self.points.joined(groups)
        count = self.points.total + sum(group.total for group in groups)
        variance = self.variance + sum(map(self._variance, self.chunks))
        count_error = chebyshev(2 * variance, self.setting)  # doubled, because a quantile tests two ranks
        error = count_error.widened(self.points.error)
        return Reading(count, count_error, values=values, weights=weights, error=error, extent=self.points.extent)

    def _add_node(self, site: int, level: int, values: tuple[float, ...]) -> None:
        block = self.blocks[site]
        chunk = self.chunks[site]
        while chunk and chunk[-1].level < level:  # its children, or a block's samples
            chunk.pop()
        weight = levels(self.setting, block)[level].weight
        if level < self._height:
            chunk.append(Node(level, values, weight))
        else:
            self.points.add(values, weight)
            self.variance += block**2 / self._height

    def _variance(self, site: int) -> float:
        """Of a site's open chunk: b² for the samples, and b²/h for each summary."""
        summaries = sum(node.level != _SAMPLE_LEVEL for node in self.chunks[site])
        return self.blocks[site] ** 2 * (1 + summaries / self._height)

    def _cut_off(self, site: int) -> None:
        if site in self.chunks:
            self.variance += self._variance(site)
            for node in self.chunks.pop(site):
                self.points.add(node.values, node.weight)
            del self.blocks[site]

    def _fold(self) -> None:
        if self.rounds.turnover.churning:
            self.points.fold()

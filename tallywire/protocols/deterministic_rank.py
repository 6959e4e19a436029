"""`deterministic` rank: section 4's tree with deterministic summaries.

A chunk is a tree of `height` levels in which a node has `fan` children, and a block, the
lowest node, has `fan`·stride elements. A full node sends the middle of each `stride` of its
elements in sorted order, which replaces what its children sent. The open block is unseen.

The stride is a share of the site's own count, so each site keeps its error below eps·n_i and
nothing is broadcast. Fan and height are the cheapest that do so, which is within the
paper's O(k/eps · log N · log²(1/eps)).
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .base import CoordinatorProtocol, Effects, Message, Setting, SiteProtocol
from .batch import Batch, Floats, Ints
from .forwarding import forward, total_mass
from .points import RANK_SHAPES, Extent, Points
from .reading import Error, Reading
from .shapes import Shape, check_step, positives, reals
from .summary import Summary

STRIDE, NODE = 2, 16  # (STRIDE, s) starts a chunk; a summary of level ℓ has kind NODE + ℓ

_MAX_HEIGHT = 12
_GAP = 4  # a node is summarised as it fills, to within a stride divided by this
_RAW = 8192  # elements that wait to be merged into the open nodes' summaries


class Tree(NamedTuple):
    fan: int
    height: int
    gain: float  # the stride, as a share of the site's count


@lru_cache
def tree(eps: float) -> Tree:
    """The widths of the open block, the live nodes and the roots of past chunks must fit in 2·eps·n_i."""
    wide = 1 + 1 / _GAP
    trees = [
        Tree(fan, height, (2 * eps - wide / fan**height) / (fan + wide * (height - 1) * (fan - 1)))
        for fan in range(2, 33)
        for height in range(1, _MAX_HEIGHT + 1)
        if fan**height <= 2**20
    ]
    return max(trees, key=lambda tree: tree.gain / tree.height)


class RankSite(SiteProtocol):
    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._tree = tree(setting.eps)
        self.extent = Extent()
        self.count = 0
        self.stride = 0  # 0 while forwarding
        self.filled = 0  # elements in the open chunk
        self.values: Floats = np.empty(0)  # a buffer of raw entries, of which `used` are in use
        self.weights: Ints = np.empty(0, np.int64)
        self.used = 0
        self.starts = [0] * self._tree.height  # where each level's open node begins in the buffer
        self.summaries: list[Any] = [None] * self._tree.height  # of what it had before the buffer

    def on_element(self, element: float, weight: int) -> Sequence[Message]:
        return self.on_batch(Batch.of(element, weight))

    def on_batch(self, batch: Batch) -> Sequence[Message]:
        fan, height, gain = self._tree
        first = int((height + 1) / gain) + 1  # from this count on, the tree is cheaper than forwarding
        out = self.extent.cover(batch, forwarded=self.count + batch.total <= first)
        done = 0
        while done < batch.total:
            left = batch.total - done
            if self.count < first:
                taken = min(left, first - self.count)
                out += forward(batch.part(done, done + taken))
            else:
                if not self.filled:
                    self._start_chunk(out)
                block = fan * self.stride
                taken = self._buffer(batch.part(done, done + min(left, block - self.filled % block)))
                self._close(out)
            done += taken
            self.count += taken
        return out

    def _start_chunk(self, out: list[Message]) -> None:
        if not self.stride:
            self.values, self.weights = np.zeros(_RAW), np.zeros(_RAW, np.int64)
        if self.stride != (stride := int(self._tree.gain * self.count)):
            self.stride = stride
            out.append((STRIDE, stride))

    def _buffer(self, batch: Batch) -> int:
        if self.used == _RAW:
            self._flush()
        if len(batch) > _RAW - self.used:
            batch = batch.entries(0, _RAW - self.used)
        end = self.used + len(batch)
        self.values[self.used : end] = batch.values
        self.weights[self.used : end] = 1 if batch.weights is None else batch.weights
        self.used = end
        self.filled += batch.total
        return batch.total

    def _flush(self) -> None:
        for level in range(self._tree.height):
            if self.starts[level] < self.used:
                summary = self._summary(level)
                gap = summary.total // (_GAP * self._tree.fan ** (level + 1))
                self.summaries[level] = tuple(summary.prune(gap))
            self.starts[level] = 0
        self.used = 0

    def _summary(self, level: int) -> Summary:
        raw = slice(self.starts[level], self.used)
        fresh = Summary.exact(self.values[raw], self.weights[raw])
        return fresh if self.summaries[level] is None else Summary(*self.summaries[level]).merge(fresh)

    def _close(self, out: list[Message]) -> None:
        """Send only the highest node that has just filled: it would replace the others at once."""
        fan, height, _ = self._tree
        full = 0
        while full < height and self.filled % (self.stride * fan ** (full + 1)) == 0:
            full += 1
        if full:
            out.append((NODE + full - 1, *self._summary(full - 1).select(self.stride).tolist()))
            self.starts[:full], self.summaries[:full] = [self.used] * full, [None] * full
        if full == height:
            self.filled = 0


class RankCoordinator(CoordinatorProtocol):
    shapes = {
        **RANK_SHAPES,
        STRIDE: Shape((positives,)),
        **{NODE + level: Shape((reals,), repeats=True) for level in range(_MAX_HEIGHT)},
    }

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._tree = tree(setting.eps)
        self.points = Points()
        self.strides: dict[int, int] = {}
        self.chunks: dict[int, list[tuple[float, ...]]] = {}  # the live summaries, whose length tells their level
        self.width = 0  # of the ranks' uncertainty in the summaries that are final
        self.unseen = 0

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        fan, height, _ = self._tree
        stride, inside = self.strides.get(site, 0), bool(self.chunks.get(site))
        most = self.points.total + total_mass(messages)
        for message in messages:
            level = message[0] - NODE
            if message[0] == STRIDE:
                check_step(message[1], most)
                if inside:
                    raise ValueError("impossible round: a new stride inside a chunk")
                stride = message[1]
            elif level >= 0:
                if not stride or level >= height or len(message) - 1 != fan ** (level + 1):
                    raise ValueError("this summary does not fit the tree")
                inside = level < height - 1
                most += stride * (len(message) - 1)

    def on_message(self, site: int, message: Message) -> Effects:
        fan, height, _ = self._tree
        if message[0] == STRIDE:
            self.unseen += fan * message[1] - (fan * self.strides[site] if site in self.strides else 1)
            self.strides[site], self.chunks[site] = message[1], []
        elif message[0] >= NODE:
            chunk, values = self.chunks[site], message[1:]
            while chunk and len(chunk[-1]) < len(values):
                chunk.pop()
            chunk.append(values)
            if message[0] == NODE + height - 1:
                self._finish(site)
        else:
            self.points.take(message)
        return ()

    def on_forget(self, site: int) -> None:
        if site in self.strides:
            self._finish(site)
            del self.strides[site], self.chunks[site]

    def reading(self) -> Reading:
        groups = [(values, self.strides[site]) for site, chunk in self.chunks.items() for values in chunk]
        values, weights = self.points.joined(groups)
        seen = self.points.total + sum(len(group) * stride for group, stride in groups)
        return Reading(
            seen + self.unseen / 2 if self.unseen else seen,
            Error.certain(self.unseen / 2),
            values=values,
            weights=weights,
            error=Error.certain((self.width + sum(stride + stride // _GAP for _, stride in groups)) / 2),
            unseen=self.unseen,
            extent=self.points.extent,
        )

    def _finish(self, site: int) -> None:
        stride = self.strides[site]
        for values in self.chunks[site]:
            self.points.add(values, stride)
            self.width += stride + stride // _GAP
        self.chunks[site] = []

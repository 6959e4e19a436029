"""`deterministic`: the paper's baselines, whose answers are always within eps·n.

Site i keeps its own error below eps·n_i, so nothing is broadcast, no coin is tossed and any number of sites may join.
The price is traffic in proportion to the number of sites k, where the random methods need only √k.

At eps = 0.01, a site that has reported n_i = 1,000,000 sends its count again once it is past 1,020,000. It sends an
item each time that item has gained 19,363 arrivals, and for a rank one value stands for 768 elements.
"""

import heapq
import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from ..limits import FOLDED_ITEMS, FRAME_TARGET, ITEM_BYTES
from .base import CoordinatorProtocol, Effects, Message, Protocol, Setting, SiteProtocol
from .batch import Batch, Floats, Ints
from .reading import Error, Reading
from .rounds import Turnover
from .shapes import MessageShape, check_rising, check_step, items, positives, reals
from .summaries import (
    ITEM_SHAPES,
    RANK_SHAPES,
    Extent,
    FoldedItems,
    FoldedPoints,
    Group,
    Summary,
    add_items,
    forward,
    total_mass,
)

# Count: the paper's trivial protocol (section 1).
#
# A report c covers the counts from c to c·(1 + 2·eps), and the estimate is the middle of that range.


COUNT = 2  # (COUNT, n_i)
FINAL = 3  # (FINAL, n_i): the site is leaving, so this is all
COUNT_SHAPES = {COUNT: MessageShape((positives,)), FINAL: MessageShape((positives,))}


def slack(eps: float, count: int) -> int:
    """How many further arrivals a report of `count` covers."""
    return int(2 * eps * count)


class CountSite(SiteProtocol):
    """The site of a `deterministic` count. It reports its count when the last report no longer covers it."""

    stored = ("count", "covered")
    count: int
    covered: int  # the largest count that the last report covers

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.count = 0
        self.covered = 0

    def on_element(self, element: None, weight: int) -> Sequence[Message]:
        count = self.count = self.count + weight
        if count <= self.covered:
            return ()
        self.covered = count + slack(self.setting.eps, count)
        return ((COUNT, count),)

    def hand_over(self) -> Sequence[Message]:
        return ((FINAL, self.count),) if slack(self.setting.eps, self.count) else ()


class CountCoordinator(CoordinatorProtocol):
    """The coordinator of a `deterministic` count. It adds up the sites' ranges."""

    shapes = COUNT_SHAPES
    stored = ("counts", "total", "slack")
    counts: dict[int, int]  # the last report of each site that may send another
    total: int  # of all sites' last reports
    slack: int  # of those reports

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.counts = {}
        self.total = 0
        self.slack = 0

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        self.check_order(site, messages)

    def check_order(self, site: int, messages: Sequence[Message]) -> None:
        """Raise `ValueError` if the site's count would fall."""
        check_rising(messages, COUNT_SHAPES, self.counts.get(site, 0), "a count")

    def on_message(self, site: int, message: Message) -> Effects:
        kind, count = message
        before = self.counts.pop(site, 0)
        self.total += count - before
        self.slack -= slack(self.setting.eps, before)
        if kind == COUNT:
            self.counts[site] = count
            self.slack += slack(self.setting.eps, count)
        return ()

    def on_forget(self, site: int) -> None:
        self.counts.pop(site, None)

    def reading(self) -> Reading:
        if not self.slack:
            return Reading(self.total)
        return Reading(self.total + self.slack / 2, Error.certain(self.slack / 2))


# Frequency, after Yi and Zhang (arXiv 0812.0209): the baseline of the paper's section 3.
#
# A site reports an item each time it has gained a step, and holds the remainders in O(1/eps)
# Misra–Gries counters. The step is a share of the site's own last reported count, where Yi and
# Zhang use n̄/k. That costs the same on even arrivals and less on skewed ones, and needs no
# broadcast. The error has one sign, so the estimate is centred, which doubles the step.


REMAINDERS = 4  # (REMAINDERS, item, how often, ...): the larger remainders of a site that is leaving

_LEFT_BEHIND = 8  # remainders up to a step divided by this are not handed over: they are many, and worth little
_REMAINDERS_AT_ONCE = FRAME_TARGET // ITEM_BYTES  # a message cannot be split, so even long items must fit in a frame


def capacity(eps: float) -> int:
    """The number of Misra–Gries counters at a site."""
    return math.ceil(16 / eps)


def step_after(eps: float, count: int) -> int:
    """The step after a report of `count`: what is left of 2·eps once eviction is paid for."""
    return 1 + int((2 * eps - (1 + 2 * eps) / capacity(eps)) * count)


def held_back(eps: float, count: int) -> int:
    """The most arrivals of one item that a site may have kept to itself, after a report of `count`."""
    evicted = (count + slack(eps, count)) // capacity(eps)
    return step_after(eps, count) - 1 + evicted


def left_behind(eps: float, reported: int, count: int) -> int:
    """The same once a site that had `reported` has handed over, with this final count."""
    return step_after(eps, reported) // _LEFT_BEHIND + count // capacity(eps)


class FrequencySite(SiteProtocol):
    """The site of a `deterministic` frequency. It reports an item for each whole step that it gains."""

    stored = ("counter", "step", "held")
    step: int
    held: dict[Any, int]  # each item's arrivals that are not yet reported

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._capacity = capacity(setting.eps)
        self.counter = CountSite(setting, rng)
        self.step = 1
        self.held = {}

    def on_element(self, element: Any, weight: int) -> Sequence[Message]:
        return self._add([(element, weight)], weight)

    def on_batch(self, batch: Batch) -> Sequence[Message]:
        return self._add(batch, batch.total)

    def hand_over(self) -> Sequence[Message]:
        """The count comes last, since it says that the remainders have been sent."""
        small = self.step // _LEFT_BEHIND
        words = [word for item, weight in self.held.items() if weight > small for word in (item, weight)]
        size = 2 * _REMAINDERS_AT_ONCE
        remainders = [(REMAINDERS, *words[start : start + size]) for start in range(0, len(words), size)]
        return [*remainders, *self.counter.hand_over()]

    def _add(self, pairs: Iterable[tuple[Any, int]], total: int) -> list[Message]:
        out = list(self.counter.on_element(None, total))
        if out:
            self.step = step_after(self.setting.eps, self.counter.count)
        held = self.held
        step = self.step
        reports = []
        for item, weight in pairs:
            weight += held.get(item, 0)
            if weight >= step:
                reports.append((item, weight // step))
                weight %= step
            held[item] = weight
        if len(held) > self._capacity * 5 // 4:
            *kept, (_, cut) = heapq.nlargest(self._capacity + 1, held.items(), key=itemgetter(1))
            self.held = {item: weight - cut for item, weight in kept}
        return out + forward(reports) if reports else out


class FrequencyCoordinator(CoordinatorProtocol):
    """The coordinator of a `deterministic` frequency.

    It adds each item that it is sent at its site's step, which follows from that site's count.
    """

    shapes = {**ITEM_SHAPES, **COUNT_SHAPES, REMAINDERS: MessageShape((items, positives), repeats=True)}
    stored = ("counter", "items", "unseen", "turnover")
    unseen: int  # the most arrivals of one item that all sites may have kept to themselves

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.counter = CountCoordinator(setting, rng)
        self.items = FoldedItems(math.ceil(FOLDED_ITEMS / setting.eps))
        self.unseen = 0
        self.turnover = Turnover(setting)

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        self.counter.check_order(site, messages)

    def on_message(self, site: int, message: Message) -> Effects:
        kind = message[0]
        eps = self.setting.eps
        reported = self.counter.counts.get(site, 0)
        if kind in COUNT_SHAPES:
            held = held_back(eps, message[1]) if kind == COUNT else left_behind(eps, reported, message[1])
            self.unseen += held - held_back(eps, reported)
            return self.counter.on_message(site, message)
        add_items(self.items.estimates, message, 1 if kind == REMAINDERS else step_after(eps, reported))
        self._fold()
        return ()

    def on_forget(self, site: int) -> None:
        self.counter.on_forget(site)
        self.turnover.leave(site)
        self._fold()

    def reading(self) -> Reading:
        count = self.counter.reading()
        return Reading(count.count, count.count_error, self.items.estimates, unseen=self.unseen + self.items.error)

    def _fold(self) -> None:
        if self.turnover.churning:
            self.items.fold()


# Rank: the tree of the paper's section 4, with deterministic summaries.
#
# A chunk is a tree of `height` levels in which a node has `fan` children, and a block, the
# lowest node, has `fan`·stride elements. A full node sends the middle of each `stride` of its
# elements in sorted order, which replaces what its children sent. The open block is unseen.
#
# The stride is a share of the site's own count. Fan and height are the cheapest that keep the
# error below eps·n_i, which is within the paper's O(k/eps · log N · log²(1/eps)).


STRIDE = 2  # (STRIDE, s) starts a chunk
REST = 3  # (REST, value, weight, ...): the open block of a site that is leaving, to within half a stride
NODE = 16  # (NODE + ℓ, value, ...): a summary of level ℓ

_MAX_HEIGHT = 12
_GAP = 4  # a node is summarised as it fills, to within a stride divided by this
_RAW = 8192  # elements that wait to be merged into the open nodes' summaries


class Tree(NamedTuple):
    """The shape of every chunk."""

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


def _width(stride: int) -> int:
    """The range of the error that one summary leaves in a rank."""
    return stride + stride // _GAP


class RankSite(SiteProtocol):
    """The site of a `deterministic` rank.

    It summarises the open node of each level as it fills, and sends the summary of each that is full.
    """

    stored = ("extent", "count", "stride", "filled", "values", "weights", "used", "starts", "summaries")
    count: int
    stride: int  # 0 while forwarding
    filled: int  # elements in the open chunk
    values: Floats  # a buffer of raw entries
    weights: Ints
    used: int  # entries of the buffer
    starts: list[int]  # where each level's open node begins in the buffer
    summaries: list[Summary | None]  # of what that node had before the buffer

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._tree = tree(setting.eps)
        self._forwarded = int((self._tree.height + 1) / self._tree.gain) + 1  # after these, the tree is cheaper
        self.extent = Extent()
        self.count = 0
        self.stride = 0
        self.filled = 0
        self.values = np.empty(0)
        self.weights = np.empty(0, np.int64)
        self.used = 0
        self.starts = [0] * self._tree.height
        self.summaries = [None] * self._tree.height

    def on_element(self, element: float, weight: int) -> Sequence[Message]:
        return self.on_batch(Batch.of(element, weight))

    def on_batch(self, batch: Batch) -> Sequence[Message]:
        out = self.extent.cover(batch, forwarded=self.count + batch.total <= self._forwarded)
        done = 0
        while done < batch.total:
            left = batch.total - done
            if self.count < self._forwarded:
                taken = min(left, self._forwarded - self.count)
                out += forward(batch.part(done, done + taken))
            else:
                if not self.filled:
                    self._start_chunk(out)
                block = self._tree.fan * self.stride
                taken = self._buffer(batch.part(done, done + min(left, block - self.filled % block)))
                self._close(out)
            done += taken
            self.count += taken
        return out

    def hand_over(self) -> Sequence[Message]:
        """The open block, so that nothing stays unseen."""
        if not self.stride:
            return ()
        if not self.filled % (self._tree.fan * self.stride):
            return [(REST,)]
        summary = self._summary(0).prune(self.stride - 1)
        pairs = zip(summary.values.tolist(), summary.weights().tolist(), strict=True)
        return [(REST, *(word for value, weight in pairs if weight for word in (value, weight)))]

    def _start_chunk(self, out: list[Message]) -> None:
        if not self.stride:
            self.values = np.zeros(_RAW)
            self.weights = np.zeros(_RAW, np.int64)
        stride = int(self._tree.gain * self.count)
        if stride != self.stride:
            self.stride = stride
            out.append((STRIDE, stride))

    def _buffer(self, batch: Batch) -> int:
        """Take as much of a batch as the buffer holds, and return how many elements that is."""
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
                self.summaries[level] = summary.prune(summary.total // (_GAP * self._tree.fan ** (level + 1)))
            self.starts[level] = 0
        self.used = 0

    def _summary(self, level: int) -> Summary:
        raw = slice(self.starts[level], self.used)
        fresh = Summary.exact(self.values[raw], self.weights[raw])
        earlier = self.summaries[level]
        return fresh if earlier is None else earlier.merge(fresh)

    def _close(self, out: list[Message]) -> None:
        """Send only the highest node that has just filled: it would replace the others at once."""
        fan, height, _ = self._tree
        full = 0
        while full < height and self.filled % (self.stride * fan ** (full + 1)) == 0:
            full += 1
        if full:
            out.append((NODE + full - 1, *self._summary(full - 1).select(self.stride).tolist()))
            self.starts[:full] = [self.used] * full
            self.summaries[:full] = [None] * full
        if full == height:
            self.filled = 0


class RankCoordinator(CoordinatorProtocol):
    """The coordinator of a `deterministic` rank.

    It keeps finished chunks as points, and the topmost full nodes of each site's open chunk.
    """

    shapes = {
        **RANK_SHAPES,
        STRIDE: MessageShape((positives,)),
        REST: MessageShape((reals, positives), repeats=True, optional=True),
        **{NODE + level: MessageShape((reals,), repeats=True) for level in range(_MAX_HEIGHT)},
    }
    stored = ("points", "strides", "chunks", "width", "unseen", "turnover")
    strides: dict[int, int]  # of the sites that no longer forward
    chunks: dict[int, list[tuple[float, ...]]]  # the live summaries, whose length tells their level
    width: int  # of the ranks' uncertainty in the summaries that are final
    unseen: int  # the most elements that all open blocks may hold

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._tree = tree(setting.eps)
        self.points = FoldedPoints(setting.eps)
        self.strides = {}
        self.chunks = {}
        self.width = 0
        self.unseen = 0
        self.turnover = Turnover(setting)

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        fan, height, _ = self._tree
        stride = self.strides.get(site, 0)
        inside_chunk = bool(self.chunks.get(site))
        most = self.points.total + total_mass(messages)
        for message in messages:
            level = message[0] - NODE
            if message[0] == STRIDE:
                check_step(message[1], most)
                if inside_chunk:
                    raise ValueError("impossible round: a new stride inside a chunk")
                stride = message[1]
            elif message[0] == REST:
                if sum(message[2::2]) >= fan * stride:
                    raise ValueError("these values do not fit in an open block")
                stride = 0
                inside_chunk = False
            elif level >= 0:
                if not stride or level >= height or len(message) - 1 != fan ** (level + 1):
                    raise ValueError("this summary does not fit the tree")
                inside_chunk = level < height - 1
                most += stride * (len(message) - 1)

    def on_message(self, site: int, message: Message) -> Effects:
        kind = message[0]
        if kind == STRIDE:
            self.unseen -= self._open_block(site)
            self.strides[site] = message[1]
            self.chunks[site] = []
            self.unseen += self._open_block(site)
        elif kind == REST:
            self.points.take(message)
            self.width += self.strides[site]
            self.unseen -= self._open_block(site)
            self._retire(site)
        elif kind >= NODE:
            self._add_node(site, kind - NODE, tuple(message[1:]))
        else:
            self.points.take(message)
        self._fold()
        return ()

    def on_forget(self, site: int) -> None:
        if site in self.strides:
            self._retire(site)
        self.turnover.leave(site)
        self._fold()

    def reading(self) -> Reading:
        groups = [Group(values, self.strides[site]) for site, chunk in self.chunks.items() for values in chunk]
        values, weights = self.points.joined(groups)
        seen = self.points.total + sum(group.total for group in groups)
        width = self.width + sum(_width(group.weight) for group in groups)
        return Reading(
            seen + self.unseen / 2 if self.unseen else seen,
            Error.certain(self.unseen / 2),
            values=values,
            weights=weights,
            error=Error.certain(width / 2 + self.points.error),
            unseen=self.unseen,
            extent=self.points.extent,
        )

    def _open_block(self, site: int) -> int:
        """The most elements that a site's open block may hold."""
        return self._tree.fan * self.strides[site] - 1 if site in self.strides else 0

    def _add_node(self, site: int, level: int, values: tuple[float, ...]) -> None:
        chunk = self.chunks[site]
        while chunk and len(chunk[-1]) < len(values):  # its descendants
            chunk.pop()
        chunk.append(values)
        if level == self._tree.height - 1:
            self._finish_chunk(site)

    def _finish_chunk(self, site: int) -> None:
        stride = self.strides[site]
        for values in self.chunks[site]:
            self.points.add(values, stride)
            self.width += _width(stride)
        self.chunks[site] = []

    def _retire(self, site: int) -> None:
        self._finish_chunk(site)
        del self.strides[site]
        del self.chunks[site]

    def _fold(self) -> None:
        if self.turnover.churning:
            self.points.fold()


PROTOCOLS = {
    "count": Protocol("deterministic", CountSite, CountCoordinator),
    "frequency": Protocol("deterministic", FrequencySite, FrequencyCoordinator),
    "rank": Protocol("deterministic", RankSite, RankCoordinator),
}

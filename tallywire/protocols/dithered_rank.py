"""`dithered` rank: the paper's tree, made wide and shallow. The proof is in docs/guarantees.md.

From each run of `stride` arrivals a site sends one, chosen uniformly. When `fan` runs, a
node, are complete, it sends evenly spaced values of the node in sorted order from a random
offset, and these replace the node's samples. With a fan of 1 the samples simply stay.

So that memory does not grow with n, a node keeps only one of each `inner` arrivals, chosen
uniformly. A site changes its plan only between nodes, so no node is ever cut off.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..limits import TOTAL
from .base import Broadcast, CoordinatorProtocol, Effects, Message, Setting, SiteProtocol
from .batch import Batch, Floats, Ints
from .dithered_count import BOUND, BOUND_SHAPES, reach
from .forwarding import ONCE, forward, total_mass
from .ladder import Ladder, cheapest_rungs
from .points import RANK_SHAPES, Extent, Points
from .reading import Error, Reading, ville
from .shapes import Shape, check_step, positives, reals

RUNS, NODES = 2, 3  # (RUNS, stride) and (NODES, stride, fan, inner) announce a plan
SAMPLES, SUMMARIES = 4, 5

_FANS = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 56, 64, 80, 96, 128])
_KEPT = 8  # a run keeps up to this many values for each unit of fan, which adds an eighth to a summary's variance


class Plan(NamedTuple):
    stride: int = 1
    fan: int = 1
    inner: int = 1

    @property
    def closed(self) -> int:
        """The squared sizes of the error terms that a complete node leaves for good."""
        return self.stride**2 + (self.fan * self.stride * self.inner if self.fan > 1 and self.inner > 1 else 0)


FORWARD = Plan()


class Budget(NamedTuple):
    """At a lower bound n̄, closed terms may add `closed`·n̄ for each element, and a site's open ones `open`·n̄²."""

    closed: float
    open: float
    ladder: Ladder


def _strides(closed: float, open_: float) -> Floats:
    """The largest stride for each fan, as a share of n̄."""
    most: Floats = np.minimum(closed * _FANS / np.where(_FANS > 1, 1 + 1 / _KEPT, 1), np.sqrt(open_ / _FANS))
    return most


def _rate(strides: Floats) -> Floats:
    return np.where(_FANS > 1, 2, 1) / strides


@lru_cache
def budget(setting: Setting) -> Budget:
    """Split Hoeffding's allowance, Σ s² ≤ 2(eps·n)²/L, in the cheapest way."""
    allowance, k = 2 * setting.eps**2 / setting.log, setting.sites

    def split(ratio: float) -> tuple[float, float, float]:
        past = (ratio + 1) / (4 * ratio)  # the integral of n̄ over all elements so far is at most this times n²
        shares = [(allowance * part / past, allowance * (1 - part) / k) for part in np.arange(1, 50) / 50]
        return min((float(_rate(_strides(*share)).min()), float(share[0]), float(share[1])) for share in shares)

    rungs = cheapest_rungs(split(1)[0], 3 * k)
    rate, closed, open_ = split(2 ** (1 / rungs))
    base = min(rate * 1.5, 2 / float(_strides(closed, open_)[0]))  # where a plan first beats forwarding
    return Budget(closed, open_, Ladder(base * 1.001, rungs))


@lru_cache(maxsize=4096)
def plan(setting: Setting, rung: int) -> Plan:
    """The cheapest plan within the budget."""
    if rung < 0:
        return FORWARD
    closed, open_, ladder = budget(setting)
    plans = [(1.0, FORWARD)]
    for fan, most in zip(_FANS.tolist(), (_strides(closed, open_) * ladder.at(rung)).tolist(), strict=True):
        if most >= 2:
            inner = int(most) if fan == 1 else max(1, int(most) // (_KEPT * fan))
            stride = int(most) // inner * inner
            plans.append((min(fan, 2) / stride, Plan(stride, fan, inner)))
    return min(plans)[1]


class RankSite(SiteProtocol):
    shapes = BOUND_SHAPES

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._ladder = budget(setting).ladder
        self.extent = Extent()
        self.count = 0
        self.bound = 0
        self.due = self._ladder.at(0)  # the next rung
        self.stride, self.fan, self.inner = FORWARD
        self.filled = 0  # arrivals in the open node
        self.quiet = 0  # the next this many arrivals are neither kept nor the node's last
        self.spots: Ints = np.empty(0, np.int64)  # the positions in the node that are kept
        self.kept: Floats = np.empty(0)
        self.sent: list[int] = []  # which kept values are still to be sent as their run's sample, last first

    def on_element(self, element: float, weight: int) -> Sequence[Message]:
        if weight <= self.quiet and self.extent.low <= element <= self.extent.high:
            self.quiet -= weight
            self.filled += weight
            self.count += weight
            return ()
        if self.stride == weight == 1 and self._known(self.count) < self.due:
            self.count += 1
            self.extent.note(element)
            return ((ONCE, element),)
        return self.on_batch(Batch.of(element, weight))

    def on_batch(self, batch: Batch) -> Sequence[Message]:
        known = self._known(self.count + batch.total)
        out = self.extent.cover(batch, forwarded=known < self._ladder.base)
        if batch.weights is not None:  # a heavy value is cheaper to send as it is
            heavy = batch.weights >= 2 * plan(self.setting, self._ladder.rung(known)).stride
            if heavy.any():
                whole = Batch(batch.values[heavy], batch.weights[heavy])
                out += forward(whole)
                self.count += whole.total
                batch = Batch(batch.values[~heavy], batch.weights[~heavy])
        done = 0
        while done < batch.total:
            taken = self._take(batch, done, out)
            done += taken
            self.count += taken
        return out

    def on_message(self, message: Message) -> Sequence[Message]:
        self.bound = max(self.bound, message[1])
        return ()

    def _known(self, count: int) -> int:
        return min(max(self.bound, count), reach(self.setting, count))

    def _take(self, batch: Batch, start: int, out: list[Message]) -> int:
        """Take as many arrivals from position `start` as one step of work allows, and return how many."""
        left = batch.total - start
        if not self.filled:
            self._replan(out)
            size = self.stride * self.fan
            # The count at which `_known` gets to the next rung.
            rise = self.due if self.bound < self.due else -(-self.due // reach(self.setting, 1))
            nodes = min(left // size, max(1, -((self.count - rise) // size)))
            if self.stride == 1:
                out += forward(batch.part(start, start + nodes))
                return nodes
            if nodes:
                self._close(batch.at(self._draw(nodes) + start).reshape(nodes, -1), out)
                return nodes * size
            self._open()
        return self._fill(batch, start, min(left, self.stride * self.fan - self.filled), out)

    def _replan(self, out: list[Message]) -> None:
        known = self._known(self.count)
        if known >= self.due:
            rung = self._ladder.rung(known)
            self.due, new = self._ladder.at(rung + 1), plan(self.setting, rung)
            if new != FORWARD and new != (self.stride, self.fan, self.inner):
                self.stride, self.fan, self.inner = new
                out.append((RUNS, new.stride) if new.fan == 1 else (NODES, *new))

    def _draw(self, nodes: int) -> Ints:
        spots = np.arange(0, nodes * self.fan * self.stride, self.inner)
        return spots + self.rng.integers(self.inner, size=len(spots)) if self.inner > 1 else spots

    def _open(self) -> None:
        self.spots = self._draw(1)
        self.kept = np.zeros(len(self.spots))
        per_run = self.stride // self.inner
        offsets = self.rng.integers(per_run, size=self.fan).tolist() if per_run > 1 else [0] * self.fan
        self.sent = [run * per_run + offsets[run] for run in reversed(range(self.fan))]

    def _fill(self, batch: Batch, start: int, taken: int, out: list[Message]) -> int:
        size, end = self.stride * self.fan, self.filled + taken
        first, last = self.spots.searchsorted((self.filled, end)).tolist()
        if last > first:
            self.kept[first:last] = batch.at(self.spots[first:last] + (start - self.filled))
        if end == size and self.fan > 1:
            self._close(self.kept[None], out)
        else:
            samples = []
            while self.sent and self.sent[-1] < last:
                samples.append(self.kept.item(self.sent.pop()))
            if samples:
                out.append((SAMPLES, *samples))
        self.filled = end % size
        self.quiet = self.filled and (self.spots.item(last) if last < len(self.spots) else size - 1) - end
        return taken

    def _close(self, nodes: Floats, out: list[Message]) -> None:
        if self.fan == 1:
            out.append((SAMPLES, *nodes.ravel().tolist()))
            return
        count, per_run = len(nodes), self.stride // self.inner
        runs = np.sort(nodes).reshape(count, self.fan, per_run)
        out.append((SUMMARIES, *runs[np.arange(count), :, self.rng.integers(per_run, size=count)].ravel().tolist()))


class RankCoordinator(CoordinatorProtocol):
    shapes = {
        **RANK_SHAPES,
        RUNS: Shape((positives,)),
        NODES: Shape((positives, positives, positives)),
        SAMPLES: Shape((reals,), repeats=True),
        SUMMARIES: Shape((reals,), repeats=True),
    }

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._ladder = budget(setting).ladder
        self.points = Points()
        self.plans: dict[int, tuple[int, ...]] = {}
        self.samples: dict[int, list[float]] = {}  # of each site's open node
        self.ahead: dict[int, int] = {}  # what a site's open samples add to the lower bound, or its last one takes off
        self.least = 0  # their sum; with the weight of `points`, a sure lower bound on n
        self.closed = 0  # squared sizes of the terms that are final
        self.forgotten = [0, 0]  # their open runs' strides less one, and squared strides
        self.due = self._ladder.at(0)

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        stride, fan = self.plans.get(site, FORWARD)[:2]
        held = len(self.samples.get(site, ()))
        most = self.points.total + self.due + total_mass(messages)
        for message in messages:
            kind, size = message[0], len(message) - 1
            if kind in (RUNS, NODES):
                stride, fan = (*message[1:], 1)[:2]
                check_step(stride, most)
                if held or fan > _FANS[-1]:
                    raise ValueError("impossible round: a new plan inside a node, or too wide a node")
            elif kind in (SAMPLES, SUMMARIES):
                most += size * stride
                held = held + size if kind == SAMPLES and fan > 1 else 0
                if stride == 1 or held > fan or (kind == SUMMARIES and (fan == 1 or size % fan)):
                    raise ValueError("these values do not fit the site's plan")

    def on_message(self, site: int, message: Message) -> Effects:
        kind, values = message[0], message[1:]
        if kind in (RUNS, NODES):
            self.plans[site] = values if kind == NODES else (values[0], 1, 1)
            self._lead(site, 0)
        elif kind in (SAMPLES, SUMMARIES):
            self._add(site, kind, values)
        else:
            self.points.take(message)
        least = self.points.total + self.least
        if least < self.due or self.due > TOTAL:
            return ()
        self.due = self._ladder.at(self._ladder.rung(least) + 1)
        return (Broadcast((BOUND, min(least, TOTAL))),)

    def on_forget(self, site: int) -> None:
        if site in self.plans:
            stride = self.plans.pop(site)[0]
            samples = self.samples.pop(site, [])
            self.points.add(samples, stride)
            self.least -= len(samples) * stride
            self.ahead.pop(site, None)
            self.closed += (len(samples) + 1) * stride**2
            self.forgotten = [self.forgotten[0] + stride - 1, self.forgotten[1] + stride**2]

    def reading(self) -> Reading:
        groups = [(samples, self.plans[site][0]) for site, samples in self.samples.items()]
        values, weights = self.points.joined(groups)
        strides = [plan[0] for plan in self.plans.values()]
        slack = self.forgotten[0] + sum(strides) - len(strides)
        count = self.points.total + sum(len(samples) * stride for samples, stride in groups)
        if not slack:
            return Reading(count, values=values, weights=weights)
        runs = sum(stride**2 for stride in strides)
        squares = self.closed + runs + sum(len(samples) * stride**2 for samples, stride in groups)
        rest = self.setting.eps, self.setting.log, self.points.total + self.least, count + slack
        return Reading(
            count,
            Error(ville((runs + self.forgotten[1]) / 4, *rest), slack),
            values=values,
            weights=weights,
            error=Error(ville(squares / 4, *rest), math.inf),
            extent=self.points.extent,
        )

    def _add(self, site: int, kind: int, values: Sequence[float]) -> None:
        current = Plan(*self.plans[site])
        stride = current.stride
        if kind == SAMPLES and current.fan > 1:
            samples = self.samples.setdefault(site, [])
            samples += values
            self._lead(site, (len(samples) - 1) * stride + 1)
            return
        self.samples.pop(site, None)
        self.points.add(values, stride)
        self.closed += len(values) // current.fan * current.closed
        self._lead(site, 1 - stride if kind == SAMPLES else 0)  # a sample may come with the first arrival of its run

    def _lead(self, site: int, ahead: int) -> None:
        self.least += ahead - self.ahead.get(site, 0)
        self.ahead[site] = ahead

"""`dithered` rank: the tree of the paper's section 4, made wide and shallow. The proof is in docs/guarantees.md.

From each run of `stride` arrivals a site sends one, chosen uniformly. When `fan` runs, a
node, are complete, it sends evenly spaced values of the node in sorted order from a random
offset, and these replace the node's samples. With a fan of 1 the samples simply stay.

So that memory does not grow with n, a node keeps only one of each `inner` arrivals, chosen
uniformly. A site takes up news only between nodes, so no node is ever cut off, and
nothing that a node sends can change which arrivals it gets.

This is the site's half. The other is in rank_coordinator.py, and plans.py chooses the numbers.
"""

from collections.abc import Sequence

import numpy as np

from ..base import Message, Setting, SiteProtocol
from ..batch import Batch, Floats, Ints
from ..shared.extent import Extent
from ..shared.forwarding import ONCE, forward
from ..shared.turnover import reach, usable
from .count import BOUND_SHAPES, CROWDED
from .plans import FORWARD, Plan, budget, plan, sampling_plan

RUNS = 2  # (RUNS, stride): a plan with a fan of 1
NODES = 3  # (NODES, stride, fan, inner): any other plan
SAMPLES = 4  # (SAMPLES, value, ...): one for each run
SUMMARIES = 5  # (SUMMARIES, value, ...): `fan` for each node
PARTIAL = 6  # (PARTIAL, value, ...): a summary of the open node of a site that is leaving
LEFT = 7  # (LEFT, surplus): the site's values stand for this many more elements than it had, or fewer


class RankSite(SiteProtocol):
    """Samples its runs and summarises its nodes."""

    shapes = BOUND_SHAPES
    stored = ("extent", "count", "heard", "bound", "crowded", "due", "plan", "filled", "quiet", "spots", "kept", "sent")
    count: int
    heard: int  # the coordinator's lower bound on n
    bound: int  # the same, as it was when the open node began
    crowded: bool
    due: int  # the next rung
    plan: Plan
    filled: int  # arrivals in the open node
    quiet: int  # the next this many arrivals are neither kept nor the node's last
    spots: Ints  # the positions in the node that are kept
    kept: Floats  # the values that arrived there
    sent: list[int]  # which kept values are still to be sent as their run's sample, last first

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._ladder = budget(setting).ladder
        self.extent = Extent()
        self.count = 0
        self.heard = 0
        self.bound = 0
        self.crowded = False
        self.due = self._ladder.at(0)
        self.plan = FORWARD
        self.filled = 0
        self.quiet = 0
        self.spots = np.empty(0, np.int64)
        self.kept = np.empty(0)
        self.sent = []

    def on_element(self, element: float, weight: int) -> Sequence[Message]:
        if weight <= self.quiet and self.extent.low <= element <= self.extent.high:
            self.quiet -= weight
            self.filled += weight
            self.count += weight
            return ()
        if self.plan.stride == weight == 1 and self._still_forwards():
            self.count += 1
            self.extent.note(element)
            return ((ONCE, element),)
        return self.on_batch(Batch.of(element, weight))

    def on_batch(self, batch: Batch) -> Sequence[Message]:
        after = self.count + batch.total
        out = self.extent.cover(batch, forwarded=self._forwards_until(after))
        if batch.weights is not None:  # a heavy value is cheaper to send as it is
            stride = max(self._best_plan(after).stride, self.plan.stride if self.filled else 1)
            heavy = batch.weights >= 2 * stride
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
        if message[0] == CROWDED:
            self.crowded = True
        else:
            self.heard = max(self.heard, message[1])
        if not self.filled:
            self.bound = self.heard
        return ()

    def hand_over(self) -> Sequence[Message]:
        """Make the count exact, and replace the open node's samples by a summary if they are several."""
        stride, fan, inner = self.plan
        if stride == 1:
            return ()
        if self.filled < 2 * stride:
            samples = fan - len(self.sent) if self.filled else 0
            return [(LEFT, samples * stride - self.filled)]
        per_run = stride // inner
        picks = np.sort(self.kept[: self.spots.searchsorted(self.filled)])
        values = picks[self.rng.integers(per_run) :: per_run].tolist()
        return [(PARTIAL, *values), (LEFT, len(values) * stride - self.filled)]

    def _known(self, count: int) -> int:
        return usable(self.setting, count, self.bound, self.crowded)

    def _best_plan(self, count: int) -> Plan:
        known = self._known(count)
        best = plan(self.setting, self._ladder.rung(known))
        if self.crowded:
            sampling = sampling_plan(self.setting, max(self.bound, count), known)
            return sampling if sampling.cost < best.cost else best
        return best

    def _still_forwards(self) -> bool:
        return self._best_plan(self.count) == FORWARD if self.crowded else self._known(self.count) < self.due

    def _forwards_until(self, count: int) -> bool:
        if self._known(count) >= self._ladder.base:
            return False
        return not self.crowded or self._best_plan(count) == FORWARD

    def _take(self, batch: Batch, start: int, out: list[Message]) -> int:
        """Take as many arrivals from position `start` as one step of work allows, and return how many."""
        left = batch.total - start
        if not self.filled:
            self._replan(out)
            size = self.plan.size
            nodes = min(left // size, max(1, -((self.count - self._next_replan()) // size)))
            if self.plan.stride == 1:
                out += forward(batch.part(start, start + nodes))
                return nodes
            if nodes:
                self._close(batch.at(self._draw(nodes) + start).reshape(nodes, -1), out)
                return nodes * size
            self._open()
        return self._fill(batch, start, min(left, self.plan.size - self.filled), out)

    def _replan(self, out: list[Message]) -> None:
        known = self._known(self.count)
        if known < self.due and not self.crowded:
            return
        self.due = self._ladder.at(self._ladder.rung(known) + 1)
        best = self._best_plan(self.count)
        if best not in (FORWARD, self.plan):
            self.plan = best
            out.append((RUNS, best.stride) if best.fan == 1 else (NODES, *best))

    def _next_replan(self) -> int:
        """The count at which a better plan may be had."""
        next_rung = self.due if self.bound < self.due else -(-self.due // reach(self.setting, 1))
        return min(next_rung, 2 * self.count) if self.crowded and self.bound > self.count else next_rung

    def _draw(self, nodes: int) -> Ints:
        """The positions that are kept in so many nodes."""
        inner = self.plan.inner
        spots = np.arange(0, nodes * self.plan.size, inner)
        return spots + self.rng.integers(inner, size=len(spots)) if inner > 1 else spots

    def _open(self) -> None:
        stride, fan, inner = self.plan
        self.spots = self._draw(1)
        self.kept = np.zeros(len(self.spots))
        per_run = stride // inner
        offsets = self.rng.integers(per_run, size=fan).tolist() if per_run > 1 else [0] * fan
        self.sent = [run * per_run + offsets[run] for run in reversed(range(fan))]

    def _fill(self, batch: Batch, start: int, taken: int, out: list[Message]) -> int:
        size = self.plan.size
        end = self.filled + taken
        first, last = self.spots.searchsorted((self.filled, end)).tolist()
        if last > first:
            self.kept[first:last] = batch.at(self.spots[first:last] + (start - self.filled))
        if end == size and self.plan.fan > 1:
            self._close(self.kept[None], out)
        else:
            samples = []
            while self.sent and self.sent[-1] < last:
                samples.append(self.kept.item(self.sent.pop()))
            if samples:
                out.append((SAMPLES, *samples))
        self.filled = end % size
        if self.filled:
            next_spot = self.spots.item(last) if last < len(self.spots) else size - 1
            self.quiet = next_spot - end
        else:
            self.quiet = 0
            self.bound = self.heard
        return taken

    def _close(self, nodes: Floats, out: list[Message]) -> None:
        """Send what stands for complete nodes, given the kept values of each as a row."""
        stride, fan, inner = self.plan
        if fan == 1:
            out.append((SAMPLES, *nodes.ravel().tolist()))
            return
        per_run = stride // inner
        runs = np.sort(nodes).reshape(len(nodes), fan, per_run)
        offsets = self.rng.integers(per_run, size=len(nodes))
        out.append((SUMMARIES, *runs[np.arange(len(nodes)), :, offsets].ravel().tolist()))

"""The site's half of `mirror` for a rank.

For each run and each threshold, the believed number of elements above is within both the run's
slack and `tail` of the true number, and the believed number below is within the slack. A run that
is shorter than the basis has the tolerance of the basis.

There are three checks, each only if the one before cannot tell: a few comparisons of sorted
lists, the whole histograms, and the same again after a correction.
"""

import math
from itertools import accumulate
from operator import gt, lt
from typing import ClassVar, NamedTuple

import numpy as np

from ..batch import Batch, Floats, Ints
from ..sliding import SlidingSetting
from . import limits
from .belief import Kind
from .bits import Writer
from .buckets import buckets_of
from .rank_belief import RankBelief
from .runs import Runs
from .site import MirrorSite
from .steps import steps_through
from .sums import scale_within

_FEW = 64  # up to this many values are handled faster without numpy
_GUARDED = 192  # elements that the quick check can vouch for; it takes time in proportion
_CHEAP = 32  # up to this many elements take fewer bytes one by one than a prediction and its corrections do
_PATIENCE = 4  # more are still forwarded if a report is due within this many checks, since that takes far less time
_OPEN_BAND = 0.75  # the share of its tolerance that the belief may use after a report
_CLOSED_BAND = 0.5  # the same for closed panes, which must leave room for the open one
_CLOSED_SUM = 2.0**-9  # the tolerance of a closed pane's sum, as a share of the sizes of its values
_FINAL_SUM = 2.0**-24  # the same when the site leaves


class Guard(NamedTuple):
    """The belief stays true while the i-th largest new key is at most `ceilings[i]`, and likewise for the smallest."""

    ceilings: list[int]
    floors: list[int]
    slack: int  # when it was made; the tolerance has only grown since


_NO_GUARD = Guard([], [], 0)


class RankSite(MirrorSite[RankBelief]):
    """Keeps the true histogram and sum of each pane."""

    stored: ClassVar[tuple[str, ...]] = (*MirrorSite.stored, "runs", "lowest", "sums", "sizes", "expired_sum")
    lowest: list[int | float]
    sums: list[float]
    sizes: list[float]

    def __init__(self, setting: SlidingSetting) -> None:
        super().__init__(setting)
        self.runs = Runs(0)
        self.lowest = [math.inf]  # for each row, the smallest key
        self.sums = [0.0]
        self.sizes = [0.0]  # for each row, the sum of the values without their signs
        self.expired_sum = 0.0
        self._buckets = buckets_of(setting.precision)
        self._guard = _NO_GUARD
        self._fresh: list[int] | None = None  # the keys that came since the guard was set, if they are few
        self._leftovers: list[int] | None = None  # the same, for the pane that has just closed
        self._checks = 0  # since the last message
        self._steps_left = 0  # in the message that is being written

    def hand_over(self, pane: int) -> bytes:
        self.runs.settle()
        return self._leave(pane, exactly=self.runs.above.size <= limits.EXACT_CELLS)

    def _new_belief(self) -> RankBelief:
        return RankBelief(self.setting)

    def _take(self, batch: Batch) -> None:
        if batch.total > _FEW:
            self._take_many(batch)
        elif batch.total:
            values = (batch.values if batch.weights is None else batch.values.repeat(batch.weights)).tolist()
            keys = self._buckets.keys_of_few(values)
            lowest = min(keys)
            total = sum(values)
            self._note(lowest, total, total if lowest >= 0 else sum(map(abs, values)))
            self.runs.add_few(keys)
            if self._fresh is not None:
                self._fresh += keys
                if len(self._fresh) > _GUARDED:
                    self._fresh = None

    def _take_many(self, batch: Batch) -> None:
        values, weights = batch.values, batch.weights
        smallest = values.min()
        with np.errstate(all="ignore"):  # a sum that overflows becomes unknown
            keys = self._buckets.keys_of_positive(values) if smallest > 0 else self._buckets.keys_of(values)
            terms = values if weights is None else values * weights
            total = float(terms.sum())
            size = total if smallest >= 0 else float(np.abs(terms).sum())
        lowest = int(keys.min())
        self._note(lowest, total, size)
        self.runs.add(*_tallied(keys, weights, lowest))
        self._fresh = None

    def _note(self, lowest: int, total: float, size: float) -> None:
        if lowest < self.lowest[0]:
            self.lowest[0] = lowest
        self.sizes[0] += size
        if self.sizes[0] <= limits.SUM:
            self.sums[0] += total

    def _roll(self) -> None:
        self._leftovers = self._fresh
        self._fresh = None
        kept = len(self.seen.ages) - 1
        self.runs.roll(kept + 1)
        self.expired_sum += sum(self.sums[kept:])
        self.lowest = [math.inf, *self.lowest[:kept]]
        self.sums = [0.0, *self.sums[:kept]]
        self.sizes = [0.0, *self.sizes[:kept]]

    def _within_tolerance(self) -> bool:
        self._checks += 1
        belief = self._belief
        if self.lowest[0] < belief.floors[0] or not belief.sums.holds(self.sums[0], self.sizes[0]):
            return False
        fresh, guard = self._fresh, self._guard
        if fresh is not None and len(fresh) <= len(guard.ceilings):
            fresh.sort()
            # The guard is all but exact, so when it objects, a closer look would seldom save the report.
            return not (any(map(gt, reversed(fresh), guard.ceilings)) or any(map(lt, fresh, guard.floors)))
        return self._set_guard(self._tolerance())

    def _update(self, pane: int) -> bytes:
        belief = self._belief
        keys = self._forwardable(self._fresh, self.seen.lifetime - belief.lifetime)
        if not keys:
            return super()._update(pane)
        # Truth and belief gain the same elements, so the errors are again what they were when the guard was set.
        writer = Writer()
        writer.number(Kind.FORWARD)
        belief.write_forwarded(writer, keys)
        self._write_pane(writer, 0, len(keys), closing=False)
        self._fresh = []
        self._checks = 0
        if belief.slack > 1.5 * self._guard.slack:
            self._set_guard(self._tolerance())
        return writer.message()

    def _forwardable(self, keys: list[int] | None, held: int) -> list[int]:
        """The keys in order, if they are all that is held back, and are best sent one by one."""
        most = limits.FORWARDED if self._checks <= _PATIENCE else _CHEAP
        return sorted(keys) if keys is not None and len(keys) == held <= most else []

    def _write_leftovers(self, writer: Writer, held: int) -> None:
        keys = self._forwardable(self._leftovers, held)
        self._leftovers = None
        writer.flag(keys)
        if keys:
            self._belief.write_forwarded(writer, keys)

    def _floors(self) -> list[int]:
        """The smallest key of each run from the basis on, or any key while there is no element."""
        lowest = list(accumulate(self.lowest, min))[self._belief.basis :]
        spare = next((key for key in lowest if key != math.inf), 0)
        floors = [int(spare if key == math.inf else key) for key in lowest]
        self.runs.settle()
        if self.runs.keys[0] != floors[-1]:
            self.runs.start_at(floors[-1])
        return floors

    def _write_pane(self, writer: Writer, row: int, more: int, *, closing: bool) -> None:
        belief = self._belief
        if self.sizes[row] > limits.SUM:
            tolerance = math.inf
        elif closing:
            tolerance = self.sizes[row] * (_FINAL_SUM if belief.final else _CLOSED_SUM)
        else:
            tolerance = belief.setting.eps * min(sum(self.sizes[: belief.basis + 1]), limits.SUM)
        if self.sizes[row]:
            tolerance = max(tolerance, math.ulp(0))
        belief.write_sum(writer, self.sums[row], scale_within(tolerance), more, closing=closing)

    def _write_unplaced(self, writer: Writer) -> None:
        self._belief.write_expired_sum(writer, self.expired_sum)

    def _write_corrections(self, writer: Writer, *, review: bool) -> bool:
        self._checks = 0
        self._steps_left = limits.STEPS
        self._belief.write_floors(writer, self._floors(), review=review)
        tolerance = self._tolerance()
        target, band = self._target(tolerance)
        done = not review and self._mend_open_pane(writer, target, band) and self._set_guard(tolerance)
        if not done:
            self._mend_each_pane(writer, target, band)
            done = self._set_guard(tolerance)
        writer.flag(False)
        return done

    def _tolerance(self) -> "Tolerance":
        """Also gives the truth and the belief the same columns."""
        belief, truth, believed = self._belief, self.runs, self._belief.runs
        truth.settle()
        believed.settle()
        if believed.keys is not truth.keys:
            truth.columns(believed.keys)
            believed.regrid(truth.keys)
        if belief.final:
            rounding = np.where(truth.above[:, :1] > limits.EXACT_COUNT, truth.above * limits.ROUNDING / 2, 0)
            return Tolerance(rounding[:, :1], rounding)
        basis = belief.basis
        rows = len(belief.ages)
        slack = np.array([[belief.slack + (belief.bonus(row) if row > basis else 0)] for row in range(rows)], float)
        tail = truth.above * self.setting.tail
        tail[:basis] = tail[basis]
        return Tolerance(slack, np.minimum(tail, slack, out=tail))

    def _target(self, tolerance: "Tolerance") -> tuple[Floats, Floats]:
        """The ideal belief, which is the truth and a lead of the same shape, and how far from it a belief may be."""
        truth, lead = self.runs.above, self._belief.lead
        if not lead:
            return truth, tolerance.above
        basis = truth[self._belief.basis]
        ahead = np.floor(basis * (lead / basis[0]))
        return truth + ahead, np.minimum(tolerance.above - ahead, tolerance.below + (ahead - lead))

    def _mend_open_pane(self, writer: Writer, target: Floats, band: Floats) -> bool:
        """Correct every run at once, if the closed panes leave room for that."""
        belief = self._belief
        miss = target - belief.runs.above
        band = np.floor(band * _OPEN_BAND)
        low = np.maximum.reduce(miss - band)
        high = np.minimum.reduce(miss + band)
        return self._mend(writer, 0, low, high)

    def _mend_each_pane(self, writer: Writer, target: Floats, band: Floats) -> None:
        """Correct each run in its oldest pane. No band is narrower than the one before, so there is always room."""
        band = np.floor(band * _CLOSED_BAND)
        for row in range(len(target)):
            miss = target[row] - self._belief.runs.above[row]
            self._mend(writer, row, miss - band[row], miss + band[row])

    def _mend(self, writer: Writer, row: int, low: Floats, high: Floats) -> bool:
        """Add from `low` to `high` to each tail of one pane, if there is such a histogram."""
        low[0] = high[0] = 0
        if not (np.count_nonzero(low > 0) or np.count_nonzero(high < 0)):
            return True
        above = self._belief.runs.above
        pane = above[row] - above[row - 1] if row else above[0]
        high = np.minimum.accumulate(pane + high) - pane  # a tail may not be made larger than a lower one can be
        if np.count_nonzero(low > high):
            return False
        steps = steps_through(self.runs.keys, low, high)
        if steps and len(steps) <= self._steps_left:
            self._steps_left -= len(steps)
            self._belief.write_steps(writer, row, steps)
        return True

    def _set_guard(self, tolerance: "Tolerance") -> bool:
        """Check every run at every threshold. If all is well, note how much more each threshold can take."""
        belief = self._belief
        miss = self.runs.above - belief.runs.above
        miss_below = (self.seen.lifetime - belief.lifetime - belief.lead) - miss
        miss[:, 0] = 0  # the totals are checked as counts
        miss_below[:, 0] = 0
        if np.count_nonzero(np.abs(miss) > tolerance.above) or np.count_nonzero(np.abs(miss_below) > tolerance.below):
            return False
        room_above = np.minimum.reduce(tolerance.above - miss)
        room_below = np.minimum.reduce(tolerance.below - miss_below)
        self._guard = _guard(self.runs.keys, room_above, room_below, belief.room, belief.slack)
        self._fresh = []
        return True


class Tolerance(NamedTuple):
    """How far the belief may be off in each run: in the number below any threshold, and at or above each."""

    below: Floats
    above: Floats


def _guard(keys: Ints, room_above: Floats, room_below: Floats, count: int, slack: int) -> Guard:
    """The i-th largest new element must stay under the first column that has no room for i + 1 more above it."""
    ranks = np.arange(1.0, min(count, _GUARDED) + 1)
    roomy_above = np.minimum.accumulate(room_above[1:])[::-1]
    ceilings = keys[::-1].take(roomy_above.searchsorted(ranks))
    roomy_below = np.minimum.accumulate(room_below[:0:-1])[::-1]
    floors = keys.take(roomy_below.searchsorted(ranks))
    return Guard(ceilings.tolist(), floors.tolist(), slack)


def _tallied(keys: Ints, weights: Ints | None, lowest: int) -> tuple[Ints, Floats | Ints | None]:
    """The same elements with each key once, if that is quicker than to look up every one."""
    if len(keys) < 512 or keys.max() - lowest > 64 * len(keys):
        return keys, weights
    counts = np.bincount(keys - lowest, weights)
    occupied = (counts > 0).nonzero()[0]
    return occupied + lowest, counts[occupied]

"""The site's half of `mirror` for a rank.

For each run and each threshold, the believed number of elements above is within both the run's
slack and `tail` of the true number, and the believed number below is within the slack. A run that
is shorter than the basis has the tolerance of the basis. `_check` is that statement, and no
message leaves without it, or without the reason why it still holds.
"""

import math
from typing import NamedTuple

import numpy as np

from ... import limits
from ..batch import Batch, Floats
from ..replicated import ReplicatedSetting
from .belief import Kind
from .bits import Writer
from .guards import GUARDED, KeyGuard, PaneGuard, Room
from .histograms import Histograms
from .rank_belief import RankBelief
from .site import MirrorSite
from .steps import steps_through
from .sums import scale_within

# These only tune the encoder. The guarantee depends on none of them.
_CHEAP = 32  # up to this many elements take fewer bytes one by one than a prediction and its corrections do
_PATIENCE = 4  # more are still forwarded if a report is due within this many checks, since that takes far less time
_OPEN_BAND = 0.75  # the share of its tolerance that the belief may use after a report
_CLOSED_BAND = 0.5  # the same for closed panes, which must leave room for the open one
_OUTGROWN = 1.5  # a guard is renewed once the slack has grown by this factor
_OBJECTIONS = 6  # or once this many reports were due before the count was, since the tail's tolerance grows too
_CLOSED_SUM = 2.0**-9  # the scale of a closed pane's sum, as a share of the sizes of its values
_FINAL_SUM = 2.0**-24  # the same when the site leaves

_NO_KEY_GUARD = KeyGuard([], [])


class _Tolerance(NamedTuple):
    """How far the belief may be off in each run: in the number at or above each key, and below any."""

    above: Floats
    below: Floats


class RankSite(MirrorSite[RankBelief]):
    """Keeps the true histogram and sum of each pane."""

    stored = (*MirrorSite.stored, "truth")

    def __init__(self, setting: ReplicatedSetting) -> None:
        super().__init__(setting)
        self.truth = Histograms(setting.precision)
        self._key_guard = _NO_KEY_GUARD
        self._pane_guard: PaneGuard | None = None
        self._guarded_slack = 0
        self._objections = 0
        self._bulk = False  # whether the last batch was large
        self._fresh: list[int] | None = None  # the keys that came since the last full check or message, if they are few
        self._leftovers: list[int] | None = None  # the same, for the pane that has just closed
        self._checks = 0  # since the last message
        self._steps_left = 0  # in the message that is being written

    def hand_over(self, pane: int) -> bytes:
        self.truth.runs.settle()
        return self._leave(pane, exactly=self.truth.runs.above.size <= limits.MIRROR_EXACT_CELLS)

    def _new_belief(self) -> RankBelief:
        return RankBelief(self.setting)

    def _take(self, batch: Batch) -> None:
        keys = self.truth.add(batch)
        self._bulk = keys is None
        if keys is None or self._fresh is None or len(self._fresh) > GUARDED:
            self._fresh = None
        else:
            self._fresh += keys

    def _roll(self) -> None:
        self._leftovers = self._fresh
        self._fresh = None
        self.truth.roll(len(self.seen.ages))

    def _within_tolerance(self) -> bool:
        self._checks += 1
        belief, truth, fresh = self._belief, self.truth, self._fresh
        if truth.lowest[0] < belief.floors[0] or not belief.sums.holds(truth.sums[0], truth.sizes[0]):
            return False
        if fresh is not None and len(fresh) <= len(self._key_guard.ceilings):
            fresh.sort()
            return self._key_guard.admits(fresh)  # it is all but exact, so a full check would seldom save the report
        if self._bulk and self._pane_guard is not None and self._pane_guard.admits(truth.runs):
            return True
        return self._check(self._tolerance())

    def _update(self, pane: int) -> bytes:
        belief = self._belief
        keys = self._forwardable(self._fresh, self.seen.lifetime - belief.lifetime)
        if not keys:
            return super()._update(pane)
        # Truth and belief gain the same elements, so the errors are again what they were at the last check.
        writer = Writer()
        writer.number(Kind.FORWARD)
        belief.write_forwarded(writer, keys)
        self._write_pane(writer, 0, len(keys), closing=False)
        self._fresh = []
        self._checks = 0
        self._objections += len(keys) <= belief.room
        stale = belief.slack > _OUTGROWN * self._guarded_slack or self._objections >= _OBJECTIONS
        if stale and len(keys) <= 2 * belief.room:  # a guard is of no use while every batch overfills the room
            self._check(self._tolerance())
        return writer.message()

    def _forwardable(self, keys: list[int] | None, held: int) -> list[int]:
        """The keys in order, if they are all that is held back, and are best sent one by one."""
        most = limits.MIRROR_FORWARDED if self._checks <= _PATIENCE else _CHEAP
        return sorted(keys) if keys is not None and len(keys) == held <= most else []

    def _write_leftovers(self, writer: Writer, held: int) -> None:
        keys = self._forwardable(self._leftovers, held)
        self._leftovers = None
        writer.flag(keys)
        if keys:
            self._belief.write_forwarded(writer, keys)

    def _write_pane(self, writer: Writer, row: int, more: int, *, closing: bool) -> None:
        belief, sizes = self._belief, self.truth.sizes
        if sizes[row] > limits.MIRROR_SUM:
            tolerance = math.inf
        elif closing:
            tolerance = sizes[row] * (_FINAL_SUM if belief.final else _CLOSED_SUM)
        else:
            tolerance = belief.setting.eps * min(sum(sizes[: belief.basis + 1]), limits.MIRROR_SUM)
        if sizes[row] and not tolerance:  # the product has underflowed
            tolerance = math.ulp(0)
        belief.write_sum(writer, self.truth.sums[row], scale_within(tolerance), more, closing=closing)

    def _write_unplaced(self, writer: Writer) -> None:
        self._belief.write_expired_sum(writer, self.truth.expired_sum)

    def _write_corrections(self, writer: Writer, *, review: bool) -> bool:
        self._checks = 0
        self._steps_left = limits.MIRROR_STEPS
        floors = self.truth.floors(self._belief.basis)
        self.truth.runs.start_at(floors[-1])
        self._belief.write_floors(writer, floors, review=review)
        tolerance = self._tolerance()
        target, band = self._target(tolerance)
        done = not review and self._mend_open_pane(writer, target, band) and self._check(tolerance)
        if not done:
            self._mend_each_pane(writer, target, band)
            done = self._check(tolerance)
        writer.flag(False)
        return done

    def _tolerance(self) -> _Tolerance:
        """Also gives the truth and the belief the same columns."""
        belief, truth = self._belief, self.truth.runs
        truth.align(belief.runs)
        if belief.final:
            rounding = np.where(
                truth.above[:, :1] > 2 * limits.MIRROR_EXACT_COUNT, truth.above * limits.MIRROR_ROUNDING / 2, 0
            )
            return _Tolerance(rounding, rounding[:, :1])
        slacks = np.array(belief.slacks(), float)[:, None]
        basis = belief.basis
        tails = truth.above * self.setting.tail
        tails[:basis] = tails[basis]
        return _Tolerance(np.minimum(tails, slacks, out=tails), slacks)

    def _check(self, tolerance: _Tolerance) -> bool:
        """Check every run at every threshold. If all is well, set a guard for the elements to come."""
        belief, truth = self._belief, self.truth.runs
        miss_above = truth.above - belief.runs.above
        miss_below = float(self.seen.lifetime - belief.lifetime - belief.lead) - miss_above
        miss_above[:, 0] = 0  # the totals are checked as counts
        miss_below[:, 0] = 0
        if np.count_nonzero((np.abs(miss_above) > tolerance.above) | (np.abs(miss_below) > tolerance.below)):
            return False
        room = Room(np.minimum.reduce(tolerance.above - miss_above), np.minimum.reduce(tolerance.below - miss_below))
        room.above[0] = math.inf
        self._key_guard = _NO_KEY_GUARD if self._bulk else KeyGuard.of(truth.keys, room, belief.room)
        self._pane_guard = PaneGuard.of(truth, room) if self._bulk else None
        self._guarded_slack = belief.slack
        self._objections = 0
        self._fresh = []
        return True

    def _target(self, tolerance: _Tolerance) -> tuple[Floats, Floats]:
        """The ideal belief, which is the truth and a lead of the same shape, and how far from it a belief may be."""
        truth, lead = self.truth.runs.above, self._belief.lead
        if not lead:
            return truth, tolerance.above
        basis = truth[self._belief.basis]
        ahead = np.floor(basis * (lead / basis.item(0)))
        return truth + ahead, np.minimum(tolerance.above - ahead, tolerance.below + (ahead - lead))

    def _mend_open_pane(self, writer: Writer, target: Floats, band: Floats) -> bool:
        """Correct every run at once, if the closed panes leave room for that."""
        miss = target - self._belief.runs.above
        band = np.floor(band * _OPEN_BAND)
        return self._mend(writer, 0, np.maximum.reduce(miss - band), np.minimum.reduce(miss + band))

    def _mend_each_pane(self, writer: Writer, target: Floats, band: Floats) -> None:
        """Correct each run in its oldest pane. No band is narrower than the one before, so there is always room."""
        band = np.floor(band * _CLOSED_BAND)
        for row in range(len(target)):
            miss = target[row] - self._belief.runs.above[row]
            self._mend(writer, row, miss - band[row], miss + band[row])

    def _mend(self, writer: Writer, row: int, low: Floats, high: Floats) -> bool:
        """Add from `low` to `high` to each tail of one pane, if there is such a histogram."""
        low[0] = high[0] = 0
        if not np.count_nonzero((low > 0) | (high < 0)):
            return True
        pane = self._belief.runs.pane(row, self._belief.believed(row))
        high = np.minimum.accumulate(pane + high) - pane  # a tail may not be made larger than a lower one can be
        if np.count_nonzero(low > high):
            return False
        steps = steps_through(self.truth.runs.keys, low, high)
        if 0 < len(steps) <= self._steps_left:
            self._steps_left -= len(steps)
            self._belief.write_steps(writer, row, steps)
        return True

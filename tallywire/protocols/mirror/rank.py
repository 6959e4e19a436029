"""The site and the replica of a `mirror` rank. Their belief is in rank_belief.py.

For each run and each threshold, the believed number of elements above is within both the run's
slack and `tail` of the true number, and the believed number below is within the slack. A run that
is shorter than the basis has the tolerance of the basis. `RankSite._check` is that statement, and
no message leaves without it, or without the reason why it still holds.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from operator import gt, lt
from typing import ClassVar, NamedTuple

import numpy as np

from ... import limits
from ..base import Stateful
from ..batch import Batch, Floats, Ints
from ..reading import Error, Reading
from ..replicated import ReplicatedSetting
from .bits import BitWriter
from .count import Holdings, LeadReading, MessageKind, MirrorReplica, MirrorSite, counted
from .rank_belief import Correction, RankBelief, RunHistograms, buckets_of, scale_within

# The truth at a site.


_MANY = 512  # from this many values on, it is faster to count equal keys first than to look up each
_SPARSE = 64  # unless their range is this many times their number


class TrueHistograms(Stateful):
    """The true histogram and sum of each pane at a site. Its lists have an entry for each row, newest first."""

    stored = ("runs", "lowest", "sums", "sizes", "expired_sum")
    lowest: list[int | float]
    sums: list[float]
    sizes: list[float]

    def __init__(self, precision: float) -> None:
        self.runs = RunHistograms(0)
        self.lowest = [math.inf]  # the smallest key
        self.sums = [0.0]
        self.sizes = [0.0]  # the sum of the values without their signs
        self.expired_sum = 0.0
        self._buckets = buckets_of(precision)

    def add(self, batch: Batch) -> list[int] | None:
        """Add values to the open pane. If they are few, return the key of each."""
        if batch.total > limits.FEW_ELEMENTS:
            self._add_many(batch.values, batch.weights)
            return None
        return self.add_few(batch.arrivals())

    def add_few(self, values: Sequence[float]) -> list[int]:
        keys = self._buckets.keys_of_few(values)
        if keys:
            lowest = min(keys)
            total = sum(values)
            self._note(lowest, total, total if lowest >= 0 else sum(map(abs, values)))
            self.runs.add_few(keys)
        return keys

    def roll(self, rows: int) -> None:
        """Open a pane, and keep this many rows."""
        kept = rows - 1
        self.runs.roll(rows)
        self.expired_sum += sum(self.sums[kept:])
        self.lowest = [math.inf, *self.lowest[:kept]]
        self.sums = [0.0, *self.sums[:kept]]
        self.sizes = [0.0, *self.sizes[:kept]]

    def floors(self, row: int) -> list[int]:
        """The smallest key of each run from this one on. A run without elements borrows that of a longer one."""
        lowest = list(accumulate(self.lowest, min))[row:]
        spare = next((key for key in lowest if key != math.inf), 0)
        return [int(spare if key == math.inf else key) for key in lowest]

    def _add_many(self, values: Floats, weights: Ints | None) -> None:
        smallest = np.minimum.reduce(values)
        with np.errstate(all="ignore"):  # a sum that overflows becomes unknown
            keys = self._buckets.keys_of_positive(values) if smallest > 0 else self._buckets.keys_of(values)
            terms = values if weights is None else values * weights
            total = float(np.add.reduce(terms))
            size = total if smallest >= 0 else float(np.abs(terms).sum())
        lowest = int(np.minimum.reduce(keys))
        self._note(lowest, total, size)
        if len(keys) < _MANY or np.maximum.reduce(keys) - lowest > _SPARSE * len(keys):
            self.runs.add(keys, weights)
            return
        keys -= lowest
        counts = np.bincount(keys, weights)
        (occupied,) = (counts > 0).nonzero()
        self.runs.add(occupied + lowest, counts.take(occupied))

    def _note(self, lowest: int, total: float, size: float) -> None:
        if lowest < self.lowest[0]:
            self.lowest[0] = lowest
        self.sizes[0] += size
        if self.sizes[0] <= limits.MIRROR_SUM:
            self.sums[0] += total


# Quick proofs that a rank's belief is still within tolerance, made from the room that the last full check found.
#
# New elements only raise the true counts and the tolerance. So the belief stays true for as long
# as no threshold has had more of them above it, or below it, than it had room for.


GUARDED = 192  # elements that a `KeyGuard` can vouch for; it takes time in proportion

_RANKS = np.arange(1.0, GUARDED + 1)


class Headroom(NamedTuple):
    """The number of further elements that may come at or above each column's key, and the number below it."""

    above: Floats
    below: Floats


class KeyGuard(NamedTuple):
    """A guard for small batches: the i-th largest new key may be up to `ceilings[i]`, and likewise for the smallest."""

    ceilings: Sequence[int]
    floors: Sequence[int]

    @classmethod
    def of(cls, keys: Ints, room: Headroom, elements: int) -> "KeyGuard":
        """The i-th largest element must stay under the first column that has no room for so many."""
        ranks = _RANKS[:elements]
        tightest_so_far = np.minimum.accumulate(room.above[1:])[::-1]
        tightest_from_here = np.minimum.accumulate(room.below[:0:-1])[::-1]
        ceilings = keys[::-1].take(tightest_so_far.searchsorted(ranks))
        floors = keys.take(tightest_from_here.searchsorted(ranks))
        return cls(ceilings.data, floors.data)  # views give plain numbers, in a fifth of the memory of lists

    def admits(self, keys: list[int]) -> bool:
        """The keys are sorted, and no more than the `ceilings`. Those within the narrowest limits need no look."""
        if not keys:
            return True
        high = keys[bisect_right(keys, self.ceilings[len(keys) - 1]) :]
        low = keys[: bisect_left(keys, self.floors[len(keys) - 1])]
        return not (any(map(gt, reversed(high), self.ceilings)) or any(map(lt, low, self.floors)))


class PaneGuard(NamedTuple):
    """A guard for large batches: the most that the open pane may have at or above each key, and below it."""

    keys: Ints
    most_above: Floats
    most_below: Floats

    @classmethod
    def of(cls, truth: RunHistograms, room: Headroom) -> "PaneGuard":
        above = truth.above[0]
        return cls(truth.keys, above + room.above, above[0] - above + room.below)

    def admits(self, truth: RunHistograms) -> bool:
        if truth.loose or truth.keys is not self.keys:
            return False
        above = truth.above[0]
        return not np.count_nonzero((above > self.most_above) | (above[0] - above > self.most_below))


# The site, and its encoder: the fewest steps that bring a belief back into a corridor.


def steps_through(keys: Ints, low: Floats, high: Floats) -> list[Correction]:
    """Steps, from the top down, whose running total stays between `low` and `high` in every column but the first.

    Each level is kept for as long as any would fit, and lies in the middle of those that do.
    """
    starts = []  # the column where each level begins
    levels = []
    least = most = 0.0
    column = len(keys)
    for bottom, top in zip(low[:0:-1].tolist(), high[:0:-1].tolist(), strict=True):
        column -= 1
        if bottom <= least and top >= most:
            continue
        if bottom > most or top < least:
            levels.append(int(least + most) // 2)
            starts.append(column)
            least, most = bottom, top
        if bottom > least:
            least = bottom
        if top < most:
            most = top
    levels.append(int(least + most) // 2)
    return [
        Correction(keys.item(start), level - before)
        for start, before, level in zip(starts, levels, levels[1:], strict=False)
    ]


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
    """The most that the belief may be off in each run: in the number at or above each key, and below any."""

    above: Floats
    below: Floats


class RankSite(MirrorSite[RankBelief]):
    """The site of a `mirror` rank. It keeps the true histogram and sum of each pane."""

    stored = (*MirrorSite.stored, "truth")

    def __init__(self, setting: ReplicatedSetting) -> None:
        super().__init__(setting)
        self.truth = TrueHistograms(setting.precision)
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
        self._note_keys(self.truth.add(batch))

    def _take_few(self, elements: Sequence[float]) -> None:
        self._note_keys(self.truth.add_few(elements))

    def _note_keys(self, keys: list[int] | None) -> None:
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
        writer = BitWriter()
        writer.number(MessageKind.FORWARD)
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

    def _write_leftovers(self, writer: BitWriter, held: int) -> None:
        keys = self._forwardable(self._leftovers, held)
        self._leftovers = None
        writer.flag(keys)
        if keys:
            self._belief.write_forwarded(writer, keys)

    def _write_pane(self, writer: BitWriter, row: int, more: int, *, closing: bool) -> None:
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

    def _write_unplaced(self, writer: BitWriter) -> None:
        self._belief.write_expired_sum(writer, self.truth.expired_sum)

    def _write_corrections(self, writer: BitWriter, *, review: bool) -> bool:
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
        room = Headroom(
            np.minimum.reduce(tolerance.above - miss_above), np.minimum.reduce(tolerance.below - miss_below)
        )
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

    def _mend_open_pane(self, writer: BitWriter, target: Floats, band: Floats) -> bool:
        """Correct every run at once, if the closed panes leave room for that."""
        miss = target - self._belief.runs.above
        band = np.floor(band * _OPEN_BAND)
        return self._mend(writer, 0, np.maximum.reduce(miss - band), np.minimum.reduce(miss + band))

    def _mend_each_pane(self, writer: BitWriter, target: Floats, band: Floats) -> None:
        """Correct each run in its oldest pane. No band is narrower than the one before, so there is always room."""
        band = np.floor(band * _CLOSED_BAND)
        for row in range(len(target)):
            miss = target[row] - self._belief.runs.above[row]
            self._mend(writer, row, miss - band[row], miss + band[row])

    def _mend(self, writer: BitWriter, row: int, low: Floats, high: Floats) -> bool:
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


# The coordinator: from beliefs to bounds on the number of elements above each threshold.


_SHARE_ERROR = 1 + 1e-9  # the site's check and the bounds here round differently
UNKNOWN_SUM = (0.0, -math.inf, math.inf)


class RankDigest(NamedTuple):
    """A summary of the values in one run of some streams."""

    elements: int
    radius: int  # of the count
    fewest: int  # the elements that the sites have told of
    slack: int  # the radius of the number above or below any threshold
    keys: Ints  # no element is below the first
    above: Floats  # three rows: the believed number at or above each key, and its lower and upper bounds
    sum: tuple[float, float, float]


@dataclass(frozen=True, kw_only=True)
class TailReading(LeadReading):
    """A reading whose error shrinks in the upper tail. It has no `values`: `estimates.Tails` answers from `digest`.

    Its `unseen` elements may lie anywhere. If it is `whole`, all its values are whole numbers.
    """

    digest: RankDigest
    tail: float
    precision: float
    whole: bool = False


class RankReplica(MirrorReplica[RankBelief, RankDigest]):
    """The replica of a `mirror` rank: the believed histogram and sum of each pane."""

    stored: ClassVar[tuple[str, ...]] = (*MirrorReplica.stored, "counted_sum")
    digests: dict[int, RankDigest] | None

    def __init__(self, setting: ReplicatedSetting) -> None:
        super().__init__(setting)
        self.counted_sum = 0.0  # the part of the site's lifetime sum that is in no further total

    def _new_belief(self) -> RankBelief:
        return RankBelief(self.setting)

    def newest_value(self) -> float:
        return self.belief.sums.told[0] / max(self.belief.counts[0], 1)

    def _first_sum(self, rows: int) -> float:
        sums = self.belief.sums
        self.counted_sum = sums.expired + sum(sums.told)
        return sum(sums.told[:rows])

    def _further_sum(self) -> float:
        sums = self.belief.sums
        lifetime = sums.expired + sum(sums.told)
        gain = lifetime - self.counted_sum
        if gain < 0 <= self.belief.floors[-1]:
            return 0.0  # only the rounding has changed, and a counter must not fall
        self.counted_sum = lifetime
        return gain if math.isfinite(gain) else 0.0

    @classmethod
    def of_whole_numbers(cls, reading: Reading) -> Reading:
        assert isinstance(reading, TailReading)
        return replace(reading, whole=True)

    @classmethod
    def _digest(cls, holdings: Holdings[RankBelief, RankDigest]) -> RankDigest:
        return added([_digest_of_runs(holdings), *holdings.digests] if holdings.runs else holdings.digests)

    @classmethod
    def _reading(cls, holdings: Holdings[RankBelief, RankDigest]) -> Reading:
        digest = cls._digest(holdings)
        if digest.elements > limits.MIRROR_EXACT_COUNT:
            digest = _padded(digest)
        return TailReading(
            digest.elements,
            Error.certain(digest.radius + holdings.unseen),
            error=Error.certain(digest.slack),
            unseen=holdings.unseen,
            sum=digest.sum if not holdings.unseen else (digest.sum[0], -math.inf, math.inf),
            lead=digest.elements - digest.fewest,
            digest=digest,
            tail=holdings.setting.tail,
            precision=holdings.setting.precision,
        )


def added(digests: Sequence[RankDigest]) -> RankDigest:
    """The digest of several together. They must have the same precision."""
    if len(digests) == 1:
        return digests[0]
    keys = np.concatenate([np.zeros(0, np.int64), *(digest.keys for digest in digests)])
    above = np.concatenate([np.zeros((3, 0)), *(digest.above for digest in digests)], axis=1)
    ends = np.array([len(digest.keys) for digest in digests if len(digest.keys)], np.int64).cumsum()
    return RankDigest(
        sum(digest.elements for digest in digests),
        sum(digest.radius for digest in digests),
        sum(digest.fewest for digest in digests),
        sum(digest.slack for digest in digests),
        *_merged(keys, above, ends),
        _added_sums([digest.sum for digest in digests]),
    )


class _RunTails(NamedTuple):
    """One run of one belief, from its floor up."""

    floor: int
    keys: Ints
    above: Floats
    basis: Floats  # the same for the run whose tails set the tolerance
    own_basis: bool
    slack: int
    believed: int
    fewest: int
    most: int


def run_tails(belief: RankBelief, row: int) -> _RunTails:
    runs = belief.runs.settled()
    basis = belief.basis
    floor = belief.floors[max(row - basis, 0)]
    start = 0 if floor == belief.floors[-1] else runs.keys.searchsorted(floor, "right") - 1
    told = sum(belief.counts[: row + 1])
    return _RunTails(
        floor,
        runs.keys[start:],
        runs.above[row, start:],
        runs.above[max(row, basis), start:],
        row >= basis,
        belief.slack + belief.bonus(row),
        told + belief.lead,
        told,
        told + belief.room,
    )


def _digest_of_runs(holdings: Holdings[RankBelief, RankDigest]) -> RankDigest:
    runs = [run_tails(belief, row) for belief, row in holdings.runs]
    keys, above, ends = bounded_tails(runs, holdings.setting.tail)
    return RankDigest(
        *counted(holdings._replace(digests=[])),
        sum(run.slack for run in runs),
        *((keys, above) if len(runs) == 1 else _merged(keys, above, ends)),
        _added_sums([belief.sum_of(row) for belief, row in holdings.runs]),
    )


def bounded_tails(runs: list[_RunTails], tail: float) -> tuple[Ints, Floats, Ints]:
    """The `keys` and `above` of each run's digest, and where each ends.

    They lie end to end in the same arrays, so that the calls of numpy do not grow with their number.
    """
    # The site's tolerance is a share of the true tail of the basis, which is at most the believed one / (1 − tail).
    # A run that is its own basis has a smaller true tail when the belief is too large, and an element at its floor.
    over = _SHARE_ERROR * tail / (1 - tail)
    under = _SHARE_ERROR * tail / (1 + tail)
    facts = [(run.slack, under if run.own_basis else over, max(run.believed - run.own_basis, 0)) for run in runs]
    sizes = np.array([len(run.keys) for run in runs])
    slacks, unders, above_floor = np.array(facts, float).T.repeat(sizes, axis=1)
    believed = np.concatenate([run.above for run in runs])
    basis = np.concatenate([run.basis for run in runs])
    above = np.empty((3, len(believed)))
    np.minimum(believed, above_floor, out=above[0])
    np.maximum(believed - np.floor(np.minimum(basis * unders, slacks)), 0, out=above[1])
    np.add(believed, np.floor(np.minimum(basis * over, slacks)), out=above[2])
    ends = sizes.cumsum()
    starts = ends - sizes
    above[:, starts] = np.array([(run.believed, run.fewest, run.most) for run in runs], float).T
    keys = np.concatenate([run.keys for run in runs])
    keys[starts] = [run.floor for run in runs]
    return keys, above, ends


def by_bucket(above: Floats, ends: Ints) -> Floats:
    """The number in each bucket alone, from tails that lie end to end."""
    counts = above.copy()
    counts[:, :-1] -= above[:, 1:]
    counts[:, ends - 1] = above[:, ends - 1]
    return counts


def tails_of(counts: Floats) -> Floats:
    """The number at or above each bucket, from that in each."""
    return counts[:, ::-1].cumsum(axis=1)[:, ::-1]


def _merged(keys: Ints, above: Floats, ends: Ints) -> tuple[Ints, Floats]:
    """Add up tails that lie end to end."""
    if not len(keys):
        return keys, above
    lowest = keys.min()
    places = keys - lowest
    if places.max() < 16 * len(keys):
        present = np.bincount(places) > 0
        distinct = present.nonzero()[0] + lowest
        places = (present.cumsum() - 1).take(places)
    else:
        distinct, places = np.unique(keys, return_inverse=True)
    return distinct, tails_of(np.array([np.bincount(places, row) for row in by_bucket(above, ends)]))


def _added_sums(sums: Sequence[tuple[float, float, float]]) -> tuple[float, float, float]:
    value, low, high = map(sum, zip((0.0, 0.0, 0.0), *sums, strict=True))
    if math.isfinite(value) and low < math.inf and high > -math.inf:
        return value, low, high
    return UNKNOWN_SUM


def _padded(digest: RankDigest) -> RankDigest:
    padding = np.floor(digest.above[2] * limits.MIRROR_ROUNDING)
    above = digest.above + np.array([[0], [-1], [1]]) * padding
    return digest._replace(above=above, slack=digest.slack + int(digest.elements * limits.MIRROR_ROUNDING))

"""What the coordinator believes about a `mirror` rank: a histogram and a sum for each pane.

Both ends run this code. The parts of a belief come first, and then `RankBelief`, which writes and reads the fields of a
message. count.py explains rows, runs and the basis, and rank.py decides what to send.
"""

import math
import struct
import sys
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import accumulate, pairwise
from operator import sub
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ... import limits
from ...limits import TOTAL
from ..base import Stateful
from ..batch import Floats, Ints
from ..replicated import ReplicatedSetting
from .bits import BitReader, BitWriter
from .count import Belief

# Values rounded to a relative precision, and named by whole numbers in the same order.
#
# Zero has the key 0, and a negative value has minus the key of its size. Only a site finds keys
# and only the coordinator turns them back, so the two need not agree on the last bit of a logarithm.


_LOG_SPAN = 745  # the logarithm of every positive float is within this of 0
_LOG_ERROR = 1e-11  # far more than the logarithm of any float is off by


class Buckets:
    """The rounding of values to keys at one precision, and back.

    The bucket around the value r reaches from r/(1 + precision) to r/(1 − precision). One is around 1.
    """

    def __init__(self, precision: float) -> None:
        precision *= 1 - 1e-6  # room for _LOG_ERROR
        self._below = math.log1p(precision)
        self._width = self._below - math.log1p(-precision)
        self._one = math.ceil(_LOG_SPAN / self._width) + 2
        self._scale = 1 / self._width
        self._offset = self._one + self._below / self._width
        self._shifts = np.array([[0], [-self._below - _LOG_ERROR], [self._width - self._below + _LOG_ERROR]])

    def keys_of_few(self, values: Sequence[float]) -> list[int]:
        log, scale, offset = math.log, self._scale, self._offset
        try:
            return [int(log(value) * scale + offset) for value in values]
        except ValueError:
            return [int(math.copysign(log(abs(value)) * scale + offset, value)) if value else 0 for value in values]

    def keys_of_positive(self, values: Floats) -> Ints:
        places = np.log(values)
        places *= self._scale
        places += self._offset
        return places.astype(np.int64)

    def keys_of(self, values: Floats) -> Ints:
        sizes = np.maximum(np.abs(values), math.ulp(0))
        return self.keys_of_positive(sizes) * np.sign(values).astype(np.int64)

    def values(self, keys: Ints) -> tuple[Floats, Floats, Floats]:
        """For keys in rising order: the middle of each bucket, its lower edge and its upper edge."""
        signs = np.sign(keys)
        logs = (np.abs(keys) - self._one) * self._width + self._shifts
        with np.errstate(all="ignore"):
            middle, inner, outer = np.minimum(np.exp(logs), sys.float_info.max) * signs
        if len(keys) and keys[0] < 0:
            return middle, np.minimum(inner, outer), np.maximum(inner, outer)
        return middle, inner, outer


@cache
def buckets_of(precision: float) -> Buckets:
    return Buckets(precision)


def top_key(precision: float) -> int:
    """No key is larger. Both ends must agree on it, so it takes no logarithm: a bucket is at least 2·precision wide."""
    return int(1.01 * _LOG_SPAN / precision) + 8


# Single keys in rising order, as the gaps between them: about a byte each.


_FIRST_JITTER = 32  # guesses that suit latencies at the default precision, until there is evidence
_FIRST_SPREAD = 128


class KeyCoder(NamedTuple):
    """A coder of forwarded keys, which guesses the next ones from running means of the earlier ones."""

    size: int = 0
    lowest: int = 0
    jitter: int = 0  # how far the lowest key strays from its mean
    spread: int = 0  # the gap between neighbours, times the number of keys

    def write(self, writer: BitWriter, keys: list[int]) -> None:
        writer.signed(len(keys) - self.size, self._size_order)
        writer.signed(keys[0] - self.lowest, self.jitter.bit_length())
        if len(keys) > 1:
            writer.numbers(map(sub, keys[1:], keys), self._gap_order(len(keys)))

    def read(self, reader: BitReader) -> list[int]:
        size = self.size + reader.signed(self._size_order)
        if not 0 < size <= limits.MIRROR_FORWARDED:
            raise ValueError(f"a report cannot forward {size:,} values")
        lowest = self.lowest + reader.signed(self.jitter.bit_length())
        order = self._gap_order(size)
        return list(accumulate(reader.numbers(size - 1, order), initial=lowest))

    def after(self, keys: list[int]) -> "KeyCoder":
        size = len(keys)
        if not self.size:
            return KeyCoder(size, keys[0], _FIRST_JITTER, _FIRST_SPREAD)
        spread = self.spread
        if size > 1:
            # The middle gap, unlike the mean one, is not misled by a zero among the values or by two peaks.
            gap = sorted(map(sub, keys[1:], keys))[(size - 1) // 2]
            spread = (7 * spread + 3 * size * gap // 2) // 8
        lowest = (3 * self.lowest + keys[0]) // 4
        jitter = (7 * self.jitter + abs(keys[0] - self.lowest)) // 8
        return KeyCoder((self.size + size + 1) // 2, lowest, jitter, spread)

    @property
    def _size_order(self) -> int:
        return max(self.size.bit_length() - 2, 0)

    def _gap_order(self, size: int) -> int:
        return max((self.spread // size).bit_length() - 1, 0)


# A histogram for each run of panes, as the number of elements at or above each bucket.
#
# Only buckets that were needed have a column. A threshold between two columns has the counts of
# the higher one, and every operation treats each column alone. So a site and its replica agree
# even though the site has more columns. Counts are whole numbers held in floats, which cannot overflow.


_LOOSE = 128  # single elements that wait in a list, since any call of numpy costs as much as many appends


class RunHistograms(Stateful):
    """A histogram for each run of panes.

    `above[row, column]` counts the elements of a run whose key is `keys[column]` or more.

    No element is below the first key, so column 0 holds the totals. The arrays are replaced and
    never changed in place, so a copy can share them. Call `settle` before reading them.
    """

    stored: ClassVar[tuple[str, ...]] = ("keys", "above", "loose")
    loose: list[int]
    _settled: "RunHistograms | None" = None

    def __init__(self, floor: int) -> None:
        self.keys: Ints = np.array([floor], np.int64)
        self.above: Floats = np.zeros((1, 1))
        self.loose = []  # the keys of further elements of the open pane

    def copy(self) -> Self:
        twin = object.__new__(type(self))
        twin.keys = self.keys
        twin.above = self.above
        twin.loose = self.loose.copy()
        return twin

    def add_few(self, keys: list[int]) -> None:
        self.loose += keys
        if len(self.loose) > _LOOSE:
            self.settle()

    def settle(self) -> None:
        if self.loose:
            keys = np.array(self.loose)
            self.loose = []
            self.add(keys, None)

    def settled(self) -> "RunHistograms":
        """The same without loose keys, for runs that will change no more. It is safe in any thread."""
        if not self.loose:
            return self
        if self._settled is None:
            twin = self.copy()
            twin.settle()
            self._settled = twin
        return self._settled

    def add(self, keys: Ints, weights: Floats | Ints | None) -> None:
        """Add elements to the open pane."""
        columns = self.columns(keys)
        counts = np.bincount(columns, weights, len(self.keys))
        self.above = self.above + np.add.accumulate(counts[::-1], dtype=float)[::-1]

    def columns(self, keys: Ints) -> Ints:
        """The column of each key, made if need be."""
        columns = self.keys.searchsorted(keys)
        absent = keys[self.keys.take(columns, mode="clip") != keys]
        if not len(absent):
            return columns
        merged = np.concatenate([self.keys, np.array(list(set(absent.tolist())))])
        merged.sort(kind="stable")
        self.regrid(merged)
        return merged.searchsorted(keys)

    def regrid(self, keys: Ints) -> None:
        """Have these columns. Elements below the first must have been raised to it."""
        above = self.above.take(self.keys.searchsorted(keys), axis=1, mode="clip")
        if keys[-1] > self.keys[-1]:
            above[:, keys.searchsorted(self.keys[-1], "right") :] = 0
        self.keys = keys
        self.above = above

    def start_at(self, floor: int) -> None:
        """Make this the first key, and raise any element below it."""
        self.settle()
        if self.keys.item(0) != floor:
            totals = self.above[:, 0]
            self.regrid(np.concatenate([[floor], self.keys[self.keys > floor]]))
            self.above[:, 0] = totals

    def align(self, other: Self) -> None:
        """Give both the columns of either."""
        self.settle()
        other.settle()
        if other.keys is not self.keys:
            self.columns(other.keys)
            other.regrid(self.keys)

    def pane(self, row: int, total: int) -> Floats:
        """The tails of one pane alone. Its total is given, since beside a huge run a difference would round it."""
        tails: Floats = self.above[row] - (self.above[row - 1] if row else 0)
        tails[0] = total
        return tails

    def shift(self, row: int, total: int, keys: list[int], levels: Iterable[int]) -> None:
        """Add each level to one pane's tails, from its key down to the next. Keys fall, and stay above the first.

        Where that would leave a bucket negative, the next lower ones make up for it. The total stays.
        """
        self.settle()
        ends = (self.columns(np.array(keys)) + 1).tolist()
        edges = [len(self.keys), *ends, 1, 0]
        before = self.pane(row, total)[::-1]
        after = before + np.array([0, *levels, 0], float).repeat(list(map(sub, edges, edges[1:])))
        after = np.minimum(np.maximum.accumulate(np.maximum(after, 0)), float(total))
        above = self.above.copy()
        above[row:] += (after - before)[::-1]
        self.above = above

    def roll(self, rows: int) -> None:
        """Open a pane, keep this many rows, and drop the columns that are left empty."""
        self.settle()
        above = np.zeros((rows, len(self.keys)))
        above[1:] = self.above[: rows - 1]
        needed = np.append((above[:, :-1] != above[:, 1:]).any(axis=0), above[-1, -1] > 0)
        needed[0] = True
        self.keys = self.keys[needed]
        self.above = above.compress(needed, axis=1)


# The sum of a rank's values, which rides along with each report in a few bits.
#
# The site picks a *scale*, a coarse number near eps of the sum of the values' sizes. That is the
# tolerance of the open pane's sum, which is told in steps of about a tenth of it. A pane that
# closes is told much more finely, so that its error neither piles up nor outlasts the larger values.


_LEAST_EXPONENT = -1074
_GRADES = 4  # scales to each doubling
_ZERO = 0  # the scale when all values are 0
_UNKNOWN = _GRADES * 2100  # the scale when their sum may overflow
_MOST_STEPS = 2.0**62
_SIZE_IN_STEPS = 2.0**24  # large values that cancel must not bring rounding errors near a step


def scale_within(tolerance: float) -> int:
    """The largest scale that is at most this tolerance."""
    if not tolerance:
        return _ZERO
    if tolerance > limits.MIRROR_SUM:
        return _UNKNOWN
    mantissa, exponent = math.frexp(tolerance)
    return max(_GRADES * (exponent - 4 - _LEAST_EXPONENT) + int(mantissa * 2 * _GRADES) - _GRADES, _GRADES)


def _step(scale: int) -> float:
    """A power of two, so that a small sum of whole numbers is told exactly."""
    if scale in (_ZERO, _UNKNOWN):
        return math.inf if scale else 0.0
    return math.ldexp(1, scale // _GRADES + _LEAST_EXPONENT)


class PaneSums(Stateful):
    """The believed sum of each pane."""

    stored: ClassVar[tuple[str, ...]] = ("told", "steps", "scale", "ahead", "radius", "expired")
    told: list[float]
    steps: list[float]

    def __init__(self) -> None:
        self.told = [0.0]  # for each row, as of the last message
        self.steps = [0.0]  # for each row, a bound on the error of that
        self.scale = _ZERO
        self.ahead = 0.0  # the believed sum of the lead
        self.radius = 0.0  # the tolerance of the open pane
        self.expired = 0.0  # the sum of the panes that were let go

    def copy(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin.told = self.told.copy()
        twin.steps = self.steps.copy()
        return twin

    def roll(self, rows: int) -> None:
        self.expired += math.fsum(self.told[rows - 1 :])
        self.told = [0.0, *self.told[: rows - 1]]
        self.steps = [0.0, *self.steps[: rows - 1]]

    def holds(self, true_sum: float, size: float) -> bool:
        """Whether the open pane is within tolerance, with a margin for the rounding of the site's own additions."""
        if self.scale == _UNKNOWN or size > limits.MIRROR_SUM:
            return self.scale == _UNKNOWN
        step = self.steps[0]
        return abs(true_sum - self.told[0] - self.ahead) <= self.radius - step / 4 and size <= step * _SIZE_IN_STEPS

    def write(self, writer: BitWriter, true_sum: float, scale: int, expected: float, order: int) -> None:
        """Tell the open pane's sum, which is `expected` to have grown by about so much."""
        writer.signed(scale - self.scale)
        self.scale = scale
        step = self.steps[0] = _step(scale)
        if 0 < step < math.inf:
            steps = round(true_sum / step)
            writer.signed(steps - self._guess(expected, step), order)
            self.told[0] = steps * step

    def read(self, reader: BitReader, expected: float, order: int) -> None:
        self.scale += reader.signed()
        if not (_ZERO <= self.scale <= scale_within(limits.MIRROR_SUM) or self.scale == _UNKNOWN):
            raise ValueError(f"a sum cannot have the scale {self.scale}")
        step = self.steps[0] = _step(self.scale)
        if 0 < step < math.inf:
            self.told[0] = (self._guess(expected, step) + reader.signed(order)) * step
            if abs(self.told[0]) > 2 * limits.MIRROR_SUM:
                raise ValueError("a sum is too large")

    def allow(self, ahead: float, *, holding: bool) -> None:
        """Set the tolerance of the open pane. It is just the rounding, unless the site may be `holding` elements."""
        step = self.steps[0]
        self.radius = step * (8 + 2 * (self.scale % _GRADES)) if holding else step
        most = 0.7 * self.radius
        self.ahead = max(-most, min(ahead, most))

    def _guess(self, expected: float, step: float) -> int:
        steps = (self.told[0] + expected) / step
        # A guess that is wrong by more than a sum can be would only make the code longer.
        return round(steps) if abs(steps) < _MOST_STEPS else 0


# The belief.


_SPARSE = 16  # with no more slack than this, reports are mostly forwarded
_LEAD = 0.75
_LEAD_SPARSE = 1.0
_DOUBLE = struct.Struct(">d")


class Correction(NamedTuple):
    """One step in a pane's tails: this many more elements at or above `key`, and so at or above every lower key."""

    key: int
    weight: int


class RankBelief(Belief):
    """The coordinator's belief about a rank.

    The first key of `runs` is the last of `floors`. It takes whatever belongs to no other bucket.
    """

    stored: ClassVar[tuple[str, ...]] = (*Belief.stored, "runs", "sums", "floors", "step_key", "forwarding")
    floors: list[int]
    forwarding: KeyCoder

    def __init__(self, setting: ReplicatedSetting) -> None:
        # No tail is larger than the count, so a smaller `tail` takes the place of eps.
        super().__init__(setting._replace(eps=min(setting.eps, setting.tail)))
        self._top_key = top_key(setting.precision)
        self.runs = RunHistograms(-self._top_key)
        self.sums = PaneSums()
        self.floors = [0]  # the smallest key in the basis, and in each longer run
        self.step_key = 0  # where the last corrections began
        self.forwarding = KeyCoder()
        self._key_order = int(1.3 / setting.precision).bit_length() - 1  # for the keys between a value and its fourfold

    @property
    def lead_share(self) -> float:
        """Elements that are forwarded leave no error behind, so the lead may then have all of the slack."""
        return _LEAD_SPARSE if self.slack <= _SPARSE else _LEAD

    def copy(self) -> Self:
        twin = super().copy()
        twin.runs = self.runs.copy()
        twin.sums = self.sums.copy()
        return twin

    def roll(self, panes: int) -> None:
        super().roll(panes)
        self.runs.roll(len(self.ages))
        self.sums.roll(len(self.ages))

    def predict(self, change: int, dither: float) -> None:
        self.runs.settle()
        above = self.runs.above
        if change < 0:  # the lead is taken back
            kept = (self.counts[0] + self.lead) / (self.counts[0] + self.lead - change)
            gain = np.floor(above[0] * kept + 0.5) - above[0]
        else:
            shape = above[self.basis]
            gain = shape * (change / max(shape.item(0), 1))
            gain += dither
            np.floor(gain, out=gain)
        gain[0] = change
        self.runs.above = above + gain

    def correct(self, row: int, steps: list[Correction]) -> None:
        """Apply steps to one pane."""
        self.runs.shift(
            row, self.believed(row), [step.key for step in steps], accumulate(step.weight for step in steps)
        )
        self.step_key = steps[0].key

    def sum_of(self, row: int) -> tuple[float, float, float]:
        """The believed sum of a run, and its bounds."""
        sums = self.sums
        told = sum(sums.told[: row + 1])
        closed = sum(sums.steps[1 : row + 1])
        value = told + sums.ahead
        low = value - sums.radius - closed
        if self.floors[-1] >= 0:  # then what is held back can only add to it
            low = max(low, told - sums.steps[0] - closed, 0.0)
        return value, low, value + sums.radius + closed

    # The fields of a message, each as the site writes it and as the coordinator reads it.

    def write_floors(self, writer: BitWriter, floors: list[int], *, review: bool) -> None:
        """Tell the floor of the basis, and in a review those of the longer runs, which cannot change otherwise."""
        writer.signed(floors[0] - self.floors[0])
        if review:
            for higher, floor in pairwise(floors):
                writer.number(higher - floor)
        self._set_floors(floors)

    def _read_floors(self, reader: BitReader, *, review: bool) -> None:
        floors = [self._checked_key(self.floors[0] + reader.signed())]
        if review:
            for _ in self.ages[self.basis + 1 :]:
                floors.append(self._checked_key(floors[-1] - reader.number()))
        else:
            floors += [min(floor, floors[0]) for floor in self.floors[1:]]
        self._set_floors(floors)

    def write_sum(self, writer: BitWriter, true_sum: float, scale: int, more: int, *, closing: bool) -> None:
        mean = self._mean(more)
        self.sums.write(writer, true_sum, scale, more * mean, self._sum_order(closing=closing))
        self.sums.allow(self.lead * mean, holding=self.room > 0 and not closing)

    def read_pane(self, reader: BitReader, more: int, *, closing: bool) -> None:
        self._check_size(0)
        mean = self._mean(more)
        self.sums.read(reader, more * mean, self._sum_order(closing=closing))
        self.sums.allow(self.lead * mean, holding=self.room > 0 and not closing)

    def write_expired_sum(self, writer: BitWriter, expired: float) -> None:
        writer.octets(_DOUBLE.pack(expired))
        self.sums.expired = expired

    def read_unplaced(self, reader: BitReader) -> None:
        packed = reader.octets()
        if len(packed) != _DOUBLE.size:
            raise ValueError(f"a sum cannot have {len(packed)} bytes")
        (self.sums.expired,) = _DOUBLE.unpack(packed)

    def write_forwarded(self, writer: BitWriter, keys: list[int]) -> None:
        self.forwarding.write(writer, keys)
        self._forward(keys)

    def read_forwarded(self, reader: BitReader) -> int:
        keys = self.forwarding.read(reader)
        self._checked_key(keys[0])
        self._checked_key(keys[-1])
        self._forward(keys)
        return len(keys)

    def read_leftovers(self, reader: BitReader) -> None:
        if reader.flag():
            self.read_forwarded(reader)

    def write_steps(self, writer: BitWriter, row: int, steps: list[Correction]) -> None:
        """Tell one pane's corrections, from the top down. A 0 bit must follow those of the last pane."""
        writer.flag(True)
        writer.number(row)
        writer.number(len(steps) - 1, 1)
        gap_order = max(self._key_order - len(steps).bit_length(), 0)
        weight_order = 0
        higher = None
        for key, weight in steps:
            if higher is None:
                writer.signed(key - self.step_key, self._key_order)
            else:
                writer.number(higher - key - 1, gap_order)
            writer.flag(weight < 0)
            writer.number(abs(weight) - 1, weight_order)
            higher = key
            weight_order = weight.bit_length() - 1
        self.correct(row, steps)

    def read_corrections(self, reader: BitReader, *, review: bool) -> None:
        self._read_floors(reader, review=review)
        allowed = limits.MIRROR_STEPS
        for _ in range(len(self.ages) + 2):  # the open pane may be tried first, and then again with the others
            if not reader.flag():
                return
            row = reader.number()
            count = reader.number(1) + 1
            allowed -= count
            if row >= len(self.ages) or allowed < 0:
                raise ValueError(f"a report cannot make {count:,} corrections to row {row}")
            self._check_size(count)
            self.correct(row, self._read_steps(reader, count))
        raise ValueError("a report corrects too many panes")

    def _read_steps(self, reader: BitReader, count: int) -> list[Correction]:
        steps: list[Correction] = []
        gap_order = max(self._key_order - count.bit_length(), 0)
        weight_order = 0
        key = self._checked_key(self.step_key + reader.signed(self._key_order))
        for place in range(count):
            if place:
                key -= reader.number(gap_order) + 1
            sign = -1 if reader.flag() else 1
            size = reader.number(weight_order) + 1
            if size > 8 * TOTAL or key <= self.floors[-1]:
                raise ValueError(f"a correction cannot put {sign * size:,} elements into bucket {key}")
            steps.append(Correction(key, sign * size))
            weight_order = size.bit_length() - 1
        return steps

    def _forward(self, keys: list[int]) -> None:
        self.count_more(len(keys))
        if keys[0] < self.floors[0]:
            self.floors = [min(floor, keys[0]) for floor in self.floors]
        self.runs.add_few(keys)
        self.forwarding = self.forwarding.after(keys)

    def _set_floors(self, floors: list[int]) -> None:
        self.floors = floors
        self.runs.start_at(floors[-1])

    def _check_size(self, more_keys: int) -> None:
        keys = len(self.runs.keys) + more_keys
        if keys * len(self.ages) > limits.MIRROR_CELLS:
            raise ValueError(f"{len(self.ages)} panes of {keys:,} buckets are too many; ask for less precision")

    def _checked_key(self, key: int) -> int:
        if abs(key) > self._top_key:
            raise ValueError(f"there is no bucket {key}")
        return key

    def _mean(self, more: int) -> float:
        """The mean of the open pane and the one before it, apart from `more` elements that were just counted."""
        return math.fsum(self.sums.told[:2]) / max(sum(self.counts[:2]) - more, 1)

    def _sum_order(self, *, closing: bool) -> int:
        return 6 if closing else max(5 - self.slack.bit_length(), 2)

"""What the coordinator believes about a rank: a histogram and a sum for each pane."""

import math
import struct
from itertools import accumulate, pairwise
from typing import ClassVar, Self

import numpy as np

from ... import limits
from ...limits import TOTAL
from ..replicated import ReplicatedSetting
from .belief import Belief
from .bits import Reader, Writer
from .buckets import top_key
from .forwarding import Forwarding
from .runs import Runs
from .steps import Step
from .sums import Sums

_SPARSE = 16  # with no more slack than this, reports are mostly forwarded
_LEAD = 0.75
_LEAD_SPARSE = 1.0
_DOUBLE = struct.Struct(">d")


class RankBelief(Belief):
    """The first key of `runs` is the last of `floors`. It takes whatever belongs to no other bucket."""

    stored: ClassVar[tuple[str, ...]] = (*Belief.stored, "runs", "sums", "floors", "step_key", "forwarding")
    floors: list[int]
    forwarding: Forwarding

    def __init__(self, setting: ReplicatedSetting) -> None:
        # No tail is larger than the count, so a smaller `tail` takes the place of eps.
        super().__init__(setting._replace(eps=min(setting.eps, setting.tail)))
        self._top_key = top_key(setting.precision)
        self.runs = Runs(-self._top_key)
        self.sums = Sums()
        self.floors = [0]  # the smallest key in the basis, and in each longer run
        self.step_key = 0  # where the last corrections began
        self.forwarding = Forwarding()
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

    def believed(self, row: int) -> int:
        """The number of elements in one pane."""
        return self.counts[row] + (0 if row else self.lead)

    def correct(self, row: int, steps: list[Step]) -> None:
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

    def write_floors(self, writer: Writer, floors: list[int], *, review: bool) -> None:
        """Tell the floor of the basis, and in a review those of the longer runs, which cannot change otherwise."""
        writer.signed(floors[0] - self.floors[0])
        if review:
            for higher, floor in pairwise(floors):
                writer.number(higher - floor)
        self._set_floors(floors)

    def _read_floors(self, reader: Reader, *, review: bool) -> None:
        floors = [self._checked_key(self.floors[0] + reader.signed())]
        if review:
            for _ in self.ages[self.basis + 1 :]:
                floors.append(self._checked_key(floors[-1] - reader.number()))
        else:
            floors += [min(floor, floors[0]) for floor in self.floors[1:]]
        self._set_floors(floors)

    def write_sum(self, writer: Writer, true_sum: float, scale: int, more: int, *, closing: bool) -> None:
        mean = self._mean(more)
        self.sums.write(writer, true_sum, scale, more * mean, self._sum_order(closing=closing))
        self.sums.allow(self.lead * mean, holding=self.room > 0 and not closing)

    def read_pane(self, reader: Reader, more: int, *, closing: bool) -> None:
        self._check_size(0)
        mean = self._mean(more)
        self.sums.read(reader, more * mean, self._sum_order(closing=closing))
        self.sums.allow(self.lead * mean, holding=self.room > 0 and not closing)

    def write_expired_sum(self, writer: Writer, expired: float) -> None:
        writer.octets(_DOUBLE.pack(expired))
        self.sums.expired = expired

    def read_unplaced(self, reader: Reader) -> None:
        packed = reader.octets()
        if len(packed) != _DOUBLE.size:
            raise ValueError(f"a sum cannot have {len(packed)} bytes")
        (self.sums.expired,) = _DOUBLE.unpack(packed)

    def write_forwarded(self, writer: Writer, keys: list[int]) -> None:
        self.forwarding.write(writer, keys)
        self._forward(keys)

    def read_forwarded(self, reader: Reader) -> int:
        keys = self.forwarding.read(reader)
        self._checked_key(keys[0])
        self._checked_key(keys[-1])
        self._forward(keys)
        return len(keys)

    def read_leftovers(self, reader: Reader) -> None:
        if reader.flag():
            self.read_forwarded(reader)

    def write_steps(self, writer: Writer, row: int, steps: list[Step]) -> None:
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

    def read_corrections(self, reader: Reader, *, review: bool) -> None:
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

    def _read_steps(self, reader: Reader, count: int) -> list[Step]:
        steps: list[Step] = []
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
            steps.append(Step(key, sign * size))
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

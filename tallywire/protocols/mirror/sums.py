"""The sum of a rank's values, which rides along with each report in a few bits.

The site picks a *scale*, a coarse number near eps of the sum of the values' sizes. That is the
tolerance of the open pane's sum, which is told in steps of about a tenth of it. A pane that
closes is told much more finely, so that its error neither piles up nor outlasts the larger values.
"""

import math
from typing import ClassVar, Self

from ... import limits
from ..base import Stateful
from .bits import Reader, Writer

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


class Sums(Stateful):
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

    def write(self, writer: Writer, true_sum: float, scale: int, expected: float, order: int) -> None:
        """Tell the open pane's sum, which is `expected` to have grown by about so much."""
        writer.signed(scale - self.scale)
        self.scale = scale
        step = self.steps[0] = _step(scale)
        if 0 < step < math.inf:
            steps = round(true_sum / step)
            writer.signed(steps - self._guess(expected, step), order)
            self.told[0] = steps * step

    def read(self, reader: Reader, expected: float, order: int) -> None:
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

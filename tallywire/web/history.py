"""Recent answers, kept by the server so that the page has a past as soon as it opens."""

from collections import deque
from collections.abc import Hashable
from typing import NamedTuple

from .. import limits


class Sample(NamedTuple):
    """A metric's charted figures at one time."""

    time: float
    points: str  # as JSON, which takes a quarter of the memory and is ready to send


class History:
    """Lines of samples, each for a metric or for a part of one that somebody has looked at.

    Past the limit, the line that was extended longest ago goes.
    """

    def __init__(self) -> None:
        self._lines: dict[Hashable, deque[Sample]] = {}

    def add(self, key: Hashable, sample: Sample) -> None:
        """It is left out if it comes too soon after the last."""
        line = self._lines.pop(key, deque())
        self._lines[key] = line
        if line and sample.time - line[-1].time > limits.HISTORY_GAP_SECONDS:
            line.append(Sample(line[-1].time + 1, "{}"))  # nothing is known of the time between, so no line crosses it
        if not line or sample.time - line[-1].time >= limits.SAMPLE_SECONDS:
            line.append(sample)
        while line[0].time < sample.time - limits.HISTORY_SECONDS:
            line.popleft()
        if len(self._lines) > limits.HISTORY_LINES:
            del self._lines[next(iter(self._lines))]

    def since(self, key: Hashable, time: float) -> list[Sample]:
        return [sample for sample in self._lines.get(key, ()) if sample.time > time]
